"""Minimum CVaR at 5% over 20,000 scenarios of 150 assets, long only, beside skfolio.

python -m bench.agreement.min_cvar [RUN]

The scenarios are a run's forecast, or without one a sample from a t copula with a market factor.
"""

import sys
import time

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.timing.repeats import seconds


def scenarios(run: str | None) -> pd.DataFrame:
    """The simple returns."""
    if run:
        return jc.load(run).forecast().returns()
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(20_000, 1)) * rng.uniform(0.3, 1.2, 150) + rng.normal(
        size=(20_000, 150)
    )
    return pd.DataFrame(
        shocks * rng.uniform(0.005, 0.02, 150) / np.sqrt(rng.chisquare(6, (20_000, 1)) / 6)
    )


def main(run: str | None = None) -> None:
    """Print both times and optima."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = scenarios(run)
    ours = seconds(lambda: jc.portfolio.min_cvar(returns), 3)
    began = time.perf_counter()
    peer = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=0.95).fit(returns)
    theirs = time.perf_counter() - began
    print(f"jaxcop {ours:.2f} s, skfolio {theirs:.1f} s: {theirs / ours:.0f} times as long")
    print(
        f"CVaR {jc.portfolio.min_cvar(returns).attrs['cvar']:.8f}, and skfolio's "
        f"{peer.predict(returns).cvar:.8f}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
