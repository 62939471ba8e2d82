"""Paths from a copula and margins together, through their two interfaces alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxcop.component import evenly
from jaxcop.copulas.base import CopulaFit
from jaxcop.errors import InputError, listed, whole_number
from jaxcop.history import signs
from jaxcop.job import stream
from jaxcop.margins.base import MarginFit
from jaxcop_kernels import backend
from jaxcop_kernels.compilation import jit
from jaxcop_samplers import capacity
from jaxcop_samplers.threads import cores, in_lots

# A CPU hands over paths in lots of about this many cells, so that they are never all in memory twice.
_CELLS_IN_HAND = 4_000_000


def seeded(seed: int, purpose: str) -> Array:
    """The key of a seed that a user gave."""
    if whole_number("seed", seed, 0) >= 2**32:
        raise InputError(f"seed must be under 2**32, not {seed}.")
    return stream(seed, purpose)


@jit
def _split(key: Array, slots: Array | None) -> Array:
    keys = key[None] if slots is None else jax.vmap(jax.random.fold_in, (None, 0))(key, slots)
    return jax.random.key_data(jax.vmap(jax.random.split)(keys))


def key_pairs(key: Array, slots: int | None = None) -> np.ndarray:
    """Keys for the copula and the margins, for each slot or else one. As plain arrays they cost no JAX call to hand out."""
    return np.asarray(_split(key, None if slots is None else np.arange(slots, dtype=np.uint32)))


class Simulator:
    """Simulates the series that are still `assets`. `leave_out` says why others are not."""

    def __init__(
        self,
        margins: MarginFit[Any] | None,
        copula: CopulaFit[Any],
        flip: Sequence[str],
        leave_out: Mapping[str, str] | None = None,
    ) -> None:
        self._margins, self._copula, self._signs = margins, copula, signs(copula.names, flip)
        self.left_out = dict(leave_out or {})
        self._kept = [i for i, name in enumerate(copula.names) if name not in self.left_out]
        self.assets = [copula.names[i] for i in self._kept]
        self.draws = max(copula.draws, margins.draws if margins else 1)

    def next_variance(self) -> np.ndarray | None:
        """The variance of each asset's next log return, where the margins know it exactly."""
        found = None if self._margins is None else self._margins.next_variance()
        return None if found is None else found[self._kept]

    def spread(self, most: int) -> np.ndarray:
        """At most `most` posterior draws, evenly spaced."""
        return evenly(self.draws, most)

    def _scores(self, key: Any, draw: int, paths: int, days: int) -> Any:
        return self._copula.simulate(key, draw * self._copula.draws // self.draws, paths, days)

    def _scores_of_draws(self, keys: Any, draws: np.ndarray, paths: int, days: int) -> Any:
        own = draws * self._copula.draws // self.draws
        return self._copula.simulate_draws(keys, own, paths, days)

    def _signed(self, scores: Any) -> Any:
        return np.asarray(scores) * self._signs if (self._signs < 0).any() else scores

    def _checked(self, values: np.ndarray) -> np.ndarray:
        """(days, paths, series) values as finite (paths, days, assets) ones."""
        values = (values[..., self._kept] if self.left_out else values).swapaxes(0, 1)
        if not (finite := np.isfinite(values).all((0, 1))).all():
            names = listed(np.array(self.assets)[~finite])
            raise InputError(
                f"The volatility of {names} explodes within {values.shape[1]} days. Shorten the horizon."
            )
        return values

    def scores(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """The copula's own (days, paths, series) normal scores, for each key and draw."""

        def batch(slots: np.ndarray) -> Any:
            return self._scores_of_draws(keys[slots], draws[slots], paths, days)

        def one(slot: int) -> np.ndarray:
            return np.asarray(self._scores(keys[slot], draws[slot], paths, days))

        return self._each(one, batch, len(draws), paths, days)

    def _values(self, keys: Any, draw: int, paths: int, days: int) -> np.ndarray:
        scores = self._signed(self._scores(keys[0], draw, paths, days))
        if (margins := self._margins) is None:
            return special.ndtr(np.asarray(scores))
        return np.asarray(margins.simulate(keys[1], draw * margins.draws // self.draws, scores))

    def run(self, keys: Any, draw: int, paths: int, days: int) -> np.ndarray:
        """(paths, days, assets) log returns under one posterior draw, or uniforms where there are no margins."""
        return self._checked(self._values(keys, draw, paths, days))

    def runs(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """`run` for each pair of keys and draw: in threads on a CPU, and all at once on an accelerator."""

        def one(slot: int) -> np.ndarray:
            return self._values(keys[slot], draws[slot], paths, days)

        def batch(slots: np.ndarray) -> Any:
            scores = self._signed(self._scores_of_draws(keys[slots, 0], draws[slots], paths, days))
            if (margins := self._margins) is None:
                return special.ndtr(np.asarray(scores))
            own = draws[slots] * margins.draws // self.draws
            return margins.simulate_draws(keys[slots, 1], own, scores)

        found = self._each(one, batch, len(draws), paths, days)
        return map(self._checked, found)

    def _each(
        self,
        one: Callable[[int], np.ndarray],
        batch: Callable[[np.ndarray], Any],
        count: int,
        paths: int,
        days: int,
    ) -> Iterator[np.ndarray]:
        if backend.accelerated():
            for found in capacity.in_batches(batch, count, paths * self._copula.path_bytes(days)):
                yield from found
            return
        lot = max(_CELLS_IN_HAND // (days * paths * len(self._signs)), 4 * cores())
        yield from in_lots(one, count, lot)
