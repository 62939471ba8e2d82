"""Conditional SMC that is parallel in time: the blocked particle Gibbs of Singh, Lindsten and
Moulines (2017).

The path keeps its states on evenly spaced days, the cuts. Given those, the stretches between them
are independent, and all are drawn side by side. The cuts move at random from sweep to sweep, so
every day is redrawn. Stretches are filled out before the first day and after the last with states
that depend on nothing, and that nothing depends on.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.sharding import by_series
from jaxcop_kernels.smc.resampling import Day, Model, choose, normalise, pick, take

STEPS = 16
"""A stretch resamples this many times.

Launches grow with it, and so does how far a sweep moves the path.
"""
LEAST_DAYS = 64
"""It resamples more often than that if it would otherwise be shorter than this."""
# The days of a step are written out, up to this many, so that they fuse into one launch.
_MOST_UNROLLED = 16
T = TypeVar("T")


class _Days(NamedTuple, Generic[Day]):
    """What each day of a stretch has. Days run along the leading axes."""

    reference: Array
    data: Day
    shocks: Array
    """Those that lead to the next day."""
    real: Array
    linked: Array
    """Whether the next day's state depends on this one."""


def _row(tree: T, index: AnyArray) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _stretch(
    model: Model[Day], days: _Days[Day], uniforms: Array, end: Array
) -> tuple[Array, Array]:
    """The (steps, every, components, systems) path from one cut up to the next, whose state is
    `end`; and the systems that failed.

    `uniforms` is (steps, particles + 1, systems), the last for the pass back.
    """
    shape = days.shocks.shape[2:]
    pinned = (jnp.arange(shape[1]) == 0)[:, None]

    def advance(state: Array, day: _Days) -> Array:
        shocks = day.shocks.astype(state.dtype)
        return jnp.where(day.linked, model.advance(shocks, state, day.data), model.initial(shocks))

    def one_day(state: Array, day: _Days) -> tuple[Array, tuple[Array, Array]]:
        state = jnp.where(pinned, day.reference[:, None], state)
        log_weight = jnp.where(day.real, model.log_weight(state, day.data), 0)
        return advance(state, day), (state, log_weight)

    def forward(first: Array, step: tuple[_Days, Array]) -> tuple[Array, tuple[Array, Array]]:
        states, log_weights = lax.scan(one_day, first, step[0], unroll=_MOST_UNROLLED)[1]
        log_weights = log_weights.sum(0)
        parents = pick(states[-1], normalise(log_weights)[0], step[1])
        return advance(parents, _row(step[0], -1)), (states, log_weights)

    def backward(
        later: Array, step: tuple[Array, Array, Array, Day, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        first, last, log_weights, data, linked, uniform = step
        link = jnp.where(linked, model.log_transition(last, later[:, None], data), 0)
        weights, top = normalise(log_weights + link)
        index = choose(weights, uniform)
        return take(first, index)[:, 0], (index, top)

    cut = jnp.broadcast_to(days.reference[0, 0][:, None], shape)
    states, log_weights = lax.scan(forward, cut, (days, uniforms[:, :-1]))[1]
    last_days = _row((days.data, days.linked), np.s_[:, -1])
    steps = states[:, 0], states[:, -1], log_weights, *last_days, uniforms[:, -1:]
    index, top = lax.scan(backward, end, steps, reverse=True, unroll=4)[1]
    return jax.vmap(take)(states, index)[..., 0, :], ~jnp.isfinite(top).all(0)


def conditional_smc(
    key: PRNGKeyArray,
    model: Model[Day],
    reference: Float[Array, "days components systems"],
    days: Day,
    particles: int,
    every: int,
) -> tuple[Float[Array, "days components systems"], Bool[Array, " systems"]]:
    """`particles.conditional_smc`, with as many launches for a long path as for a short one."""
    length, components, systems = reference.shape
    every = min(every, length)
    # One system that every series observes soon forgets a cut, and so needs no long stretch.
    steps = max(STEPS, -(-LEAST_DAYS // every)) if systems > 1 else STEPS
    steps = min(steps, -(-length // every) + 1)
    span = steps * every
    count = -(-(length + span - 1) // span)
    # The fill before the first day. It does not depend on the path, so any choice of it is valid.
    before = (span * noise.uniform(key, 2, (), np.float32)).astype(jnp.int32).clip(max=span - 1)
    day = jnp.arange(count * span, dtype=jnp.int32).reshape(count, steps, every) - before
    nearest = day.clip(0, length - 1)
    shocks = noise.normal(key, 0, (*day.shape, components, particles, systems), np.float32)
    stretches = _Days(
        by_series(reference[nearest]),
        jax.tree.map(lambda leaf: jnp.asarray(leaf)[nearest], days),
        by_series(shocks),
        (day >= 0) & (day < length),
        (day >= 0) & (day < length - 1),
    )
    uniforms = noise.uniform(key, 1, (count, steps, particles + 1, systems), reference.dtype)
    ends = reference[(day[:, 0, 0] + span).clip(max=length - 1)]
    drawn, failed = jax.vmap(lambda *own: _stretch(model, *own))(stretches, uniforms, ends)
    path = lax.dynamic_slice_in_dim(drawn.reshape(-1, components, systems), before, length)
    return jnp.where(failed.any(0), reference, path), failed.any(0)
