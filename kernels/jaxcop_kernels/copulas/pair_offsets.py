"""Pairs of series as steps round a circle: each series with the one `offset` further on."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop_kernels.numerics.arrays import AnyArray


def offsets(series: int, most: int) -> np.ndarray:
    """The steps that give all pairs; or about `most`, from neighbours to opposites, in which every
    series counts equally.
    """
    count = series // 2 if series * (series - 1) // 2 <= most else max(most // series, 1)
    skipped = (series // 2 - count) * np.linspace(0, 1, count) ** 2
    return np.arange(1, count + 1) + skipped.round().astype(int)


def shares(offsets: AnyArray, series: int) -> AnyArray:
    """How much each offset counts. 0 is padding, and half way round meets every pair twice."""
    return (offsets > 0) / (1 + (2 * offsets == series))


def turned(
    values: Float[Array, "*rows series"], offsets: Int[Array, " offsets"]
) -> Float[Array, "*rows offsets series"]:
    """The (..., offsets, series) values of each series' partners.

    Each offset reads a copy of its own, so the gradient is a sum and has no atomic adds.
    """
    series = values.shape[-1]
    copies = jnp.broadcast_to(values[..., None, :], (*values.shape[:-1], len(offsets), series))
    partners = (jnp.arange(series) + offsets[:, None]) % series
    at = copies.at[..., jnp.arange(len(offsets))[:, None], partners]
    return at.get(unique_indices=True, mode="promise_in_bounds")


def pairs(offsets: np.ndarray, series: int) -> int:
    """How many pairs the offsets give."""
    return round(series * shares(offsets, series).sum())


def dealt(offsets: np.ndarray, most: int) -> list[np.ndarray]:
    """The offsets in padded parts of one length, at most `most`, each spread round the circle."""
    count = -(-len(offsets) // most)
    padded = np.pad(offsets, (0, -len(offsets) % count))
    return [padded[first::count] for first in range(count)]
