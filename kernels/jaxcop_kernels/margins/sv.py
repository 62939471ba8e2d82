"""Stochastic volatility with leverage and skew-t errors (Creal and Tsay 2015, section 4.3).

    y = mean + gamma delta + sqrt(delta) exp(h / 2) e,     delta ~ InverseGamma(nu / 2, nu / 2)
    h' = level + persistence (h - level) + sigma eta,      corr(e, eta) = leverage

Series run along the last axis.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log, materialised
from jaxcop_kernels.numerics.frozen import Frozen
from jaxcop_kernels.smc import particles
from jaxcop_kernels.smc.resampling import Model

# Gauss-Hermite rules of the Gaussian filter: for h, and for the place of log delta.
_STATES = np.polynomial.hermite_e.hermegauss(5)
_PLACES = np.polynomial.hermite_e.hermegauss(3)
_SCORE_TOLERANCE = 1e-4
_MOST_NEWTON_STEPS = 30

Observed = Array | tuple[Array, Array]
"""What a model holds still as h moves. Each class says what that is."""
Day = tuple[Observed, Array, Array]
Tails = tuple[Array, Array] | None
"""nu and gamma, or None for normal errors."""


class Volatility(Frozen):
    """The log variance h as a model for conditional SMC, given delta.

    A day is (observed, seen, linked): the shock (y - mean - gamma delta) / sqrt(delta); whether
    there is one; and whether the series has a next day. States past a series' end are standard
    normal fillers.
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

    def observe(self, h: Array, observed: Observed) -> tuple[Array, Array]:
        """A day's e, and the log density of what was observed, less `log_constant`."""
        error = cast(Array, observed) * jnp.exp(-h / 2)
        return error, -(h + error**2) / 2

    @property
    def log_constant(self) -> Array | float:
        """The part of a day's log density that depends on the parameters alone."""
        return 0.0

    @property
    def information(self) -> Array | float:
        """Roughly a day's Fisher information about its h."""
        return 0.5

    def advance(self, shocks: Array, state: Array, day: Day) -> Array:
        """The next day's states."""
        mean = self.mean_after(state, self.observe(state, day[0])[0])
        return jnp.where(day[2], mean + self.step_sd * shocks, shocks)

    def log_transition(self, state: Array, following: Array, day: Day) -> Array:
        """The log density of the next day's states, up to a constant."""
        step = (following - self.mean_after(state, self.observe(state, day[0])[0])) / self.step_sd
        return jnp.where(day[2], -(step[0] ** 2) / 2, 0)

    def log_weight(self, state: Array, day: Day) -> Array:
        """The log density of the day's observation, up to a constant."""
        return jnp.where(day[1], self.observe(state, day[0])[1][0], 0)


class HeavyTailed(Volatility):
    """The same model, in which delta follows h and the parameters.

    An outlier may be due to a high h or to a high delta, so neither can move far while the other is
    held. What is held here is the `place` of log delta in a normal approximation of its posterior
    given h. A day observes (y - mean, place). The places say almost nothing about h or the
    parameters, which thus move much as if delta were integrated out. The t has no `gamma`.
    """

    nu: Float[Array, "... series"]
    gamma: Float[Array, "... series"] | None

    def _log_mixing_law(self, h: Array, residual: Array) -> tuple[Array, Array]:
        """The centre and the precision of log delta, from its posterior without leverage."""
        half = self.nu / 2
        inverse_variance = jnp.exp(-h / 2) ** 2
        chi = self.nu + residual**2 * inverse_variance
        precision = half
        if self.gamma is not None:
            precision = jnp.sqrt(half**2 + chi * self.gamma**2 * inverse_variance)
        return log(chi / (half + precision)), precision

    def place(self, h: Array, residual: Array, log_mixing: Array) -> Array:
        """That of each log delta."""
        centre, precision = self._log_mixing_law(h, residual)
        return (log_mixing - centre) * jnp.sqrt(precision)

    def log_mixing(self, h: Array, observed: Observed) -> Array:
        """The inverse of `place`."""
        centre, precision = self._log_mixing_law(h, observed[0])
        return materialised(centre + observed[1] * jnp.sqrt(1 / precision))

    def observe(self, h: Array, observed: Observed) -> tuple[Array, Array]:
        """A day's e, and the joint log density of y and the place, less `log_constant`."""
        log_mixing = self.log_mixing(h, observed)
        inverse_root = jnp.exp(-log_mixing / 2)
        shock = observed[0] * inverse_root
        log_density = -log_mixing / 2 - self.nu / 2 * (log_mixing + inverse_root**2 - 1)
        if self.gamma is not None:
            shock -= self.gamma / inverse_root
            log_density -= log(2 / self.nu * self._log_mixing_law(h, observed[0])[1]) / 2
        error, normal = super().observe(h, shock)
        return materialised(error), materialised(log_density + normal)

    @property
    def log_constant(self) -> Array:
        """The part of a day's log density that depends on the parameters alone."""
        return mixing.log_normaliser(self.nu) - jnp.log(self.nu / 2) / 2

    @property
    def information(self) -> Array:
        """The t's Fisher information about its h."""
        return self.nu / (2 * (self.nu + 3))


class _FilterDay(NamedTuple):
    """The filter's model for one day.

    Each particle has its own e, which it takes through resampling.
    """

    volatility: Volatility
    log_weights: Array

    def log_weight(self, state: Array, day: None) -> Array:
        return self.log_weights

    def advance(self, shocks: Array, state: Array, day: None) -> Array:
        return self.volatility.mean_after(*state) + self.volatility.step_sd * shocks[0]


