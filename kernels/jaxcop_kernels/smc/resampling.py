"""Weighing and choosing particles, for many independent state-space models at once.

States are (components, particles, systems) arrays: systems, usually series, are the contiguous
axis.
"""

import itertools
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import materialised

# Up to this many particles, comparing with every cumulative weight beats a search.
_FEW = 24
_ROWS = 128
# From this many systems on, a row is long enough to be a step of a CPU's loop.
_WIDE = 32
Day = TypeVar("Day")
"""A tree of arrays: one day's data, or many days' along a first axis."""
Day_contra = TypeVar("Day_contra", contravariant=True)


class Model(Protocol[Day_contra]):
    """A state-space model. `day` is one row of the data; `shocks` are standard normal."""

    def initial(self, shocks: Array) -> Array:
        """The first day's states."""

    def advance(self, shocks: Array, state: Array, day: Day_contra) -> Array:
        """The states of the day after `day`."""

    def log_transition(self, state: Array, following: Array, day: Day_contra) -> Array:
        """The (particles, systems) log density of `following`, up to terms free of `state`."""

    def log_weight(self, state: Array, day: Day_contra) -> Array:
        """The (particles, systems) log density of the day's observation."""


def _unchecked(values: Array, index: Array) -> Array:
    """`values[index]`, for an index that is known to lie within them."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _cumulative(weights: Array) -> Array:
    """Running sums over particles, by rows or as triangular products: `cumsum` is slow on CPUs."""
    count, systems = weights.shape
    if systems >= _WIDE and not backend.accelerated():
        return lax.scan(lambda total, row: (total + row,) * 2, 0 * weights[0], weights)[1]
    if count <= _ROWS:
        return jnp.matmul(np.tri(count, dtype=weights.dtype), weights, precision="highest")
    blocks = jnp.pad(weights, ((0, -count % _ROWS), (0, 0))).reshape(-1, _ROWS, weights.shape[1])
    within = jax.vmap(_cumulative)(blocks)
    before = _cumulative(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).reshape(-1, weights.shape[1])[:count]


def normalise(
    log_weights: Float[Array, "particles systems"],
) -> tuple[Float[Array, "particles systems"], Float[Array, " systems"]]:
    """Weights scaled to a maximum of 1, and the log of that scale: -inf where all are 0 or NaN."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    top = log_weights.max(0)
    return jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1), top


def choose(
    weights: Float[Array, "particles systems"], uniforms: Float[Array, "draws systems"]
) -> Int[Array, "draws systems"]:
    """For each of the (draws, systems) uniforms, the number of the particle at that quantile of the
    weights.
    """
    count, systems = weights.shape
    if count <= _FEW:
        *before, total = itertools.accumulate(weights)
        passed = ((uniforms * total > part).astype(weights.dtype) for part in before)
        return materialised(sum(passed, 0 * uniforms)).astype(jnp.int32)
    totals = _cumulative(weights)
    column = jnp.arange(systems, dtype=jnp.int32)

    def halve(index: Array, step: Array) -> tuple[Array, None]:
        probe = jnp.minimum(index + step, count - 1)
        below = _unchecked(totals.ravel(), (probe - 1) * systems + column)
        return jnp.where(below < uniforms * totals[-1], probe, index), None

    steps = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)[::-1]
    first = jnp.zeros(uniforms.shape, jnp.int32)
    return lax.scan(halve, first, jnp.asarray(steps), unroll=backend.unrolled(len(steps)))[0]


def take(
    values: Float[Array, "*components particles systems"], index: Int[Array, "draws systems"]
) -> Float[Array, "*components draws systems"]:
    """The (draws, systems) particles `index`, of values whose last two axes are particles and
    systems.
    """
    if backend.accelerated():
        index = jnp.expand_dims(index, range(values.ndim - 2))
        return jnp.take_along_axis(values, index, -2, mode="clip")
    count, systems = values.shape[-2:]
    places = index * systems + jnp.arange(systems, dtype=jnp.int32)
    rows = [_unchecked(row, places) for row in values.reshape(-1, count * systems)]
    return jnp.stack(rows).reshape(*values.shape[:-2], *index.shape)


def pick(
    values: Float[Array, "*components particles systems"],
    weights: Float[Array, "particles systems"],
    uniforms: Float[Array, "draws systems"],
) -> Float[Array, "*components draws systems"]:
    """For each of the (draws, systems) uniforms, the particle at that quantile of the weights.

    `values` has particles and systems as its last two axes; the result has draws in their place.
    """
    return take(values, choose(weights, uniforms))
