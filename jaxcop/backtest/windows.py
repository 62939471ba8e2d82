"""The pieces of a backtest, each of which can run anywhere: a fit, and the forecasts until the
next.

A piece is given no row beyond its last target, and uses each only after the forecast of it is made.
"""

import time
from contextlib import suppress
from typing import Any, NamedTuple

from jaxcop.backtest import daily
from jaxcop.backtest.book import Held, failure
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.core.errors import InputError, collected
from jaxcop.data import checks
from jaxcop.model.fitted import FittedModel
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.threads import serial_blas


class Task(NamedTuple):
    """A piece, the plan up to its last row, and the weights that each portfolio starts with."""

    plan: Plan
    piece: Piece
    held: Held

    def name(self) -> str:
        """What its result is stored as."""
        return f"from {self.piece.first}"


def _run(first: FittedModel | str, task: Task, ready: FittedModel | None) -> dict[str, Any]:
    """A piece's results as plain values. `ready` is its fit, if that is already up to date."""
    plan, piece, held = task
    began = time.perf_counter()
    with collected() as doubts:
        try:
            if ready is not None:
                fit: FittedModel | str = ready
                piece = piece._replace(trained=piece.first)
            elif piece.trained == plan.start:
                fit = first
            else:
                fit = plan.fit(piece.trained, first if isinstance(first, FittedModel) else None)
            if isinstance(fit, str):
                raise InputError(fit)
            fitted = time.perf_counter()
            with serial_blas:  # whose idle threads would spin on the cores that XLA needs
                found = daily.forecasts(plan, fit, piece, held)
            found["seconds"] = {"fits": fitted - began, "forecasts": time.perf_counter() - fitted}
        except Exception as error:  # one window must not end the run
            if capacity.out_of_memory(error):
                raise
            found = failure(error, held)
    day = checks.day_text(plan.data.index[piece.first])
    return found | {"warnings": [f"From {day}: {message}" for message in doubts]}


def _ready(first: FittedModel | str, task: Task) -> FittedModel | None:
    """The first fit brought up to a piece that uses it.

    If that fails, the piece will try again and say why.
    """
    if isinstance(first, FittedModel) and task.piece.trained == task.plan.start:
        with collected(), suppress(Exception):  # the pieces before it warn of those days
            return daily.caught_up(task.plan, first, task.piece)
    return None


def run_pieces(first: FittedModel | str, tasks: list[Task]) -> list[dict[str, Any]]:
    """Some pieces side by side.

    `first` is the first window's fit, which the others start from, or its error.
    """
    began = time.perf_counter()
    # In order, so that each day is filtered once and nothing depends on which thread is ahead.
    ready = [_ready(first, task) if len(tasks) > 1 else None for task in tasks]
    found = [_run(first, *pair) for pair in zip(tasks, ready, strict=True)]
    timings = [one["seconds"] for one in found if "seconds" in one]
    overlap = sum(sum(one.values()) for one in timings) / (time.perf_counter() - began)
    for one in timings:  # so that they add up to the batch's time
        one |= {stage: seconds / max(overlap, 1) for stage, seconds in one.items()}
    return found
