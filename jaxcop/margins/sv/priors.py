"""The stochastic-volatility margin's priors, in the sampler's coordinates.

Series have variance 1 here. The priors are: coefficients and gamma ~ Normal(0, 1); level ~
Normal(0, sd 3); (persistence + 1) / 2 ~ Beta(20, 1.5); sigma ~ half-normal(0.5), up to 2; leverage
uniform; and nu = its least value + Gamma(shape 2, rate 0.2). A user may replace any of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.inference.parameters import Prior
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

LEAST_NU = {"t": 2.5, "skew-t": 4.0}
# Exact zeros make the likelihood grow without end in sigma, so its prior must stop somewhere.
MOST_SIGMA = 2.0


def unconstrained(name: str, value: AnyArray, dist: str) -> AnyArray:
    """A parameter's coordinate in the sampler."""
    xp = namespace(value)
    if name in ("persistence", "leverage"):
        return xp.arctanh(value)
    if name == "nu":
        return xp.log(value - LEAST_NU[dist])
    return xp.log(value) / 2 if name == "sigma2" else value


def constrained(name: str, free: np.ndarray, dist: str) -> np.ndarray:
    """The inverse of `unconstrained`."""
    if name in ("persistence", "leverage"):
        return np.tanh(free)
    if name == "nu":
        return LEAST_NU[dist] + np.exp(free)
    return np.exp(2 * free) if name == "sigma2" else free


def _within(prior: Prior, value: Array) -> Array:
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


class UserPriors(NamedTuple):
    """A user's priors and fixed values. Walks hold a parameter still by having no step in it."""

    priors: dict[str, Prior]
    """Those of the level, persistence, sigma2, leverage and nu, in the units of the returns."""
    log_variance: Float[AnyArray, " series"]
    """What the returns' units add to the level."""
    slope_priors: dict[int, Prior]
    """By row of the regression, whose last is gamma."""
    units: Float[AnyArray, "slopes series"]
    centre: Float[AnyArray, "slopes series"]
    sd: Float[AnyArray, "slopes series"]
    """With `centre`, a normal that is near each slope's prior. It is 0 for a fixed one."""
    free: dict[str, Bool[AnyArray, " series"]]

    def log_prior(self, name: str, value: Array) -> Array:
        """The log density under the user's prior; 0 for a fixed entry."""
        return jnp.where(self.free[name], _within(self.priors[name], value), 0)

    def standardised(self, slopes: Float[Array, "slopes series"]) -> Float[Array, "slopes series"]:
        """The slopes under their normal stand-ins; 0 for a fixed one."""
        return (self.sd > 0) * (slopes - self.centre) / jnp.where(self.sd > 0, self.sd, 1)

    def excess(self, slopes: Float[Array, "slopes series"]) -> Float[Array, " series"]:
        """The slopes' log prior density, less that of their normal stand-ins."""
        normals = self.standardised(slopes)
        total = jnp.zeros_like(slopes[0])
        for row, prior in self.slope_priors.items():
            own = _within(prior, slopes[row] * self.units[row]) + normals[row] ** 2 / 2
            total += jnp.where(self.sd[row] > 0, own, 0)
        return total


def of_dynamics(free: Float[Array, "series 4"], user: UserPriors | None) -> Float[Array, " series"]:
    """The log density of the level, atanh persistence, log sigma and atanh leverage."""
    level = free[:, 0]
    persistence = jnp.tanh(free[:, 1])
    sigma = jnp.exp(free[:, 2])
    leverage = jnp.tanh(free[:, 3])
    terms = {
        "level": -(level**2) / 18,
        "persistence": 20 * jnp.log1p(persistence) + 1.5 * jnp.log1p(-persistence),
        "sigma2": free[:, 2] - 2 * sigma**2,
        "leverage": jnp.log1p(-(leverage**2)),
    }
    if user:
        values_and_slopes: dict[str, tuple[Array, Array | float]] = {
            "level": (level + user.log_variance, 0),
            "persistence": (persistence, jnp.log1p(-(persistence**2))),
            "sigma2": (sigma**2, 2 * free[:, 2]),
            "leverage": (leverage, terms["leverage"]),
        }
        for name, (value, log_slope) in values_and_slopes.items():
            if name in user.priors:
                terms[name] = user.log_prior(name, value) + log_slope
    return jnp.where(sigma < MOST_SIGMA, sum(terms.values()), -jnp.inf)


def of_nu(
    log_nu: Float[Array, " series"], dist: str, user: UserPriors | None
) -> Float[Array, " series"]:
    """The log density of log(nu - its least value)."""
    if user and "nu" in user.priors:
        return user.log_prior("nu", LEAST_NU[dist] + jnp.exp(log_nu)) + log_nu
    return 2 * log_nu - 0.2 * jnp.exp(log_nu)


def of_slopes(
    slopes: Float[Array, "slopes series"], user: UserPriors | None
) -> Float[Array, " series"]:
    """The log density of the mean's coefficients and any gamma."""
    if user:
        return user.excess(slopes) - (user.standardised(slopes) ** 2).sum(0) / 2
    return -(slopes**2).sum(0) / 2
