"""Running an optimiser over past days, and correcting an optimum's risk by what happened.

Whatever the objective, the past days' optimiser finds the least variance. It leans on the same
errors of the model as the least CVaR or VaR does, and takes a small part of their time.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio.problem import Problem
from jaxcop.risk import optimum as records
from jaxcop.risk.correction import Correction
from jaxcop.risk.replay import Day, Rule
from jaxcop.risk.scenarios import Scenarios, corrected_risk, past_of

_POINTS_REPLAYED = 3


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


def _without_a_group(today: Problem, assets: Sequence[str]) -> list[str]:
    """Those that have left since, and that today's limits on groups could therefore not cover."""
    limited = today.spec.min_group is not None or today.spec.max_group is not None
    return [name for name in assets if limited and name not in (today.groups or {})]


def _optimiser(today: Problem, horizon: int, target: float | None) -> Rule:
    """Today's limits, with a `target` mean over the horizon, on a past day's forecast.

    Turnover is counted only if it is today, and then from that day's own earlier weights.
    """
    spec = for_variance(today.spec, today.objective, horizon)

    def rule(day: Day, held: pd.Series | None) -> np.ndarray:
        assets = day.assets
        closed = [*day.unpriced, *_without_a_group(today, assets)]
        if (shut := np.isin(assets, closed)).all():
            raise InputError("No asset could be bought.")
        problem = Problem(
            objective="variance",
            spec=spec,
            assets=assets,
            returns=np.zeros((0, len(assets))),
            means=day.means,
            covariance=day.covariance,
            groups=today.groups or day.groups,
            previous=None,
            sold=0.0,
            absent=day.absent,
            flagged={},
        )
        if held is not None and today.previous is not None:
            sold = float(held.drop(assets, errors="ignore").abs().sum())
            kept = held.reindex(assets, fill_value=0.0).to_numpy()
            problem = replace(problem, previous=kept, sold=sold)
        problem = problem.without(closed).within_reach(target and target / horizon)
        weights = np.zeros(len(assets))
        weights[~shut] = problem.solve()
        return weights

    return rule


def _corrections(
    scenarios: Scenarios, today: Problem, targets: Sequence[float | None]
) -> list[Correction]:
    past = past_of(scenarios)
    rules = [_optimiser(today, scenarios.horizon, target) for target in targets]
    return past.of_rules(rules, today.spec.replay, today.spec.kind)


def _risk(scenarios: Scenarios, problem: Problem, weights: pd.Series, found: Correction) -> float:
    """The corrected objective. A VaR or CVaR is the one that `Scenarios.risk` gives."""
    if problem.objective == "variance":
        return weights.attrs["variance"] * found.risk_ratio**2
    spec = problem.spec
    figures = corrected_risk(scenarios, weights.to_numpy(), spec.level, spec.kind, found)
    return float(figures[problem.objective])


def optimum(scenarios: Scenarios, problem: Problem) -> pd.Series:
    """The problem's result. After a replay, `attrs` has the corrected risk and the model's own."""
    problem = problem.settled()
    weights = problem.result()
    if not problem.spec.replay:
        return weights
    found = _corrections(scenarios, problem, [problem.spec.target_mean])[0]
    objective = problem.objective
    weights.attrs |= {
        objective: _risk(scenarios, problem, weights, found),
        f"raw_{objective}": weights.attrs[objective],
        **records.attrs(weights.to_numpy(), past_of(scenarios).label, found),
    }
    return weights


def frontier(
    scenarios: Scenarios, problem: Problem, table: pd.DataFrame, points: Sequence[pd.Series]
) -> pd.DataFrame:
    """A frontier's table with each point's risk corrected, and the model's own beside it."""
    knots = np.unique(np.linspace(0, len(points) - 1, _POINTS_REPLAYED).round().astype(int))
    found = _corrections(scenarios, problem, [None, *table["mean"].iloc[knots[1:]]])
    ratios = np.interp(range(len(points)), knots, [one.risk_ratio for one in found])
    raw = table[problem.objective]
    risks = np.array(
        [
            _risk(scenarios, problem, weights, found[0]._replace(risk_ratio=ratio))
            for weights, ratio in zip(points, ratios, strict=True)
        ]
    )
    scales = ratios ** (2 if problem.objective == "variance" else 1)
    ends = table.filter(["lower", "upper"]).sub(raw, axis=0).mul(scales, axis=0).add(risks, axis=0)
    own = {problem.objective: risks, f"raw_{problem.objective}": raw}
    return table.assign(**ends, **own, risk_ratio=ratios)
