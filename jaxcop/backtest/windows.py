"""The pieces of a backtest, each of which can run anywhere: a fit, and the forecasts until the
next.

A piece is given no row beyond its last target, and uses each only after the forecast of it is made.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jaxcop.backtest import daily
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.backtest.records import Held, PieceRecord
from jaxcop.core.errors import InputError, collected, warn, with_series
from jaxcop.data import checks
from jaxcop.fitting.pipeline import FitRequest, fit_models
from jaxcop.inference.pure import attempt
from jaxcop.model import updating
from jaxcop.model.fitted import FittedModel
from jaxcop.runs.tasks import Result
from jaxcop_samplers.execution.threads import serial_blas


class Task(NamedTuple):
    """A piece, the plan up to its last row, and the weights that each portfolio starts with."""

    plan: Plan
    piece: Piece
    held: Held

    def name(self) -> str:
        """What its result is stored as."""
        return f"from {self.piece.first}"


@dataclass
class FirstFit:
    """The first window's fit, or why it failed. Several pieces share it, each process its own."""

    fit: FittedModel | InputError
    latest: tuple[int, FittedModel] | None = None
    """The furthest row that a piece has taken it to, and the fit before that row."""

    def before(self, plan: Plan, row: int) -> FittedModel:
        """The fit once it has seen the days before a row."""
        if isinstance(self.fit, InputError):
            raise self.fit
        latest = self.latest
        seen, fit = latest if latest and latest[0] <= row else (plan.start, self.fit)
        if row == seen:
            return fit
        days = plan.data.iloc[seen:row][fit.history.data.columns]
        with collected():  # the earlier pieces warn of those days
            return updating.advanced(fit, days, plan.covariates)


class _Refit(NamedTuple):
    """A later window's fit or its error, its warnings, and its share of its batch's seconds."""

    fit: FittedModel | Exception
    warnings: list[str]
    seconds: float


def warnings_of(fit: FittedModel | Exception) -> list[str]:
    """A fit's warnings, with their series."""
    return [] if isinstance(fit, Exception) else with_series(fit.warnings, fit.flagged)


def _refits(first: FirstFit, tasks: list[Task]) -> dict[int, _Refit]:
    """Those of the tasks that have a window of their own, as one batch, by each window's end."""
    began = time.perf_counter()
    previous = first.fit if isinstance(first.fit, FittedModel) else None
    outcomes: dict[int, FitRequest | Exception] = {}
    warnings = {}
    for plan, (trained, _, _), _ in tasks:
        if trained != plan.start:
            with collected() as warnings[trained]:
                outcomes[trained] = attempt(plan.request, trained, previous)
    requests = {end: one for end, one in outcomes.items() if isinstance(one, FitRequest)}
    with collected():  # each fit keeps its own
        fits = dict(zip(requests, fit_models(list(requests.values())), strict=True))
    fits |= {end: one for end, one in outcomes.items() if isinstance(one, Exception)}
    seconds = (time.perf_counter() - began) / max(len(fits), 1)
    return {
        end: _Refit(fit, warnings[end] + warnings_of(fit), seconds) for end, fit in fits.items()
    }


def _forecasts(first: FirstFit, task: Task, refit: _Refit | None) -> PieceRecord:
    plan, piece, held = task
    for message in refit.warnings if refit else ():
        warn(message)
    fit = refit.fit if refit else first.before(plan, piece.first)
    if isinstance(fit, Exception):
        raise fit
    with serial_blas:  # whose idle threads would spin on the cores that XLA needs
        if fit.margins is None:
            record, later = daily.log_scores(plan, fit, piece)
        else:
            record, later = daily.forecasts(plan, fit, piece, held)
    if refit is None:
        first.latest = piece.end, later
    return record


def _run(first: FirstFit, task: Task, refit: _Refit | None) -> PieceRecord:
    place = f"From {checks.day_text(task.plan.data.index[task.piece.first])}"
    work = partial(_forecasts, first, task, refit)
    record = PieceRecord.of_work(work, task.held, "forecasts", place)
    record.seconds["fits"] = refit.seconds if refit else 0
    return record


def run_pieces(first: FirstFit, tasks: list[Task]) -> list[Result]:
    """Some pieces' records, as plain values. Their windows are fitted as one batch."""
    refits = _refits(first, tasks)
    return [_run(first, task, refits.get(task.piece.trained)).to_result() for task in tasks]
