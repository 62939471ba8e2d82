"""A particle filter and conditional SMC, for many independent state-space models at once.

States are (components, particles, systems) arrays. Proposals are the model's own transitions.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcop_kernels.numerics import backend, noise
from jaxcop_kernels.numerics.arrays import materialised
from jaxcop_kernels.numerics.sharding import by_series, is_split
from jaxcop_kernels.smc import stretches
from jaxcop_kernels.smc.resampling import Day, Model, choose, normalise, pick, take

T = TypeVar("T")
_Stored = tuple[Array | None, Array, Array]
"""A step's first states if it has several days, its last states, and their log weights."""


def filter_day(
    key: PRNGKeyArray,
    model: Model[Day],
    state: Float[Array, "components particles systems"],
    day: Day,
) -> tuple[
    Float[Array, "..."], Float[Array, "components particles systems"], Float[Array, " systems"]
]:
    """Tomorrow's particles, today's after systematic resampling, and each system's log density."""
    count, systems = state.shape[1:]
    weights, top = normalise(model.log_weight(state, day))
    offsets = noise.uniform(key, 0, (systems,), state.dtype)
    kept = pick(state, weights, (jnp.arange(count, dtype=state.dtype)[:, None] + offsets) / count)
    shocks = noise.normal(key, 1, state.shape, state.dtype)
    return model.advance(shocks, kept, day), kept, top + jnp.log(weights.mean(0))


def particle_filter(
    key: PRNGKeyArray,
    model: Model[Day],
    state: Float[Array, "components particles systems"],
    days: Day,
) -> tuple[Float[Array, "components particles systems"], Float[Array, "days systems"]]:
    """From the first day's particles: those after the last day, and the (days, systems) log
    densities.
    """

    def step(state: Array, today: tuple[Array, Day]) -> tuple[Array, Array]:
        return filter_day(today[0], model, state, today[1])[::2]

    return lax.scan(step, state, (jax.random.split(key, len(jax.tree.leaves(days)[0])), days))


def conditional_smc(
    key: PRNGKeyArray,
    model: Model[Day],
    reference: Float[Array, "days components systems"],
    days: Day,
    particles: int,
    every: int = 1,
) -> tuple[Float[Array, "days components systems"], Bool[Array, " systems"]]:
    """A new (days, components, systems) path, and the systems that kept theirs because all weights
    were 0.

    This is Andrieu, Doucet and Holenstein's (2010) kernel with Whiteley's backward sampling.
    Particle 0 follows `reference`. Resampling only `every` few days treats those days as one step,
    which saves work and keeps more distinct particles where one day says little.
    """
    form = stretches.conditional_smc if backend.accelerated() else whole_path
    return form(key, model, reference, days, particles, every)


def whole_path(
    key: Array, model: Model[Day], reference: Array, days: Day, particles: int, every: int
) -> tuple[Array, Array]:
    """One pass from the first day to the last, and one back.

    Only a step's first and last days are stored: the chosen particle's other days are drawn again
    from the same noise.
    """
    length, components, systems = reference.shape
    shape = components, particles, systems
    dtype = reference.dtype
    blocks = -(-length // every)
    pinned = (jnp.arange(particles) == 0)[:, None]

    def blocked(values: Array) -> Array:
        padding = [(0, blocks * every - length)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, "edge").reshape(blocks, every, *values.shape[1:])

    def on(day: int | slice, values: T, axis: int = 0) -> T:
        return jax.tree.map(lambda leaf: leaf[(slice(None),) * axis + (day,)], values)

    inside = (jnp.arange(blocks * every) < length).reshape(blocks, every)
    paths = by_series(blocked(reference))
    days = jax.tree.map(blocked, days)
    streams = jnp.arange(blocks) + 1
    # A CPU makes noise fastest in one long row.
    noise_shape = (every, *shape) if is_split() else (every * math.prod(shape),)

    def weigh(state: Array, total: Array, today: tuple[Array, Array, Day]) -> tuple[Array, Array]:
        counts, path, day = today
        state = by_series(jnp.where(pinned, path[:, None], state))
        return state, total + jnp.where(counts, model.log_weight(state, day), 0)

    def one_day(
        carry: tuple[Array, Array], today: tuple[Array, tuple[Array, Array, Day]]
    ) -> tuple[tuple[Array, Array], None]:
        state, total = weigh(*carry, today[1])
        return (model.advance(today[0].astype(dtype), state, today[1][2]), total), None

    def forward(
        first: Array, step: tuple[Array, tuple[Array, Array, Day]]
    ) -> tuple[Array, _Stored]:
        stream, block = step
        shocks = noise.normal(key, stream, noise_shape, np.float32)
        shocks = materialised(shocks).reshape(every, *shape)
        carry = first, jnp.zeros(shape[1:], dtype)
        carry = lax.scan(one_day, carry, on(slice(-1), (shocks, block)))[0]
        last, log_weights = weigh(*carry, on(-1, block))
        uniforms = noise.uniform(key, stream, shape[1:], dtype)
        parents = pick(last, normalise(log_weights)[0], uniforms)
        following = model.advance(shocks[-1].astype(dtype), parents, on(-1, block[2]))
        return following, (first if every > 1 else None, last, log_weights)

    def backward(
        later: tuple[Array, Array], step: tuple[Array, Array, Array, _Stored, Day]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        stream, uniforms, path, (first, last, log_weights), day = step
        link = model.log_transition(last, later[0][:, None], day)
        weights, top = normalise(log_weights + jnp.where(stream < blocks, link, 0))
        index = choose(weights, uniforms)
        state = jnp.where(index == 0, path, take(last if first is None else first, index)[:, 0])
        return (state, later[1] | ~jnp.isfinite(top)), (index[0].astype(np.uint32), state)

    def again(state: Array, today: tuple[Array, Day]) -> tuple[Array, Array]:
        cell, day = today
        shocks = noise.normal_at(key, streams[:, None, None], cell + index[:, None] * systems)
        return jax.vmap(model.advance)(shocks[:, :, None].astype(dtype), state, day), state

    first = model.initial(noise.normal(key, 0, shape, dtype))
    stored = lax.scan(forward, first, (streams, (inside, paths, days)))[1]
    uniforms = noise.uniform(key, 0, (blocks, 1, systems), dtype)
    start = reference[0], jnp.zeros(systems, bool)
    (_, failed), (index, firsts) = lax.scan(
        backward, start, (streams, uniforms, paths[:, 0], stored, on(-1, days, 1)), reverse=True
    )
    by_day = jax.tree.map(lambda values: values.swapaxes(0, 1), days)
    drawn = lax.scan(again, firsts[:, :, None], (noise.cells((every, *shape))[:, :, 0], by_day))[1]
    path = jnp.where(failed | (index == 0)[:, None, None], paths, drawn[:, :, :, 0].swapaxes(0, 1))
    return path.reshape(-1, components, systems)[:length], failed
