"""A move of the log variance's parameters that carries its path along.

Returns say much about a path's slow swings and almost nothing about its daily steps. So given the
path, sigma and the leverage are nearly known; and given the standardised steps, they are nearly
known too. This move holds still the path's standardised distance from a normal approximation of
its posterior, which leaves the parameters almost as free as if the path were integrated out. The
approximation only sets the acceptance rate: the move is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop_kernels.margins.sv import Volatility
from jaxcop_kernels.numerics import linear, noise
from jaxcop_kernels.numerics.arrays import log

_TURNS = 4
_INFORMATION = 0.5  # a day's, about its log variance


def _earlier(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


class Days(NamedTuple):
    """The shocks, and a `typical` path, which must not depend on the current one."""

    shock: Float[Array, "days series"]
    seen: Bool[Array, "days series"]
    linked: Bool[Array, "days series"]
    typical: Float[Array, "days series"]

    def _steps(self, model: Volatility, h: Array) -> tuple[Array, Array]:
        """Each day's error, and the surprise in the step that follows it."""
        error = self.shock * jnp.exp(-h / 2)
        return error, jnp.where(self.linked, jnp.roll(h, -1, 0) - model.mean_after(h, error), 0)

    def _terms(self, model: Volatility, h: Array) -> Array:
        """Each day's log density of its shock and the next step; the first has its own h's too."""
        error, surprise = self._steps(model, h)
        first = (1 - model.persistence**2) * ((h[0] - model.level) / model.sigma) ** 2
        squares = jnp.where(self.seen, h + error**2, 0) + (surprise / model.step_sd) ** 2
        return -(squares + (jnp.arange(len(h)) == 0)[:, None] * first) / 2

    def log_density(self, model: Volatility, h: Float[Array, "days series"]) -> Array:
        """Each series' log density of a path and the shocks, up to a constant."""
        first = jnp.log1p(-(model.persistence**2)) / 2 - jnp.log(model.sigma)
        return self._terms(model, h).sum(0) + first - self.linked.sum(0) * jnp.log(model.step_sd)

    def jostled(self, key: Array, model: Volatility, h: Float[Array, "days series"]) -> Array:
        """The path after random walks of every other day's h, and then of the rest.

        Where sigma is large, a few particles seldom beat the path that they are conditioned on.
        """
        sd = 2 / jnp.sqrt(2 / model.step_sd**2 + _INFORMATION)

        def move(turn: Array, h: Array) -> Array:
            moving = self.seen & ((jnp.arange(len(h)) + turn) % 2 == 0)[:, None]
            tried = h + moving * sd * noise.normal(key, turn, (h.size,), h.dtype).reshape(h.shape)
            gain = self._terms(model, tried) - self._terms(model, h)
            bar = log(noise.uniform(key, turn, (h.size,), h.dtype)).reshape(h.shape)
            return jnp.where(bar < gain + _earlier(gain), tried, h)

        return lax.fori_loop(0, _TURNS, move, h)

    def approximation(self, model: Volatility) -> "Approximation":
        """One step of Fisher scoring from the typical path, with the steady state's factor."""
        variance = model.step_sd**2
        diagonal = 1 + model.persistence**2 + _INFORMATION * variance
        share = 2 / (diagonal + jnp.sqrt(diagonal**2 - 4 * model.persistence**2))
        error, surprise = self._steps(model, self.typical)
        carried = model.persistence - model.leverage * model.sigma * error / 2
        slope = jnp.where(self.seen, variance * (error**2 - 1) / 2, 0)
        slope += carried * surprise - _earlier(surprise)
        pull = (1 - model.persistence**2) * (model.level - self.typical[0]) / model.sigma**2
        slope += (jnp.arange(len(slope)) == 0)[:, None] * variance * pull
        memory = share * model.persistence
        later = linear.solve(memory, share * slope, jnp.zeros_like(memory), reverse=True)[1]
        return Approximation(memory, share * slope + memory * later, jnp.sqrt(share * variance))


class Approximation(NamedTuple):
    """The distance from the typical path is memory x yesterday's + drift + sd x a normal."""

    memory: Float[Array, " series"]
    drift: Float[Array, "days series"]
    sd: Float[Array, " series"]

    def normals(self, distance: Float[Array, "days series"]) -> Float[Array, "days series"]:
        """Those that a path stands for."""
        return (distance - self.memory * _earlier(distance) - self.drift) / self.sd

    def distance(self, normals: Float[Array, "days series"]) -> Float[Array, "days series"]:
        """The inverse of `normals`."""
        drive = self.drift + self.sd * normals
        return drive + self.memory * linear.solve(self.memory, drive, jnp.zeros_like(self.sd))[1]
