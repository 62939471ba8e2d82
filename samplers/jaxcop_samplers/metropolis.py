"""Metropolis-Hastings moves for many conditionally independent scalars at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_TARGET_ACCEPTANCE = 0.44  # the optimum in one dimension (Roberts and Rosenthal 2009)
_PROPOSAL_DEGREES = 4


def accept(key: Array, log_ratio: Array) -> Array:
    """Which proposals are accepted. One whose ratio is NaN is rejected."""
    return jnp.log(jax.random.uniform(key, log_ratio.shape, log_ratio.dtype)) < log_ratio


def random_walk(
    key: Array, value: Array, log_step: Array, log_density: Callable[[Array], Array], rate: Array
) -> tuple[Array, Array, Array]:
    """One adaptive random-walk move of each entry of `value`, which has its own log density.

    Returns the new values, the new log step sizes (moved towards the target acceptance at `rate`,
    which is 0 after warm-up), and how many proposals had a NaN density.
    """
    for_move, for_choice = jax.random.split(key)
    proposal = value + jnp.exp(log_step) * jax.random.normal(for_move, value.shape, value.dtype)
    before, after = jax.lax.map(log_density, jnp.stack([value, proposal]))
    invalid = jnp.isnan(after - before)
    chance = jnp.where(invalid, 0, jnp.exp(jnp.minimum(after - before, 0)))
    moved = jnp.where(accept(for_choice, after - before), proposal, value)
    return moved, log_step + rate * (chance - _TARGET_ACCEPTANCE), invalid.sum()


def independence(
    key: Array, value: Array, mode: Array, scale: Array, log_density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """One move of each entry, proposed from a Student t with 4 degrees of freedom about `mode`.

    `mode` and `scale` must not depend on `value`. Returns the new values and the count of NaNs.
    """
    for_normal, for_mixing, for_choice = jax.random.split(key, 3)
    shape, dtype = value.shape, value.dtype
    chi_square = 2 * jax.random.exponential(for_mixing, (2, *shape), dtype).sum(0)
    noise = jax.random.normal(for_normal, shape, dtype) / jnp.sqrt(chi_square / _PROPOSAL_DEGREES)
    proposal = mode + scale * noise

    def weight(x: Array) -> Array:
        tail = jnp.log1p(((x - mode) / scale) ** 2 / _PROPOSAL_DEGREES)
        return log_density(x) + (_PROPOSAL_DEGREES + 1) / 2 * tail

    log_ratio = weight(proposal) - weight(value)
    return jnp.where(accept(for_choice, log_ratio), proposal, value), jnp.isnan(log_ratio).sum()
