"""Paths from a copula and margins together, through their two interfaces alone."""

from collections.abc import Mapping, Sequence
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
from jaxcop_kernels.compilation import jit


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
    """Simulates the series that are still `assets`, one posterior draw at a time. `leave_out` says why others are not."""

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

    def run(self, keys: Any, draw: int, paths: int, days: int) -> np.ndarray:
        """(paths, days, assets) log returns, or uniforms where there are no margins."""
        margins, scores = self._margins, self._scores(keys[0], draw, paths, days)
        if (self._signs < 0).any():
            scores = np.asarray(scores) * self._signs
        if margins is None:
            values = special.ndtr(np.asarray(scores))
        else:
            values = np.asarray(
                margins.simulate(keys[1], draw * margins.draws // self.draws, scores)
            )
        values = (values[..., self._kept] if self.left_out else values).swapaxes(0, 1)
        if not (finite := np.isfinite(values).all((0, 1))).all():
            names = listed(np.array(self.assets)[~finite])
            raise InputError(
                f"The volatility of {names} explodes within {days} days. Shorten the horizon."
            )
        return values
