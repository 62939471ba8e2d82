"""Running a backtest: checks, the first fit, and then its pieces, here or on a cluster."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop import tasks, width
from jaxcop.backtest import windows
from jaxcop.backtest.result import COLUMNS, Backtest
from jaxcop.backtest.windows import Plan, Task
from jaxcop.data import checks
from jaxcop.data.covariates import as_table
from jaxcop.data.groups import assign_groups, read_weights
from jaxcop.errors import InputError, collected, describe, suggest, warn
from jaxcop.fit import Fit
from jaxcop.fitting import Destination
from jaxcop.model import Model
from jaxcop.provenance import environment, identity
from jaxcop.risk.weights import as_weights
from jaxcop.schema import Backtesting, Inference, Portfolio
from jaxcop.storage import results

_DEFAULT_DAYS = 250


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
            "backtest.start is a date, but the rows have none. Give the number of rows before the first target."
        )
    if not 0 < row <= len(index) - settings.horizon:
        raise InputError(
            f"backtest.start and backtest.window must leave days to fit and days to forecast. The data run from "
            f"{checks.day_text(index[0])} to {checks.day_text(index[-1])}, in {len(index)} rows."
        )
    return row


def _plan(
    model: Model,
    frame: pd.DataFrame,
    covariates: Any,
    settings: Backtesting,
    limits: Portfolio,
    inference: Inference,
) -> Plan:
    if model.margins is None:
        raise InputError("A backtest needs returns and margins, not uniforms.")
    checks.check_values(frame, uniforms=False)
    model._check(list(frame.columns), inference)
    if isinstance(settings.portfolio, str) and settings.portfolio not in Backtesting.rules:
        if not Path(settings.portfolio).is_file():
            raise InputError(
                f"backtest.portfolio = {settings.portfolio!r} is not {', '.join(Backtesting.rules)} or a file of weights."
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
) -> tuple[Fit | str, list[str]]:
    """The fit, or why it failed; and its warnings. Trouble with its folder is no fault of the window's, and ends the run."""
    with collected() as said:
        try:
            fit = plan.up_to(plan.start).fit(plan.start, None, progress, destination)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            if destination and str(destination.path) in str(error):
                raise
            return describe(error), []
    return fit, [f"The first fit: {message}" for message in dict.fromkeys([*said, *fit.warnings])]


def _demand(plan: Plan) -> width.Demand:
    names = list(plan.data.columns)
    inference = plan.model._check(names, plan.inference)
    each = width.bytes_each(plan.model.copula, plan.longest, names, inference)
    return width.Demand(*each, None, plan.settings.batch, only_accelerated=True)


def _assemble(plan: Plan, done: list[dict[str, Any]], info: dict[str, Any]) -> Backtest:
    dates, pieces = plan.data.index, plan.pieces()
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
    doubts = info["warnings"] + [message for one in done for message in one["warnings"]]
    if failed:
        doubts.insert(
            0,
            f"{len(failed)} window(s) or day(s) failed and have no forecasts. The first, from {checks.day_text(failed[0][0])}: {failed[0][2]}",
        )
    seconds = {
        stage: round(
            info["seconds"].get(stage, 0)
            + sum(one.get("seconds", {}).get(stage, 0) for one in done),
            3,
        )
        for stage in ("fits", "forecasts")
    }
    return Backtest(
        rows.reindex(columns=[*COLUMNS, *rows.columns.difference(COLUMNS)]),
        weights.rename_axis(index="origin", columns="asset"),
        pd.DataFrame(failed, columns=["first", "last", "error"]),
        plan.data.iloc[plan.start - 1 : pieces[-1].end],
        info | {"warnings": doubts, "seconds": seconds},
    )


def run(
    model: Model,
    frame: pd.DataFrame,
    covariates: Any,
    sections: tuple[Backtesting, Portfolio, Inference],
    progress: bool,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    scheduler: Any,
) -> Backtest:
    """Each finished piece is kept in `out`, so a run that is killed can go on."""
    plan = _plan(model, frame, covariates, *sections)
    wanted = identity(model, plan.inference, frame, model._covariates(frame, plan.covariates))
    wanted["settings"] |= {
        "backtest": plan.settings.model_dump(mode="json", exclude={"batch"}),  # free to change
        "portfolio": plan.limits.to_dict(),
    }
    with results.workplace(out, "backtest", wanted, resume, overwrite) as work:
        if work.finished:
            return results.load(work.path)
        pieces, done = plan.pieces(), list[dict[str, Any]]()
        # With a trading cost, an optimal portfolio depends on the one before, so the pieces take turns.
        chained = bool(plan.limits.turnover_cost) and str(plan.settings.portfolio).startswith(
            "min-"
        )
        demand = _demand(plan)
        with tasks.Runner("Backtesting", len(pieces), work.folder, scheduler, progress) as runner:
            first, doubts = _first_fit(
                plan, progress, Destination(work.path / "fit", resume, True) if work.path else None
            )
            seconds = {"fits": first.info["seconds"]["total"] if isinstance(first, Fit) else 0}
            info = wanted | environment() | {"warnings": doubts, "seconds": seconds}
            for some in [[piece] for piece in pieces] if chained else [pieces]:
                held = done[-1].get("held") if done else None
                jobs = [Task(plan.up_to(piece.end), piece, held) for piece in some]
                done += runner.map(windows.run_pieces, first, jobs, demand, Task.name)
        result = _assemble(plan, done, info)
        if result.warnings:
            warn(
                f"The backtest has {len(result.warnings)} warning(s). The first: {result.warnings[0]}"
            )
        work.finish(result)
        return result
