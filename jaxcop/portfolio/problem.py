"""One portfolio problem: scenarios, an objective and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, shown, suggest, warn
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import caveats, given, solvers
from jaxcop.portfolio.limits import WIDEST, Limits
from jaxcop.risk.days import Request
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.scenarios import Scenarios, source_of
from jaxcop.risk.weights import Weights, as_previous

OBJECTIVES = ("cvar", "variance", "var")
# Penalties to choose among, in standard deviations of a typical asset.
_PENALTIES = np.r_[0, np.geomspace(0.003, 1, 9)]
# A solution that misses a limit by more than this, as a weight, is inexact.
_MISSED = 1e-5


def check(objective: str, spec: Portfolio, shape: tuple[int, ...], advice: str) -> None:
    """Refuse settings that do not suit an objective, and give `advice` if a (scenarios, assets)
    table of this `shape` is too short for it.
    """
    if objective not in OBJECTIVES:
        hint = suggest(objective, OBJECTIVES)
        raise InputError(f"{shown(objective)} is not an objective. {hint}")
    if spec.penalty and (objective != "cvar" or spec.long_only):
        raise InputError(
            "portfolio.penalty needs the cvar objective and portfolio.long_only=false: "
            "long-only weights' sizes always sum to 1."
        )
    scenarios, assets = shape
    if objective != "variance" and spec.level * scenarios < assets - 1:
        warn(
            f"Only {spec.level * scenarios:.0f} scenarios lie in the tail, for {assets} assets, "
            f"so the weights are mostly noise. {advice}"
        )


@dataclass(frozen=True)
class Problem:
    """`means` and `covariance` are the scenarios' own unless the forecast knows better. The least
    variance of a forecast needs no `returns`, and has none.

    `absent` series cannot be held, and `sold` is the amount of them in the previous weights.
    `frozen` weights cannot be changed.
    `capital` is the net value of previous holdings in money.
    """

    objective: str
    spec: Portfolio
    assets: list[str]
    returns: np.ndarray
    means: np.ndarray
    covariance: np.ndarray | None
    groups: Mapping[str, str] | None
    absent: tuple[str, ...]
    flagged: Mapping[str, Sequence[str]]
    previous: np.ndarray | None = None
    sold: float = 0.0
    frozen: Mapping[str, float] | None = None
    capital: float | None = None

    @classmethod
    def of(
        cls,
        scenarios: Scenarios | given.Table,
        objective: str,
        groups: given.Groups = None,
        previous: Weights = None,
        **settings: Any,
    ) -> Problem:
        """Check what a user gave."""
        if isinstance(scenarios, Scenarios):
            assets, absent, flagged = scenarios.assets, tuple(scenarios.left_out), scenarios.flagged
            spec = given.as_limits(settings, assets)
            request = Request(spec.kind, scenarios=objective != "variance")
            forecast = source_of(scenarios).sample.forecast(request)
            returns, means, covariance = forecast.scenarios, forecast.means, forecast.covariance
            groups = scenarios.groups if groups is None else groups
            advice = "Raise draws."
        else:
            frame = given.as_table(scenarios)
            assets, absent, flagged = list(frame.columns), (), given.flat_columns(frame)
            spec = given.as_limits(settings, assets)
            returns = frame.to_numpy()
            means, covariance = returns.mean(0), None
            advice = "Give more rows, or raise portfolio.level."
        check(objective, spec, returns.shape, advice)
        named = given.as_groups(groups, assets)
        problem = cls(objective, spec, assets, returns, means, covariance, named, absent, flagged)
        if previous is None:
            return problem
        prices = source_of(scenarios).prices if isinstance(scenarios, Scenarios) else {}
        held, sold, capital = as_previous(previous, assets, absent, prices)
        return replace(problem, previous=held, sold=sold, capital=capital)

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

    def around(self, frozen: Mapping[str, float]) -> Problem:
        """The problem, with no previous weights yet, when some holdings must stay as they are.

        Those with no forecast count as riskless.
        """
        if not (new := [name for name in frozen if name not in self.assets]):
            return replace(self, frozen=frozen)
        more = 0, len(new)
        return replace(
            self,
            assets=[*self.assets, *new],
            returns=np.pad(self.returns, ((0, 0), more)),
            means=np.pad(self.means, more),
            covariance=None if self.covariance is None else np.pad(self.covariance, more),
            frozen=frozen,
        )

    def changed(self, **settings: float | None) -> Problem:
        """The same problem with other settings."""
        return replace(self, spec=self.spec.replace(**settings))

    def with_covariance(self) -> Problem:
        """The same, with the scenarios' own covariance if it had none. Many solves can share it."""
        if self.covariance is not None:
            return self
        return replace(self, covariance=np.atleast_2d(np.cov(self.returns.T, bias=True)))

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
            self.frozen,
        )

    def risk(self, weights: np.ndarray) -> float:
        """The variance, VaR or CVaR of some weights, before any charges."""
        losses = -(self.returns @ weights)
        if self.objective != "variance":
            var, cvar = var_and_cvar(losses, self.spec.level)
            return float(cvar if self.objective == "cvar" else var)
        covariance = self.covariance
        return float(losses.var() if covariance is None else weights @ covariance @ weights)

    def _bic(self, weights: np.ndarray) -> float:
        """That of the quantile regression which the problem is (Nguyen, Ausin and Galeano, section
        4.3).
        """
        count = len(self.returns)
        excess = self.risk(weights) + (self.returns @ weights).mean()
        size = (np.count_nonzero(weights) - 1) * np.log(count) / (2 * count)
        return np.log(max(count * self.spec.level * excess, 1e-300)) + size

    def settled(self) -> Problem:
        """The problem with its penalty chosen, if that was left to the BIC."""
        if self.spec.penalty != "bic":
            return self
        each = [
            self.changed(penalty=float(share * np.median(self.returns.std(0))))
            for share in _PENALTIES
        ]
        return min(each, key=lambda one: one._bic(one.solve()))

    def solve(self, final: bool = False) -> np.ndarray:
        """The optimal weights, with the solver's dust swept off.

        `final` ones come with a warning if any has stopped at the widest size.
        """
        limits = self.limits()
        level = self.spec.level
        covariance = self.with_covariance().covariance
        assert covariance is not None
        # For the other objectives this is only a start, which need not be exact.
        weights, exact = solvers.least_variance(covariance, limits)
        if self.objective == "cvar":
            weights = solvers.least_cvar(self.returns, level * len(self.returns), limits, weights)
        elif self.objective == "var":
            weights = solvers.least_var(self.returns, level, limits, weights)
        elif not exact:
            warn(solvers.inexact("Clarabel's status is AlmostSolved"))
        if limits.missed_by(weights) > _MISSED:
            warn(solvers.inexact(f"its weights miss a limit by more than {_MISSED:g}"))
        weights = limits.swept(weights)
        if final and (wild := limits.stopped(weights)).any():
            warn(
                f"The weights of {listed(np.array(self.assets)[wild])} stopped at {WIDEST:g} in "
                "size. Set portfolio.min_weight and max_weight."
            )
        return weights

    def result(self) -> pd.Series:
        """The weights by asset, with their figures in `attrs`.

        It warns about the limits, and about any series in doubt that they hold.
        """
        for message in caveats.about_limits(self.spec):
            warn(message)
        problem = self.settled()
        optimum = problem.solve(final=True)
        limits = problem.limits()
        weights = pd.Series(optimum, pd.Index(self.assets, name="asset"), name="weight")
        weights.attrs = {
            self.objective: problem.risk(optimum),
            "mean": float(limits.mean @ limits.extended(optimum)),
            "penalty": problem.spec.penalty,
        } | ({"capital": self.capital} if self.capital else {})
        doubts = caveats.held_in_doubt(weights.to_dict(), self.flagged)
        for message in caveats.about_holdings(list(doubts), chain(*doubts.values())):
            warn(message)
        return weights
