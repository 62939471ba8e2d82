"""A baseline's days between two of the model's fits, which can run anywhere once the model's
pieces have said what could be traded on each day.
"""

import hashlib
import itertools
import json
from functools import partial
from typing import NamedTuple

from jaxcop.backtest.baselines.forecasters import BASELINES, Baseline
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.backtest.records import (
    Followed,
    Held,
    PieceRecord,
    Row,
    StrategyRecord,
    rows_of,
    rule_of,
)
from jaxcop.core.errors import InputError
from jaxcop.data.checks import day_text
from jaxcop.risk.book import Book
from jaxcop.risk.days import Day, Holding, Risk
from jaxcop.risk.weights import Positions
from jaxcop.runs.strategies import Strategy
from jaxcop.runs.tasks import Result

_NO_MARKET = "The model has no forecast here, so the baselines did not trade."
_NO_WEIGHTS = "The portfolio that it follows has no forecast here."


class RefitPeriod(NamedTuple):
    """`days` are the model's markets and holdings, and `held` the baseline's weights at first."""

    plan: Plan
    baseline: str
    piece: Piece
    days: list[Followed]
    held: Held

    def name(self) -> str:
        """What its result is stored as. That changes if a resumed model gives it other days."""
        digest = hashlib.sha256(json.dumps([self.days, self.held]).encode()).hexdigest()
        return f"from {self.piece.first}, {self.baseline} {digest[:12]}"


def between_fits(plan: Plan) -> list[Piece]:
    """The pieces of each fit, joined."""
    groups = itertools.groupby(plan.pieces(), lambda piece: piece.trained)
    return [Piece(trained, trained, list(pieces)[-1].end) for trained, pieces in groups]


def _at_risk(
    strategy: Strategy, book: Book, baseline: Baseline, day: Day, model: Followed | None, due: bool
) -> Holding | None:
    if not strategy.follows or model is None:
        return book.trade(day, partial(baseline.forecast, strategy), due)
    if (weights := model.held.get(str(strategy.against))) is None:
        raise InputError(_NO_WEIGHTS)
    book.held = Holding.of(weights)
    return book.held.without(model.market.halted)


def _risk(baseline: Baseline, strategy: Strategy, held: Holding) -> Risk:
    """In the holdings' own unit. A baseline is given weights, since it may compound returns."""
    sizes = Positions(held.weights, strategy.in_money)
    risk = baseline.risk(strategy, Holding(held.assets, sizes.weights))
    return Risk(*(sizes.scale * part for part in risk))


def _record(period: RefitPeriod) -> PieceRecord:
    plan, name, piece, followed, held = period
    horizon, levels = plan.settings.horizon, plan.settings.levels
    baseline = BASELINES[name](plan, piece.trained)
    # Strategies with one objective and the same limits share a book.
    keys = {
        one.name: (one.name,) if one.follows else (str(one.rule), one.limits.model_dump_json())
        for one in plan.baselines
        if one.baseline == name
    }
    strategies = {keys[one.name]: one for one in reversed(plan.baselines) if one.name in keys}
    books = {
        key: Book(rule_of(plan, one), one.limits.kind, held.get(one.name))
        for key, one in strategies.items()
    }
    rows: dict[tuple[str, ...], list[Row]] = {key: [] for key in books}
    known = {day.origin: day for day in followed}
    due = plan.rebalancings(piece.first, piece.end)
    names, values = tuple(plan.data.columns), plan.data.to_numpy()
    for origin in range(piece.first - 1, piece.end - 1, horizon):
        if model := known.get(origin):
            baseline.move_to(origin, model.market)
        market = model.market if model else InputError(_NO_MARKET)
        day = Day(origin, market, names, values[origin + 1 :][:horizon], {})
        for key, book in books.items():
            before, bought = book.held, len(book.purchases)
            try:
                at_risk = _at_risk(strategies[key], book, baseline, day, model, origin in due)
                risk = at_risk and _risk(baseline, strategies[key], at_risk)
            except InputError as error:  # a day with no forecast has no purchase either
                book.held, book.purchases, risk = before, book.purchases[:bought], None
                book.refuse(day, error)
            if (position := book.settle(day)) and risk:
                rows[key] += rows_of(position, horizon, levels, risk)
    return PieceRecord({own: StrategyRecord.of(books[key], rows[key]) for own, key in keys.items()})


def _run(period: RefitPeriod) -> PieceRecord:
    place = f"From {day_text(period.plan.data.index[period.piece.first])}, {period.baseline}"
    return PieceRecord.of_work(partial(_record, period), period.held, period.baseline, place)


def run_periods(_: None, periods: list[RefitPeriod]) -> list[Result]:
    """Their records as plain values. They share no fit."""
    return [_run(period).to_result() for period in periods]
