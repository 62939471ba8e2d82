"""Running a backtest: the first fit, its pieces and any baselines, here or on a cluster."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcop.backtest import assembly, replaying, strategies, windows
from jaxcop.backtest.assembly import Done
from jaxcop.backtest.baselines import periods
from jaxcop.backtest.baselines.periods import RefitPeriod
from jaxcop.backtest.plan import Piece, Plan, lives_of
from jaxcop.backtest.records import Followed, Held, PieceRecord
from jaxcop.backtest.windows import FirstFit, Task
from jaxcop.core import presets
from jaxcop.core.causes import Said
from jaxcop.core.errors import InputError, collected, counted, describe, listed, warn
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.data import checks, quality
from jaxcop.data.covariates import as_table
from jaxcop.data.groups import assign_groups
from jaxcop.data.holdings import Holdings
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import Specification, checked, covariate_values
from jaxcop.model.updating import Covariates
from jaxcop.portfolio.given import as_limits
from jaxcop.runs import resuming, tasks, width
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.provenance import environment, identity
from jaxcop.runs.strategies import Strategy
from jaxcop.storage.names import SIDE_BY_SIDE
from jaxcop_kernels.numerics import backend

if TYPE_CHECKING:
    from distributed import Client

# Baselines run on the host, one at a time.
_ONE_BY_ONE = width.Demand(on_host=1.0, on_device=1.0, memory=None, batch=1, only_accelerated=True)
_DEFAULT_DAYS = 250


def sections(
    names: Sequence[str],
    settings: Mapping[str, Any],
    limits: Mapping[str, Any] | None,
    inference: Mapping[str, Any] | None,
) -> tuple[Backtesting, Portfolio, Inference]:
    """A backtest's settings. Weights and limits of the series `names` may be in any form."""
    portfolio = strategies.plain(settings.get("portfolio", "equal"), names)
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


def _without_portfolios(
    model: Specification, settings: Backtesting, limits: Portfolio
) -> tuple[Backtesting, Portfolio]:
    """The settings of a backtest of uniforms. A preset's portfolio was not asked for."""
    usual = "equal", presets.section(model.preset_name, "backtest").get("portfolio")
    asked = {
        "backtest.portfolio": settings.portfolio not in usual,
        "backtest.baselines": settings.baselines,
        "backtest.step_out": settings.step_out,
        "backtest.capital": settings.capital,
        "portfolio limits": limits.replace(replay=0) != Portfolio(replay=0),
    }
    if refused := [name for name, given in asked.items() if given]:
        raise InputError(
            f"A backtest of uniforms gives log scores alone. Leave out {listed(refused)}, or give "
            "returns and margins."
        )
    return settings.replace(portfolio="equal"), Portfolio(replay=0)


def _first_prices(
    chosen: Sequence[Strategy], frame: pd.DataFrame, last: Mapping[str, float]
) -> dict[str, float]:
    """The prices before the first row, of the shares that are held, from those on the `last`."""
    names: list[str] = []
    for one in chosen:
        if one.unit == "quantities" and isinstance(one.rule, dict):
            names += Holdings(one.rule, one.unit).valued(last)  # which refuses any with no price
    return {name: last[name] / float(np.exp(frame[name].sum())) for name in names}


def _plan(
    model: Specification,
    frame: pd.DataFrame,
    covariates: Covariates,
    settings: Backtesting,
    limits: Portfolio,
    inference: Inference,
    prices: Mapping[str, float],
) -> Plan:
    checks.check_values(frame, uniforms=model.margins is None)
    if model.margins is None:
        settings, limits = _without_portfolios(model, settings, limits)
    names = list(frame.columns)
    checked(model, names, inference)
    given = model.copula.groups
    groups = [] if given in (None, "auto") else assign_groups(given, names)[0]
    chosen = strategies.portfolios(settings, limits, names, groups)
    portfolios, baselines = strategies.with_baselines(chosen, settings.baselines, limits)
    plan = Plan(
        model,
        frame,
        as_table(covariates),
        settings.replace(portfolio=strategies.as_setting(settings, chosen, limits)),
        limits,
        inference,
        _first_target(frame.index, settings),
        portfolios=portfolios,
        baselines=baselines,
        lives=lives_of(frame),
        prices=_first_prices(chosen, frame, prices),
    )
    last = plan.pieces()[-1].trained
    return replace(plan, longest=min(settings.window or last, last))


