"""L-BFGS for a problem too large to measure its Hessian, in a loop that `jit` and `vmap` take.

It follows section 7.2 of Nocedal and Wright (2006). As in `bfgs`, every call of the objective
either takes a step or shortens it, so the objective is compiled once; and `begin` and `advanced`
take the steps of `minimise` a call at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop_kernels.numerics.arrays import either
from jaxcop_samplers.optimise.bfgs import Objective

_MEMORY = 10
_PATIENCE = 3


class Limits(NamedTuple):
    """A search ends when a few steps running promise to gain less than `tolerance`, or after so
    many `steps`. None moves a coordinate by more than its `longest`.
    """

    tolerance: float
    longest: float | Float[Array, " size"]
    steps: int = 400


class Solution(NamedTuple):
    """The lowest point, the objective there, and whether the last few steps promised too little.

    The value is infinite if the objective is not finite at the start.
    """

    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    converged: Bool[Array, ""]


class Search(NamedTuple):
    """A search between two calls of its objective."""

    best: Solution
    pairs: Float[Array, "memory 3 size"]
    """The latest steps, newest first: s, its change of gradient y, and s / (s'y)."""
    step: Float[Array, " size"]
    """From the best point to where the objective is wanted next. It is zero at the end."""
    length: Float[Array, ""]
    """The share of the Newton step that this is."""
    idle: Int[Array, ""]
    calls: Int[Array, ""]
    going: Bool[Array, ""]


def _newton_step(pairs: Array, gradient: Array) -> Array:
    """Nocedal's two-loop recursion. A pair of zeros changes nothing.

    Where the objective is concave the step may lead uphill, and is then reversed.
    """

    def backwards(rest: Array, pair: Array) -> tuple[Array, Array]:
        share = pair[2] @ rest
        return rest - share * pair[1], share

    def forwards(step: Array, pair_and_share: tuple[Array, Array]) -> tuple[Array, None]:
        pair, share = pair_and_share
        return step + share * pair[0] - (pair[1] @ step) * pair[2], None

    rest, shares = lax.scan(backwards, -gradient, pairs)
    bend, square = pairs[0, :2] @ pairs[0, 1]
    first = rest * jnp.where(square > 0, bend / square, 1)
    step = lax.scan(forwards, first, (pairs, shares), reverse=True)[0]
    return jnp.where(step @ gradient > 0, -step, step)


def begin(start: Float[Array, " size"]) -> Search:
    """A search whose first step is nothing, from a point that anything finite improves on."""
    one = jnp.ones((), start.dtype)
    none = jnp.zeros((), int)
    still = jnp.zeros_like(start)
    first = Solution(start, one * jnp.inf, still, jnp.array(False))
    pairs = jnp.zeros((_MEMORY, 3, len(start)), start.dtype)
    return Search(first, pairs, still, one, none, none, jnp.array(True))


def advanced(search: Search, limits: Limits, value: Array, gradient: Array) -> Search:
    """The search, given the objective one `step` from its best point."""
    old, step = search.best, search.step
    promised = -step @ old.gradient
    change = gradient - old.gradient
    bend = step @ change
    better = jnp.isfinite(bend) & (value <= old.value - 1e-4 * promised)
    best = either(better, Solution(old.position + step, value, gradient, old.converged), old)
    newest = jnp.stack([step, change, step / bend])
    remembered = jnp.concatenate([newest[None], search.pairs[:-1]])
    pairs = jnp.where(better & (bend != 0), remembered, search.pairs)
    length = jnp.where(better, 1, search.length / 4)
    idle = jnp.where((promised < limits.tolerance) & (search.calls > 0), search.idle + 1, 0)
    going = jnp.isfinite(best.value) & (idle < _PATIENCE) & (search.calls < limits.steps)
    newton = _newton_step(pairs, best.gradient)
    step = jnp.where(going, newton * length / jnp.abs(newton / limits.longest).max(initial=1), 0)
    best = best._replace(converged=idle >= _PATIENCE)
    return Search(best, pairs, step, length, idle, search.calls + 1, going)


def minimise(objective: Objective, start: Float[Array, " size"], limits: Limits) -> Solution:
    """The whole search."""

    def one_call(search: Search) -> Search:
        return advanced(search, limits, *objective(search.best.position + search.step))

    return lax.while_loop(lambda search: search.going, one_call, begin(start)).best
