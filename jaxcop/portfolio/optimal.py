"""Optimal portfolios and efficient frontiers.

Every function takes `scenarios`, a forecast or a table of returns by scenario and asset, and these
keywords:

- the `portfolio` settings: `long_only`, `min_weight`, `max_weight`, `min_group`, `max_group`,
  `target_mean`, `turnover_cost`, `penalty`, `kind` and `replay`;
- `groups`, by default the fit's, and `previous`, the weights that turnover is counted from.

A forecast's means are the model's own, and a table's are its sample means. A result that came with
warnings keeps them in `attrs["warnings"]`.

`replay` is by default the forecast's own: 0 outside a preset. With some days, the risk in `attrs`
is corrected by the `risk_ratio` that the same optimiser had over them. The model's own is kept as
`raw_variance`, `raw_cvar` or `raw_var`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, warn, whole_number
from jaxcop.core.schema import Portfolio
from jaxcop.core.section import explains_keywords
from jaxcop.portfolio import doubts
from jaxcop.risk.bands import band, labelled
from jaxcop.risk.replay import correction_of
from jaxcop.risk.scenarios import Kind, Scenarios, under_draws

if TYPE_CHECKING:
    from jaxcop.portfolio.problem import Problem


_explained = explains_keywords(Portfolio.unknown)


class Frontier(NamedTuple):
    """A row for each point.

    `table` has the `mean`, the objective, and with intervals `lower` and `upper`.
    """

    table: pd.DataFrame
    weights: pd.DataFrame


def _problem(scenarios: Any, objective: str, arguments: Mapping[str, Any]) -> Problem:
    """The problem that a public function's `arguments` describe."""
    from jaxcop.portfolio.problem import Problem  # the solvers are slow to load

    settings = Portfolio.among(arguments)
    if settings["replay"] is None:
        settings["replay"] = scenarios.replay if isinstance(scenarios, Scenarios) else 0
    return Problem.of(scenarios, objective, arguments["groups"], arguments["previous"], **settings)


def _optimum(scenarios: Any, objective: str, arguments: Mapping[str, Any]) -> pd.Series:
    from jaxcop.portfolio import replaying  # the solvers are slow to load

    with doubts.gathered() as said:
        weights = replaying.optimum(scenarios, _problem(scenarios, objective, arguments))
    doubts.keep(said, weights)
    return weights


@_explained
def min_variance(
    scenarios: Any,
    *,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Any = None,
    max_weight: Any = None,
    min_group: Any = None,
    max_group: Any = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Any = None,
    previous: Any = None,
) -> pd.Series:
    """The weights with the least variance. Their `attrs` hold the `variance` and the `mean`."""
    return _optimum(scenarios, "variance", locals())


@_explained
def min_cvar(
    scenarios: Any,
    level: float = 0.05,
    *,
    long_only: bool = True,
    min_weight: Any = None,
    max_weight: Any = None,
    min_group: Any = None,
    max_group: Any = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Any = None,
    previous: Any = None,
) -> pd.Series:
    """The weights with the least CVaR. Their `attrs` hold the `cvar`, the `mean` and the `penalty`.

    With `long_only=False`, `penalty` is the LASSO's price on the sum of the weights' sizes, or
    `"bic"` to choose it.
    """
    return _optimum(scenarios, "cvar", locals())


@_explained
def min_var(
    scenarios: Any,
    level: float = 0.05,
    *,
    long_only: bool = True,
    min_weight: Any = None,
    max_weight: Any = None,
    min_group: Any = None,
    max_group: Any = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Any = None,
    previous: Any = None,
) -> pd.Series:
    """The weights with the least VaR that a local search finds.

    Their `attrs` hold the `var` and the `mean`.
    """
    return _optimum(scenarios, "var", locals())


def _by_draw(scenarios: Any, problem: Problem) -> list[Problem]:
    """The problem under each of some posterior draws.

    The draws share their shocks, whose own error in the means is taken out.
    """
    if not isinstance(scenarios, Scenarios):
        raise InputError("Posterior intervals need the Scenarios of a forecast, not a table.")
    draws, means = under_draws(scenarios, problem.spec.level, problem.spec.kind)
    draws += scenarios.returns(problem.spec.kind).to_numpy().mean(0) - draws.mean((0, 1))
    return [
        replace(problem, returns=returns, means=mean, covariance=None)
        for returns, mean in zip(draws, means, strict=True)
    ]


def _within_reach(problem: Problem, mean: float | None) -> Problem:
    free = problem.changed(target_mean=None)
    return (
        free if mean is None else free.changed(target_mean=min(mean, free.limits().highest_mean()))
    )


