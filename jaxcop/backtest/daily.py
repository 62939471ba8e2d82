"""The model's days between two fits. All portfolios share each day's filter and scenarios."""

from collections.abc import Sequence

import numpy as np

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
from jaxcop.model import walk
from jaxcop.model.fitted import FittedModel
from jaxcop.risk.book import Book, Position
from jaxcop.risk.correction import Tail
from jaxcop.risk.days import Market, Risk
from jaxcop.risk.scenarios import warn_if_few
from jaxcop.risk.univariate.portfolio import TailModels
from jaxcop.runs.strategies import Strategy

Positions = dict[tuple[int, int], Position]
"""What was at risk, by the number of the day in its span and that of the portfolio."""


def _positions(span: walk.Span, books: Sequence[Book], due: set[int]) -> Positions:
    """Take the books through a span's days. They rebalance at the origins that are `due`."""
    requests = list(dict.fromkeys(book.rule.request for book in books if book.rule.request))
    positions = {}
    for number, (day, forecaster) in enumerate(span.forecasts(requests)):
        for portfolio, book in enumerate(books):
            at_risk = book.trade(day, forecaster, day.origin in due)
            if (position := book.settle(day)) and at_risk:
                positions[number, portfolio] = position
    return positions


def _risk(plan: Plan, span: walk.Span, positions: Positions) -> Risk:
    names = span.fit.copula.names
    weights = np.zeros((len(span.days), len(plan.portfolios), len(names)))
    for place, position in positions.items():
        weights[place] = position.held.over(names)
    warn_if_few(plan.settings.draws, plan.settings.levels)
    return span.risk(weights, [one.limits.kind for one in plan.portfolios], plan.settings.levels)


def _tails(
    plan: Plan, span: walk.Span, day: int, strategy: Strategy, held: Position, models: TailModels
) -> list[Tail]:
    """What the portfolio's own past says of each level, under a model of a piece's first day."""
    spec = plan.settings
    if not span.fit.copula.borrows_skew:
        return [Tail()] * len(spec.levels)
    assets, weights = held.held
    logs = span.own_returns(day, assets)
    kind = strategy.limits.kind
    return models(strategy.name, logs, weights, kind, spec.levels, spec.horizon, strategy.optimised)


def _rows(
    plan: Plan, span: walk.Span, positions: Positions, models: TailModels
) -> dict[tuple[int, int], list[Row]]:
    """Each position's rows, with the log scores and with what a replay needs to correct them."""
    risks = _risk(plan, span, positions)
    scores = {name: by_day.tolist() for name, by_day in span.log_scores().items()}
    rows = {}
    for place, position in positions.items():
        day, strategy = place[0], plan.portfolios[place[1]]
        risk = Risk(*[part[place] for part in risks])
        shared: Row = {name: by_day[day] for name, by_day in scores.items()}
        more = [shared] * len(plan.settings.levels)
        if strategy.limits.replay:
            shared |= {"mean": float(risk.mean), "evidence": int(position.evidence)}
            tails = _tails(plan, span, day, strategy, position, models)
            more = [shared | tail._asdict() for tail in tails]
        own = rows_of(position, plan.settings.horizon, plan.settings.levels, risk)
        rows[place] = [row | extra for row, extra in zip(own, more, strict=False)]
    return rows


def _followed(plan: Plan, span: walk.Span, forecast: Positions) -> list[Followed]:
    """What the baselines need of a span, given the positions that have a `forecast`."""
    names = {one.against for one in plan.baselines if one.follows}
    return [
        Followed(
            day.origin,
            day.market,
            {
                one.name: forecast[number, portfolio].held.to_dict()
                for portfolio, one in enumerate(plan.portfolios)
                if one.name in names and (number, portfolio) in forecast
            },
        )
        for number, day in enumerate(span.days)
        if plan.baselines and isinstance(day.market, Market)
    ]


def forecasts(
    plan: Plan, fit: FittedModel, piece: Piece, held: Held
) -> tuple[PieceRecord, FittedModel]:
    """A piece's record, from a fit that has seen the days before it; and that fit after it."""
    books = [
        Book(rule_of(one, "Raise draws."), one.limits.kind, held.get(one.name))
        for one in plan.portfolios
    ]
    rows: list[list[Row]] = [[] for _ in books]
    days = []
    models = TailModels()
    due = plan.rebalancings(piece.first, piece.end)
    returns = plan.data.iloc[piece.first : piece.end][fit.history.data.columns]
    settings = plan.walk_settings(fit, piece.first, plan.settings.draws)
    for span in walk.ahead(fit, returns, plan.covariates, settings):
        positions = _positions(span, books, due)
        try:
            new = _rows(plan, span, positions, models) if positions else {}
        except InputError as error:  # such as a volatility that explodes within the horizon
            new = {}
            for day, portfolio in positions:
                books[portfolio].refuse(span.days[day], error)
        for (_, portfolio), own in new.items():
            rows[portfolio] += own
        days += _followed(plan, span, {place: positions[place] for place in new if new[place]})
        fit = span.fit
    records = {
        one.name: StrategyRecord.of(book, own)
        for one, book, own in zip(plan.portfolios, books, rows, strict=True)
    }
    return PieceRecord(records, days), fit
