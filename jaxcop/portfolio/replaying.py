"""Running an optimiser over past days, and correcting an optimum's risk by what happened.

Whatever the objective, the past days' optimiser finds the least variance. It leans on the same
errors of the model as the least CVaR or VaR does, and takes a small part of their time.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.core.schema import Portfolio
from jaxcop.portfolio.problem import Problem
from jaxcop.portfolio.rules import Optimal, for_variance
from jaxcop.risk import optimum as records
from jaxcop.risk.correction import Correction
from jaxcop.risk.days import Forecast, Market
from jaxcop.risk.figures import Replayed, Source, at_level

_POINTS_REPLAYED = 3


class _Replayed(Optimal):
    """The least variance under today's limits and groups, as near to any target as a day allows."""

    def __init__(self, limits: Portfolio, groups: Mapping[str, str] | None) -> None:
        super().__init__("variance", limits)
        self._groups = groups

    def assets(self, market: Market) -> list[str]:
        """Today's forecast has said whether it holds the factors."""
        return market.series

    def _closed(self, market: Market) -> list[str]:
        """Those too that have left since, which today's limits on groups could not cover."""
        limited = self.limits.min_group is not None or self.limits.max_group is not None
        lacking = [name for name in market.series if limited and name not in (self._groups or {})]
        return [*market.unpriced, *lacking]

    def _problem(self, market: Market, forecast: Forecast, kept: Container[str] = ()) -> Problem:
        problem = super()._problem(market, forecast, kept)
        return replace(problem, spec=self.limits, groups=self._groups or problem.groups)

    def _weights(self, problem: Problem) -> np.ndarray:
        return problem.within_reach(self.limits.target_mean).solve()


def _corrections(
    source: Source, today: Problem, targets: Sequence[float | None]
) -> list[Correction]:
    """Those of today's limits, under each target mean over the horizon.

    Turnover is counted only if it is today, and then from each day's own earlier weights.
    """
    horizon = source.sample.horizon
    limits = for_variance(today.spec, today.objective, horizon)
    if today.previous is None:
        limits = limits.replace(turnover_cost=0.0)
    rules = [
        _Replayed(limits.replace(target_mean=target and target / horizon), today.groups)
        for target in targets
    ]
    return source.past.of_rules(rules, limits.replay, limits.kind)


def _risk(source: Source, problem: Problem, weights: pd.Series, replayed: Correction) -> float:
    """The corrected objective. A VaR or CVaR is the one that `Scenarios.risk` gives."""
    if problem.objective == "variance":
        return weights.attrs["variance"] * replayed.risk_ratio**2
    spec = problem.spec
    figures = at_level(source, weights.to_numpy(), spec.level, spec.kind, Replayed(replayed, True))
    return float(figures[problem.objective])


def optimum(source: Source, problem: Problem) -> pd.Series:
    """A settled problem's result, whose `attrs` have the corrected risk and the model's own."""
    weights = problem.result()
    replayed = _corrections(source, problem, [problem.spec.target_mean])[0]
    objective = problem.objective
    weights.attrs |= {
        objective: _risk(source, problem, weights, replayed),
        f"raw_{objective}": weights.attrs[objective],
        **records.attrs(weights.to_numpy(), source.past.label, replayed),
    }
    return weights


def frontier(
    source: Source, problem: Problem, table: pd.DataFrame, points: Sequence[pd.Series]
) -> pd.DataFrame:
    """A frontier's table with each point's risk corrected, and the model's own beside it."""
    knots = np.unique(np.linspace(0, len(points) - 1, _POINTS_REPLAYED).round().astype(int))
    replayed = _corrections(source, problem, [None, *table["mean"].iloc[knots[1:]]])
    ratios = np.interp(range(len(points)), knots, [one.risk_ratio for one in replayed])
    raw = table[problem.objective]
    risks = np.array(
        [
            _risk(source, problem, weights, replayed[0]._replace(risk_ratio=ratio))
            for weights, ratio in zip(points, ratios, strict=True)
        ]
    )
    scales = ratios ** (2 if problem.objective == "variance" else 1)
    ends = table.filter(["lower", "upper"]).sub(raw, axis=0).mul(scales, axis=0).add(risks, axis=0)
    own = {problem.objective: risks, f"raw_{problem.objective}": raw}
    return table.assign(**ends, **own, risk_ratio=ratios)
