"""How far minimum-variance portfolios' risk exceeds their forecasts, in the year after a fit ends.

    python -m bench.forecasts.optimiser_bias PRICES.csv RUN...

Each day's portfolio comes from that day's forecast. A ratio is the root mean square of its value
over its forecast sd. The portfolio of normal scores tests the copula alone. Those of returns test
the margins too.
"""

import sys

import numpy as np
from scipy import special, stats

import jaxcop as jc


def surprises(fit: jc.Fit, after: jc.Fit, seed: int) -> list[float]:
    """The three portfolios' outcomes on the day that `after` adds, each over its forecast sd."""
    scenarios = fit.forecast(seed=seed)
    today = np.expm1(after.returns.iloc[-1])
    ranks = stats.rankdata(scenarios.paths[:, 0].T, "ordinal", axis=1)
    scores = special.ndtri((ranks - 0.5) / len(scenarios.paths))
    weights = np.linalg.solve(np.cov(scores), np.ones(len(scores)))
    found = [weights @ special.ndtri(after.uniforms.iloc[-1]) / np.sqrt(weights.sum())]
    for long_only in (True, False):
        held = jc.portfolio.min_variance(scenarios, long_only=long_only, replay=0)
        found.append(held @ today[held.index] / np.sqrt(held.attrs["variance"]))
    return found


def main(prices: str, *runs: str) -> None:
    """Print each run's ratios."""
    returns = jc.read_panel(prices, quiet=True)
    for run in runs:
        fit = jc.load(run)
        found = []
        for day in np.flatnonzero(returns.index > fit.returns.index[-1])[:252]:
            before = fit
            fit = fit.update(returns.iloc[[day]])
            found.append(surprises(before, fit, int(day)))
        scores, long_only, long_short = np.sqrt(np.mean(np.square(found), 0))
        print(
            f"{run}: normal scores {scores:.2f}; returns, long only {long_only:.2f} and "
            f"long-short {long_short:.2f}; log score "
            f"{fit.log_score()['copula'].iloc[-len(found) :].mean():.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
