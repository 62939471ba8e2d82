"""Every model on one panel: fitted to the end of 2014, and filtered through 2015 with no refit.

    python -m bench.forecasts.models PRICES.csv SECTORS.csv FACTORS.csv FOLDER [MODEL...]

Each backtest is kept in FOLDER, and one that is there already is not run again.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop import copulas

# A predictive mean needs far fewer draws than a parameter's interval does.
INFERENCE = {"chains": 2, "draws": 200, "kept": 40}
SCENARIOS = 5000


def models(sectors: dict[str, str], factors: list[str]) -> dict[str, Any]:
    """The copulas by name. All have AR(1)-GARCH-t margins."""
    return {
        "dcc": copulas.Dcc(dynamics="dcc", regularised=False),
        "max": copulas.Max(groups=sectors),
        "mixture": copulas.Mixture(groups=sectors),
        "gas": copulas.GasFactor(groups=sectors),
        "gas-sectors": copulas.GasFactor(groups=sectors, sector_factors=True),
        "gas-extra": copulas.GasFactor(
            groups=sectors, sector_factors=True, extra_factors=5, priors={"b": "Beta(200, 2)"}
        ),
        "gas-extra-flat": copulas.GasFactor(groups=sectors, sector_factors=True, extra_factors=5),
        "static-extra": copulas.StaticFactor(groups=sectors, sector_factors=True, extra_factors=5),
        "gas-moving-sectors": copulas.GasFactor(
            groups=sectors, sector_factors=True, sector_dynamic=True
        ),
        "gas-learnt-sectors": copulas.GasFactor(groups="auto", sector_factors=True),
        "static": copulas.StaticFactor(groups=sectors),
        "graphical": copulas.Graphical(factors=factors),
        "equicorrelation": copulas.Equicorrelation(),
        "stochastic": copulas.StochasticFactor(groups=sectors),
    }


def row(result: jc.Backtest) -> dict[str, float]:
    """A backtest's line of the table."""
    days = result.forecasts.drop_duplicates("target")
    tests = result.tests().set_index(["test", "level"])
    return {
        "log_score": days["copula_log_score"].mean(),
        "composite": days.get("composite_log_score", pd.Series(np.nan)).mean(),
        **{
            f"violations {level:g}": count
            for level, count in tests.loc["violations", "statistic"].items()
        },
        **{f"kupiec p {level:g}": p for level, p in tests.loc["kupiec", "p_value"].items()},
        **result.info["seconds"],
    }


def main(prices: str, sectors: str, factors: str, folder: str, *chosen: str) -> None:
    """Run the backtests, and print the table."""
    stocks = jc.read_panel(prices, quiet=True)
    both = jc.read_panel(prices, factors, quiet=True)
    rows = {}
    for name, copula in models(
        jc.read_groups(sectors), list(both.columns.difference(stocks.columns))
    ).items():
        if name in (chosen or [name]):
            returns = both if copula.observed_factors else stocks
            out = Path(folder) / name
            rows[name] = row(
                jc.Model(copula=copula).backtest(
                    returns,
                    start="2015-01-01",
                    out=out,
                    resume=True,
                    draws=SCENARIOS,
                    inference=INFERENCE,
                    limits={"replay": 0},
                )
            )
            print(name, rows[name], flush=True)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
