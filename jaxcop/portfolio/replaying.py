"""Running an optimiser over past days, and correcting an optimum's risk by what happened."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.portfolio.problem import Problem
from jaxcop.risk import replay
from jaxcop.risk.replay import Day, Rule
from jaxcop.risk.scenarios import Scenarios, past_of

Change = Callable[[Problem], Problem]


def _without_a_group(today: Problem, assets: Sequence[str]) -> list[str]:
    """Those that have left since, and that today's limits on groups could therefore not cover."""
    limited = today.spec.min_group is not None or today.spec.max_group is not None
    return [name for name in assets if limited and name not in (today.groups or {})]


def _optimiser(today: Problem, change: Change) -> Rule:
    """Today's objective and limits on a past day's forecast.

    Turnover is counted only if it is today, and then from that day's own earlier weights.
    """

    def rule(day: Day, held: pd.Series | None) -> np.ndarray:
        assets = day.scenarios.assets
        settings = today.spec.model_dump()
        problem = Problem.of(day.scenarios, today.objective, today.groups, **settings)
        if held is not None and today.previous is not None:
            sold = float(held.drop(assets, errors="ignore").abs().sum())
            kept = held.reindex(assets, fill_value=0.0).to_numpy()
            problem = replace(problem, previous=kept, sold=sold)
        closed = [*day.unpriced, *_without_a_group(today, assets)]
        problem = change(problem.without(closed))
        weights = np.zeros(len(assets))
        weights[~np.isin(assets, closed)] = problem.settled().solve()
        return weights

    return rule


def tables(
    scenarios: Scenarios, today: Problem, changes: Sequence[Change] = (replace,)
) -> list[pd.DataFrame]:
    """The replay of a problem, or of some changed forms of it, which share the past forecasts."""
    days = today.spec.replay
    rules = [_optimiser(today, change) for change in changes]
    return replay.follow(past_of(scenarios, days), rules, today.spec.kind, days)


def optimum(scenarios: Scenarios, problem: Problem) -> pd.Series:
    """The problem's result. After a replay, `attrs` has the corrected risk and the model's own."""
    weights = problem.result()
    if not problem.spec.replay:
        return weights
    correction = replay.correction_of(tables(scenarios, problem)[0])
    objective = problem.objective
    raw = weights.attrs[objective]
    risk = raw * correction.risk_ratio ** (2 if objective == "variance" else 1)
    weights.attrs |= {objective: risk, f"raw_{objective}": raw, **correction._asdict()}
    weights.attrs["replay_of"] = replay.signature(weights.to_numpy(), scenarios.origin)
    return weights
