"""What the commands that lead to a decision do: portfolios, stress tests, backtests, comparisons and reports."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.cli import actions, display
from jaxcop.data.groups import read_weights
from jaxcop.errors import InputError
from jaxcop.schema import Portfolio
from jaxcop.settings import Settings
from jaxcop.storage import folder
from jaxcop.storage.text import csv_bytes

_MOST_SHOWN = 15


def optimize(
    path: Path,
    objective: str,
    forecast: tuple[int, int, int],
    limits: Portfolio,
    previous: Path | None,
    intervals: bool,
) -> None:
    """Print the weights held and their risk, and write `weights.csv`."""
    from jaxcop.portfolio import weight_intervals
    from jaxcop.portfolio.problem import Problem

    scenarios = actions.open_fit(path).forecast(*forecast)
    given: dict[str, Any] = limits.model_dump() | {"previous": previous}
    weights = Problem.of(scenarios, objective, **given).result()
    rows = scenarios.contributions(weights, limits.level, kind=limits.kind).rename(
        columns={"cvar": "cvar_part", "share": "cvar_share"}
    )
    if intervals:
        rows = rows.join(weight_intervals(scenarios, objective, **given)[["lower", "upper"]])
    held = rows[rows["weight"] != 0].sort_values("weight", ascending=False)
    display.table(
        f"The least {objective}: {len(held)} of {len(rows)} assets are held", held.reset_index()
    )
    print(", ".join(f"{name} {value:.4g}" for name, value in weights.attrs.items()))
    display.risk(scenarios.risk(weights, limits.level, kind=limits.kind), "these weights")
    folder.write_file(
        path / "weights.csv", csv_bytes(rows.filter(["weight", "lower", "upper"]).reset_index())
    )


def stress(path: Path, given: str, weights: Path | None, **settings: Any) -> None:
    """Print the portfolio's row and those of the assets that lose most, and write `stress.csv`."""
    rows = (
        actions.open_fit(path)
        .stress_test(given, weights=weights and read_weights(weights), **settings)
        .reset_index()
    )
    shown = pd.concat([rows.iloc[:1], rows.iloc[1:].nlargest(_MOST_SHOWN, "mes")])
    display.table(
        f"The next day's risk with {given} under stress (stress.csv has every asset)", shown
    )
    folder.write_file(path / "stress.csv", csv_bytes(rows))


def backtest(data: Sequence[Path], settings: Settings, **options: Any) -> None:
    """Run or resume a backtest, and print its tests and performance."""
    reading, model = actions.read(data, settings)
    with actions.resumable(options["out"]):
        result = model.backtest(
            reading.returns,
            covariates=settings.data.covariates,
            limits=settings.portfolio.model_dump(),
            inference=settings.inference.model_dump(),
            **options | settings.backtest.model_dump(),
        )
    display.table("Tests of the forecasts", result.tests())
    display.table("Performance", pd.DataFrame([result.performance()]))
    display.saved(options["out"], result.warnings)


def compare(paths: Sequence[Path]) -> None:
    """Print a ranking for each measure."""
    from jaxcop.backtest import comparison

    for measure, rows in comparison.compare(paths).groupby("measure", sort=False):
        display.table(f"By {measure}", rows.drop(columns="measure"))


def report(path: Path, weights: Path | None) -> None:
    """Write `report.html`."""
    from jaxcop.fit import Fit
    from jaxcop.storage import run

    result = run.load(path)
    if weights and not isinstance(result, Fit):
        raise InputError("--weights applies only to the report of a fit.")
    result.report(path / "report.html", **{"weights": weights} if weights else {})
    display.note(f"Wrote {path / 'report.html'}.")
