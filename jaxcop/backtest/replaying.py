"""A backtest's replay. Each forecast is corrected by those before it, and the first ones by the
same portfolios on the last days of the first fit.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np
import pandas as pd

from jaxcop.backtest.plan import Plan
from jaxcop.backtest.records import PieceRecord, StrategyRecord, rule_of
from jaxcop.backtest.windows import FirstFit
from jaxcop.core.precision import float64
from jaxcop.model import past, walk
from jaxcop.portfolio.rules import for_variance
from jaxcop.risk import correction, replay
from jaxcop.risk.book import Book
from jaxcop.risk.days import Request
from jaxcop.risk.replay import Track
from jaxcop.runs.strategies import Strategy
from jaxcop.runs.tasks import Result
from jaxcop_samplers.execution.threads import alongside


def _as_replayed(strategy: Strategy) -> Strategy:
    """An optimiser finds the least variance, under the limits by which that mimics it."""
    if not strategy.optimised:
        return strategy
    limits = for_variance(strategy.limits, str(strategy.rule).removeprefix("min-"))
    return replace(strategy, rule="min-variance", limits=limits)


@float64
def _record(first_fit: FirstFit, plan: Plan, stop: threading.Event) -> PieceRecord:
    fit = first_fit.before(plan, plan.start)
    spec = plan.settings
    replayed = [one for one in plan.portfolios if one.limits.replay]
    books = [Book(rule_of(plan, _as_replayed(one)), one.limits.kind) for one in replayed]
    days = max(one.limits.replay for one in replayed)
    settings = plan.walk_settings(
        fit, plan.start, replay.paths_for(len(fit.copula.names), spec.draws)
    )
    first = past.origins(fit, days, spec.horizon).start + settings.offset
    requests = list(dict.fromkeys(Request(book.kind) for book in books))
    forecasts = walk.forecasts(walk.back(fit, days, settings), requests)
    forecasts = takewhile(lambda _: not stop.is_set(), forecasts)
    tracks = replay.follow(books, forecasts, plan.rebalancings(first, plan.start))
    return PieceRecord(
        {
            one.name: StrategyRecord(refusals=book.refusals, track=track)
            for one, book, track in zip(replayed, books, tracks, strict=True)
        }
    )


def _run(first: FirstFit, plan: Plan, stop: threading.Event) -> Result:
    record = PieceRecord.of_work(partial(_record, first, plan, stop), {}, "replay", "")
    return replace(record, warnings=[]).to_result()  # those days are no part of the backtest


def run_before(first: FirstFit, plans: list[Plan]) -> list[Result]:
    """The record of the days before the first target, as plain values."""
    return [_run(first, plan, threading.Event()) for plan in plans]


@contextmanager
def meanwhile(first: FirstFit, plan: Plan) -> Iterator[Callable[[], Result]]:
    """`run_before` in another thread, which gives up if the block is left before its result is had.

    A CPU is otherwise left with one busy core whenever a walk compiles or solves.
    """
    stop = threading.Event()
    with alongside(partial(_run, first, plan, stop)) as outcome:
        try:
            yield outcome.result
        finally:
            stop.set()


def stored_name(plan: Plan) -> str:
    """What that record is stored as."""
    return f"from {plan.start}, replay"


def corrected(rows: pd.DataFrame, before: Track, days: int, horizon: int) -> pd.DataFrame:
    """Forecast rows, with row numbers for dates, corrected by those made in the `days` before."""
    own = rows.drop_duplicates("origin")  # a row a level, all with one sd and one return
    realized, mean, sd, evidence = own[["realized", "mean", "sd", "evidence"]].to_numpy(float).T
    standard = np.r_[
        before.standardised, correction.standardised(realized - mean, sd, evidence > 0)
    ]
    origins = np.r_[before.origins, own["origin"]]
    firsts = origins.searchsorted(own["origin"] - days)
    ends = origins.searchsorted(own["origin"] - horizon, side="right")
    ratios = [correction.of(standard[a:b]).risk_ratio for a, b in zip(firsts, ends, strict=True)]
    by_row = np.array(ratios)[own["origin"].searchsorted(rows["origin"])]
    return correction.applied(rows.drop(columns="evidence"), by_row)
