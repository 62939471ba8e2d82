"""Running a backtest: checks, the first fit, and then its pieces, here or on a cluster."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.backtest import windows
from jaxcop.backtest.windows import Plan, Task
from jaxcop.core.errors import InputError, collected, describe, listed, suggest, warn
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.data import checks, quality
from jaxcop.data.covariates import as_table
from jaxcop.data.groups import assign_groups, read_weights
from jaxcop.fitting.pipeline import Destination
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import Specification, checked, covariate_values
from jaxcop.portfolio.doubts import about_limits
from jaxcop.portfolio.given import as_limits
from jaxcop.risk.weights import as_weights, numbers_by_name
from jaxcop.runs import resuming, tasks, width
from jaxcop.runs.backtests import COLUMNS, BacktestResult
from jaxcop.runs.provenance import environment, identity

_DEFAULT_DAYS = 250


def sections(
    names: Sequence[str],
    settings: Mapping[str, Any],
    limits: Mapping[str, Any] | None,
    inference: Mapping[str, Any] | None,
) -> tuple[Backtesting, Portfolio, Inference]:
    """A backtest's settings. Weights and limits of the series `names` may be in any form."""
    portfolio = numbers_by_name(settings.get("portfolio", "equal"), names, "backtest.portfolio")
    return (
        Backtesting(**{**settings, "portfolio": portfolio}),
        as_limits(limits or {}, names),
        Inference(**inference or {}),
    )


