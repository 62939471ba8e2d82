"""Stochastic volatility with leverage and skew-t errors (Creal and Tsay 2015, section 4.3).

    y = mean + gamma delta + sqrt(delta) exp(h / 2) e,     delta ~ InverseGamma(nu / 2, nu / 2)
    h' = level + persistence (h - level) + sigma eta,      corr(e, eta) = leverage

Series run along the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.frozen import Frozen
from jaxcop_kernels.smc import particles


class Volatility(Frozen):
    """The log variance h as a model for conditional SMC, given delta.

    A day is (shock, seen, linked): (y - mean - gamma delta) / sqrt(delta); whether there is one;
    and whether the series has a next day. States past a series' end are standard normal fillers.
    """

    level: Float[Array, "... series"]
    persistence: Float[Array, "... series"]
    sigma: Float[Array, "... series"]
    leverage: Float[Array, "... series"]

    def initial(self, shocks: Array) -> Array:
        """Draws from the stationary distribution."""
        return self.level + self.sigma / jnp.sqrt(1 - self.persistence**2) * shocks

    def mean_after(self, h: Array, error: Array) -> Array:
        """The mean of tomorrow's h given today's h and e."""
        return self.level + self.persistence * (h - self.level) + self.leverage * self.sigma * error

    @property
    def step_sd(self) -> Array:
        """The standard deviation of tomorrow's h about that mean."""
        return self.sigma * jnp.sqrt(1 - self.leverage**2)

    def advance(self, shocks: Array, state: Array, day: PyTree) -> Array:
        """The next day's states."""
        return jnp.where(
            day[2],
            self.mean_after(state, day[0] * jnp.exp(-state / 2)) + self.step_sd * shocks,
            shocks,
        )

    def log_transition(self, state: Array, following: Array, day: PyTree) -> Array:
        """The log density of the next day's states, up to a constant."""
        step = (following - self.mean_after(state, day[0] * jnp.exp(-state / 2))) / self.step_sd
        return jnp.where(day[2], -(step[0] ** 2) / 2, 0)

    def log_weight(self, state: Array, day: PyTree) -> Array:
        """The log density of the day's shock, up to a constant."""
        return jnp.where(day[1], -(state[0] + (day[0] * jnp.exp(-state[0] / 2)) ** 2) / 2, 0)


class _Observed(NamedTuple):
    """The filter's model for one day.

    Each particle has its own e, which it takes through resampling.
    """

    volatility: Volatility
    log_weights: Array

    def log_weight(self, state: Array, day: None) -> Array:
        return self.log_weights

    def advance(self, shocks: Array, state: Array, day: None) -> Array:
        return self.volatility.mean_after(*state) + self.volatility.step_sd * shocks[0]


def filter_day(
    key: PRNGKeyArray,
    volatility: Volatility,
    tails: tuple[Array, Array] | None,
    h: Float[Array, "particles series"],
    residual: Float[Array, " series"],
) -> tuple[
    Float[Array, "particles series"],
    Float[Array, " series"],
    Float[Array, " series"],
    Float[Array, " series"],
]:
    """From today's (particles, series) cloud and y - mean: tomorrow's cloud, the normal score, the
    log density, and E[exp h].

    `tails` is (nu, gamma), or None for normal errors.

    log delta is proposed from a logistic, whose tails reach the values that a crash calls for.
    """
    count = len(h)
    log_mixing = jnp.zeros_like(h)
    log_prior = jnp.zeros_like(h)
    gamma = 0.0 * residual
    if tails is not None:
        nu, gamma = tails
        u = noise.uniform(key, 2, h.shape, h.dtype)
        spread = 0.8 * jnp.sqrt(2 / nu)
        log_mixing = spread * log(u / (1 - u))
        precision = jnp.exp(-log_mixing)
        log_prior = (
            mixing.log_normaliser(nu)
            - nu / 2 * (log_mixing + precision - 1)
            + log(spread / (u * (1 - u)))
        )
    prior = jnp.exp(log_prior)
    error = (residual - gamma * jnp.exp(log_mixing)) * jnp.exp(-(h + log_mixing) / 2)
    # Summing the smaller tail keeps the uniform accurate at both ends.
    side = jnp.where(residual < gamma, 1, -1).astype(h.dtype)
    score = side * ndtri((prior * ndtr(side * error)).sum(0) / prior.sum(0))
    model: PyTree = _Observed(
        volatility, log_prior - (h + log_mixing + error**2 + jnp.log(2 * jnp.pi)) / 2
    )
    following, _, log_density = particles.filter_day(key, model, jnp.stack([h, error]), None)
    return (
        following,
        jnp.clip(score, -SCORE_LIMIT, SCORE_LIMIT),
        log_density - jnp.log(prior.sum(0) / count),
        jnp.exp(h).mean(0),
    )
