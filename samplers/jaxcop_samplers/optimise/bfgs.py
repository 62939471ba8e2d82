"""BFGS for one small problem, in a loop that `jit` and `vmap` take.

The objective is called from one place, so it is compiled once. Each call either measures a column
of the Hessian, takes a step or shortens it. Under `vmap` no problem therefore waits for another's
line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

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


class _Search(NamedTuple):
    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    inverse: Float[Array, "size size"]
    hessian: Float[Array, "size size"]
    length: Float[Array, ""]
    """The share of the Newton step to try next."""
    idle: Int[Array, ""]
    """Steps since the last gain."""


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update. Where the slope did not flatten, reach twice as far next time instead."""
    bend = step @ change
    left = jnp.eye(len(step)) - jnp.outer(step, change) / bend
    new = left @ inverse @ left.T + jnp.outer(step, step) / bend
    return jnp.where(bend > 1e-14, new, 2 * inverse)


def _proposal(search: _Search) -> Array:
    direction = -search.inverse @ search.gradient
    longest = jnp.maximum(jnp.abs(direction).max(), _LONGEST_STEP)
    return direction * (search.length * _LONGEST_STEP / longest)


def _stepped(old: _Search, step: Array, value: Array, gradient: Array, tolerance: float) -> _Search:
    """The search after the step, or with a shorter one to try if it gained too little."""
    better = jnp.isfinite(gradient).all() & (value <= old.value + 1e-4 * step @ old.gradient)
    taken = old._replace(
        position=old.position + step,
        value=value,
        gradient=gradient,
        inverse=_updated(old.inverse, step, gradient - old.gradient),
        length=jnp.minimum(4 * old.length, 1),
        idle=jnp.where(value < old.value - tolerance, 0, old.idle + 1),
    )
    refused = old._replace(length=old.length / 4, idle=old.idle + 1)
    return _either(better, taken, refused)


def _measured(old: _Search, call: Array, value: Array, gradient: Array) -> _Search:
    """Call 0 is at the position itself, and each later one a small step along a coordinate."""
    column = jnp.nan_to_num((gradient - old.gradient) / _DIFFERENCE, nan=0, posinf=0, neginf=0)
    moved = old._replace(hessian=old.hessian.at[call - 1].set(column))
    return _either(call == 0, old._replace(value=value, gradient=gradient), moved)


def _either(condition: Array, yes: _Search, no: _Search) -> _Search:
    return jax.tree.map(lambda *two: jnp.where(condition, *two), yes, no)


def minimise(
    objective: Objective,
    start: Float[Array, " size"],
    tolerance: float = 1e-8,
    steps: int = 600,
    inverse_hessian: Float[Array, "size size"] | None = None,
) -> Solution:
    """Minimise until a Newton step would gain less than `tolerance`. It needs float64.

    Rounds that measure the Hessian alternate with rounds of steps. A guess at `inverse_hessian`
    saves the first measurement.
    """
    size = len(start)
    identity = jnp.eye(size, dtype=start.dtype)

    def unsettled(search: _Search) -> Array:
        gain = search.gradient @ search.inverse @ search.gradient / 2
        return jnp.isfinite(search.value) & (gain > tolerance) & (search.idle < _PATIENCE)

    def one_round(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        number, search = carry
        measuring = number % 2 == 0
        guessed = (number == 0) & (inverse_hessian is not None)
        calls = jnp.where(measuring, jnp.where(guessed, 1, 1 + size), _STEPS_A_ROUND)

        def one_call(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
            call, search = carry
            nudge = _DIFFERENCE * (jnp.arange(size) == call - 1)
            step = jnp.where(measuring, nudge, _proposal(search))
            value, gradient = objective(search.position + step)
            return call + 1, _either(
                measuring,
                _measured(search, call, value, gradient),
                _stepped(search, step, value, gradient, tolerance),
            )

        search = lax.while_loop(
            lambda carry: (carry[0] < calls) & (measuring | unsettled(carry[1])),
            one_call,
            (jnp.zeros((), int), search),
        )[1]
        measured = spectral(
            search.hessian, lambda values: 1 / jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)
        )
        inverse = jnp.where(measuring & ~guessed, measured, search.inverse)
        return number + 1, search._replace(inverse=inverse)

    rounds = 2 * -(-steps // _STEPS_A_ROUND)
    zero = jnp.zeros((), start.dtype)
    inverse = identity if inverse_hessian is None else inverse_hessian
    first = _Search(start, zero, 0 * start, inverse, identity, zero + 1, jnp.zeros((), int))
    last = lax.while_loop(
        lambda carry: (carry[0] == 0) | ((carry[0] < rounds) & unsettled(carry[1])),
        one_round,
        (jnp.zeros((), int), first),
    )[1]
    finite = jnp.isfinite(last.value) & jnp.isfinite(last.gradient).all()
    return Solution(last.position, last.value, finite & ~unsettled(last), last.inverse)
