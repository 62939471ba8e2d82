"""A year's optimal portfolios by the host's solvers, and the batched solver's agreement with them.

    python -m bench.speed.solvers [--data FOLDER]

The problems are the preset's forecasts of the last 16 days of us150, or with no FOLDER of a
simulated panel of that size, with 10,000 scenarios. The host's CPU time is scaled up to 250 days.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import jaxcop as jc
from bench.designs import stocks
from jaxcop.core.precision import float64
from jaxcop.core.schema import Portfolio
from jaxcop.model import walk
from jaxcop.portfolio.rules import Optimal
from jaxcop.risk.days import Holding, Request

DAYS = 16
LIMITS = {"long only": {}, "long-short": {"long_only": False}, "capped": {"max_weight": 0.03}}


def bought(rule: Optimal, days: list) -> np.ndarray:
    """The (days, series) weights."""
    each = [rule.buy(day, day.market, forecaster, None).weights for day, forecaster in days]
    return np.array([Holding.of(weights).over(days[0][0].names) for weights in each])


@float64
def main() -> None:
    """Print a row for each objective and set of limits."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    folder = parser.parse_args().data
    warnings.simplefilter("ignore")
    returns = stocks.returns(150, 1510)
    if folder:
        returns = jc.read_panel(folder / "us150_2010_2015.csv", quiet=True)
    fit = jc.Model.preset("portfolio").fit(returns, progress=False)
    spans = walk.back(fit, DAYS, walk.Settings(1, 10_000, 0, False))
    days = list(walk.forecasts(spans, [Request("simple"), Request("simple", scenarios=True)]))
    print("| Objective | Limits | Host, s a year | Certified | Largest gap | Zeros that differ |")
    print("|---" * 6 + "|")
    for objective in ("variance", "cvar"):
        for name, limits in LIMITS.items():
            rule = Optimal(objective, Portfolio(**limits))
            bought(rule, days[:1])  # so that its solver is loaded
            began = time.thread_time()
            theirs = bought(rule, days)
            seconds = (time.thread_time() - began) * 250 / DAYS
            rule.prepare(days)
            certified = len(rule._optima)
            ours = bought(rule, days)
            gap, zeros = np.abs(ours - theirs).max(), ((ours == 0) != (theirs == 0)).sum()
            print(f"| {objective} | {name} | {seconds:.1f} | {certified} | {gap:.0e} | {zeros} |")


if __name__ == "__main__":
    main()
