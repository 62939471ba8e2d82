"""Fitted margins of several kinds, each for some of the series."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.random import fold_in
from jaxtyping import Int

from jaxcop.inference.component import Arrays
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.mixed.parts import Part, joined, split
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.registry import MARGINS
from jaxcop.storage import arrays as stored
from jaxcop_kernels.numerics.arrays import AnyArray

D = TypeVar("D", int, np.ndarray)


class MixedFit(MarginFit[Mixed]):
    """Each series' `place` among the settings' parts, and the fit of each part that has series."""

    place: Int[np.ndarray, " series"]
    parts: tuple[MarginFit, ...]

    @property
    def draws(self) -> int:
        """The most that any part has."""
        return max(part.draws for part in self.parts)

    def _each(self) -> Iterator[tuple[Part, MarginFit]]:
        return zip(split(self.spec, self.names, self.place), self.parts, strict=True)

    def to_arrays(self) -> Arrays:
        """Each part's arrays go under its number."""
        return {"place": self.place} | {
            f"{part.number}/{name}": value
            for part, fit in self._each()
            for name, value in fit.to_arrays().items()
        }

    @classmethod
    def from_arrays(
        cls, spec: Mixed, names: Sequence[str], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """The inverse of `to_arrays`."""
        fits = tuple(
            MARGINS.restore(part.spec, part.names, stored.section(arrays, str(part.number)))
            for part in split(spec, names, arrays["place"])
        )
        return cls(spec, tuple(names), arrays["place"], fits)

    def _own(self, fit: MarginFit, draws: D) -> D:
        """The draws of a part's fit that stand for these of the whole."""
        return draws * fit.draws // self.draws

    def _holder(self, series: int) -> tuple[MarginFit, np.ndarray, int]:
        """The fit of a series' part, that part's series, and its place among them."""
        part, fit = next(both for both in self._each() if series in both[0].columns)
        return fit, part.columns, list(part.columns).index(series)

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Each part filters its own series."""
        later = []
        for part, fit in self._each():
            own = part.of(returns, covariates)
            later.append(fit.advance(fold_in(key, part.number), own.values, day, own.covariates))
        fits, filtered = zip(*later, strict=True)
        return self.replace(parts=fits), Filtered(*joined(self.place, filtered))

    def before_each(
        self, key: Array, returns: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Each part goes back in its own way."""
        each = [
            fit.before_each(fold_in(key, part.number), returns[:, part.columns], days, draws)
            for part, fit in self._each()
        ]
        return (self.replace(parts=fits) for fits in zip(*each, strict=True))

    def with_uncertainty(self, key: Array, returns: np.ndarray, trained: int, draws: int) -> Self:
        """The parts get one key, and so the same weights of the days."""
        fits = tuple(
            fit.with_uncertainty(key, returns[:, part.columns], trained, draws)
            for part, fit in self._each()
        )
        return self.replace(parts=fits)

    def next_variance(self) -> np.ndarray | None:
        """The exact predictive variances, if every part knows its own."""
        known = [own for fit in self.parts if (own := fit.next_variance()) is not None]
        return joined(self.place, known) if len(known) == len(self.parts) else None

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """The exact means, if every part knows its own."""
        known = [
            own[self._own(fit, np.arange(self.draws))]
            for fit in self.parts
            if (own := fit.mean_log_return(days)) is not None
        ]
        return joined(self.place, known) if len(known) == len(self.parts) else None

    def news_impact(self, innovations: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Those of the series' own parts."""
        curves = [
            fit.news_impact(innovations, np.array([place]))[self._own(fit, np.arange(self.draws))]
            for fit, _, place in map(self._holder, series)
        ]
        return np.concatenate(curves, -1)

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """Those of the series' own part."""
        fit, columns, place = self._holder(series)
        return fit.volatility_draws(returns[:, columns], place)

    def smoothed_volatility(
        self, key: Array, returns: np.ndarray, series: int, draws: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """That of the series' own part."""
        fit, columns, place = self._holder(series)
        return fit.smoothed_volatility(key, returns[:, columns], place, draws)

    def simulate(self, key: Array, draw: int, scores: AnyArray) -> np.ndarray:
        """Each part's returns from its own series' scores."""
        by_part = [
            fit.simulate(fold_in(key, part.number), self._own(fit, draw), scores[..., part.columns])
            for part, fit in self._each()
        ]
        return joined(self.place, by_part)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """`simulate` for many draws, as one program for each part."""
        by_part = []
        for part, fit in self._each():
            own = np.asarray(jax.vmap(fold_in, (0, None))(keys, part.number))
            by_part.append(
                fit.simulate_draws(own, self._own(fit, draws), scores[..., part.columns])
            )
        return joined(self.place, by_part)
