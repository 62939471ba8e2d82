"""L-BFGS for a problem too large for a dense Hessian, in a loop that `jit` and `vmap` take.

As in `bfgs`, every call of the objective either takes a step or shortens it, so the objective is
compiled once. The coordinates should be scaled so that the Hessian's diagonal is about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop_samplers.optimise.bfgs import Objective

_MEMORY = 10
_PATIENCE = 2


class Solution(NamedTuple):
    """The minimiser, its value, and whether the last few steps all promised too little."""

    position: Float[Array, " size"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    pairs: Float[Array, "memory 2 size"]
    """The latest steps and their changes of gradient, newest first, scaled to a product of 1."""
    length: Float[Array, ""]
    """The share of the Newton step to try next."""
    idle: Int[Array, ""]
    calls: Int[Array, ""]


def _newton_step(pairs: Array, gradient: Array) -> Array:
    """Nocedal's two-loop recursion. A pair of zeros changes nothing."""

    def backwards(rest: Array, pair: Array) -> tuple[Array, Array]:
        share = pair[0] @ rest
        return rest - share * pair[1], share

    def forwards(step: Array, pair_and_share: tuple[Array, Array]) -> tuple[Array, None]:
        pair, share = pair_and_share
        return step + (share - pair[1] @ step) * pair[0], None

    rest, shares = lax.scan(backwards, -gradient, pairs)
    curvature = pairs[0, 1] @ pairs[0, 1]
    first = rest / jnp.where(curvature > 0, curvature, 1)
    return lax.scan(forwards, first, (pairs, shares), reverse=True)[0]


def minimise(
    objective: Objective,
    start: Float[Array, " size"],
    tolerance: float,
    longest: Float[Array, " size"],
    calls: int = 400,
) -> Solution:
    """Minimise until a few steps running promise to gain less than `tolerance`.

    No step moves a coordinate by more than its `longest`. The value is infinite if the objective is
    not finite at the start.
    """

    def goes_on(search: _Search) -> Array:
        unsettled = jnp.isfinite(search.value) & (search.idle < _PATIENCE)
        return (search.calls == 0) | (unsettled & (search.calls < calls))

    def one_call(old: _Search) -> _Search:
        step = _newton_step(old.pairs, old.gradient)
        step *= old.length / jnp.abs(step / longest).max(initial=1)
        value, gradient = objective(old.position + step)
        promised = -step @ old.gradient
        change = gradient - old.gradient
        bend = step @ change
        better = jnp.isfinite(bend) & (value < old.value - 1e-4 * promised)
        newest = jnp.stack([step, change]) * lax.rsqrt(bend)
        remembered = jnp.concatenate([newest[None], old.pairs[:-1]])
        return _Search(
            jnp.where(better, old.position + step, old.position),
            jnp.where(better, value, old.value),
            jnp.where(better, gradient, old.gradient),
            jnp.where(better & (bend > 0), remembered, old.pairs),
            jnp.where(better, 1, old.length / 4),
            jnp.where((promised < tolerance) & (old.calls > 0), old.idle + 1, 0),
            old.calls + 1,
        )

    # The first call takes no step, from a value that anything finite improves on.
    one = jnp.ones((), start.dtype)
    none = jnp.zeros((), int)
    pairs = jnp.zeros((_MEMORY, 2, len(start)), start.dtype)
    first = _Search(start, one * jnp.inf, jnp.zeros_like(start), pairs, one, none, none)
    last = lax.while_loop(goes_on, one_call, first)
    return Solution(last.position, last.value, last.idle >= _PATIENCE)
