"""Whether the risk that default settings give is right, out of sample, for many kinds of portfolio.

    python -m bench.forecasts.risk DATA_FOLDER --out DIR [--earlier] [WORD...]

Words choose among the runs, such as `world-gas`, by their names. Each is a backtest that is fitted
again every year. Settings were chosen on the `--earlier` years. DIR keeps the backtests, so a
second run only prints the tables.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxcop as jc

MODELS = {"default": jc.Model(), "gas": jc.Model(copula=jc.copulas.GasFactor())}
OPTIMA = [
    {"name": "long-short optimum", "portfolio": "min-variance", "long_only": False},
    {"name": "long-only optimum", "portfolio": "min-variance"},
]
_MARKETS = {
    "euro stocks": "BNP.PA GLE.PA DBK.DE SAN.MC BBVA.MC ALV.DE FP.PA ENI.MI DAI.DE BMW.DE",
    "euro banks": "BNP.PA GLE.PA DBK.DE SAN.MC BBVA.MC",
    "US stocks": "JPM GS AXP XOM CVX KO PG JNJ MSFT IBM",
    "US financials": "JPM GS AXP",
    "oil stocks": "FP.PA ENI.MI XOM CVX",
    "indices": "NIKKEI SSEC SMI",
    "currencies": "CHF_USD CAD_USD EUR_USD",
    "commodities": "GOLD OIL_Brent",
}
_WORLD_SPREADS = (
    ("euro stocks", "US stocks"),
    ("euro banks", "US financials"),
    ("currencies", "commodities"),
)
_SECTOR_SPREADS = (
    ("Financials", "Utilities"),
    ("Energy", "Information Technology"),
    ("Consumer Discretionary", "Consumer Staples"),
)


def _books(parts: dict[str, list[str]], spreads: Sequence[tuple[str, str]]) -> list[Any]:
    """Equal weights, each part alone, the spreads between parts, and both optima."""
    held = {name: dict.fromkeys(names, 1 / len(names)) for name, names in parts.items()}
    for long, short in spreads:
        held[f"{long} - {short}"] = held[long] | {name: -size for name, size in held[short].items()}
    return ["equal", *({"name": name, "portfolio": one} for name, one in held.items()), *OPTIMA]


def _world(data: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    parts = {name: names.split() for name, names in _MARKETS.items()}
    returns = jc.read_panel(data / "world_2005_2012.csv", quiet=True)
    return returns, {"portfolio": _books(parts, _WORLD_SPREADS)}


def _us200(data: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    returns = jc.read_panel(data / "us200_2008_2013_unbalanced.csv", quiet=True)
    sectors = pd.Series(jc.read_groups(data / "sectors.csv")).reindex(returns.columns)
    parts = {name: list(members.index) for name, members in sectors.groupby(sectors)}
    return returns, {"portfolio": _books(parts, _SECTOR_SPREADS)}


def _twenty(_: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    from skfolio.datasets import load_sp500_dataset

    return jc.read_panel(load_sp500_dataset(), quiet=True), {"baselines": "gjr"}


class Panel(NamedTuple):
    """What reads a panel and gives its backtest's settings; and its first and last years."""

    read: Callable[[Path], tuple[pd.DataFrame, dict[str, Any]]]
    earlier: tuple[int, int]
    later: tuple[int, int]
    models: tuple[str, ...] = tuple(MODELS)


PANELS = {
    "world": Panel(_world, (2007, 2008), (2009, 2012)),
    "us200": Panel(_us200, (2009, 2010), (2011, 2012)),
    "twenty": Panel(_twenty, (1993, 2003), (1993, 2022), ("default",)),
}


def figures(forecasts: pd.DataFrame) -> dict[str, float]:
    """The days beyond each VaR in percent, and the realised over the forecast sd.

    Each is given after the replay's correction, where there is one, and before it.
    """
    found = {}
    for prefix in ("", "raw_") if "raw_sd" in forecasts else ("",):
        for level, rows in forecasts.groupby("level"):
            beyond = -rows["realized"] > rows[f"{prefix}var"]
            found[f"{prefix}beyond {level:.0%}"] = 100 * beyond.mean()
        days = forecasts.drop_duplicates("target")
        found[f"{prefix}sd ratio"] = np.sqrt(((days["realized"] / days[f"{prefix}sd"]) ** 2).mean())
    return found


def main() -> None:
    """Print each run's table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--earlier", action="store_true")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    for name, panel in PANELS.items():
        for model in panel.models:
            if not any(word in f"{name}-{model}" for word in given.words):
                continue
            returns, settings = panel.read(given.data)
            first, last = panel.earlier if given.earlier else panel.later
            run = MODELS[model].backtest(
                returns.loc[: str(last)],
                start=f"{first}-01-01",
                refit_every="year",
                out=given.out / f"{name}-{model}-{first}-{last}",
                resume=True,
                progress=False,
                **settings,
            )
            table = pd.DataFrame({one: figures(run[one].forecasts) for one in run}).T
            whole = pd.concat([table, table.agg(["mean", "min", "max"])])
            print(f"{name}-{model}, {first} to {last}", whole.round(2).to_string(), sep="\n")
            if "baselines" in settings:
                rows = run.comparison().set_index("strategy").filter(like="fz0")
                print(rows.round(4).to_string())
            print(flush=True)


if __name__ == "__main__":
    main()
