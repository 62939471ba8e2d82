"""What the commands that lead to a decision do: portfolios, stress tests, backtests, comparisons
and reports.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.api.model import Fit
from jaxcop.api.opening import load
from jaxcop.backtest import comparison, engine
from jaxcop.cli import actions, display, files, findings
from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Portfolio
from jaxcop.core.section import Values
from jaxcop.data import checks
from jaxcop.data.markup import amount
from jaxcop.portfolio import caveats, results, wealth, weight_intervals
from jaxcop.portfolio.problem import Problem
from jaxcop.risk import optimum
from jaxcop.risk.condition import MARKET, require_distinct
from jaxcop.risk.figures import in_money
from jaxcop.risk.weights import is_money
from jaxcop.runs.backtests import (
    BacktestResult,
    comparison_parts,
    mean_log_score,
    of_money,
    of_uniforms,
)
from jaxcop.runs.config import Settings
from jaxcop.storage.names import REPORT, SIDE_BY_SIDE, WEIGHTS, WRITTEN
from jaxcop.storage.ownership import Inventory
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
    fit = actions.open_fit(path, WEIGHTS)
    scenarios = fit.forecast(*forecast)
    if "replay" not in limits.model_fields_set:
        limits = limits.replace(replay=scenarios.replay)
    given: Values = limits.model_dump() | {"previous": previous}
    with caveats.gathered():
        problem = Problem.of(scenarios, objective, **given)
        weights = results.optimum(scenarios, problem)
        bands = weight_intervals(scenarios, objective, **given) if intervals else None
    rows = scenarios.contributions(
        weights, limits.level, kind=limits.kind, replay=limits.replay
    ).rename(columns={"cvar": "cvar_part", "share": "cvar_share"})
    if bands is not None:
        rows = rows.join(bands[["lower", "upper"]])
        rows = rows.assign(approximate=True) if fit.approximate else rows
    risk = scenarios.risk(weights, limits.level, kind=limits.kind, replay=limits.replay)
    listed, amounts = rows["weight"] != 0, []
    if (capital := problem.capital) is not None:
        trades = capital * (rows["weight"] - problem.previous)
        rows = rows.assign(value=capital * rows["weight"], trade=trades)
        rows["cvar_part"] *= capital
        listed, amounts = listed | (trades != 0), ["cvar_part", "value", "trade"]
        risk = in_money(risk, capital)
    display.table(
        f"The least {objective}: {np.count_nonzero(weights)} of {len(rows)} assets are held",
        rows[listed].sort_values("weight", ascending=False).reset_index(),
        amounts,
    )
    figures = {k: value for k, value in weights.attrs.items() if k not in ("replay_of", "capital")}
    print(", ".join(f"{name} {value:.4g}" for name, value in figures.items()))
    findings.risk(risk, f"these weights{f' of {amount(capital)}' if capital else ''}")
    record = {name: weights.attrs[name] for name in optimum.COLUMNS if name in weights.attrs}
    written = rows.filter(["weight", "lower", "upper", "approximate", "value", "trade"]).assign(
        **record
    )
    Inventory(path).write(WEIGHTS, csv_bytes(written.reset_index()))


def _shock(text: str, series: Sequence[str]) -> tuple[str, float | None]:
    """NAME or NAME=RETURN. A series' own name may hold the sign, as `GC=F` does."""
    if text in series or "=" not in text:
        return text, None
    name, _, number = text.rpartition("=")
    try:
        return name, float(number)
    except ValueError:
        raise InputError(
            f"--given {text} is neither a series nor NAME=RETURN, with a decimal such as -0.05."
        ) from None


def stress(path: Path, given: Sequence[str] | None, weights: Path | None, **settings: Any) -> None:
    """Print the portfolio's row and those of the assets that lose most, and write `stress.csv`."""
    fit = actions.open_fit(path, "stress.csv")
    given = given or [MARKET]
    shocks = [_shock(text, fit.copula.names) for text in given]
    require_distinct(name for name, _ in shocks)
    table = fit.stress_test(dict(shocks), weights=weights, **settings)
    rows = table.reset_index()
    assets = rows.iloc[1:][table.iloc[1:].any(axis=1).to_numpy()]  # without empty positions
    display.table(
        f"The next day's risk with {listed(given)} under stress (stress.csv has every asset)",
        pd.concat([rows.iloc[:1], assets.nlargest(_MOST_SHOWN, "mes")]),
        money=table.columns if is_money(table) else (),
    )
    written = rows.assign(unit="money") if is_money(table) else rows
    Inventory(path).write("stress.csv", csv_bytes(written))


def _results(result: BacktestResult) -> None:
    tests, risk = result.tests(), result.summary().loc[:, "level":"violations"]
    money = of_money(result)
    display.table("Tests of the forecasts", tests, ["statistic"] if money else ())
    display.table("Basel's traffic light", result.traffic_light().drop(columns="target"))
    sizes = risk.filter(regex="^(mean|realized)_") if money else ()
    display.table(f"Forecast and realised risk{', in money' if money else ''}", risk, sizes)
    figures = pd.DataFrame([result.performance()])
    profits = figures.filter(list(filter(wealth.is_amount, figures)))
    if "total_return" in figures:
        display.table("Performance", figures.drop(columns=profits.columns))
    if not profits.empty:
        hint = "" if "total_return" in figures else " (for returns, set backtest.capital)"
        display.table(f"Profit{hint}", profits, profits)


def _side_by_side(result: object) -> None:
    if isinstance(result, BacktestResult) and result.others:
        for title, rows in comparison_parts(result).items():
            display.table(title, rows)


def backtest(
    data: Sequence[Path],
    settings: Settings,
    out: Path,
    resume: bool,
    overwrite: bool,
    progress: bool,
    scheduler: str | None,
) -> None:
    """Run or resume a backtest, and print its tests, its performance and any comparison."""
    reading, model = actions.read(data, settings)
    written = [out / name for name in (*WRITTEN["backtest"], *SIDE_BY_SIDE)]
    inputs = [*data, *map(Path, settings.backtest.weight_files())]
    files.keep_inputs(inputs, settings, written + actions.fit_files(out / "fit", settings))
    with actions.resumable(out):
        result = engine.run(
            model,
            checks.as_frame(reading.returns),
            settings.data.covariates,
            (settings.backtest, settings.portfolio, settings.inference),
            read=reading.warnings,
            prices=reading.source.get("last_prices"),
            out=out,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
            scheduler=scheduler,
        )
    if of_uniforms(result):
        display.table("Log scores (forecasts.csv has each)", mean_log_score(result))
    else:
        _results(result)
    _side_by_side(result)
    display.saved(out, result.warnings)


def compare(paths: Sequence[Path]) -> None:
    """Print a ranking for each measure, and for one backtest its strategies side by side."""
    for measure, rows in comparison.compare(paths).groupby("measure", sort=False):
        display.table(f"By {measure}", rows.drop(columns="measure"))
    if len(paths) == 1:
        _side_by_side(load(paths[0]))


def report(path: Path, weights: Path | None, groups: Path | None) -> None:
    """Write `report.html`."""
    result = load(path)
    given = {name: file for name, file in (("weights", weights), ("groups", groups)) if file}
    if given and not isinstance(result, Fit):
        raise InputError(f"--{next(iter(given))} applies only to the report of a fit.")
    Inventory(path).require_free([REPORT])
    result.report(path / REPORT, **given)
    display.note(f"Wrote {path / REPORT}.")
