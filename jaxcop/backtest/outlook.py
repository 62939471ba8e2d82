"""What a strategy knows at an origin: the market, its holdings, and a forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from jaxcop.risk.measures import measures
from jaxcop.runs.strategies import Rule, Strategy

if TYPE_CHECKING:
    from jaxcop.portfolio.problem import Problem


class Market(NamedTuple):
    """What can be traded at an origin, in plain values. The baselines are given the model's."""

    origin: int
    due: bool
    """Whether this is a day for rebalancing."""
    series: list[str]
    """Those that the model forecasts."""
    factors: list[str]
    """The observed factors among them, which only given weights may hold."""
    left_out: list[str]
    unpriced: list[str]
    groups: Mapping[str, str] | None

    def assets(self, rule: Rule) -> list[str]:
        """The series that a rule may hold."""
        if not self.factors or (isinstance(rule, dict) and rule.keys() & self.factors):
            return self.series
        return [name for name in self.series if name not in self.factors]


class Holding(NamedTuple):
    """Weights, with their assets' names."""

    assets: list[str]
    weights: np.ndarray  # (assets,)

    @classmethod
    def of(cls, named: Mapping[str, float]) -> Holding:
        """The inverse of `to_dict`."""
        return cls(list(named), np.array(list(named.values()), float))

    def to_dict(self) -> dict[str, float]:
        """The weights by name."""
        return dict(zip(self.assets, self.weights.tolist(), strict=True))

    def over(self, names: list[str]) -> np.ndarray:
        """The weights of these series, with 0 for any that is not held."""
        if names == self.assets:
            return self.weights
        named = self.to_dict()
        return np.array([named.get(name, 0.0) for name in names])

    def outside(self, names: list[str]) -> dict[str, float]:
        """What is held of other series than these."""
        known = set(names)
        return {name: size for name, size in self.to_dict().items() if size and name not in known}


class Risk(NamedTuple):
    """A portfolio's forecast at one level."""

    level: float
    var: float
    cvar: float
    sd: float
    to_correct: Mapping[str, float] = MappingProxyType({})
    """The columns that `correction.applied` needs, where there is a replay."""

    def row(self) -> dict[str, float]:
        """All the figures by name."""
        return dict(zip(self._fields[:-1], self[:-1], strict=True), **self.to_correct)


def risk_of(
    losses: np.ndarray, levels: Sequence[float], bounded: np.ndarray | None = None
) -> list[Risk]:
    """That of equally likely (scenarios,) losses, at each level. For `bounded`, see `measures`."""
    means = losses if bounded is None else bounded
    return [Risk(level, *measures(losses, means, level).tolist()) for level in levels]


class Outlook(Protocol):
    """The model's or a baseline's forecast from one origin."""

    def problem(self, strategy: Strategy) -> Problem:
        """The strategy's objective on these forecasts. Its limits and holdings are set later."""

    def risk(self, strategy: Strategy, held: Holding) -> list[Risk]:
        """The risk of what the strategy holds, at each level."""