def _first_fit(
    plan: Plan, progress: bool, destination: Destination | None
) -> tuple[FirstFit, list[str]]:
    """The fit, or why it failed; and its warnings.

    Trouble with its folder is no fault of the window's, and ends the run.
    """
    with collected() as said:
        try:
            model, frame, inference, _, covariates = plan.request(plan.start, None)
            fit = fit_model(model, frame, inference, progress, destination, None, covariates)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            if destination and str(destination.path) in str(error):
                raise
            return FirstFit(InputError(describe(error))), []
    return FirstFit(fit), list(dict.fromkeys([*said, *windows.warnings_of(fit)]))


def _opening_warnings(plan: Plan, read: Sequence[str], fitted: Sequence[str]) -> list[Said]:
    """The warnings about all the data, the reader's among them, and then the first fit's others."""
    check = quality.date_gaps if plan.model.margins is None else quality.warnings
    whole = {message: Said.at("", message) for message in [*read, *check(plan.data)]}
    return [*whole.values(), *(Said.at("The first fit", message) for message in fitted)]


def _demand(plan: Plan) -> width.Demand:
    names = list(plan.data.columns)
    inference = checked(plan.model, names, plan.inference)
    each = width.bytes_each(plan.model.copula, plan.longest, names, inference)
    return width.Demand(*each, None, plan.settings.batch, only_accelerated=True)


def _in_turns(
    plan: Plan,
    pieces: list[Piece],
    followed: Sequence[Strategy],
    run: Callable[[list[tuple[Piece, Held]]], list[tasks.Result]],
) -> Done:
    """Each piece's record, from `run` of some pieces, each with the weights that it starts with.

    A piece waits for the one before if it needs those weights: to keep any that are frozen, or
    for an optimum with a trading cost.
    """
    needs: list[list[str]] = [[]]
    turns = [0]
    for piece in pieces[1:]:
        frozen = plan.model.margins is not None and plan.may_be_frozen(piece.first - 1)
        needs.append([one.name for one in followed if frozen or one.chained])
        turns.append(turns[-1] + 1 if needs[-1] else 0)
    records: dict[int, PieceRecord] = {}

    def held(number: int) -> Held:
        before = records[number - 1].strategies if needs[number] else {}
        return {name: before[name].held for name in needs[number] if name in before}

    for turn in range(max(turns) + 1):
        numbers = [number for number, own in enumerate(turns) if own == turn]
        results = run([(pieces[number], held(number)) for number in numbers])
        records |= zip(numbers, map(PieceRecord.of_result, results), strict=True)
    return [(piece, records[number]) for number, piece in enumerate(pieces)]


def _model_pieces(plan: Plan, first: FirstFit, runner: tasks.Runner) -> Done:
    demand = _demand(plan)

    def run(pieces: list[tuple[Piece, Held]]) -> list[tasks.Result]:
        jobs = [Task(plan.up_to(piece.end), piece, held) for piece, held in pieces]
        return runner.map(windows.run_pieces, first, jobs, demand, Task.name)

    return _in_turns(plan, plan.pieces(), plan.portfolios, run)


def _days_of(modelled: Done, period: Piece) -> list[Followed]:
    records = (record for piece, record in modelled if piece.trained == period.trained)
    return [day for record in records for day in record.days]


