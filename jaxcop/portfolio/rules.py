"""An optimiser as the rule of a `Book`, for backtests and replays."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import batched, caveats
from jaxcop.portfolio.batched import Constraints
from jaxcop.portfolio.limits import Limits
from jaxcop.portfolio.problem import Problem, check
from jaxcop.risk.book import Purchase, Rule
from jaxcop.risk.days import Day, Forecast, Forecaster, Holding, Market, Request, places
from jaxcop_kernels.numerics.arrays import AnyArray

# The host solves fewer days than this in less time than a batch takes to compile.
_FEWEST_IN_A_BATCH = 8


def for_variance(spec: Portfolio, objective: str, days: int = 1) -> Portfolio:
    """The limits under which one day's least variance mimics the objective over some `days`.

    Charges are added to the risk, so they shrink by a normal's CVaR over its sd.
    """
    tail = np.exp(-(special.ndtri(spec.level) ** 2) / 2) / np.sqrt(2 * np.pi) / spec.level
    scale = float(np.sqrt(days) * (1 if objective == "variance" else max(tail, 1)))
    return spec.replace(
        turnover_cost=spec.turnover_cost / scale,
        penalty=0.0 if spec.penalty == "bic" else spec.penalty / scale,
    )


class _Posed(NamedTuple):
    """An origin's part of a batch. The `limits`' assets are the table's `columns`."""

    origin: int
    limits: Limits
    columns: np.ndarray
    table: AnyArray
    constraints: Constraints


class Optimal(Rule):
    """The least `objective` within some `limits`, with turnover counted from what is held.

    With `advice`, the settings are checked as a user's are, and it is given if scenarios are few.
    """

    def __init__(self, objective: str, limits: Portfolio, advice: str | None = None) -> None:
        self.objective = objective
        self.limits = limits
        self.request = self._request = Request(limits.kind, scenarios=objective != "variance")
        self._advice = advice
        self._optima: dict[int, Holding] = {}

    def assets(self, market: Market) -> list[str]:
        """Observed factors are not among them."""
        return market.assets(with_factors=False)

    def _closed(self, market: Market) -> list[str]:
        """The series that it cannot buy."""
        return [*market.unpriced, *market.factors]

    def _applicable(self, market: Market) -> Portfolio:
        """The limits without those of series and groups that are not in the market."""
        present = {*market.series, *market.left_out, *(market.groups or {}).values()}
        changes = {
            key: {name: value for name, value in named.items() if name in present}
            for key, named in self.limits
            if isinstance(named, dict)
        }
        return self.limits.replace(**changes) if changes else self.limits

    def _weights(self, problem: Problem) -> np.ndarray:
        return problem.settled().solve(final=True)

    def _problem(self, market: Market, forecast: Forecast, kept: Container[str] = ()) -> Problem:
        """With no previous weights. Of the series that it cannot buy, it has only those `kept`."""
        closed = self._closed(market)
        if set(self.assets(market)) <= set(closed):
            raise InputError("No asset has a price on the origin day.")
        return Problem(
            objective=self.objective,
            spec=self._applicable(market),
            assets=forecast.assets,
            returns=forecast.scenarios,
            means=forecast.means,
            covariance=forecast.covariance,
            groups=market.groups,
            absent=(*market.left_out, *set(market.series).difference(forecast.assets)),
            flagged={},
        ).without([name for name in closed if name not in kept])

    @property
    def looks_ahead(self) -> bool:
        """Its days must be linear or quadratic programs that do not depend on one another.

        The host finds the least variance under no limits directly, and a batch would gain nothing.
        """
        spec = self.limits
        if spec.turnover_cost or self.objective == "var":
            return False
        if self.objective == "cvar":
            return spec.penalty != "bic"
        limits = spec.min_weight, spec.max_weight, spec.min_group, spec.max_group, spec.target_mean
        return not spec.penalty and any(limit is not None for limit in limits)

    def _posed(self, days: Sequence[tuple[Day, Forecaster]]) -> Iterator[_Posed]:
        """Those that have a market, and limits that do not conflict. `buy` refuses the rest."""
        last: tuple[Market, Limits] | None = None
        for day, forecaster in days:
            if not isinstance(market := day.market, Market):
                continue
            forecast = forecaster(self._request)
            if last is None or last[0] != market:  # most days' is the day before's
                try:
                    problem = self._problem(market, Forecast(forecast.assets, forecast.means))
                    last = market, problem.changed(target_mean=None, penalty=0.0).limits()
                except InputError:
                    continue
            limits = last[1]
            columns = own = places(tuple(limits.assets), tuple(forecast.assets))
            table = forecast.table
            if table is None:  # every day's has the same shape
                table = np.zeros((len(day.names),) * 2)
                table[: len(forecast.assets), : len(forecast.assets)] = forecast.covariance
            elif forecast.columns is not None:
                columns = forecast.columns[own]
            target = forecast.means[own], self.limits.target_mean
            constraints = Constraints.of(limits, columns, table.shape[1], *target)
            yield _Posed(day.origin, limits, columns, table, constraints)

    def prepare(self, days: Sequence[tuple[Day, Forecaster]]) -> None:
        """Solve them in one batch. The host is left any day that has no certified optimum, or whose
        optimum needs a warning, and any on which a holding turns out to be frozen.
        """
        self._optima = {}
        if len(posed := list(self._posed(days))) < _FEWEST_IN_A_BATCH:
            return
        cvar = {"level": self.limits.level, "penalty": float(self.limits.penalty)}
        optima = batched.solved(
            [one.table for one in posed],
            [one.constraints for one in posed],
            **cvar if self.objective == "cvar" else {},
        )
        for (origin, limits, columns, *_), optimum in zip(posed, optima, strict=True):
            if optimum is not None and not limits.stopped(optimum[columns]).any():
                self._optima[origin] = Holding(limits.assets, limits.swept(optimum[columns]))

    def _solved(
        self, market: Market, forecast: Forecast, held: Holding | None, kept: dict[str, float]
    ) -> Holding:
        """By the host's solvers, around the weights that must be `kept`."""
        problem = self._problem(market, forecast, kept).around(kept)
        if held is not None and self.limits.turnover_cost:
            sold = sum(map(abs, held.outside(problem.assets).values()))
            problem = replace(problem, previous=held.over(problem.assets), sold=sold)
        return Holding(problem.assets, self._weights(problem))

    def buy(self, day: Day, market: Market, forecast: Forecaster, held: Holding | None) -> Purchase:
        """Limits may name series that are not listed yet, or no longer. Those are passed over.

        If the limits cannot be met around the frozen holdings, nothing is traded.
        """
        assets = self.assets(market)
        own = forecast(self._request)
        if self._advice:
            shape = 0 if own.table is None else len(own.table), len(own.assets)
            check(self.objective, self.limits, shape, self._advice)
        frozen = market.frozen(held)
        kept = {name: weight for name, weight in frozen.items() if weight}
        optimum = self._optima.pop(day.origin, None)
        try:
            if optimum is None or kept:
                optimum = self._solved(market, own, held, kept)
        except InputError as error:
            if not (unpriced := [name for name in frozen if name in assets or name in kept]):
                raise
            if held is None or not held.weights.any():
                raise InputError(f"With no price for {listed(unpriced)}: {error}") from None
            optimum = held
        weights = Holding(assets, optimum.over(assets)).to_dict() | kept
        chosen = {name: weight for name, weight in weights.items() if name not in kept}
        doubted = caveats.held_in_doubt(chosen, day.flagged)
        return Purchase(day.origin, weights, [name for name in frozen if name in weights], doubted)
