"""Fitted margins of several kinds, each for some of the series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxcop.inference.component import Arrays
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.registry import MARGINS
from jaxcop.margins.settings import Margin
from jaxcop.storage import arrays as stored
from jaxcop_kernels.numerics.arrays import AnyArray

D = TypeVar("D", int, np.ndarray)


def columns_of(place: np.ndarray) -> dict[int, np.ndarray]:
    """The series of each part that has any."""
    return {int(number): np.flatnonzero(place == number) for number in np.unique(place)}


def joined(place: np.ndarray, parts: Sequence[AnyArray]) -> np.ndarray:
    """The parts' values, whose last axis is their series, in the panel's order."""
    order = np.argsort(np.argsort(place, kind="stable"))
    return np.concatenate([np.asarray(part) for part in parts], -1)[..., order]


def covariate_rows(spec: Mixed, part: Margin) -> Int[np.ndarray, " own"]:
    """The places of a part's covariates among all the parts'."""
    return np.array([list(spec.covariate_names).index(name) for name in part.covariate_names], int)


def own_covariates(
    spec: Mixed, part: Margin, values: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """A part's share of the (days, covariates, series) values."""
    return values[:, covariate_rows(spec, part)][..., columns]


class MixedFit(MarginFit[Mixed]):
    """Each series' `place` among the settings' parts, and the fit of each part that has series."""

    place: Int[np.ndarray, " series"]
    parts: tuple[MarginFit, ...]

    @property
    def draws(self) -> int:
        """The most that any part has."""
        return max(part.draws for part in self.parts)

    def to_arrays(self) -> Arrays:
        """Each part's arrays go under its number."""
        return {"place": self.place} | {
            f"{number}/{name}": value
            for number, part in zip(columns_of(self.place), self.parts, strict=True)
            for name, value in part.to_arrays().items()
        }

    @classmethod
    def from_arrays(
        cls, spec: Mixed, names: Sequence[str], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """The inverse of `to_arrays`."""
        parts = tuple(
            MARGINS.restore(
                spec.parts[number], [names[i] for i in columns], stored.section(arrays, str(number))
            )
            for number, columns in columns_of(arrays["place"]).items()
        )
        return cls(spec, tuple(names), arrays["place"], parts)

    def _each(self) -> Iterator[tuple[int, np.ndarray, MarginFit]]:
        for (number, columns), part in zip(columns_of(self.place).items(), self.parts, strict=True):
            yield number, columns, part

    def _own(self, part: MarginFit, draws: D) -> D:
        return draws * part.draws // self.draws

    def _by_draw(self, values: Callable[[MarginFit], np.ndarray | None]) -> np.ndarray | None:
        """Each part's (draws, ..., series) values together, if every part has them."""
        by_part = []
        for part in self.parts:
            if (own := values(part)) is None:
                return None
            by_part.append(own[self._own(part, np.arange(self.draws))])
        return joined(self.place, by_part)

    def _holder(self, series: int) -> tuple[MarginFit, np.ndarray, int]:
        """A series' part, that part's series, and its place among them."""
        _, columns, part = next(one for one in self._each() if series in one[1])
        return part, columns, list(columns).index(series)

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Each part filters its own series."""
        by_part = [
            part.advance(
                jax.random.fold_in(key, number),
                returns[:, columns],
                day,
                own_covariates(self.spec, part.spec, covariates, columns),
            )
            for number, columns, part in self._each()
        ]
        parts, filtered = zip(*by_part, strict=True)
        whole = (joined(self.place, field) for field in zip(*filtered, strict=True))
        return self.replace(parts=parts), Filtered(*whole)

    def before_each(
        self, key: Array, returns: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Each part goes back in its own way."""
        each = [
            part.before_each(jax.random.fold_in(key, number), returns[:, columns], days, draws)
            for number, columns, part in self._each()
        ]
        return (self.replace(parts=parts) for parts in zip(*each, strict=True))

    def with_uncertainty(self, key: Array, returns: np.ndarray, trained: int, draws: int) -> Self:
        """The parts get one key, and so the same weights of the days."""
        parts = tuple(
            part.with_uncertainty(key, returns[:, columns], trained, draws)
            for _, columns, part in self._each()
        )
        return self.replace(parts=parts)

    def next_variance(self) -> np.ndarray | None:
        """The exact predictive variances, if every part knows its own."""
        known = [own for part in self.parts if (own := part.next_variance()) is not None]
        return joined(self.place, known) if len(known) == len(self.parts) else None

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """The exact means, if every part knows its own."""
        return self._by_draw(lambda part: part.mean_log_return(days))

    def news_impact(self, innovations: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Those of the series' own parts."""
        by_part = []
        for one in series:
            part, _, place = self._holder(one)
            own = part.news_impact(innovations, np.array([place]))
            by_part.append(own[self._own(part, np.arange(self.draws))])
        return np.concatenate(by_part, -1)

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """Those of the series' own part."""
        part, columns, place = self._holder(series)
        return part.volatility_draws(returns[:, columns], place)

    def smoothed_volatility(
        self, key: Array, returns: np.ndarray, series: int, draws: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """That of the series' own part."""
        part, columns, place = self._holder(series)
        return part.smoothed_volatility(key, returns[:, columns], place, draws)

    def simulate(self, key: Array, draw: int, scores: AnyArray) -> np.ndarray:
        """Each part's returns from its own series' scores."""
        by_part = [
            part.simulate(
                jax.random.fold_in(key, number), self._own(part, draw), scores[..., columns]
            )
            for number, columns, part in self._each()
        ]
        return joined(self.place, by_part)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """`simulate` for many draws, as one program for each part."""
        fold_in = jax.vmap(jax.random.fold_in, (0, None))
        by_part = [
            part.simulate_draws(
                np.asarray(fold_in(keys, number)), self._own(part, draws), scores[..., columns]
            )
            for number, columns, part in self._each()
        ]
        return joined(self.place, by_part)
