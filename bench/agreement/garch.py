"""AR(1)-GARCH(1,1)-t margins for a whole panel, beside a loop over `arch`.

    python -m bench.agreement.garch [PRICES.csv]

Without a file the panel is simulated. Each program runs in a fresh process with no compilation
cache, and computes robust standard errors. The two start their recursions differently, so both
sets of estimates are scored by one plain likelihood, with the start that jaxcop documents.
"""

import sys

import jax
import numpy as np
from scipy import signal, stats

import jaxcop as jc
from bench.designs import stocks
from bench.timing.measure import measure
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


def _ours(values: np.ndarray) -> np.ndarray:
    names = [str(column) for column in range(values.shape[1])]
    with jax.enable_x64(True):
        estimator = MARGINS.estimator(jc.margins.Garch())
        stage = estimator.fit(values, names, Job(Inference()), values[:, None][:, :0])
    return stage.estimates.table["estimate"].to_numpy().reshape(6, -1).T


def _theirs(values: np.ndarray) -> np.ndarray:
    from arch import arch_model

    fits = [
        arch_model(x, mean="AR", lags=1, dist="t").fit(disp="off", backcast=x.var())
        for x in values.T
    ]
    return np.array([(fit.params, fit.std_err) for fit in fits])[:, 0]


def main(path: str | None = None) -> None:
    """Time both, and compare their optima."""
    returns = jc.read_panel(path).dropna(axis=1) if path else stocks.returns(150, 1500)
    values = 100 * returns.to_numpy()  # arch's optimiser needs percent
    ours, theirs = measure(_ours, values), measure(_theirs, values, peer="arch")
    fast, slow = ours.compile + ours.run, theirs.compile + theirs.run
    print(
        f"{values.shape[1]} series: jaxcop {fast:.2f} s ({ours.compile:.2f} s of it compiling), "
        f"arch {slow:.2f} s, ratio {slow / fast:.1f}"
    )
    rows = zip(values.T, ours.value, theirs.value, strict=True)
    gain = np.array([log_likelihood(x, *a) - log_likelihood(x, *b) for x, a, b in rows])
    print(
        f"log-likelihood above arch's: least {gain.min():.2g}, median {np.median(gain):.2g}, most "
        f"{gain.max():.2g}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:2])
