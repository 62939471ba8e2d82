"""A backtest's replay. Each forecast is corrected by those before it, and the first ones by the
same portfolios on the last days of the first fit.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcop.backtest import daily
from jaxcop.backtest.book import Book, failure
from jaxcop.backtest.outlook import Holding, Risk
from jaxcop.backtest.plan import Plan
from jaxcop.core.errors import InputError, collected
from jaxcop.core.precision import float64
from jaxcop.model import forecasting, past
from jaxcop.model.fitted import FittedModel
from jaxcop.risk import correction
from jaxcop.risk.replay import paths_for
from jaxcop.risk.scenarios import Scenarios, own_covariance
from jaxcop.runs.strategies import Strategy
from jaxcop_samplers.execution.threads import serial_blas

if TYPE_CHECKING:
    from jaxcop.portfolio.problem import Problem


class _Moments:
    """An `Outlook` that needs a day's means and covariance alone, and so perhaps no scenario."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios = scenarios

    def problem(self, strategy: Strategy) -> Problem:
        """The least variance."""
        from jaxcop.portfolio.problem import Problem  # the solvers load on first use

        return Problem.of(self._scenarios, "variance", kind=strategy.limits.kind)

    def risk(self, strategy: Strategy, held: Holding) -> list[Risk]:
        """The sd and the mean of what the strategy holds, with no level."""
        kind = strategy.limits.kind
        weights = held.over(self._scenarios.assets)
        sd = np.sqrt(max(weights @ own_covariance(self._scenarios, kind) @ weights, 0))
        mean = self._scenarios.mean(kind).to_numpy() @ weights
        return [Risk(0.0, 0.0, 0.0, float(sd), {"mean": float(mean)})]


def _as_replayed(strategy: Strategy) -> Strategy:
    """An optimiser's limits are those under which the least variance mimics it."""
    if not strategy.optimised:
        return strategy
    from jaxcop.portfolio.replaying import for_variance  # the solvers load on first use

    objective = str(strategy.rule).removeprefix("min-")
    return replace(strategy, limits=for_variance(strategy.limits, objective))


@float64
def _records(plan: Plan, fit: FittedModel) -> dict[str, dict[str, Any]]:
    spec = plan.settings
    books = [Book(plan, _as_replayed(one), None) for one in plan.portfolios if one.limits.replay]
    rows = past.origins(fit, max(book.strategy.limits.replay for book in books), spec.horizon)
    for row, then in zip(rows, past.before_each(fit, rows), strict=True):
        first = plan.start - (rows.stop - row)
        size = spec.horizon, paths_for(len(fit.copula.names), spec.draws), plan.seed(first)
        try:
            scenarios = forecasting.as_of(then, *size, daily.with_factors(plan, fit))
            market = daily.market_of(plan, then, scenarios, first, row == rows.start)
            outlook = _Moments(scenarios)
            for book in books:
                book.forecast(market, outlook)
        except InputError as error:
            for book in books:
                book.refuse(first, str(error))
        for book in books:
            book.settle(first, {})
    return {book.strategy.name: book.record() | {"weights": []} for book in books}


def _run(first: FittedModel | str, plan: Plan) -> dict[str, Any]:
    began = time.perf_counter()
    with serial_blas, collected():  # those days are no part of the backtest
        try:
            if isinstance(first, str):
                raise InputError(first)
            found: dict[str, Any] = {"strategies": _records(plan, first)}
        except Exception as error:  # the backtest's own days can still correct its later ones
            found = failure(error, {})
    return found | {"seconds": {"replay": time.perf_counter() - began}}


def run_before(first: FittedModel | str, plans: list[Plan]) -> list[dict[str, Any]]:
    """The forecast sds and the returns of the days before the first target, as plain values."""
    return [_run(first, plan) for plan in plans]


def stored_name(plan: Plan) -> str:
    """What that result is stored as."""
    return f"from {plan.start}, replay"


def corrected(rows: pd.DataFrame, before: list[dict[str, Any]], days: int) -> pd.DataFrame:
    """Forecast rows, with row numbers for dates, corrected by those made in the `days` before."""
    known = pd.concat([pd.DataFrame(before), rows]) if before else rows
    known = known.drop_duplicates("origin")  # a row a level, all with one sd and one return
    realized, mean, sd = known[["realized", "mean", "sd"]].to_numpy().T
    moved = known["evidence"].to_numpy() & (realized != 0)
    standard = correction.standardised(realized - mean, sd, moved)
    firsts = known["origin"].searchsorted(rows["origin"] - days)
    ends = known["target"].searchsorted(rows["origin"], side="right")
    ratios = [correction.of(standard[a:b]).risk_ratio for a, b in zip(firsts, ends, strict=True)]
    return correction.applied(rows.drop(columns="evidence"), np.array(ratios))
