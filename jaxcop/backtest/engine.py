"""Running a backtest: checks, the first fit, and then its pieces, here or on a cluster."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import tasks
from jaxcop.backtest import windows
from jaxcop.backtest.result import COLUMNS, Backtest
from jaxcop.backtest.windows import Plan
from jaxcop.data import checks
from jaxcop.data.covariates import as_table
from jaxcop.data.groups import read_weights
from jaxcop.errors import InputError, JaxcopWarning, warn
from jaxcop.fit import Fit
from jaxcop.fitting import Destination
from jaxcop.model import Model
from jaxcop.provenance import environment, identity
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
) -> tuple[Fit | None, list[str]]:
    """The fit and its warnings. If it fails, so will its pieces, which then say why."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxcopWarning)
        try:
            fit = plan.up_to(plan.start).fit(plan.start, None, progress, destination)
        except (InputError, ArithmeticError, np.linalg.LinAlgError):
            return None, []
    said = [str(one.message) for one in caught if issubclass(one.category, JaxcopWarning)]
    return fit, [f"The first fit: {message}" for message in dict.fromkeys([*said, *fit.warnings])]


def _assemble(plan: Plan, done: list[dict[str, Any]], info: dict[str, Any]) -> Backtest:
    dates, pieces = plan.data.index, plan.pieces()
    failed = [
        (dates[p.first], dates[p.end - 1], one["error"])
        for p, one in zip(pieces, done, strict=True)
        if "error" in one
    ]
    if len(failed) == len(done):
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
            f"{len(failed)} window(s) failed and have no forecasts. The first, from {checks.day_text(failed[0][0])}: {failed[0][2]}",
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
    wanted["settings"] |= {"backtest": plan.settings.to_dict(), "portfolio": plan.limits.to_dict()}
    with results.workplace(out, "backtest", wanted, resume, overwrite) as work:
        if work.finished:
            return results.load(work.path)
        first, doubts = _first_fit(
            plan, progress, Destination(work.path / "fit", resume, True) if work.path else None
        )
        info = (
            wanted
            | environment()
            | {
                "warnings": doubts,
                "seconds": {"fits": first.info["seconds"]["total"] if first else 0},
            }
        )
        pieces, done = plan.pieces(), list[dict[str, Any]]()
        # With a trading cost, an optimal portfolio depends on the one before, so the pieces take turns.
        chained = bool(plan.limits.turnover_cost) and str(plan.settings.portfolio).startswith(
            "min-"
        )
        with tasks.Runner("Backtesting", len(pieces), work.folder, scheduler, progress) as runner:
            for some in [[piece] for piece in pieces] if chained else [pieces]:
                held = done[-1].get("held") if done else None
                jobs = {
                    f"from {piece.first}": (plan.up_to(piece.end), piece, held) for piece in some
                }
                done += runner.map(windows.run_piece, first, jobs)
        result = _assemble(plan, done, info)
        if result.warnings:
            warn(
                f"The backtest has {len(result.warnings)} warning(s). The first: {result.warnings[0]}"
            )
        work.finish(result)
        return result
