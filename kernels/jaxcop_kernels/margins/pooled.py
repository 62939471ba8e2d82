"""Score-driven margins whose log variance is level + common + own, with t innovations.

With z the unit-variance innovation and w = (nu + 1) / (nu - 2 + z^2), the log variance has
the scaled score s = w z^2 - 1, and the location w z. Means are over the series seen that day:

    common' = b_common common + a_common mean(s) - leverage mean(w z)
    own'    = b own + a (s - mean(s))

A series' level is the weighted mean of its past days' evidence, log variance + s (nu + 3) / nu.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop_kernels.numerics import backend

START_WEIGHT = 20.0
"""The days that a series' starting level counts for."""
_DAYS_A_TRIP = 8


class Parameters(NamedTuple):
    """`decay` is the share of its weight in the level that a day keeps on the next."""

    a_common: Float[Array, ""]
    leverage: Float[Array, ""]
    b_common: Float[Array, ""]
    a: Float[Array, ""]
    b: Float[Array, ""]
    mu: Float[Array, " series"]
    nu: Float[Array, " series"]
    decay: Float[Array, ""]


class State(NamedTuple):
    """Tomorrow's parts of the log variance, and the `weight` of the days behind each level.

    A series that is yet to be listed has the weight 0.
    """

    common: Float[Array, "*paths 1"]
    own: Float[Array, "*paths series"]
    level: Float[Array, "*paths series"]
    weight: Float[Array, " series"]

    def log_variance(self) -> Float[Array, "*paths series"]:
        """Each series' log variance."""
        return self.level + self.common + self.own


def _following(
    at: Parameters,
    state: State,
    z: Float[Array, "*paths series"],
    seen: Bool[Array, " series"],
    count: Float[Array, ""] | int,
) -> State:
    """The state after a day's innovations, of which `count` are seen. With none, nothing moves."""
    location_score = jnp.where(seen, z * (at.nu + 1) / (at.nu - 2 + z**2), 0)
    score = location_score * z - seen
    share = 1 / jnp.maximum(count, 1)
    mean_score = score.sum(-1, keepdims=True) * share
    common = at.b_common * state.common + at.a_common * mean_score
    common -= at.leverage * location_score.sum(-1, keepdims=True) * share
    own = at.b * state.own + at.a * (score - seen * mean_score)
    earlier = jnp.where(state.weight > 0, state.weight, START_WEIGHT)
    weight = jnp.where(seen, at.decay * earlier + 1, state.weight)
    surprise = state.common + state.own + score * (1 + 3 / at.nu)
    # Until it is listed, a series keeps its starting variance whatever the others do.
    waiting = (weight == 0) * (state.common - common)
    level = state.level + seen * surprise / jnp.maximum(weight, 1) + waiting
    moved = common, own, level, weight
    return State(*(jnp.where(count > 0, *pair) for pair in zip(moved, state, strict=True)))


def run_filter(
    at: Parameters,
    state: State,
    returns: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
) -> tuple[State, tuple[Float[Array, "days series"], Float[Array, "days series"]]]:
    """The last state, and each day's log variances and innovations, which are 0 where unseen."""

    def day(state: State, today: tuple[Array, ...]) -> tuple[State, tuple[Array, Array]]:
        shock, seen, count = today
        log_variance = state.log_variance()
        z = shock * jnp.exp(-log_variance / 2)
        return _following(at, state, z, seen, count), (log_variance, z)

    shocks = jnp.where(seen, returns - at.mu, 0)
    # A gradient then stores the states alone. Each array that it stores is a kernel to compile.
    recomputed = jax.checkpoint(day, prevent_cse=False)
    days = shocks, seen, seen.sum(1, shocks.dtype)
    return lax.scan(recomputed, state, days, unroll=backend.unrolled(_DAYS_A_TRIP))


def simulate(
    at: Parameters, state: State, innovations: Float[Array, "days paths series"]
) -> Float[Array, "days paths series"]:
    """The log returns that unit-variance innovations give."""
    days, paths, series = innovations.shape
    if days == 1:
        return at.mu + jnp.exp(state.log_variance() / 2) * innovations

    def day(state: State, z: Array) -> tuple[State, Array]:
        returns = at.mu + jnp.exp(state.log_variance() / 2) * z
        return _following(at, state, z, jnp.ones(series, bool), series), returns

    common, own, level = (jnp.tile(part, (paths, 1)) for part in state[:3])
    return lax.scan(day, State(common, own, level, state.weight), innovations)[1]
