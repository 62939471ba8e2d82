"""BFGS for one small problem, in a loop that `jit` and `vmap` take.

The objective is called from one place, so it is compiled once. Each call either measures a column
of the Hessian, takes a step or shortens it. Under `vmap` no problem therefore waits for another's
line search.

`minimise` is the whole search. A caller who evaluates the objective in some other way has `begin`,
`trial`, `advanced` and `goes_on`, which take the same steps a call at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop_kernels.numerics.arrays import either
from jaxcop_kernels.numerics.factorisations import spectral

Objective = Callable[[Array], tuple[Array, Array]]
"""From a position to the value and the gradient there."""

_LONGEST_STEP = 0.5
_STEPS_A_ROUND = 30
_DIFFERENCE = 1e-6
_LEAST_CURVATURE = 1e-3
# A minimum at a kink has no zero gradient. It is taken as found after this many calls with no gain.
_PATIENCE = 12


class Solution(NamedTuple):
    """The minimiser, its value, whether it met the tolerance, and the last inverse curvature."""

    position: Float[Array, " size"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    inverse_hessian: Float[Array, "size size"]


class Search(NamedTuple):
    """The best point so far. Even rounds of calls measure the Hessian, and odd ones take steps."""

    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    inverse: Float[Array, "size size"]
    hessian: Float[Array, "size size"]
    length: Float[Array, ""]
    """The share of the Newton step to try next."""
    idle: Int[Array, ""]
    """Steps since the last gain."""
    round: Int[Array, ""]
    call: Int[Array, ""]
    """Of this round."""
    guessed: Bool[Array, ""]
    """Whether `inverse` was given, and so stands in for this round's measurement."""
    tolerance: Float[Array, ""]


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update. Where the slope did not flatten, reach twice as far next time instead."""
    bend = step @ change
    left = jnp.eye(len(step)) - jnp.outer(step, change) / bend
    new = left @ inverse @ left.T + jnp.outer(step, step) / bend
    return jnp.where(bend > 1e-14, new, 2 * inverse)


def _proposal(search: Search) -> Array:
    direction = -search.inverse @ search.gradient
    longest = jnp.maximum(jnp.abs(direction).max(), _LONGEST_STEP)
    return direction * (search.length * _LONGEST_STEP / longest)


def _stepped(old: Search, step: Array, value: Array, gradient: Array) -> Search:
    """The search after the step, or with a shorter one to try if it gained too little."""
    better = jnp.isfinite(gradient).all() & (value <= old.value + 1e-4 * step @ old.gradient)
    taken = old._replace(
        position=old.position + step,
        value=value,
        gradient=gradient,
        inverse=_updated(old.inverse, step, gradient - old.gradient),
        length=jnp.minimum(4 * old.length, 1),
        idle=jnp.where(value < old.value - old.tolerance, 0, old.idle + 1),
    )
    refused = old._replace(length=old.length / 4, idle=old.idle + 1)
    return either(better, taken, refused)


def _measured(old: Search, value: Array, gradient: Array) -> Search:
    """Call 0 is at the position itself, and each later one a small step along a coordinate."""
    column = jnp.nan_to_num((gradient - old.gradient) / _DIFFERENCE, nan=0, posinf=0, neginf=0)
    moved = old._replace(hessian=old.hessian.at[old.call - 1].set(column))
    return either(old.call == 0, old._replace(value=value, gradient=gradient), moved)


def _is_measuring(search: Search) -> Array:
    return search.round % 2 == 0


def _unsettled(search: Search) -> Array:
    gain = search.gradient @ search.inverse @ search.gradient / 2
    return jnp.isfinite(search.value) & (gain > search.tolerance) & (search.idle < _PATIENCE)


def _step(search: Search) -> Array:
    nudge = _DIFFERENCE * (jnp.arange(len(search.position)) == search.call - 1)
    return jnp.where(_is_measuring(search), nudge, _proposal(search))


def _called(search: Search, value: Array, gradient: Array) -> Search:
    measured = _measured(search, value, gradient)
    stepped = _stepped(search, _step(search), value, gradient)
    return either(_is_measuring(search), measured, stepped)._replace(call=search.call + 1)


def _round_goes_on(search: Search) -> Array:
    columns = jnp.where(search.guessed, 0, len(search.position))
    stepping = (search.call < _STEPS_A_ROUND) & _unsettled(search)
    return jnp.where(_is_measuring(search), search.call <= columns, stepping)


def _next_round(search: Search) -> Search:
    measured = spectral(
        search.hessian, lambda values: 1 / jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)
    )
    return search._replace(
        inverse=jnp.where(_is_measuring(search) & ~search.guessed, measured, search.inverse),
        round=search.round + 1,
        call=jnp.zeros_like(search.call),
        guessed=jnp.zeros_like(search.guessed),
    )


def begin(
    start: Float[Array, " size"],
    tolerance: float | Float[Array, ""],
    inverse_hessian: Float[Array, "size size"] | None = None,
) -> Search:
    """A search that has made no call."""
    identity = jnp.eye(len(start), dtype=start.dtype)
    zero = jnp.zeros((), start.dtype)
    count = jnp.zeros((), int)
    return Search(
        position=start,
        value=zero,
        gradient=jnp.zeros_like(start),
        inverse=identity if inverse_hessian is None else inverse_hessian,
        hessian=identity,
        length=zero + 1,
        idle=count,
        round=count,
        call=count,
        guessed=jnp.array(inverse_hessian is not None),
        tolerance=zero + tolerance,
    )


def trial(search: Search) -> Float[Array, " size"]:
    """Where the objective is wanted next."""
    return search.position + _step(search)


def advanced(search: Search, value: Float[Array, ""], gradient: Float[Array, " size"]) -> Search:
    """The search, given the objective at its `trial`."""
    search = _called(search, value, gradient)
    return lax.cond(_round_goes_on(search), lambda same: same, _next_round, search)


def goes_on(search: Search, steps: int) -> Bool[Array, ""]:
    """Whether the search wants another call, if it may take about so many `steps`."""
    rounds = 2 * -(-steps // _STEPS_A_ROUND)
    return (search.round == 0) | (search.call > 0) | ((search.round < rounds) & _unsettled(search))


def solution(search: Search) -> Solution:
    """What a search that has ended found."""
    finite = jnp.isfinite(search.value) & jnp.isfinite(search.gradient).all()
    return Solution(search.position, search.value, finite & ~_unsettled(search), search.inverse)


def minimise(
    objective: Objective,
    start: Float[Array, " size"],
    tolerance: float = 1e-8,
    steps: int = 600,
    inverse_hessian: Float[Array, "size size"] | None = None,
) -> Solution:
    """Minimise until a Newton step would gain less than `tolerance`. It needs float64.

    A guess at `inverse_hessian` saves the first measurement of the Hessian.
    """

    def one_call(search: Search) -> Search:
        return _called(search, *objective(trial(search)))

    # With one loop of `advanced`, `vmap` would invert the Hessian after every call.
    def one_round(search: Search) -> Search:
        return _next_round(lax.while_loop(_round_goes_on, one_call, search))

    first = begin(start, tolerance, inverse_hessian)
    return solution(lax.while_loop(lambda search: goes_on(search, steps), one_round, first))
