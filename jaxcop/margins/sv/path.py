"""The log variance's path given the parameters: its density, and a normal approximation of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop_kernels.margins.sv import Observed, Volatility
from jaxcop_kernels.numerics import linear, noise
from jaxcop_kernels.numerics.arrays import log, materialised

_TURNS = 4


def _earlier(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


class Observations(NamedTuple):
    """What the model observes, and a `typical` path, which must not depend on the current one."""

    observed: Observed
    seen: Bool[Array, "days series"]
    linked: Bool[Array, "days series"]
    typical: Float[Array, "days series"]

    def _surprise(self, model: Volatility, h: Array, error: Array) -> Array:
        """That of the step that follows each day."""
        return jnp.where(self.linked, jnp.roll(h, -1, 0) - model.mean_after(h, error), 0)

    def _terms(self, model: Volatility, h: Array) -> Array:
        """Each day's log density, with the next step's; the first has its own h's too."""
        error, log_density = model.observe(h, self.observed)
        first = (1 - model.persistence**2) * ((h[0] - model.level) / model.sigma) ** 2
        squares = (self._surprise(model, h, error) / model.step_sd) ** 2
        squares += (jnp.arange(len(h)) == 0)[:, None] * first
        return jnp.where(self.seen, log_density, 0) - squares / 2

    def log_density(self, model: Volatility, h: Float[Array, "days series"]) -> Array:
        """Each series' log density of a path and the observations, up to a constant."""
        first = jnp.log1p(-(model.persistence**2)) / 2 - jnp.log(model.sigma)
        daily = self.seen.sum(0) * model.log_constant - self.linked.sum(0) * jnp.log(model.step_sd)
        return self._terms(model, h).sum(0) + first + daily

    def after_random_walks(
        self, key: Array, model: Volatility, h: Float[Array, "days series"]
    ) -> Array:
        """The path after random walks of every other day's h, and then of the rest.

        Where sigma is large, a few particles seldom beat the path that they are conditioned on.
        """
        sd = 2 / jnp.sqrt(2 / model.step_sd**2 + model.information)

        def move(turn: Array, h: Array) -> Array:
            moving = self.seen & ((jnp.arange(len(h)) + turn) % 2 == 0)[:, None]
            tried = h + moving * sd * noise.normal(key, turn, (h.size,), h.dtype).reshape(h.shape)
            tried = materialised(tried)
            gain = materialised(self._terms(model, tried) - self._terms(model, h))
            bar = materialised(log(noise.uniform(key, turn, (h.size,), h.dtype))).reshape(h.shape)
            return jnp.where(bar < gain + _earlier(gain), tried, h)

        return lax.fori_loop(0, _TURNS, move, h)

    def approximation(self, model: Volatility) -> "Approximation":
        """One step of Fisher scoring from the typical path, with the steady state's factor."""
        variance = model.step_sd**2
        diagonal = 1 + model.persistence**2 + model.information * variance
        share = 2 / (diagonal + jnp.sqrt(diagonal**2 - 4 * model.persistence**2))
        (error, _), (in_error, score) = jax.jvp(
            lambda h: model.observe(h, self.observed), [self.typical], [1 + 0 * self.typical]
        )
        surprise = self._surprise(model, self.typical, error)
        in_next = model.persistence + model.leverage * model.sigma * in_error
        slope = jnp.where(self.seen, variance * score, 0)
        slope += in_next * surprise - _earlier(surprise)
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
