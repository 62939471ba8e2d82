"""Score-driven loadings on one normal factor: the recursion, its density and its adjoint.

Each series is y = rho z + sqrt(1 - rho^2) noise, with rho = tanh(f / 2). The state f starts at f_c
and moves by f' = (1 - b) f_c + a score + b f, where the score is the derivative in f of the log
density of y given z. With E = exp f, that log density is

    log cosh(f / 2) - ((y - z)^2 E + (y + z)^2 / E) / 8 - (y^2 - z^2) / 4 - log(2 pi) / 2,

so one exponential serves a cell and nothing divides by 1 - rho^2. A missing cell has density 1 and
score 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop_kernels.numerics import linear, nonlinear
from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.frozen import Frozen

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
        apart = (y - factor) * grown
        together = (y + factor) * (grown + 1) * shared
        rho = (grown - 1) * grown * shared
        wide = apart * (y - factor) / 8
        narrow = together * (y + factor) / 8
        return cls(apart, together, rho, wide + narrow, rho / 2 - wide + narrow)


def _by_cell(factor: Array) -> Array:
    """A factor is (days), or (days, series) where series have different ones."""
    return factor[:, None] if factor.ndim == 1 else factor


class Recursion(Frozen):
    """Each series' long-run state, reaction to the score, and persistence."""

    f_c: Float[Array, "... series"]
    a: Float[Array, "... series"]
    b: Float[Array, "... series"]

    def step(
        self,
        state: Float[Array, "... series"],
        y: Float[Array, "... series"],
        factor: Float[Array, "..."],
        seen: Array | float,
    ) -> Float[Array, "... series"]:
        """Tomorrow's state."""
        score = seen * _Cell.at(jnp.exp(state), y, factor).score
        return jnp.clip(
            (1 - self.b) * self.f_c + self.b * state + self.a * score, -STATE_LIMIT, STATE_LIMIT
        )

    def run(
        self,
        start: Float[Array, " series"],
        y: Float[Array, "days series"],
        factor: Float[Array, "days ..."],
        seen: Float[Array, "days series"],
    ) -> tuple[Float[Array, " series"], Float[Array, "days series"]]:
        """The state after the last day, and the (days, series) states."""
        return nonlinear.recur(_step, self, start, (y, factor, seen), kernel=True)

    def adjoint(
        self,
        after: Float[Array, " series"],
        state: Float[Array, "days series"],
        y: Float[Array, "days series"],
        factor: Float[Array, "days ..."],
        seen: Float[Array, "days series"],
        weight: Array | float = 1.0,
        direct: Array | float = 0.0,
    ) -> "Adjoint":
        """Differentiate the log density of these days, and of later ones, with one linear scan.

        `after` is the derivative of the later days' density in the state that follows these. Each
        series' density counts `weight` times, and `direct` is any other derivative in each day's
        state.
        """
        z = _by_cell(factor)
        cell = _Cell.at(jnp.exp(state), y, z)
        free = jnp.abs(state) < STATE_LIMIT
        score = seen * cell.score
        carried = self.b + self.a * seen * ((1 - cell.rho**2) / 4 - cell.spread)

        first, later = linear.recur(
            jnp.where(free, carried, 0),
            jnp.where(free, weight * score + direct, 0),
            after,
            reverse=True,
            kernel=True,
        )
        pull = self.a * later
        plus = (cell.apart + cell.together) / 4
        minus = (cell.apart - cell.together) / 4
        coefficients = Recursion(
            (1 - self.b) * later.sum(0), (later * score).sum(0), (later * (state - self.f_c)).sum(0)
        )
        in_factor = seen * (weight * (minus + z / 2) + pull * plus)
        in_y = -seen * (weight * (plus + y / 2) + pull * minus)
        return Adjoint(
            first, coefficients, in_y, in_factor.sum(1) if factor.ndim == 1 else in_factor
        )


def _step(recursion: Recursion, state: Array, day: tuple[Array, Array, Array]) -> Array:
    return recursion.step(state, *day)


class Adjoint(NamedTuple):
    """Derivatives in the first state, the recursion's coefficients, each y and each day's z."""

    start: Array
    recursion: Recursion
    y: Array
    factor: Array


def log_density(
    state: Float[Array, "days series"],
    y: Float[Array, "days series"],
    factor: Float[Array, "days ..."],
    seen: Float[Array, "days series"],
) -> Float[Array, " series"]:
    """Each series' log density of (days, series) y given z, less log(2 pi) / 2 a cell."""
    grown = jnp.exp(state)
    z = _by_cell(factor)
    rest = state / 2 + _Cell.at(grown, y, z).spread + (y**2 - z**2) / 4
    return (seen * (log((grown + 1) / 2) - rest)).sum(0)
