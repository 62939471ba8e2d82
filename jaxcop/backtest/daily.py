"""The model's days between two fits. All portfolios share each day's filter and scenarios."""

from bisect import bisect
from collections.abc import Sequence
from itertools import compress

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
from jaxcop.core.precision import float64
from jaxcop.model import updating, walk
from jaxcop.model.fitted import FittedModel
from jaxcop.risk.book import Book, Position, prepared
from jaxcop.risk.correction import Tail
from jaxcop.risk.days import Day, Market, Risk
from jaxcop.risk.sample import warn_if_few
from jaxcop.risk.univariate.portfolio import TailModels

Positions = dict[tuple[int, int], Position]
"""What was at risk, by the number of the day in its span and that of the portfolio."""


def _in_the_panel(plan: Plan, day: Day) -> Day:
    """A fit's day with all the panel's series, since one that has no forecast may still be held."""
    market = day.market
    if isinstance(market, Market) and len(market.series) == plan.data.shape[1]:
        return day
    names = tuple(plan.data.columns.tolist())
    rows = plan.data.to_numpy()[day.origin : day.origin + 1 + len(day.realized)]
    if isinstance(market, Market):
        still = {*compress(names, ~(np.abs(rows[0]) > 0))} - {*market.series}
        halted = [name for name in sorted(still) if day.origin in plan.lives.get(name, ())]
        market = market._replace(halted=tuple(halted))
    return day._replace(market=market, names=names, realized=rows[1:])


def _positions(
    plan: Plan, span: walk.Span, books: Sequence[Book], due: set[int]
) -> tuple[list[Day], Positions]:
    """Take the books through a span's days. They rebalance at the origins that are `due`."""
    requests = list(dict.fromkeys(book.rule.request for book in books if book.rule.request))
    days = []
    positions = {}
    for number, (own, forecaster) in enumerate(prepared(books, span.forecasts(requests), due)):
        days.append(day := _in_the_panel(plan, own))
        for portfolio, book in enumerate(books):
            at_risk = book.trade(day, forecaster, day.origin in due)
            if (position := book.settle(day)) and at_risk:
                positions[number, portfolio] = position
    return days, positions


def _risk(plan: Plan, span: walk.Span, positions: Positions) -> Risk:
    names = span.fit.copula.names
    weights = np.zeros((len(span.days), len(plan.portfolios), len(names)))
    for place, position in positions.items():
        weights[place] = position.at_risk.over(names)
    warn_if_few(plan.settings.draws, plan.settings.levels)
    return span.risk(weights, [one.limits.kind for one in plan.portfolios], plan.settings.levels)


def _rows(
    plan: Plan, span: walk.Span, positions: Positions, models: TailModels
) -> dict[tuple[int, int], list[Row]]:
    """Each position's rows, with the log scores and with what a replay needs to correct them."""
    risks = _risk(plan, span, positions)
    scores = {name: by_day.tolist() for name, by_day in span.log_scores().items()}
    spec = plan.settings
    stages = plan.stages()
    rows = {}
    for place, position in positions.items():
        day, strategy = place[0], plan.portfolios[place[1]]
        risk = Risk(*[part[place] for part in risks])
        shared: Row = {name: by_day[day] for name, by_day in scores.items()}
        more = [shared] * len(spec.levels)
        if strategy.limits.replay:
            shared |= {"mean": float(risk.mean), "evidence": int(position.evidence)}
            tails = [Tail()] * len(spec.levels)
            if span.fit.copula.borrows_skew:
                name = strategy.name, bisect(stages, position.origin + 1)
                own = span.own_returns(day, position.at_risk.assets), position.at_risk.weights
                kind = strategy.limits.kind
                tails = models(name, *own, kind, spec.levels, spec.horizon, strategy.optimised)
            more = [shared | tail._asdict() for tail in tails]
        plain = rows_of(position, spec.horizon, spec.levels, risk)
        rows[place] = [row | extra for row, extra in zip(plain, more, strict=False)]
    return rows


def _followed(plan: Plan, days: Sequence[Day], forecast: Positions) -> list[Followed]:
    """What the baselines need of a span's days, given the positions that have a `forecast`."""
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
        for number, day in enumerate(days)
        if plan.baselines and isinstance(day.market, Market)
    ]


@float64
def forecasts(
    plan: Plan, fit: FittedModel, piece: Piece, held: Held
) -> tuple[PieceRecord, FittedModel]:
    """A piece's record, from a fit that has seen the days before it; and that fit after it."""
    books = [
        Book(rule_of(plan, one, "Raise draws."), one.limits.kind, held.get(one.name))
        for one in plan.portfolios
    ]
    rows: list[list[Row]] = [[] for _ in books]
    followed = []
    models = TailModels()
    due = plan.rebalancings(piece.first, piece.end)
    returns = plan.data.iloc[piece.first : piece.end][fit.history.data.columns]
    settings = plan.walk_settings(fit, piece.first, plan.settings.draws)
    for span in walk.ahead(fit, returns, plan.covariates, settings):
        days, positions = _positions(plan, span, books, due)
        try:
            new = _rows(plan, span, positions, models) if positions else {}
        except InputError as error:  # such as a volatility that explodes within the horizon
            new = {}
            for day, portfolio in positions:
                books[portfolio].refuse(days[day], error)
        for (_, portfolio), own in new.items():
            rows[portfolio] += own
        followed += _followed(plan, days, {place: positions[place] for place in new if new[place]})
        fit = span.fit
    records = {
        one.name: StrategyRecord.of(book, own)
        for one, book, own in zip(plan.portfolios, books, rows, strict=True)
    }
    return PieceRecord(records, followed), fit


def log_scores(plan: Plan, fit: FittedModel, piece: Piece) -> tuple[PieceRecord, FittedModel]:
    """What `forecasts` gives for uniforms, which have log scores and no portfolio."""
    horizon = plan.settings.horizon
    days = plan.data.iloc[piece.first : piece.end][fit.history.data.columns]
    later = updating.advanced(fit, days, plan.covariates)
    firsts = range(len(fit.history.data), len(later.history.data), horizon)
    scores = updating.scores_by_target(later, firsts)
    rows: list[Row] = [
        {"origin": origin, "target": origin + horizon}
        | {name: by_target[number].item() for name, by_target in scores.items()}
        for number, origin in enumerate(range(piece.first - 1, piece.end - 1, horizon))
    ]
    return PieceRecord({plan.portfolios[0].name: StrategyRecord(rows=rows)}), later
