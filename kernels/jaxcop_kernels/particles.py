"""A particle filter and conditional SMC, for many independent state-space models at once.

States are (components, particles, systems) arrays: systems, usually series, are the contiguous axis.
Proposals are the model's own transitions.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop_kernels import noise
from jaxcop_kernels.sharding import by_series

# Up to this many particles, comparing with every cumulative weight beats a search and a gather.
_FEW = 24
_ROWS = 128


class Model(Protocol):
    """A state-space model. `day` is one row of the data; `shocks` are standard normal."""

    def initial(self, shocks: Array) -> Array:
        """The first day's states."""

    def advance(self, shocks: Array, state: Array, day: Any) -> Array:
        """The states of the day after `day`."""

    def log_transition(self, state: Array, following: Array, day: Any) -> Array:
        """The (particles, systems) log density of `following`, up to terms free of `state`."""

    def log_weight(self, state: Array, day: Any) -> Array:
        """The (particles, systems) log density of the day's observation."""


def _cumulative(weights: Array) -> Array:
    """Running sums over particles, as triangular products: `cumsum` is slow on CPUs."""
    count = len(weights)
    if count <= _ROWS:
        return jnp.matmul(np.tri(count, dtype=weights.dtype), weights, precision="highest")
    blocks = jnp.pad(weights, ((0, -count % _ROWS), (0, 0))).reshape(-1, _ROWS, weights.shape[1])
    within = jax.vmap(_cumulative)(blocks)
    before = _cumulative(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).reshape(-1, weights.shape[1])[:count]


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Weights scaled to a maximum of 1, and the log of that scale: -inf where all are 0 or NaN."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    top = log_weights.max(0)
    return jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1), top


def pick(values: Array, weights: Array, uniforms: Array) -> Array:
    """For each of the (draws, systems) uniforms, the particle at that quantile of the weights.

    `values` has particles and systems as its last two axes; the result has draws in their place.
    """
    count = len(weights)
    if count <= _FEW:
        target, total = uniforms * sum(weights), weights[0]
        chosen = jnp.broadcast_to(values[..., :1, :], (*values.shape[:-2], *uniforms.shape))
        for m in range(1, count):
            chosen, total = (
                jnp.where(target > total, values[..., m : m + 1, :], chosen),
                total + weights[m],
            )
        return chosen
    totals, systems = _cumulative(weights), weights.shape[1]
    target, column = uniforms * totals[-1], jnp.arange(systems, dtype=jnp.int32)
    unchecked: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def halve(index: Array, step: Array) -> tuple[Array, None]:
        probe = jnp.minimum(index + step, count - 1)
        return jnp.where(
            totals.ravel().at[(probe - 1) * systems + column].get(**unchecked) < target,
            probe,
            index,
        ), None

    steps = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)[::-1]
    index = lax.scan(halve, jnp.zeros(uniforms.shape, jnp.int32), jnp.asarray(steps))[0]
    flat = values.reshape(-1, count * systems)
    return jnp.stack([row.at[index * systems + column].get(**unchecked) for row in flat]).reshape(
        *values.shape[:-2], *uniforms.shape
    )


def filter_day(key: Array, model: Model, state: Array, day: Any) -> tuple[Array, Array, Array]:
    """Tomorrow's particles, today's after systematic resampling, and each system's log density."""
    count, systems = state.shape[1:]
    weights, top = normalise(model.log_weight(state, day))
    offsets = noise.uniform(key, 0, (systems,), state.dtype)
    kept = pick(state, weights, (jnp.arange(count, dtype=state.dtype)[:, None] + offsets) / count)
    shocks = noise.normal(key, 1, state.shape, state.dtype)
    return model.advance(shocks, kept, day), kept, top + jnp.log(weights.mean(0))


def particle_filter(key: Array, model: Model, state: Array, days: Any) -> tuple[Array, Array]:
    """From the first day's particles: those after the last day, and the (days, systems) log densities."""

    def step(state: Array, today: tuple[Array, Any]) -> tuple[Array, Array]:
        return filter_day(today[0], model, state, today[1])[::2]

    return lax.scan(step, state, (jax.random.split(key, len(jax.tree.leaves(days)[0])), days))


def conditional_smc(
    key: Array, model: Model, reference: Array, days: Any, particles: int, every: int = 1
) -> tuple[Array, Array]:
    """A new (days, components, systems) path, and the systems that kept theirs because all weights were 0.

    This is Andrieu, Doucet and Holenstein's (2010) kernel with Whiteley's backward sampling.
    Particle 0 follows `reference`. Resampling only `every` few days treats those days as one step,
    which saves work and keeps more distinct particles where one day says little.
    """
    length, components, systems = reference.shape
    shape, dtype, blocks = (components, particles, systems), reference.dtype, -(-length // every)
    pinned = (jnp.arange(particles) == 0)[:, None]

    def blocked(values: Array) -> Array:
        padding = [(0, blocks * every - length)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, "edge").reshape(blocks, every, *values.shape[1:])

    numbers = jnp.arange(blocks * every).reshape(blocks, every)
    paths, days = by_series(blocked(reference)), jax.tree.map(blocked, days)
    final = jax.tree.map(lambda values: values[:, -1], days)

    def one_day(carry: tuple[Array, Array], today: Any) -> tuple[tuple[Array, Array], Array]:
        number, path, day = today
        state = by_series(jnp.where(pinned, path[:, None], carry[0]))
        log_weights = carry[1] + jnp.where(number < length, model.log_weight(state, day), 0)
        following = (
            state
            if every == 1
            else model.advance(noise.normal(key, number + 1, shape, dtype), state, day)
        )
        return (following, log_weights), state

    def forward(state: Array, block: Any) -> tuple[Array, tuple[Array, Array]]:
        *block, day = block
        (_, log_weights), states = lax.scan(
            one_day, (state, jnp.zeros(shape[1:], dtype)), tuple(block)
        )
        last = block[0][-1]
        parents = pick(
            states[-1], normalise(log_weights)[0], noise.uniform(key, last, shape[1:], dtype)
        )
        return model.advance(noise.normal(key, last + 1, shape, dtype), parents, day), (
            states,
            log_weights,
        )

    def backward(later: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], Array]:
        number, uniforms, states, log_weights, day = block
        link = model.log_transition(states[-1], later[0][:, None], day)
        weights, top = normalise(log_weights + jnp.where(number < blocks - 1, link, 0))
        chosen = pick(states, weights, uniforms)[..., 0, :]
        return (chosen[0], later[1] | ~jnp.isfinite(top)), chosen

    first = model.initial(noise.normal(key, 0, shape, dtype))
    stored = lax.scan(forward, first, (numbers, paths, days, final))[1]
    uniforms = noise.uniform(key, blocks * every, (blocks, 1, systems), dtype)
    start = reference[0], jnp.zeros(systems, bool)
    (_, failed), path = lax.scan(
        backward, start, (jnp.arange(blocks), uniforms, *stored, final), reverse=True
    )
    return jnp.where(failed, reference, path.reshape(-1, components, systems)[:length]), failed
