"""The records that a walk over days hands on: what is known at each origin, and what followed."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop_kernels.numerics.arrays import AnyArray

Kind = Literal["simple", "log"]


@lru_cache(16)
def places(names: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    """Where each name is `among` the others, or -1. Most days ask what the day before did."""
    known = {name: place for place, name in enumerate(among)}
    return np.array([known.get(name, -1) for name in names], int)


class Holding(NamedTuple):
    """Weights, with their assets' names."""

    assets: list[str]
    weights: Float[np.ndarray, " assets"]

    @classmethod
    def of(cls, named: Mapping[str, float]) -> Self:
        """The inverse of `to_dict`."""
        return cls(list(named), np.array(list(named.values()), float))

    def to_dict(self) -> dict[str, float]:
        """The weights by name."""
        return dict(zip(self.assets, self.weights.tolist(), strict=True))

    def over(self, names: Sequence[str]) -> np.ndarray:
        """The weights of these series, with 0 for any that is not held."""
        if names == self.assets:
            return self.weights
        return np.append(self.weights, 0.0)[places(tuple(names), tuple(self.assets))]

    def outside(self, names: Sequence[str]) -> dict[str, float]:
        """What is held of other series than these."""
        known = set(names)
        return {name: size for name, size in self.to_dict().items() if size and name not in known}

    def without(self, names: Sequence[str]) -> "Holding":
        """The same, less any of these series."""
        if not names:
            return self
        kept = [name for name in self.assets if name not in names]
        return Holding(kept, self.over(kept))


class Market(NamedTuple):
    """What can be traded at an origin, in plain values."""

    series: list[str]
    """Those that the model forecasts."""
    factors: list[str]
    """The observed factors among them, which only given weights may hold."""
    left_out: list[str]
    unpriced: list[str]
    """Those with no price at the origin, as on a holiday."""
    groups: dict[str, str] | None
    halted: tuple[str, ...] = ()
    """Those with no price for so long that they have no forecast, but which will trade again."""

    def frozen(self, held: Holding | None) -> dict[str, float]:
        """The series that cannot be traded, each with what is `held` of it."""
        names = [*(name for name in self.unpriced if name in self.series), *self.halted]
        sizes = np.zeros(len(names)) if held is None else held.over(names)
        return dict(zip(names, sizes.tolist(), strict=True))

    def assets(self, with_factors: bool) -> list[str]:
        """The series that a portfolio may hold."""
        if with_factors or not self.factors:
            return self.series
        return [name for name in self.series if name not in self.factors]


class Day(NamedTuple):
    """An origin's row, its market or why it has no forecast, and the returns that came after it."""

    origin: int
    market: Market | InputError
    names: tuple[str, ...]
    realized: Float[np.ndarray, "horizon names"]
    """Log returns, with NaN where missing."""
    flagged: Mapping[str, Sequence[str]]
    """The warnings about each series' data, as they stood at the origin."""


class Request(NamedTuple):
    """What a rule needs of a forecast: the `scenarios` of one kind of return, or its covariance."""

    kind: Kind
    scenarios: bool = False


class Forecast(NamedTuple):
    """The answer to a `Request`, for the returns over the horizon."""

    assets: list[str]
    means: Float[np.ndarray, " assets"]
    covariance: Float[np.ndarray, "assets assets"] | None = None
    table: Float[AnyArray, "scenarios series"] | None = None
    """Returns within their `measures.bounds`, which may be on a device."""
    columns: np.ndarray | None = None
    """The assets' among the table's, unless they are all."""

    @property
    def scenarios(self) -> Float[np.ndarray, "scenarios assets"]:
        """The assets' part of the `table`, on the host. With no table it has no rows."""
        if self.table is None:
            return np.zeros((0, len(self.assets)))
        table = np.asarray(self.table)
        return np.asarray(table if self.columns is None else table[:, self.columns], float)


Forecaster = Callable[[Request], Forecast]
"""One origin's forecasts. It may raise an `InputError`."""


class Risk(NamedTuple):
    """Portfolios' forecast losses at some tail probabilities, and their returns' sd and mean."""

    var: Float[AnyArray, "*portfolios levels"]
    cvar: Float[AnyArray, "*portfolios levels"]
    sd: Float[AnyArray, "*portfolios"]
    mean: Float[AnyArray, "*portfolios"]