def _baseline_pieces(plan: Plan, baseline: str, modelled: Done, runner: tasks.Runner) -> Done:
    def run(pieces: list[tuple[Piece, Held]]) -> list[tasks.Result]:
        jobs = [
            RefitPeriod(plan.up_to(piece.end), baseline, piece, _days_of(modelled, piece), held)
            for piece, held in pieces
        ]
        return runner.map(periods.run_periods, None, jobs, _ONE_BY_ONE, RefitPeriod.name)

    own = [one for one in plan.baselines if one.baseline == baseline]
    return _in_turns(plan, periods.between_fits(plan), own, run)


def _with_replay(
    plan: Plan, first: FirstFit, runner: tasks.Runner, overlap: bool
) -> tuple[Done, PieceRecord]:
    """The model's pieces, and the days before them if any portfolio has a replay."""
    past = plan.up_to(plan.start)
    with ExitStack() as stack:
        early = stack.enter_context(replaying.meanwhile(first, past)) if overlap else None
        done = _model_pieces(plan, first, runner)
        assembly.require_forecasts(plan, done)
        if not plan.replays:
            return done, PieceRecord({})
        run = replaying.run_before if early is None else lambda *_: [early()]
        [result] = runner.map(run, first, [past], _ONE_BY_ONE, replaying.stored_name)
    return done, PieceRecord.of_result(result)


def _result(
    plan: Plan,
    work: resuming.ResultFolder,
    wanted: dict[str, Any],
    read: Sequence[str],
    scheduler: "str | Client | None",
    progress: bool,
    resume: bool,
) -> BacktestResult:
    baselines = list(dict.fromkeys(str(one.baseline) for one in plan.baselines))
    total = plan.replays + len(plan.pieces()) + len(baselines) * len(periods.between_fits(plan))
    destination = Destination(work.path / "fit", resume, True) if work.path else None
    with tasks.Runner("Backtesting", total, work.folder, scheduler, progress) as runner:
        first, messages = _first_fit(plan, progress, destination)
        overlap = plan.replays and scheduler is None and not resume and not backend.accelerated()
        modelled, before = _with_replay(plan, first, runner, overlap)
        done: dict[str | None, Done] = {None: modelled}
        for baseline in baselines:
            done[baseline] = _baseline_pieces(plan, baseline, done[None], runner)
    opening = {
        "warnings": _opening_warnings(plan, read, messages),
        "seconds": {
            "fits": first.fit.info["seconds"]["total"] if isinstance(first.fit, FittedModel) else 0,
            **before.seconds,
        },
    }
    return assembly.assemble(plan, done, before, wanted | environment() | opening)


def run(
    model: Specification,
    frame: pd.DataFrame,
    covariates: Covariates,
    settings: tuple[Backtesting, Portfolio, Inference],
    progress: bool,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    scheduler: "str | Client | None",
    read: Sequence[str] = (),
    prices: Mapping[str, float] | None = None,
) -> BacktestResult:
    """Each finished piece is kept in `out`, so a run that is killed can go on.

    `read` holds the reader's warnings, which the result keeps, and `prices` its last prices.
    """
    plan = _plan(model, frame, covariates, *settings, prices or {})
    wanted = identity(model, plan.inference, frame, covariate_values(model, frame, plan.covariates))
    wanted["settings"] |= {
        "backtest": plan.settings.model_dump(mode="json", exclude={"batch"}),  # free to change
        "portfolio": plan.limits.to_dict(),
    }
    more = SIDE_BY_SIDE if len(plan.portfolios) + len(plan.baselines) > 1 else ()
    with resuming.result_folder(out, "backtest", wanted, resume, overwrite, more) as work:
        if isinstance(work.finished, BacktestResult):
            return work.finished
        result = _result(plan, work, wanted, read, scheduler, progress, resume)
        if result.warnings:
            warn(
                f"The backtest has {counted(len(result.warnings), 'warning')}. The first: "
                f"{result.warnings[0]}"
            )
        work.finish(result)
        return result
