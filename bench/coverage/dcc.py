"""How often the 95% intervals of the `dcc` copula hold the truth, over simulated panels.

    python -m bench.coverage.dcc --series 3 10 30 100 --panels 100

The panels come from a plain NumPy recursion. They take turns among four designs: two sets of
dynamics, each with equal and with mixed long-run correlations. `--garch` passes them through
GARCH-t margins, which the fit must then estimate.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxcop as jc

_DYNAMICS = {"a": 0.025, "b": 0.96, "nu": 9.0}, {"a": 0.04, "b": 0.92, "nu": 5.0}
_WINDOW = 5


def correlations(series: int, mixed: bool) -> np.ndarray:
    """Correlations of 0.5, or those of a market and three sectors, from about 0.1 to 0.75."""
    if mixed:
        market = np.linspace(0.3, 0.8, series)
        sector = np.arange(series) % 3
        rho = np.outer(market, market) + 0.15 * (sector[:, None] == sector)
    else:
        rho = np.full((series, series), 0.5)
    np.fill_diagonal(rho, 1)
    return rho


def uniforms(
    rng: np.random.Generator, dynamics: str, days: int, rho: np.ndarray, truth: dict[str, float]
) -> np.ndarray:
    """A (days, series) panel from the t copula, with Engle's news or Tse and Tsui's."""
    a, b, nu = (truth[name] for name in ("a", "b", "nu"))
    x = rng.standard_normal((days, len(rho))) * np.sqrt((nu - 2) / rng.chisquare(nu, (days, 1)))
    q = rho
    for day in range(days):
        x[day] = np.linalg.cholesky(q) @ x[day] / np.sqrt(np.diag(q))
        if dynamics == "dcc":
            q = (1 - a - b) * rho + a * np.outer(x[day], x[day]) + b * q
        elif day >= _WINDOW - 1:
            recent = x[day + 1 - _WINDOW : day + 1]
            recent = recent / np.linalg.norm(recent, axis=0)
            q = (1 - a - b) * rho + a * recent.T @ recent + b * q
    return special.stdtr(nu, x * np.sqrt(nu / (nu - 2)))


def garch_returns(panel: np.ndarray, nu: float = 7.0) -> np.ndarray:
    """GARCH-t returns with these uniforms, and a daily sd of 1%."""
    returns = special.stdtrit(nu, panel) * np.sqrt(1 - 2 / nu)
    variance = np.full(panel.shape[1], 1e-4)
    for today in returns:
        today *= np.sqrt(variance)
        variance = 2e-6 + 0.08 * today**2 + 0.9 * variance
    return returns


def replication(
    model: jc.Model, series: int, days: int, seed: int, **inference: Any
) -> pd.DataFrame:
    """One panel's rows of the copula's summary, with their truth."""
    truth = _DYNAMICS[seed % 2]
    rho = correlations(series, mixed=seed % 4 >= 2)
    dynamics = model.copula.to_dict()["dynamics"]
    panel = uniforms(np.random.default_rng(seed), dynamics, days, rho, truth)
    if model.margins is not None:
        panel = garch_returns(panel)
    rows = model.fit(panel, progress=False, seed=seed, **inference).summary()
    rows = rows.set_index(rows["parameter"].str.removeprefix("copula.")).loc[[*truth, "rho"]]
    return rows.assign(truth=[*truth.values(), *rho[np.triu_indices(series, 1)]])


def coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """Each kind of parameter's coverage, bias, root mean square error and mean stated sd."""
    error = rows["estimate"] - rows["truth"]
    held = rows["truth"].between(rows["lower"], rows["upper"])
    columns = {"coverage": held, "bias": error, "rmse": error**2, "sd": rows["sd"]}
    means = pd.DataFrame(columns).groupby(level=0).mean()
    return means.assign(rmse=np.sqrt(means["rmse"]))


def main() -> None:
    """Print a table for each size and kind of dynamics."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[3, 10, 30, 100])
    parser.add_argument("--dynamics", nargs="+", default=["tse-tsui", "dcc"])
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first panel")
    parser.add_argument("--method")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--garch", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    margins = jc.margins.Garch(ar=0) if given.garch else None
    inference = {"method": given.method, "chains": given.chains, "kept": 4}
    for series in given.series:
        for dynamics in given.dynamics:
            began = time.process_time()
            model = jc.Model(margins, jc.copulas.Dcc(dynamics=dynamics))
            seeds = range(given.seed, given.seed + given.panels)
            rows = [replication(model, series, given.days, seed, **inference) for seed in seeds]
            print(f"{series} series, {dynamics}: {time.process_time() - began:.0f} core-seconds")
            print(coverage(pd.concat(rows)).round(4), flush=True)


if __name__ == "__main__":
    main()
