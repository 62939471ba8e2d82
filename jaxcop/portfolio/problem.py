"""One portfolio problem: scenarios, an objective and limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.data.groups import read_groups
from jaxcop.errors import InputError, listed, suggest, warn
from jaxcop.portfolio import solvers
from jaxcop.portfolio.limits import WIDEST, Limits
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import as_weights
from jaxcop.schema import Portfolio

OBJECTIVES = ("cvar", "variance", "var")
# Penalties to choose among, in standard deviations of a typical asset.
_PENALTIES = np.r_[0, np.geomspace(0.003, 1, 9)]
_HELD = 1e-7


def _table(scenarios: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(scenarios).astype(float).rename(columns=str)
    except (TypeError, ValueError):
        raise InputError(
            "The scenarios must be a forecast, or a table of returns with a column for each asset."
        ) from None
    if table.empty:
        raise InputError("There are no scenarios.")
    if not (finite := np.isfinite(table.to_numpy())).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"Scenario {row + 1} of {table.columns[column]} is {table.iat[row, column]}, not a return."
        )
    return table


@dataclass(frozen=True)
class Problem:
    """`covariance` is the scenarios' own unless the forecast knows better."""

    objective: str
    spec: Portfolio
    assets: list[str]
    returns: np.ndarray
    covariance: np.ndarray | None
    groups: Any
    previous: np.ndarray | None
    absent: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        scenarios: Any,
        objective: str,
        groups: Any = None,
        previous: Any = None,
        **settings: Any,
    ) -> Problem:
        """Check what a user gave."""
        spec, forecast = Portfolio(**settings), isinstance(scenarios, Scenarios)
        if objective not in OBJECTIVES:
            raise InputError(f"{objective!r} is not an objective. {suggest(objective, OBJECTIVES)}")
        if spec.penalty and (objective != "cvar" or spec.long_only):
            raise InputError(
                "portfolio.penalty needs the cvar objective and portfolio.long_only=false: long-only weights' sizes always sum to 1."
            )
        table = scenarios.returns(spec.kind) if forecast else _table(scenarios)
        assets, absent = list(table.columns), scenarios._simulator.left_out if forecast else {}
        if objective != "variance" and spec.level * len(table) < len(assets) - 1:
            warn(
                f"Only {spec.level * len(table):.0f} scenarios lie in the tail, for {len(assets)} assets, so the weights are mostly noise. Raise draws."
            )
        groups = scenarios._groups if forecast and groups is None else groups
        groups = (
            groups
            if groups is None or isinstance(groups, dict | list)
            else dict(groups)
            if isinstance(groups, pd.Series)
            else read_groups(groups)
        )
        covariance = (
            scenarios.covariance(spec.kind).to_numpy()
            if forecast and objective == "variance"
            else None
        )
        held = None if previous is None else as_weights(previous, assets, absent, invested=False)
        return cls(
            objective, spec, assets, table.to_numpy(), covariance, groups, held, tuple(absent)
        )

    def changed(self, **settings: Any) -> Problem:
        """The same problem with other settings."""
        return replace(self, spec=self.spec.replace(**settings))

    def limits(self) -> Limits:
        """The constraints."""
        penalty = self.spec.penalty if isinstance(self.spec.penalty, float) else 0.0
        return Limits(
            self.spec,
            self.assets,
            self.returns.mean(0),
            self.groups,
            self.previous,
            penalty,
            self.absent,
        )

    def risk(self, weights: np.ndarray) -> float:
        """The variance, VaR or CVaR of some weights, before any charges."""
        if self.objective == "variance":
            return float(
                (self.returns @ weights).var()
                if self.covariance is None
                else weights @ self.covariance @ weights
            )
        return float(
            var_and_cvar(-(self.returns @ weights), self.spec.level)[self.objective == "cvar"]
        )

    def _bic(self, weights: np.ndarray) -> float:
        """That of the quantile regression which the problem is (Nguyen, Ausin and Galeano, section 4.3)."""
        count = len(self.returns)
        check_loss = (
            count * self.spec.level * (self.risk(weights) + (self.returns @ weights).mean())
        )
        return np.log(max(check_loss, 1e-300)) + (np.count_nonzero(weights) - 1) * np.log(count) / (
            2 * count
        )

    def settled(self) -> Problem:
        """The problem with its penalty chosen, if that was left to the BIC."""
        if self.spec.penalty != "bic":
            return self
        each = [
            self.changed(penalty=float(share * np.median(self.returns.std(0))))
            for share in _PENALTIES
        ]
        return min(each, key=lambda one: one._bic(one.solve()))

    def solve(self) -> np.ndarray:
        """The optimal weights, with the solver's dust swept off."""
        limits, level = self.limits(), self.spec.level
        covariance = (
            np.atleast_2d(np.cov(self.returns.T, bias=True))
            if self.covariance is None
            else self.covariance
        )
        found = solvers.least_variance(covariance, limits)
        if self.objective == "cvar":
            found = solvers.least_cvar(self.returns, level * len(self.returns), limits, found)
        elif self.objective == "var":
            found = solvers.least_var(self.returns, level, limits, found)
        found = np.where(np.abs(found) < _HELD, 0, found).clip(limits.low, limits.high)
        return found / found.sum()

    def result(self) -> pd.Series:
        """The weights by asset, with their figures in `attrs`."""
        problem = self.settled()
        found, limits = problem.solve(), problem.limits()
        if (wild := np.abs(found) > WIDEST - 1e-6).any() and self.spec.max_weight is None:
            warn(
                f"The weights of {listed(np.array(self.assets)[wild])} stopped at {WIDEST:g} in size. Set portfolio.min_weight and max_weight."
            )
        weights = pd.Series(found, pd.Index(self.assets, name="asset"), name="weight")
        weights.attrs = {
            self.objective: problem.risk(found),
            "mean": float(limits.mean @ limits.extended(found)),
            "penalty": problem.spec.penalty,
        }
        return weights
