"""Optimal portfolios and efficient frontiers.

Every function takes `scenarios`, a forecast or a table of returns by scenario and asset, and these keywords:

- the `portfolio` settings: `long_only`, `min_weight`, `max_weight`, `min_group`, `max_group`, `target_mean`,
  `turnover_cost`, `penalty` and `kind`;
- `groups`, by default the fit's, and `previous`, the weights that turnover is counted from.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.errors import InputError, warn, whole_number
from jaxcop.paths import band

if TYPE_CHECKING:
    from jaxcop.portfolio.problem import Problem


class Frontier(NamedTuple):
    """A row for each point. `table` has the `mean`, the objective, and with intervals `lower` and `upper`."""

    table: pd.DataFrame
    weights: pd.DataFrame


def _problem(scenarios: Any, objective: str, **limits: Any) -> Problem:
    from jaxcop.portfolio.problem import Problem

    return Problem.of(scenarios, objective, **limits)


def min_variance(scenarios: Any, **limits: Any) -> pd.Series:
    """The weights with the least variance. Their `attrs` hold the `variance` and the `mean`."""
    return _problem(scenarios, "variance", **limits).result()


def min_cvar(scenarios: Any, level: float = 0.05, **limits: Any) -> pd.Series:
    """The weights with the least CVaR. Their `attrs` hold the `cvar`, the `mean` and the `penalty`.

    With `long_only=False`, `penalty` is the LASSO's price on the sum of the weights' sizes, or `"bic"` to choose it.
    """
    return _problem(scenarios, "cvar", level=level, **limits).result()


def min_var(scenarios: Any, level: float = 0.05, **limits: Any) -> pd.Series:
    """The weights with the least VaR that a local search finds. Their `attrs` hold the `var` and the `mean`."""
    return _problem(scenarios, "var", level=level, **limits).result()


def _by_draw(scenarios: Any, problem: Problem) -> list[Problem]:
    """The problem under each of some posterior draws. The draws share their shocks, whose own error in the means is taken out."""
    from jaxcop.risk.scenarios import Scenarios, as_kind

    if not isinstance(scenarios, Scenarios):
        raise InputError("Posterior intervals need the Scenarios of a forecast, not a table.")
    draws = as_kind(scenarios._by_draw(problem.spec.level).astype(float), problem.spec.kind)
    draws += problem.returns.mean(0) - draws.mean((0, 1))
    return [replace(problem, returns=returns, covariance=None) for returns in draws]


def _within_reach(problem: Problem, mean: float | None) -> Problem:
    free = problem.changed(target_mean=None)
    return (
        free if mean is None else free.changed(target_mean=min(mean, free.limits().highest_mean()))
    )


def _about(
    estimate: np.ndarray, draws: np.ndarray, index: pd.Index, coverage: float
) -> pd.DataFrame:
    return band(estimate + draws - draws.mean(0), index, coverage).assign(estimate=estimate)


def weight_intervals(
    scenarios: Any, objective: str = "cvar", *, coverage: float = 0.95, **limits: Any
) -> pd.DataFrame:
    """The optimal weights' `estimate`, with the `lower` and `upper` ends of their spread over posterior draws."""
    problem = _problem(scenarios, objective, **limits).settled()
    weights, bounds = problem.result(), problem.limits()
    draws = [
        _within_reach(one, problem.spec.target_mean).solve() for one in _by_draw(scenarios, problem)
    ]
    return _about(weights.to_numpy(), np.array(draws), weights.index, coverage).clip(
        bounds.low, bounds.high, axis=0
    )


def frontier(
    scenarios: Any,
    objective: str = "cvar",
    points: int = 10,
    *,
    intervals: bool = False,
    coverage: float = 0.95,
    **limits: Any,
) -> Frontier:
    """The least `variance`, `var` or `cvar` at evenly spaced means, from that of the safest portfolio up.

    The last point has the `target_mean`; by default the highest in reach, or for long-short weights the best asset's.
    """
    asked = _problem(scenarios, objective, **limits)
    problem = asked.changed(target_mean=None).settled()
    lowest, highest = problem.result().attrs["mean"], asked.limits().highest_mean()
    if asked.spec.target_mean is not None or not asked.spec.long_only:
        highest = min(
            highest,
            asked.returns.mean(0).max()
            if asked.spec.target_mean is None
            else asked.spec.target_mean,
        )
    if highest < lowest - 1e-12:
        warn(
            f"The safest portfolio already has the mean {lowest:.4g}, so the frontier is that one point."
        )
    means = np.linspace(lowest, max(lowest, highest), whole_number("points", points))
    found = [_within_reach(problem, mean).result() for mean in means]
    table = pd.DataFrame([weights.attrs for weights in found])[["mean", objective]].rename_axis(
        "point"
    )
    if intervals:
        draws = [
            [one.risk(_within_reach(one, mean).solve()) for mean in means]
            for one in _by_draw(scenarios, problem)
        ]
        table = table.join(
            _about(table[objective].to_numpy(), np.array(draws), table.index, coverage)[
                ["lower", "upper"]
            ]
        )
    return Frontier(
        table, pd.DataFrame([weights.to_numpy() for weights in found], table.index, found[0].index)
    )
