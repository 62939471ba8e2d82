"""ARMA means with GARCH, GJR or EGARCH variances, for many series at once.

Series run along the last axis and lags along the first, newest first. With shock a and z = a /
sigma,

    GARCH, GJR:  h_t     = omega + sum (alpha + leverage [a < 0]) a^2           + sum beta h
    EGARCH:      log h_t = omega + sum alpha (|z| - sqrt(2 / pi)) + leverage z  + sum beta log h
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop_kernels.margins import gaps
from jaxcop_kernels.numerics import backend, lagged
from jaxcop_kernels.numerics.frozen import Frozen

_MEAN_ABSOLUTE_NORMAL = 0.7978845608028654


class Parameters(Frozen):
    """`leverage` has as many lags as `alpha`, or none. `theta` weighs the mean's lagged shocks."""

    mu: Float[Array, "*series"]
    phi: Float[Array, "ar *series"]
    omega: Float[Array, "*series"]
    alpha: Float[Array, "p *series"]
    leverage: Float[Array, "o *series"]
    beta: Float[Array, "q *series"]
    theta: Float[Array, "ma *series"] | None = None


class State(NamedTuple):
    """Lagged returns, the sizes and asymmetries of lagged shocks, and lagged h (or log h)."""

    returns: Float[Array, "ar_and_ma series"]
    """The `ar` lagged returns, and then the `ma` lagged shocks."""
    size: Float[Array, "p series"]
    asymmetry: Float[Array, "o series"]
    level: Float[Array, "q series"]


def _weighted(weights: Array, lags: Array) -> Array | float:
    return sum((weights[k] * lags[k] for k in range(len(weights))), 0.0)


def _push(lags: Array, newest: Array) -> Array:
    return jnp.concatenate([newest[None], lags[:-1]]) if len(lags) else lags


def _news(shock: Array, level: Array, exponential: bool) -> tuple[Array, Array]:
    if exponential:
        standard = shock * jnp.exp(-level / 2)
        return jnp.abs(standard) - _MEAN_ABSOLUTE_NORMAL, standard
    return shock**2, jnp.minimum(shock, 0) ** 2


def _predict(parameters: Parameters, state: State) -> tuple[Array, Array]:
    level = (
        parameters.omega
        + _weighted(parameters.alpha, state.size)
        + _weighted(parameters.leverage, state.asymmetry)
        + _weighted(parameters.beta, state.level)
    )
    mean = parameters.mu + _weighted(parameters.phi, state.returns)
    if parameters.theta is not None:
        mean += _weighted(parameters.theta, state.returns[len(parameters.phi) :])
    return mean, level


def _moved(
    parameters: Parameters, state: State, move: Callable[[Array, Array], Array], *newest: Array
) -> State:
    """`move` of each kind of lag and its `newest`: the return, the shock, its news, the level."""
    value, shock, *rest = newest
    ar = len(parameters.phi)
    returns = move(state.returns[:ar], value)
    if parameters.theta is not None:
        returns = jnp.concatenate([returns, move(state.returns[ar:], shock)])
    return State(returns, *map(move, state[1:], rest))


def _advance(
    parameters: Parameters,
    state: State,
    value: Array,
    shock: Array,
    level: Array,
    exponential: bool,
) -> State:
    return _moved(parameters, state, _push, value, shock, *_news(shock, level, exponential), level)


def _shocks(parameters: Parameters, before: Array, packed: Array) -> Array:
    """Those of consecutive returns, from the lags in `State.returns`."""
    ar = len(parameters.phi)
    left = packed - (parameters.mu + _weighted(parameters.phi, lagged.lags(packed, before[:ar])))
    if parameters.theta is None:
        return left
    return lagged.recur_linear(-parameters.theta, left, before[ar:])


def _sigma(level: Array, exponential: bool) -> Array:
    return jnp.exp(level / 2) if exponential else jnp.sqrt(level)


def start(
    parameters: Parameters,
    packed: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
    exponential: bool,
) -> tuple[State, Float[Array, "days series"]]:
    """The state before the first day, and the shocks of the whole sample.

    `packed` holds each series' observations from the first row on, with `seen` true over them.
    Earlier returns are set to the sample mean, and earlier squared shocks and variances to the mean
    squared shock: the convention of Fiorentini, Calzolari and Panattoni's (1996) benchmark. The
    mean's earlier shocks are 0.
    """
    count = seen.sum(0).astype(packed.dtype)
    before = jnp.broadcast_to(jnp.where(seen, packed, 0).sum(0) / count, parameters.phi.shape)
    if parameters.theta is not None:
        before = jnp.concatenate([before, jnp.zeros_like(parameters.theta)])
    shocks = jnp.where(seen, _shocks(parameters, before, packed), 0)
    variance = (shocks**2).sum(0) / count
    news, level = (0 * variance, jnp.log(variance)) if exponential else (variance, variance)
    state = State(
        before,
        jnp.broadcast_to(news, parameters.alpha.shape),
        jnp.broadcast_to(news / 2, parameters.leverage.shape),
        jnp.broadcast_to(level, parameters.beta.shape),
    )
    return state, shocks


def _drive(parameters: Parameters, state: State, size: Array, asymmetry: Array) -> Array:
    return (
        parameters.omega
        + _weighted(parameters.alpha, lagged.lags(size, state.size))
        + _weighted(parameters.leverage, lagged.lags(asymmetry, state.asymmetry))
    )


