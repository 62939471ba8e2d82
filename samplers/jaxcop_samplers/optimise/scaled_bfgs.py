"""BFGS for a problem too large to measure its Hessian, in a loop that `jit` and `vmap` take.

The first guess at the inverse Hessian is rescaled at every step, so this is L-BFGS that forgets
nothing (Nocedal and Wright, 2006, section 7.2). As in `bfgs`, every call of the objective either
takes a step or shortens it, so the objective is compiled once; and `begin`, `trial`, `advanced` and
`goes_on` take the steps of `minimise` a call at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop_samplers.optimise.bfgs import Objective

_PATIENCE = 3


class Limits(NamedTuple):
    """A search ends when a few steps running promise to gain less than `tolerance`, or after so
    many `steps`. None moves a coordinate by more than `longest`.
    """

    tolerance: float
    longest: float
    steps: int = 400


class Solution(NamedTuple):
    """The minimiser, the objective there, and whether the last few steps promised too little."""

    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    settled: Bool[Array, ""]


class _Point(NamedTuple):
    """The lowest point so far, and the curvature learnt on the way."""

    position: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    inverse: Float[Array, "2 size size"]
    """The inverse Hessian is `scale` times the first part, plus the second."""
    scale: Float[Array, ""]


class Search(NamedTuple):
    """A search between two calls of its objective."""

    point: _Point
    length: Float[Array, ""]
    """The share of the Newton step to try next."""
    idle: Int[Array, ""]
    calls: Int[Array, ""]


def _moved(old: _Point, step: Array, value: Array, gradient: Array) -> _Point:
    """The point after the step. A slope that steepened is learnt too: see `_step`."""
    change = gradient - old.gradient
    bend = step @ change
    weight = jnp.where(bend == 0, 0, 1 / bend)
    image = weight * old.inverse @ change
    half = (weight * (image @ change + jnp.arange(2)) / 2)[:, None] * step - image
    inverse = old.inverse + half[..., None] * step + step[:, None] * half[:, None]
    scale = jnp.where(bend == 0, old.scale, bend / (change @ change))
    first = lax.rsqrt(jnp.maximum(gradient @ gradient, 1))
    return _Point(
        old.position + step,
        value,
        gradient,
        inverse,
        jnp.where(jnp.isfinite(old.value), scale, first),
    )


def begin(start: Float[Array, " size"]) -> Search:
    """A search whose first step is nothing, from a point that anything finite improves on."""
    one = jnp.ones((), start.dtype)
    identity = jnp.eye(len(start), dtype=start.dtype)
    first = _Point(start, one * jnp.inf, 0 * start, jnp.stack([identity, 0 * identity]), one)
    none = jnp.zeros((), int)
    return Search(first, one, none, none)


def _step(search: Search, limits: Limits) -> Array:
    """Where the objective is concave the Newton step may lead uphill, and is then reversed."""
    old = search.point
    direction = (old.scale * old.inverse[0] + old.inverse[1]) @ old.gradient
    direction = jnp.where(direction @ old.gradient > 0, -direction, direction)
    return direction * search.length / jnp.abs(direction / limits.longest).max(initial=1)


def trial(search: Search, limits: Limits) -> Float[Array, " size"]:
    """Where the objective is wanted next."""
    return search.point.position + _step(search, limits)


def advanced(search: Search, limits: Limits, value: Array, gradient: Array) -> Search:
    """The search, given the objective at its `trial`."""
    old = search.point
    step = _step(search, limits)
    promised = -step @ old.gradient
    better = jnp.isfinite(gradient).all() & (value <= old.value - 1e-4 * promised)
    return Search(
        jax.tree.map(lambda *two: jnp.where(better, *two), _moved(old, step, value, gradient), old),
        jnp.where(better, 1, search.length / 4),
        jnp.where((promised < limits.tolerance) & (search.calls > 0), search.idle + 1, 0),
        search.calls + 1,
    )


def goes_on(search: Search, limits: Limits) -> Bool[Array, ""]:
    """Whether the search wants another call."""
    unsettled = jnp.isfinite(search.point.value) & (search.idle < _PATIENCE)
    return (search.calls == 0) | (unsettled & (search.calls <= limits.steps))


def solution(search: Search) -> Solution:
    """The best point so far. Its value is infinite if the objective is not finite at the start."""
    return Solution(*search.point[:3], search.idle >= _PATIENCE)


def minimise(objective: Objective, start: Float[Array, " size"], limits: Limits) -> Solution:
    """The whole search."""

    def one_call(search: Search) -> Search:
        return advanced(search, limits, *objective(trial(search, limits)))

    return solution(lax.while_loop(lambda search: goes_on(search, limits), one_call, begin(start)))
