"""How far minimum-variance portfolios' risk exceeds their forecasts, after the end of a fit.

    python -m bench.optimiser_bias PRICES.csv RUN...

Each day's portfolio comes from that day's forecast. The ratio is the root mean square of its return over its forecast sd.
"""

import sys

import numpy as np

import jaxcop as jc


def main(prices: str, *runs: str) -> None:
    """Print the ratio for long-only and for long-short portfolios."""
    returns = jc.read_panel(prices, quiet=True)
    for run in runs:
        fit, surprises = jc.load(run), []
        for day in np.flatnonzero(returns.index > fit.returns.index[-1]):
            scenarios, today = fit.forecast(seed=int(day)), returns.iloc[day]
            held = [
                jc.portfolio.min_variance(scenarios, long_only=long_only)
                for long_only in (True, False)
            ]
            surprises.append(
                [
                    (weights @ np.expm1(today[weights.index])) / np.sqrt(weights.attrs["variance"])
                    for weights in held
                ]
            )
            fit = fit.update(returns.iloc[[day]])
        long_only, long_short = np.sqrt(np.mean(np.square(surprises), 0))
        print(
            f"{run}: long only {long_only:.2f}, long-short {long_short:.2f}; largest R-hat {fit.summary()['r_hat'].max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
