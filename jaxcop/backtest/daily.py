"""The model's days between two fits. All portfolios share each day's filter and scenarios."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcop.backtest.book import Book, Held
from jaxcop.backtest.outlook import Holding, Market, Risk, risk_of
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.core.errors import InputError, collected, warn
from jaxcop.model import forecasting, halts, updating
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import lacks_skew
from jaxcop.risk.correction import Tail
from jaxcop.risk.scenarios import Scenarios, losses_of
from jaxcop.risk.univariate.portfolio import MOST_DAYS, PortfolioGjr, for_correction, returns_of
from jaxcop.runs.strategies import Strategy
from jaxcop_samplers.execution.threads import alongside

if TYPE_CHECKING:
    from jaxcop.portfolio.problem import Problem

# Where this process last took a fit, so that its next piece need not filter those days again.
_LATEST = WeakKeyDictionary[FittedModel, tuple[int, FittedModel]]()
_FEWEST_IN_A_TAIL = 10


class OwnTails:
    """Each portfolio's model of its own returns, which is fitted on a piece's first day."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._models: dict[tuple[str, int], PortfolioGjr | None] = {}

    def __call__(self, fit: FittedModel, strategy: Strategy, held: Holding) -> list[Tail]:
        """What it says of each level, at the fit's last day."""
        spec = self._plan.settings
        none = [Tail()] * len(spec.levels)
        if not lacks_skew(fit.model):
            return none
        logs = forecasting.own_returns(fit, held.assets)[-MOST_DAYS:]
        returns = returns_of(logs, held.weights, strategy.limits.kind)
        key = strategy.name, int(logs.any(0).sum())  # a weekend's few markets have their own
        model = self._models[key] = self._models.get(key) or for_correction(returns)
        if model is None:
            return none
        return model.tails(returns, spec.levels, spec.horizon, strategy.optimised)


class ModelOutlook:
    """A day's scenarios, and what one portfolio has worked out from them for the next."""

    def __init__(
        self,
        scenarios: Scenarios,
        levels: Sequence[float],
        tails: Callable[[Strategy, Holding], list[Tail]],
    ) -> None:
        self._scenarios = scenarios
        self._levels = levels
        self._tails = tails
        self._problems: dict[tuple[Any, ...], Problem] = {}

    def problem(self, strategy: Strategy) -> Problem:
        """The strategy's objective on these scenarios."""
        from jaxcop.portfolio.problem import Problem  # the solvers load on first use

        limits = strategy.limits
        objective = str(strategy.rule).removeprefix("min-")
        key = objective, limits.kind, limits.level, limits.penalty and limits.model_dump_json()
        if key not in self._problems:
            self._problems[key] = Problem.of(self._scenarios, objective, **limits.model_dump())
        return self._problems[key]

    def risk(self, strategy: Strategy, held: Holding) -> list[Risk]:
        """The risk of what the strategy holds, at each level."""
        kind = strategy.limits.kind
        weights = held.over(self._scenarios.assets)
        losses, bounded = losses_of(self._scenarios, weights, kind)
        if (level := min(self._levels)) * len(losses) < _FEWEST_IN_A_TAIL:
            warn(f"{len(losses)} scenarios are too few for the level {level:g}. Raise draws.")
        risks = risk_of(losses, self._levels, bounded)
        if not strategy.limits.replay:
            return risks
        mean = -float(bounded.mean())
        return [
            risk._replace(to_correct={"mean": mean, **tail._asdict()})
            for risk, tail in zip(risks, self._tails(strategy, held), strict=True)
        ]


def caught_up(plan: Plan, origin: FittedModel, piece: Piece) -> FittedModel:
    """A piece's fit, once it has seen the days before the first target."""
    latest = _LATEST.get(origin)
    row, fit = latest if latest and latest[0] <= piece.first else (piece.trained, origin)
    if piece.first > row:
        days = plan.data[origin.returns.columns].iloc[row : piece.first]
        fit = updating.update(fit, days, covariates=plan.covariates)
        _LATEST[origin] = piece.first, fit
    return fit


def with_factors(plan: Plan, fit: FittedModel) -> bool:
    """Whether some portfolio holds an observed factor."""
    return any(forecasting.holds_factors(fit, one.rule) for one in plan.portfolios)


def market_of(
    plan: Plan, fit: FittedModel, scenarios: Scenarios, first: int, opening: bool
) -> Market:
    """What can be traded for the target from row `first`. An `opening` day always rebalances."""
    return Market(
        first - 1,
        opening or plan.is_due(plan.settings.rebalance_every or 1, first),
        scenarios.assets,
        [name for name in fit.model.copula.observed_factors if name in scenarios.assets],
        list(scenarios.left_out),
        halts.unpriced(fit.history),
        scenarios.groups,
    )


def _at_origin(
    plan: Plan, fit: FittedModel, piece: Piece, first: int, tails: OwnTails
) -> tuple[Market, ModelOutlook]:
    """The market and the forecast for the target from row `first`."""
    spec = plan.settings
    size = spec.horizon, spec.draws, plan.seed(first)
    scenarios = forecasting.scenarios_of(fit, size, with_factors(plan, fit))
    found = market_of(plan, fit, scenarios, first, first == piece.first)
    return found, ModelOutlook(scenarios, spec.levels, partial(tails, fit))


def _scores(fit: FittedModel, days: int) -> dict[str, float]:
    """The log scores of the last days that a fit has seen."""
    margins = fit.history.filtered.log_density[-days:]
    copula = "composite_log_score" if fit.copula.composite else "copula_log_score"
    return {
        copula: fit.history.copula_scores[-days:].sum(),
        "margins_log_score": np.nansum(margins),
        "scored": int(np.count_nonzero(~np.isnan(margins))),
    }


def _for_baselines(plan: Plan, market: Market, books: Sequence[Book]) -> dict[str, Any]:
    """The market, and the weights whose risk a baseline is to forecast too."""
    followed = {rival.against for rival in plan.rivals if rival.follows}
    held = {
        book.strategy.name: book.held.to_dict()
        for book in books
        if book.strategy.name in followed and book.risks and book.held is not None
    }
    return {"market": market._asdict(), "held": held}


def _updated(plan: Plan, fit: FittedModel, days: pd.DataFrame) -> tuple[FittedModel, list[str]]:
    with collected() as doubts:
        return updating.update(fit, days, covariates=plan.covariates), doubts


def forecasts(plan: Plan, origin: FittedModel, piece: Piece, held: Held) -> dict[str, Any]:
    """The record of each of the `strategies` over a piece, and the `days` that baselines need."""
    horizon = plan.settings.horizon
    data = plan.data[origin.returns.columns]
    fit = caught_up(plan, origin, piece)
    books = [Book(plan, one, held.get(one.name)) for one in plan.portfolios]
    tails = OwnTails(plan)
    days = []
    for first in range(piece.first, piece.end, horizon):
        # The filter moves on meanwhile. It makes a new fit, so the forecast cannot see its days.
        with alongside(partial(_updated, plan, fit, data.iloc[first : first + horizon])) as later:
            try:
                market, outlook = _at_origin(plan, fit, piece, first, tails)
            except InputError as error:
                for book in books:
                    book.refuse(first, str(error))
            else:
                for book in books:
                    book.forecast(market, outlook)
                if plan.rivals:
                    days.append(_for_baselines(plan, market, books))
        fit, doubts = later.result()
        for message in doubts:
            warn(message)
        scores = _scores(fit, horizon)
        for book in books:
            book.settle(first, scores)
    _LATEST[origin] = piece.end, fit
    return {"strategies": {book.strategy.name: book.record() for book in books}, "days": days}