def _about(
    estimate: np.ndarray,
    draws: np.ndarray,
    index: pd.Index,
    coverage: float,
    positive: bool = False,
) -> pd.DataFrame:
    """The draws' spread about their median, which a few extreme optima do not move."""
    middle = np.median(draws, 0)
    placed = estimate * draws / middle if positive else estimate + draws - middle
    return band(placed, index, coverage).assign(estimate=estimate)


@_explained
def weight_intervals(
    scenarios: Any,
    objective: str = "cvar",
    *,
    coverage: float = 0.95,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Any = None,
    max_weight: Any = None,
    min_group: Any = None,
    max_group: Any = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Any = None,
    previous: Any = None,
) -> pd.DataFrame:
    """The optimal weights' `estimate`, with the `lower` and `upper` ends of their spread over
    posterior draws. Weights are not risk, so `replay` changes nothing here.
    """
    with doubts.gathered() as said:
        problem = _problem(scenarios, objective, locals()).settled()
        weights = problem.result()
        target = problem.spec.target_mean
        draws = [_within_reach(one, target).solve() for one in _by_draw(scenarios, problem)]
    bounds = problem.limits()
    table = _about(weights.to_numpy(), np.array(draws), weights.index, coverage)
    table = labelled(table.clip(bounds.low, bounds.high, axis=0), scenarios.approximate)
    doubts.keep(said, table)
    return table


@_explained
def frontier(
    scenarios: Any,
    objective: str = "cvar",
    points: int = 10,
    *,
    intervals: bool = False,
    coverage: float = 0.95,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Any = None,
    max_weight: Any = None,
    min_group: Any = None,
    max_group: Any = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Any = None,
    previous: Any = None,
) -> Frontier:
    """The least `variance`, `var` or `cvar` at evenly spaced means, from that of the safest
    portfolio up.

    The last point has the `target_mean`; by default the highest in reach, or for long-short weights
    the best asset's.
    """
    with doubts.gathered() as said:
        asked = _problem(scenarios, objective, locals())
        found = _frontier(scenarios, asked, whole_number("points", points), intervals, coverage)
    doubts.keep(said, *found)
    return found


def _replayed_frontier(
    scenarios: Scenarios, problem: Problem, table: pd.DataFrame, means: np.ndarray
) -> pd.DataFrame:
    """Each point's risk times the ratio of its own replay, with the model's own beside it."""
    from jaxcop.portfolio import replaying  # the solvers are slow to load

    changes = [partial(_within_reach, mean=mean) for mean in (None, *means[1:])]
    replays = replaying.tables(scenarios, problem, changes)
    ratios = np.array([correction_of(one).risk_ratio for one in replays])
    risks = table.drop(columns="mean").mul(
        ratios ** (1 + (problem.objective == "variance")), axis=0
    )
    raw = {f"raw_{problem.objective}": table[problem.objective]}
    return table.assign(**risks, **raw, risk_ratio=ratios)


def _frontier(
    scenarios: Any, asked: Problem, points: int, intervals: bool, coverage: float
) -> Frontier:
    objective = asked.objective
    problem = asked.changed(target_mean=None).settled()
    lowest = problem.result().attrs["mean"]
    highest = asked.limits().highest_mean()
    if asked.spec.target_mean is not None or not asked.spec.long_only:
        target = asked.spec.target_mean
        highest = min(highest, asked.means.max() if target is None else target)
    if highest < lowest - 1e-12:
        warn(
            f"The safest portfolio already has the mean {lowest:.4g}, so the frontier is that one "
            "point."
        )
    means = np.linspace(lowest, max(lowest, highest), points)
    found = [_within_reach(problem, mean).result() for mean in means]
    table = pd.DataFrame([weights.attrs for weights in found])[["mean", objective]].rename_axis(
        "point"
    )
    if intervals:
        draws = [
            [one.risk(_within_reach(one, mean).solve()) for mean in means]
            for one in _by_draw(scenarios, problem)
        ]
        risks = table[objective].to_numpy()
        positive = bool(min(risks.min(), np.min(draws)) > 0)
        ends = _about(risks, np.array(draws), table.index, coverage, positive)
        table = table.join(ends[["lower", "upper"]])
    if problem.spec.replay:
        table = _replayed_frontier(scenarios, problem, table, means)
    return Frontier(
        labelled(table, intervals and scenarios.approximate),
        pd.DataFrame([weights.to_numpy() for weights in found], table.index, found[0].index),
    )
