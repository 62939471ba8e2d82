"""Score-driven loadings on one normal factor: the recursion, its density and its adjoint.

Each series is y = rho z + sqrt(1 - rho^2) noise, with rho = tanh(f / 2). The state f starts at f_c
and moves by f' = (1 - b) f_c + a score + b f, where the score is the derivative in f of the log
density of y given z. With E = exp f, that log density is

    log cosh(f / 2) - ((y - z)^2 E + (y + z)^2 / E) / 8 - (y^2 - z^2) / 4 - log(2 pi) / 2,

so one exponential serves a cell and nothing divides by 1 - rho^2. A missing cell has density 1 and
score 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop_kernels.arrays import log

STATE_LIMIT = 7.0
"""f is held within this size (|rho| <= 0.998). The score grows like exp f, so without a limit one
wild day could throw the recursion into an overflow that it never leaves."""


class _Cell(NamedTuple):
    """The pieces that a cell's density and its derivatives are made of."""

    apart: Array
    together: Array
    rho: Array
    spread: Array
    score: Array

    @classmethod
    def at(cls, grown: Array, y: Array, factor: Array) -> "_Cell":
        shared = 1 / (grown * (grown + 1))
        apart, together = (y - factor) * grown, (y + factor) * (grown + 1) * shared
        rho = (grown - 1) * grown * shared
        wide, narrow = apart * (y - factor) / 8, together * (y + factor) / 8
        return cls(apart, together, rho, wide + narrow, rho / 2 - wide + narrow)


class Recursion(NamedTuple):
    """Each series' long-run state, reaction to the score, and persistence."""

    f_c: Array
    a: Array
    b: Array

    def step(self, state: Array, y: Array, factor: Array, seen: Array | float) -> Array:
        """Tomorrow's state."""
        score = seen * _Cell.at(jnp.exp(state), y, factor).score
        return jnp.clip((1 - self.b) * self.f_c + self.b * state + self.a * score, -STATE_LIMIT, STATE_LIMIT)

    def run(self, y: Array, factor: Array, seen: Array) -> tuple[Array, Array]:
        """The state after the last day, and the (days, series) states."""
        return lax.scan(lambda state, day: (self.step(state, *day), state), self.f_c, (y, factor, seen))


@jax.custom_vjp
def log_density(recursion: Recursion, y: Array, factor: Array, seen: Array) -> Array:
    """Each series' log density of (days, series) y given z, less log(2 pi) / 2 a cell.

    Its gradient is a written adjoint: elementwise partials and one linear scan back in time.
    """
    return _forward(recursion, y, factor, seen)[0]


def _forward(recursion: Recursion, y: Array, factor: Array, seen: Array) -> tuple[Array, Any]:
    state, z = recursion.run(y, factor, seen)[1], factor[:, None]
    grown = jnp.exp(state)
    rest = state / 2 + _Cell.at(grown, y, z).spread + (y**2 - z**2) / 4
    value = (seen * (log((grown + 1) / 2) - rest)).sum(0)
    return value, (recursion, y, z, seen, state, grown)


def _backward(saved: Any, cotangent: Array) -> tuple[Recursion, Array, Array, None]:
    recursion, y, z, seen, state, grown = saved
    cell, free = _Cell.at(grown, y, z), jnp.abs(state) < STATE_LIMIT
    score = seen * cell.score
    carried = recursion.b + recursion.a * seen * ((1 - cell.rho**2) / 4 - cell.spread)

    # `later` is the derivative of all later days' densities in tomorrow's state.
    def back(later: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        return day[0] + day[1] * later, later

    days = jnp.where(free, score, 0), jnp.where(free, carried, 0)
    first, later = lax.scan(back, jnp.zeros_like(recursion.f_c), days, reverse=True)
    pull, weight = recursion.a * later, cotangent * seen
    plus, minus = (cell.apart + cell.together) / 4, (cell.apart - cell.together) / 4
    in_recursion = Recursion(
        cotangent * (first + (1 - recursion.b) * later.sum(0)),
        cotangent * (later * score).sum(0),
        cotangent * (later * (state - recursion.f_c)).sum(0),
    )
    in_factor = (weight * (minus + z / 2 + pull * plus)).sum(1)
    return in_recursion, -weight * (plus + y / 2 + pull * minus), in_factor, None


log_density.defvjp(_forward, _backward)
