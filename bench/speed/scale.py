"""Time and memory at ten times the usual series, and at ten times the usual days.

    python -m bench.speed.scale [MODEL...]

Samplers run two chains of 10 iterations and keep 10 draws, so their times show how the cost grows,
not a whole fit's.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.designs import stocks
from bench.timing.measure import measure

SIZES = ((150, 1500), (1500, 1500), (150, 15_000))


def copula(name: str, series: list[str]) -> Any:
    """The t copula of this name, with ten groups or ten factors."""
    groups = np.arange(len(series)) % 10
    return {
        "gas": jc.copulas.GasFactor(groups=groups),
        "sectors": jc.copulas.GasFactor(groups=groups, sector_factors=True),
        "stochastic": jc.copulas.StochasticFactor(groups=groups),
        "dcc": jc.copulas.Dcc(regularised=False),
        "graphical": jc.copulas.Graphical(factors=series[:10], graph=[]),
        "max": jc.copulas.Max(groups=groups),
    }[name]


def work(name: str, returns: pd.DataFrame) -> dict[str, float]:
    """Fit with GARCH-t margins, and give the seconds by stage."""
    model = jc.Model(copula=copula(name, list(returns)))
    return dict(
        model.fit(returns, chains=2, warmup=5, draws=5, kept=10, progress=False).info["seconds"]
    )


def main(*names: str) -> None:
    """Print a line for each model and size."""
    for name in names or ("gas", "sectors", "stochastic", "dcc", "graphical", "max"):
        for series, days in SIZES:
            found = measure(partial(work, name), stocks.returns(series, days))
            print(
                f"{name}, {series} x {days}: {found.run:.1f} s and {found.compile:.1f} s "
                f"compiling, {found.memory:.0f} MB; {found.value}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
