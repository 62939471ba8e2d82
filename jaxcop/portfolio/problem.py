"""One portfolio problem: scenarios, an objective and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, shown, suggest, warn
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import doubts, given, solvers
from jaxcop.portfolio.limits import WIDEST, Limits
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.scenarios import Scenarios, bounded_returns, own_covariance
from jaxcop.risk.weights import as_holdings

OBJECTIVES = ("cvar", "variance", "var")
# Penalties to choose among, in standard deviations of a typical asset.
_PENALTIES = np.r_[0, np.geomspace(0.003, 1, 9)]
_HELD = 1e-7
# A solution that misses a limit by more than this, as a weight, is inexact.
_MISSED = 1e-5


@dataclass(frozen=True)
class Problem:
    """`means` and `covariance` are the scenarios' own unless the forecast knows better. The least
    variance of a forecast needs no `returns`, and has none.

    `absent` series cannot be held, and `sold` is the amount of them in the previous weights.
    """

    objective: str
    spec: Portfolio
    assets: list[str]
    returns: np.ndarray
    means: np.ndarray
    covariance: np.ndarray | None
    groups: Mapping[str, str] | None
    previous: np.ndarray | None
    sold: float
    absent: tuple[str, ...]
    flagged: Mapping[str, Sequence[str]]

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
        forecast = isinstance(scenarios, Scenarios)
        table = None if forecast else given.as_table(scenarios)
        assets = scenarios.assets if table is None else list(table.columns)
        spec = given.as_limits(settings, assets)
        if objective not in OBJECTIVES:
            hint = suggest(objective, OBJECTIVES)
            raise InputError(f"{shown(objective)} is not an objective. {hint}")
        if spec.penalty and (objective != "cvar" or spec.long_only):
            raise InputError(
                "portfolio.penalty needs the cvar objective and portfolio.long_only=false: "
                "long-only weights' sizes always sum to 1."
            )
        exact = forecast and objective == "variance"
        if exact:
            returns = np.zeros((0, len(assets)))
        else:
            returns = bounded_returns(scenarios, spec.kind) if table is None else table.to_numpy()
        if objective != "variance" and spec.level * len(returns) < len(assets) - 1:
            warn(
                f"Only {spec.level * len(returns):.0f} scenarios lie in the tail, for "
                f"{len(assets)} assets, so the weights are mostly noise. "
                + ("Raise draws." if forecast else "Give more rows, or raise portfolio.level.")
            )
        absent = tuple(scenarios.left_out) if forecast else ()
        held, sold = (None, 0.0) if previous is None else as_holdings(previous, assets, absent)
        return cls(
            objective,
            spec,
            assets,
            returns,
            scenarios.mean(spec.kind).to_numpy() if forecast else returns.mean(0),
            own_covariance(scenarios, spec.kind) if exact else None,
            scenarios.groups if forecast and groups is None else given.as_groups(groups, assets),
            held,
            sold,
            absent,
            scenarios.flagged if table is None else given.flat_columns(table),
        )

    def without(self, names: Sequence[str]) -> Problem:
        """The problem when some assets cannot be bought. What is held of them is sold."""
        if not names:
            return self
        kept = ~np.isin(self.assets, names)
        held = self.previous
        return replace(
            self,
            assets=[name for name in self.assets if name not in names],
            returns=self.returns[:, kept],
            means=self.means[kept],
            covariance=None if self.covariance is None else self.covariance[np.ix_(kept, kept)],
            previous=None if held is None else held[kept],
            sold=self.sold + (0.0 if held is None else np.abs(held[~kept]).sum()),
            absent=(*self.absent, *names),
        )

    def changed(self, **settings: Any) -> Problem:
        """The same problem with other settings."""
        return replace(self, spec=self.spec.replace(**settings))

    def within_reach(self, mean: float | None) -> Problem:
        """The problem with this target mean, or the highest that its limits allow."""
        free = self.changed(target_mean=None)
        if mean is None:
            return free
        return free.changed(target_mean=min(mean, free.limits().highest_mean()))

    def limits(self) -> Limits:
        """The constraints."""
        penalty = self.spec.penalty if isinstance(self.spec.penalty, float) else 0.0
        return Limits(
            self.spec,
            self.assets,
            self.means - self.spec.turnover_cost * self.sold,  # the weights sum to 1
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
        """That of the quantile regression which the problem is (Nguyen, Ausin and Galeano, section
        4.3).
        """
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
        limits = self.limits()
        level = self.spec.level
        covariance = (
            np.atleast_2d(np.cov(self.returns.T, bias=True))
            if self.covariance is None
            else self.covariance
        )
        # For the other objectives this is only a start, which need not be exact.
        found, exact = solvers.least_variance(covariance, limits)
        if self.objective == "cvar":
            found = solvers.least_cvar(self.returns, level * len(self.returns), limits, found)
        elif self.objective == "var":
            found = solvers.least_var(self.returns, level, limits, found)
        elif not exact:
            warn(solvers.inexact("Clarabel's status is AlmostSolved"))
        if limits.missed_by(found) > _MISSED:
            warn(solvers.inexact(f"its weights miss a limit by more than {_MISSED:g}"))
        found = np.where(np.abs(found) < _HELD, 0, found).clip(limits.low, limits.high)
        return found / found.sum()

    def weights(self) -> pd.Series:
        """The weights by asset, with their figures in `attrs`."""
        problem = self.settled()
        found = problem.solve()
        limits = problem.limits()
        if (wild := limits.stopped(found)).any():
            warn(
                f"The weights of {listed(np.array(self.assets)[wild])} stopped at {WIDEST:g} in "
                "size. Set portfolio.min_weight and max_weight."
            )
        weights = pd.Series(found, pd.Index(self.assets, name="asset"), name="weight")
        weights.attrs = {
            self.objective: problem.risk(found),
            "mean": float(limits.mean @ limits.extended(found)),
            "penalty": problem.spec.penalty,
        }
        return weights

    def result(self) -> pd.Series:
        """`weights`, with warnings about the limits and about any series in doubt that they
        hold.
        """
        for message in doubts.about_limits(self.spec):
            warn(message)
        weights = self.weights()
        for message in doubts.about_holdings(weights, self.flagged).values():
            warn(message)
        return weights
