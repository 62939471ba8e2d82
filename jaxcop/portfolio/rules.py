"""An optimiser as the rule of a `Book`, for backtests and replays."""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import caveats
from jaxcop.portfolio.problem import Problem, check
from jaxcop.risk.book import Purchase, Rule
from jaxcop.risk.days import Day, Forecaster, Holding, Market, Request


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


class Optimal(Rule):
    """The least `objective` within some `limits`, with turnover counted from what is held.

    With `advice`, the settings are checked as a user's are, and it is given if scenarios are few.
    """

    def __init__(self, objective: str, limits: Portfolio, advice: str | None = None) -> None:
        self.objective = objective
        self.limits = limits
        self.request = self._request = Request(limits.kind, scenarios=objective != "variance")
        self._advice = advice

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

    def buy(self, day: Day, market: Market, forecast: Forecaster, held: Holding | None) -> Purchase:
        """Limits may name series that are not listed yet, or no longer. Those are passed over."""
        assets = self.assets(market)
        closed = self._closed(market)
        if set(assets) <= set(closed):
            raise InputError("No asset has a price on the origin day.")
        known, means, covariance, scenarios = forecast(self._request)
        scenarios = np.zeros((0, len(known))) if scenarios is None else scenarios
        if self._advice:
            check(self.objective, self.limits, scenarios.shape, self._advice)
        problem = Problem(
            objective=self.objective,
            spec=self._applicable(market),
            assets=known,
            returns=scenarios,
            means=means,
            covariance=covariance,
            groups=market.groups,
            absent=(*market.left_out, *set(market.series).difference(known)),
            flagged={},
        ).without(closed)
        if held is not None and self.limits.turnover_cost:
            sold = sum(map(abs, held.outside(problem.assets).values()))
            problem = replace(problem, previous=held.over(problem.assets), sold=sold)
        passed = [name for name in assets if name in market.unpriced]
        try:
            optimum = Holding(problem.assets, self._weights(problem))
        except InputError as error:
            if not passed:
                raise
            raise InputError(f"With no price for {listed(passed)}: {error}") from None
        weights = Holding(assets, optimum.over(assets)).to_dict()
        return Purchase(day.origin, weights, passed, caveats.about_holdings(weights, day.flagged))