def _log_variance(beta: Array, levels: Array, day: tuple[Array, Array]) -> Array:
    drive, impacts = day
    return drive + _weighted(impacts, jnp.exp(-levels / 2)) + _weighted(beta, levels)


def _levels_at_once(
    parameters: Parameters, state: State, shocks: Array, exponential: bool
) -> Array:
    """`_levels`, parallel in time."""
    if not exponential:
        drive = _drive(parameters, state, *_news(shocks, shocks, False))
        return lagged.recur_linear(parameters.beta, drive, state.level)
    # The drive has the news of shocks of 0. A shock adds its impact over its own day's sigma.
    nothing = jnp.zeros_like(shocks)
    drive = _drive(parameters, state, *_news(nothing, nothing, True))
    past = lagged.lags(shocks, jnp.zeros_like(state.size)).swapaxes(0, 1)
    impacts = parameters.alpha * jnp.abs(past) + parameters.leverage * past
    more = max(len(state.size) - len(state.level), 0)
    before = jnp.pad(state.level, ((0, more), (0, 0)), "edge" if len(state.level) else "constant")
    return lagged.recur(_log_variance, parameters.beta, before, (drive, impacts))


def _levels(parameters: Parameters, state: State, shocks: Array, exponential: bool) -> Array:
    """Each day's h (or log h) from `state` on."""
    if backend.accelerated() or (len(parameters.beta) <= 1 and not exponential):
        return _levels_at_once(parameters, state, shocks, exponential)
    if exponential:

        def step(state: State, shock: Array) -> tuple[State, Array]:
            level = _predict(parameters, state)[1]
            return _advance(parameters, state, shock, shock, level, True), level

        return lax.scan(step, state, shocks)[1]

    def accumulate(lags: Array, today: Array) -> tuple[Array, Array]:
        level = today + _weighted(parameters.beta, lags)
        return _push(lags, level), level

    drive = _drive(parameters, state, *_news(shocks, shocks, False))
    return lax.scan(accumulate, state.level, drive)[1]


def fitted(
    parameters: Parameters,
    packed: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
    exponential: bool,
) -> tuple[Float[Array, "days series"], Float[Array, "days series"]]:
    """The shocks and variances of a packed sample (see `start`): the likelihood's fast path."""
    state, shocks = start(parameters, packed, seen, exponential)
    levels = _levels(parameters, state, shocks, exponential)
    return shocks, jnp.exp(levels) if exponential else levels


def filter_packed(
    parameters: Parameters, state: State, sample: gaps.Packed, exponential: bool
) -> tuple[State, tuple[Array, Array]]:
    """`run_filter` of returns whose gaps are closed up.

    A missing day takes the next observation's prediction.
    """
    packed, count, _ = sample
    errors = _shocks(parameters, state.returns, packed)
    shocks = jnp.where(sample.seen, errors, 0)
    levels = _levels(parameters, state, shocks, exponential)

    def latest(before: Array, values: Array) -> Array:
        newest_first = count + jnp.arange(len(before))[::-1, None]
        whole = jnp.concatenate([before[::-1], values])
        return jnp.take_along_axis(whole, newest_first, 0, mode="promise_in_bounds")

    news = _news(shocks, levels, exponential)
    after = _moved(parameters, state, latest, packed, shocks, *news, levels)
    return after, (sample.by_day(packed - errors), _sigma(sample.by_day(levels), exponential))


def run_filter(
    parameters: Parameters,
    state: State,
    returns: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
    exponential: bool,
) -> tuple[State, tuple[Array, Array]]:
    """The state after `returns`, and each day's mean and sigma. A day not seen moves nothing."""
    if backend.accelerated() and len(returns) > 1:
        return filter_packed(parameters, state, gaps.closed(returns, seen), exponential)

    def step(state: State, day: tuple[Array, Array]) -> tuple[State, tuple[Array, Array]]:
        mean, level = _predict(parameters, state)
        moved = _advance(parameters, state, day[0], day[0] - mean, level, exponential)
        kept = State(*(jnp.where(day[1], new, old) for new, old in zip(moved, state, strict=True)))
        return kept, (mean, _sigma(level, exponential))

    return lax.scan(step, state, (returns, seen))


def simulate(
    parameters: Parameters,
    state: State,
    innovations: Float[Array, "days paths series"],
    exponential: bool,
) -> Float[Array, "days paths series"]:
    """The returns that unit-variance innovations produce from `state`."""

    def step(state: State, innovation: Array) -> tuple[State, Array]:
        mean, level = _predict(parameters, state)
        shock = _sigma(level, exponential) * innovation
        return _advance(parameters, state, mean + shock, shock, level, exponential), mean + shock

    paths = innovations.shape[1:]
    spread = State(*(jnp.broadcast_to(lags[:, None], (len(lags), *paths)) for lags in state))
    return lax.scan(step, spread, innovations)[1]


def news_impact(
    parameters: Parameters, state: State, innovation: Float[Array, ""], exponential: bool
) -> Float[Array, " series"]:
    """Tomorrow's sigma after a shock of so many sigmas, on a day whose lags are `state`.

    Today's variance is taken to be the last one's.
    """
    level = state.level[0] if len(state.level) else _predict(parameters, state)[1]
    shock = _sigma(level, exponential) * innovation
    after = _advance(parameters, state, shock, shock, level, exponential)
    return _sigma(_predict(parameters, after)[1], exponential)