def _first_target(index: pd.Index, settings: Backtesting) -> int:
    start = settings.start
    if start is None:
        row = settings.window or max(len(index) - _DEFAULT_DAYS, len(index) // 2)
    elif isinstance(start, int):
        row = start
    elif isinstance(index, pd.DatetimeIndex):
        row = int(index.searchsorted(pd.Timestamp(start, tz=index.tz)))
    else:
        raise InputError(
            "backtest.start is a date, but the rows have none. Give the number of rows before "
            "the first target."
        )
    if not 0 < row <= len(index) - settings.horizon:
        raise InputError(
            "backtest.start and backtest.window must leave days to fit and days to forecast. The "
            f"data run from {checks.day_text(index[0])} to {checks.day_text(index[-1])}, in "
            f"{len(index)} rows."
        )
    return row


def _plan(
    model: Specification,
    frame: pd.DataFrame,
    covariates: Any,
    settings: Backtesting,
    limits: Portfolio,
    inference: Inference,
) -> Plan:
    if model.margins is None:
        raise InputError("A backtest needs returns and margins, not uniforms.")
    checks.check_values(frame, uniforms=False)
    checked(model, list(frame.columns), inference)
    if isinstance(settings.portfolio, str) and settings.portfolio not in Backtesting.rules:
        if not Path(settings.portfolio).is_file():
            raise InputError(
                f"backtest.portfolio = {settings.portfolio!r} is not "
                f"{', '.join(Backtesting.rules)} or a file of weights."
            )
        settings = settings.replace(portfolio=read_weights(settings.portfolio))
    if isinstance(settings.portfolio, dict):
        weights = as_weights(settings.portfolio, list(frame.columns))
        settings = settings.replace(
            portfolio={
                name: weight for name, weight in zip(frame.columns, weights, strict=True) if weight
            }
        )
    groups = (
        []
        if model.copula.groups in (None, "auto")
        else assign_groups(model.copula.groups, list(frame.columns))[0]
    )
    for key, named in limits.model_dump().items():
        known = groups if key.endswith("group") else list(frame.columns)
        for name in named.keys() - set(known) if isinstance(named, dict) else ():
            raise InputError(
                f"portfolio.{key} names {name!r}, which it lacks. {suggest(name, known)}"
            )
    plan = Plan(
        model,
        frame,
        as_table(covariates),
        settings,
        limits,
        inference,
        _first_target(frame.index, settings),
    )
    last = plan.pieces()[-1].trained
    return replace(plan, longest=min(settings.window or last, last))


def _first_fit(
    plan: Plan, progress: bool, destination: Destination | None
) -> tuple[FittedModel | str, list[str]]:
    """The fit, or why it failed; and its warnings.

    Trouble with its folder is no fault of the window's, and ends the run.
    """
    with collected() as said:
        try:
            fit = plan.up_to(plan.start).fit(plan.start, None, progress, destination)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            if destination and str(destination.path) in str(error):
                raise
            return describe(error), []
    return fit, list(dict.fromkeys([*said, *fit.warnings]))


def _opening_doubts(frame: pd.DataFrame, read: Sequence[str], fitted: Sequence[str]) -> list[str]:
    """The warnings about all the data, the reader's among them, and then the first fit's others."""
    whole = dict.fromkeys(map(str, [*read, *quality.doubts(frame)]))
    return [*whole, *(f"The first fit: {message}" for message in fitted if message not in whole)]


def _demand(plan: Plan) -> width.Demand:
    names = list(plan.data.columns)
    inference = checked(plan.model, names, plan.inference)
    each = width.bytes_each(plan.model.copula, plan.longest, names, inference)
    return width.Demand(*each, None, plan.settings.batch, only_accelerated=True)


def _about_purchases(plan: Plan, bought: list[dict[str, Any]]) -> list[str]:
    """The warnings about the limits and about each series, once in the whole backtest."""
    flagged: dict[str, str] = {}
    passed: dict[str, str] = {}
    for row in bought:
        day = checks.day_text(plan.data.index[row["origin"]])
        for name, message in row.get("flagged", {}).items():
            flagged.setdefault(name, f"First on {day}: {message}")
        for name in row.get("passed", []):
            passed.setdefault(name, f"{name} (first on {day})")
    unbought = (
        "A series with no price on an origin day was not bought, and any holding was sold at its "
        f"last price: {listed(passed.values())}."
    )
    return [*about_limits(plan.limits), *flagged.values(), *[unbought] * bool(passed)]


def _assemble(plan: Plan, done: list[dict[str, Any]], info: dict[str, Any]) -> BacktestResult:
    dates = plan.data.index
    pieces = plan.pieces()
    spans = [
        one.get("refused", [(piece.first, piece.end, one.get("error"))])
        for piece, one in zip(pieces, done, strict=True)
    ]
    failed = [(dates[first], dates[end - 1], error) for some in spans for first, end, error in some]
    if not any(one.get("forecasts") for one in done):
        raise InputError(f"Every window failed. The first: {failed[0][2]}")
    rows = pd.DataFrame([row for one in done for row in one.get("forecasts", [])])
    rows = rows.assign(origin=dates[rows["origin"]], target=dates[rows["target"]])
    bought = [row for one in done for row in one.get("weights", [])]
    weights = pd.DataFrame(
        [row["weights"] for row in bought], dates[[row["origin"] for row in bought]]
    ).fillna(0)
    doubts = info["warnings"] + _about_purchases(plan, bought)
    later = (message for one in done for message in one["warnings"])  # each as "From DAY: ..."
    doubts += [message for message in later if message.partition(": ")[2] not in info["warnings"]]
    if failed:
        doubts.insert(
            0,
            f"{len(failed)} window(s) or day(s) failed and have no forecasts. The first, from "
            f"{checks.day_text(failed[0][0])}: {failed[0][2]}",
        )
    seconds = {
        stage: round(
            info["seconds"].get(stage, 0)
            + sum(one.get("seconds", {}).get(stage, 0) for one in done),
            3,
        )
        for stage in ("fits", "forecasts")
    }
    return BacktestResult(
        rows.reindex(columns=[*COLUMNS, *rows.columns.difference(COLUMNS)]),
        weights.rename_axis(index="origin", columns="asset"),
        pd.DataFrame(failed, columns=["first", "last", "error"]),
        plan.data.iloc[plan.start - 1 : pieces[-1].end],
        info | {"warnings": doubts, "seconds": seconds},
    )


def run(
    model: Specification,
    frame: pd.DataFrame,
    covariates: Any,
    settings: tuple[Backtesting, Portfolio, Inference],
    progress: bool,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    scheduler: Any,
    read: Sequence[str] = (),
) -> BacktestResult:
    """Each finished piece is kept in `out`, so a run that is killed can go on.

    `read` holds the reader's warnings, which the result keeps.
    """
    plan = _plan(model, frame, covariates, *settings)
    wanted = identity(model, plan.inference, frame, covariate_values(model, frame, plan.covariates))
    wanted["settings"] |= {
        "backtest": plan.settings.model_dump(mode="json", exclude={"batch"}),  # free to change
        "portfolio": plan.limits.to_dict(),
    }
    with resuming.result_folder(out, "backtest", wanted, resume, overwrite) as work:
        if isinstance(work.finished, BacktestResult):
            return work.finished
        pieces = plan.pieces()
        done = list[dict[str, Any]]()
        # With a trading cost, an optimal portfolio depends on the one before, so the pieces take
        # turns.
        chained = bool(plan.limits.turnover_cost) and str(plan.settings.portfolio).startswith(
            "min-"
        )
        demand = _demand(plan)
        with tasks.Runner("Backtesting", len(pieces), work.folder, scheduler, progress) as runner:
            first, doubts = _first_fit(
                plan, progress, Destination(work.path / "fit", resume, True) if work.path else None
            )
            doubts = _opening_doubts(frame, read, doubts)
            seconds = {
                "fits": first.info["seconds"]["total"] if isinstance(first, FittedModel) else 0
            }
            info = wanted | environment() | {"warnings": doubts, "seconds": seconds}
            for some in [[piece] for piece in pieces] if chained else [pieces]:
                held = done[-1].get("held") if done else None
                jobs = [Task(plan.up_to(piece.end), piece, held) for piece in some]
                done += runner.map(windows.run_pieces, first, jobs, demand, Task.name)
        result = _assemble(plan, done, info)
        if result.warnings:
            warn(
                f"The backtest has {len(result.warnings)} warning(s). The first: "
                f"{result.warnings[0]}"
            )
        work.finish(result)
        return result
