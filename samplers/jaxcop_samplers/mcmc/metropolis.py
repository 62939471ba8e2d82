"""Metropolis-Hastings moves for many conditionally independent scalars at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop_kernels.distributions import t_proposal
from jaxcop_kernels.numerics import backend, noise
from jaxcop_kernels.numerics.arrays import AnyArray, log
from jaxcop_samplers.execution import lanes

T = TypeVar("T")
_TARGET_ACCEPTANCE = 0.44  # the optimum in one dimension (Roberts and Rosenthal 2009)


def accept(key: Array, log_ratio: Array) -> Array:
    """Which proposals are accepted. One whose ratio is NaN is rejected."""
    return log(noise.uniform(key, 0, log_ratio.shape, log_ratio.dtype)) < log_ratio


def random_walk(
    key: Array, value: Array, log_step: Array, log_density: Callable[[Array], Array], rate: Array
) -> tuple[Array, Array, Array]:
    """One adaptive random-walk move of each entry of `value`, which has its own log density.

    Returns the new values, the new log step sizes (moved towards the target acceptance at `rate`,
    which is 0 after warm-up), and how many proposals had a NaN density.
    """
    for_move, for_choice = jax.random.split(key)
    proposal = value + jnp.exp(log_step) * jax.random.normal(for_move, value.shape, value.dtype)
    before, after = lanes(log_density, jnp.stack([value, proposal]))
    invalid = jnp.isnan(after - before)
    chance = jnp.where(invalid, 0, jnp.exp(jnp.minimum(after - before, 0)))
    moved = jnp.where(accept(for_choice, after - before), proposal, value)
    return moved, log_step + rate * (chance - _TARGET_ACCEPTANCE), invalid.sum()


class Walk(NamedTuple):
    """The (problems, size, size) proposal factors of `walk`, and its count of NaN densities."""

    factor: Float[AnyArray, "targets size size"]
    invalid: Int[AnyArray, ""]


def new_walk(sd: AnyArray) -> Walk:
    """Proposals for a guess at each (..., problems, size) standard deviation."""
    factor = 2.4 / np.sqrt(sd.shape[-1]) * sd[..., None] * np.eye(sd.shape[-1])
    return Walk(factor, np.zeros(sd.shape[:-2], np.int32))


def _noise(key: Array, walk: Walk) -> tuple[Array, Array]:
    """One move's normal shocks, and the log ratios above which it is accepted."""
    for_move, for_choice = jax.random.split(key)
    shocks = jax.random.normal(for_move, walk.factor.shape[:-1], walk.factor.dtype)
    return shocks, log(noise.uniform(for_choice, 0, shocks.shape[:-1], shocks.dtype))


def walk_step(
    key: Array,
    walk: Walk,
    gain: Callable[[Array], tuple[Array, T]],
    rate: Array,
    acceptance: float | None = None,
) -> tuple[Array, Array, T, Walk]:
    """One move of Vihola's (2012) robust adaptive Metropolis, for each of many small problems.

    `gain` maps (problems, size) steps to their log acceptance ratios, and anything else worth
    keeping. Returns the steps, which were accepted, that extra, and the proposals adapted at
    `rate`.
    """
    return _walk_step(*_noise(key, walk), walk, gain, rate, acceptance)


def _walk_step(
    shocks: Array,
    threshold: Array,
    walk: Walk,
    gain: Callable[[Array], tuple[Array, T]],
    rate: Array,
    acceptance: float | None = None,
) -> tuple[Array, Array, T, Walk]:
    step = (walk.factor * shocks[:, None]).sum(-1)
    size = shocks.shape[-1]
    log_ratio, extra = gain(step)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    # This rank-one change stretches the proposal along the direction just tried, and no other.
    amount = (
        jnp.sqrt(
            1
            + jnp.minimum(size * rate, 1)
            * (chance - (acceptance or (_TARGET_ACCEPTANCE if size == 1 else 0.28)))
        )
        - 1
    )
    factor = (
        walk.factor
        + (amount / (shocks**2).sum(-1))[:, None, None] * step[:, :, None] * shocks[:, None]
    )
    invalid = walk.invalid + jnp.isnan(log_ratio).sum(dtype=walk.invalid.dtype)
    return step, threshold < log_ratio, extra, Walk(factor, invalid)


def walk(
    key: Array,
    value: Array,
    walk: Walk,
    log_density: Callable[[Array], Array],
    rate: Array,
    moves: int,
) -> tuple[Array, Walk]:
    """Several adaptive moves of (problems, size) values, each problem with its own log density."""

    def move(
        carry: tuple[Array, Array, Walk], drawn: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array, Walk], None]:
        value, height, walk = carry

        def gain(step: Array) -> tuple[Array, Array]:
            new = log_density(value + step)
            return new - height, new

        step, taken, new, walk = _walk_step(*drawn, walk, gain, rate)
        return (
            jnp.where(taken[:, None], value + step, value),
            jnp.where(taken, new, height),
            walk,
        ), None

    drawn = jax.vmap(lambda key: _noise(key, walk))(jax.random.split(key, moves))
    first = value, log_density(value), walk
    return jax.lax.scan(move, first, drawn, unroll=backend.unrolled(4))[0][::2]


def independence(
    key: Array, value: Array, mode: Array, scale: Array, log_density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """One move of each entry, proposed from a Student t with 4 degrees of freedom about `mode`.

    `mode` and `scale` must not depend on `value`. Returns the new values and the count of NaNs.
    """
    for_proposal, for_choice = jax.random.split(key)
    offset = t_proposal.sample(for_proposal, value.shape, value.dtype)
    proposal = mode + scale * offset
    log_ratio = (
        log_density(proposal)
        - log_density(value)
        + t_proposal.log_density((value - mode) / scale)
        - t_proposal.log_density(offset)
    )
    return jnp.where(accept(for_choice, log_ratio), proposal, value), jnp.isnan(log_ratio).sum(
        dtype=jnp.int32
    )


def recounted(walks: dict[str, Walk]) -> dict[str, Walk]:
    """The walks with their counts of invalid proposals back at 0, for a new sweep."""
    return {name: walk._replace(invalid=0 * walk.invalid) for name, walk in walks.items()}