def _proposed_mixing(key: PRNGKeyArray, tails: Tails, h: Array) -> tuple[Array, Array]:
    """Each particle's log delta, and the log of its importance weight.

    It is proposed from a logistic, whose tails reach the values that a crash calls for.
    """
    if tails is None:
        return jnp.zeros_like(h), jnp.zeros_like(h)
    nu = tails[0]
    u = noise.uniform(key, 2, h.shape, h.dtype)
    spread = 0.8 * jnp.sqrt(2 / nu)
    log_mixing = spread * log(u / (1 - u))
    precision = jnp.exp(-log_mixing)
    log_prior = (
        mixing.log_normaliser(nu)
        - nu / 2 * (log_mixing + precision - 1)
        + log(spread / (u * (1 - u)))
    )
    return log_mixing, log_prior


def filter_day(
    key: PRNGKeyArray,
    volatility: Volatility,
    tails: Tails,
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
    """
    count = len(h)
    log_mixing, log_prior = _proposed_mixing(key, tails, h)
    gamma = 0.0 * residual if tails is None else tails[1]
    prior = jnp.exp(log_prior)
    error = (residual - gamma * jnp.exp(log_mixing)) * jnp.exp(-(h + log_mixing) / 2)
    # Summing the smaller tail keeps the uniform accurate at both ends.
    side = jnp.where(residual < gamma, 1, -1).astype(h.dtype)
    score = side * ndtri((prior * ndtr(side * error)).sum(0) / prior.sum(0))
    model = _FilterDay(
        volatility, log_prior - (h + log_mixing + error**2 + jnp.log(2 * jnp.pi)) / 2
    )
    following, _, log_density = particles.filter_day(
        key, cast("Model[None]", model), jnp.stack([h, error]), None
    )
    return (
        following,
        jnp.clip(score, -SCORE_LIMIT, SCORE_LIMIT),
        log_density - jnp.log(prior.sum(0) / count),
        jnp.exp(h).mean(0),
    )


def residual_at(
    key: PRNGKeyArray,
    tails: Tails,
    h: Float[Array, "particles series"],
    score: Float[Array, " series"],
) -> Float[Array, " series"]:
    """The y - mean to which `filter_day`, with the same key, gives this normal score.

    Newton's method runs in the asinh of the residual, in which the score is nearly linear.
    """
    log_mixing, log_prior = _proposed_mixing(key, tails, h)
    prior = jnp.exp(log_prior) / jnp.exp(log_prior).sum(0)
    gamma = 0.0 * score if tails is None else tails[1]
    centres = gamma * jnp.exp(log_mixing)
    inverse_sds = jnp.exp(-(h + log_mixing) / 2)
    unit = jnp.exp(h.mean(0) / 2)
    side = jnp.where(score < 0, 1, -1).astype(h.dtype)

    def unsolved(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(state[1]) > _SCORE_TOLERANCE).any() & (state[2] < _MOST_NEWTON_STEPS)

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, _, steps = state
        error = (gamma + unit * jnp.sinh(place) - centres) * inverse_sds
        tail = side * ndtri((prior * ndtr(side * error)).sum(0))
        reached = jnp.clip(tail, -SCORE_LIMIT - 1, SCORE_LIMIT + 1)
        density = (prior * inverse_sds * jnp.exp((reached**2 - error**2) / 2)).sum(0)
        step = (score - reached) / (density * unit * jnp.cosh(place))
        return place + jnp.clip(step, -0.5, 0.5), score - reached, steps + 1

    first = jnp.arcsinh(score), jnp.full_like(score, jnp.inf), jnp.array(0)
    return gamma + unit * jnp.sinh(lax.while_loop(unsolved, newton, first)[0])


def gaussian_filter(
    model: Volatility,
    residuals: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
) -> tuple[Float[Array, " series"], Float[Array, " series"], Float[Array, "days series"]]:
    """The mean and sd of tomorrow's h, and each day's log density up to a constant.

    Each day's h is taken as normal given the days before (an assumed-density filter), from its
    stationary law on. Unlike a particle filter's, the results are smooth in the parameters.
    """
    heavy = isinstance(model, HeavyTailed)
    points, sizes = _PLACES if heavy else (np.zeros(1), np.ones(1))
    rule = _STATES[0][:, None], points, np.log(np.outer(_STATES[1], sizes)) + points**2 / 2
    nodes, places, log_weights = (
        jnp.asarray(one.reshape(-1, 1), residuals.dtype) for one in np.broadcast_arrays(*rule)
    )

    def day(
        state: tuple[Array, Array], today: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        h = state[0] + state[1] * nodes
        error, log_density = model.observe(h, (today[0], places) if heavy else today[0])
        log_density += log_weights
        top = log_density.max(0)
        posterior = jnp.exp(log_density - top)
        total = posterior.sum(0)
        after = model.mean_after(h, error)
        mean = (posterior * after).sum(0) / total
        sd = jnp.sqrt((posterior * (after - mean) ** 2).sum(0) / total + model.step_sd**2)
        moved = jnp.where(today[1], mean, state[0]), jnp.where(today[1], sd, state[1])
        return moved, top + jnp.log(total) + model.log_constant

    first = model.level, model.initial(jnp.ones_like(model.level)) - model.level
    (mean, sd), log_densities = lax.scan(day, first, (residuals, seen))
    return mean, sd, log_densities
