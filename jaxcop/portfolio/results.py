"""From a problem to what an optimiser returns: its corrected risk, intervals and frontiers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, warn
from jaxcop.portfolio import replaying
from jaxcop.portfolio.given import Table
from jaxcop.portfolio.problem import Problem
from jaxcop.risk.bands import band, labelled
from jaxcop.risk.figures import Source
from jaxcop.risk.scenarios import Scenarios, source_of

_NO_PAST = "A replay needs the Scenarios of a fit: a table has no past. Set replay=0."
_NO_DRAWS = "Posterior intervals need the Scenarios of a forecast, not a table."


def _source(scenarios: Scenarios | Table, refusal: str) -> Source:
    if not isinstance(scenarios, Scenarios):
        raise InputError(refusal)
    return source_of(scenarios)


def _is_approximate(scenarios: Scenarios | Table) -> bool:
    return isinstance(scenarios, Scenarios) and scenarios.approximate


def optimum(scenarios: Scenarios | Table, problem: Problem) -> pd.Series:
    """The problem's result. After a replay, `attrs` has the corrected risk and the model's own."""
    if not problem.spec.replay:
        return problem.result()
    return replaying.optimum(_source(scenarios, _NO_PAST), problem.settled())


def _by_draw(scenarios: Scenarios | Table, problem: Problem) -> list[Problem]:
    """The problem under each of some posterior draws."""
    draws = _source(scenarios, _NO_DRAWS).by_draw.centred(problem.spec.level, problem.spec.kind)
    return [
        replace(problem, returns=returns, means=means, covariance=None)
        for returns, means in zip(*draws, strict=True)
    ]


def _about(
    estimate: pd.Series, draws: np.ndarray, coverage: float, positive: bool = False
) -> pd.DataFrame:
    """The draws' spread about their median, which a few extreme optima do not move."""
    values, middle = estimate.to_numpy(), np.median(draws, 0)
    placed = values * draws / middle if positive else values + draws - middle
    return band(placed, estimate.index, coverage).assign(estimate=values)


def weight_intervals(
    scenarios: Scenarios | Table, problem: Problem, coverage: float
) -> pd.DataFrame:
    """The optimal weights, with the spread of each draw's optimum about them."""
    problem = problem.settled()
    weights = problem.result()
    target = problem.spec.target_mean
    draws = [one.within_reach(target).solve() for one in _by_draw(scenarios, problem)]
    bounds = problem.limits()
    highest = np.minimum(bounds.high, 1 - (bounds.low.sum() - bounds.low))
    table = _about(weights, np.array(draws), coverage).clip(bounds.low, highest, axis=0)
    return labelled(table, _is_approximate(scenarios))


def frontier(
    scenarios: Scenarios | Table, asked: Problem, points: int, intervals: bool, coverage: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each point's mean and risk, and its weights."""
    objective, target = asked.objective, asked.spec.target_mean
    problem = asked.changed(target_mean=None).with_covariance().settled()
    lowest = problem.result().attrs["mean"]
    highest = asked.limits().highest_mean()
    if target is not None or not asked.spec.long_only:
        highest = min(highest, asked.means.max() if target is None else target)
    if highest < lowest - 1e-12:
        warn(
            f"The safest portfolio already has the mean {lowest:.4g}, so the frontier is that one "
            "point."
        )
    means = np.linspace(lowest, max(lowest, highest), points)
    optima = [problem.within_reach(mean).result() for mean in means]
    index = pd.RangeIndex(points, name="point")
    table = pd.DataFrame([weights.attrs for weights in optima], index)[["mean", objective]]
    if intervals:
        draws = [
            [one.risk(one.within_reach(mean).solve()) for mean in means]
            for one in _by_draw(scenarios, problem)
        ]
        positive = bool(min(table[objective].min(), np.min(draws)) > 0)
        ends = _about(table[objective], np.array(draws), coverage, positive)
        table = table.join(ends[["lower", "upper"]])
    if problem.spec.replay:
        table = replaying.frontier(_source(scenarios, _NO_PAST), problem, table, optima)
    weights = pd.DataFrame([weights.to_numpy() for weights in optima], index, optima[0].index)
    return labelled(table, intervals and _is_approximate(scenarios)), weights
