"""AR(1)-GARCH(1,1)-t margins for a whole panel, beside a loop over `arch`.

    python -m bench.margins PRICES.csv

Both compute robust standard errors. The two start their recursions differently, so both sets of
estimates are scored by one plain likelihood, with the start that jaxcop documents.
"""

import sys
import time

import jax
import numpy as np
from arch import arch_model
from scipy import signal, stats

import jaxcop as jc
from bench.timing import seconds
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins.registry import MARGINS


def log_likelihood(
    x: np.ndarray, mu: float, phi: float, omega: float, alpha: float, beta: float, nu: float
) -> float:
    """The log-likelihood of one series."""
    shocks = x - mu - phi * np.r_[x.mean(), x[:-1]]
    first = np.mean(shocks**2)
    drive = omega + alpha * np.r_[first, shocks[:-1] ** 2]
    variance = signal.lfilter([1], [1, -beta], drive, zi=[beta * first])[0]
    return float(stats.t.logpdf(shocks, nu, scale=np.sqrt(variance * (nu - 2) / nu)).sum())


def main(path: str) -> None:
    """Time both, and compare their optima."""
    returns = 100 * jc.read_panel(path).dropna(axis=1)  # arch's optimiser needs percent
    values = returns.to_numpy()
    found = {}

    def ours() -> None:
        estimator = MARGINS.estimator(jc.margins.Garch())
        report = estimator.fit(values, list(returns), Job(Inference()), values[:, None][:, :0])[2]
        found["jaxcop"] = report.table["estimate"].to_numpy().reshape(6, -1).T

    def theirs() -> None:
        fits = [
            arch_model(x, mean="AR", lags=1, dist="t").fit(disp="off", backcast=x.var())
            for x in values.T
        ]
        found["arch"], found["errors"] = [fit.params for fit in fits], [fit.std_err for fit in fits]

    began = time.perf_counter()
    ours()
    first = time.perf_counter() - began
    fast = seconds(ours, 5)
    slow = seconds(theirs, 2)
    print(
        f"{values.shape[1]} series: jaxcop {fast:.2f} s ({first:.1f} s with compilation), arch "
        f"{slow:.2f} s, ratio {slow / fast:.1f}"
    )
    rows = zip(values.T, found["jaxcop"], found["arch"], strict=True)
    gain = np.array([log_likelihood(x, *a) - log_likelihood(x, *b) for x, a, b in rows])
    print(
        f"log-likelihood above arch's: least {gain.min():.2g}, median {np.median(gain):.2g}, most "
        f"{gain.max():.2g}"
    )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(sys.argv[1])
