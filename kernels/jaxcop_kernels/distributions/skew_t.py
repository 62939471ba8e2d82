"""The generalized hyperbolic skew Student t of Aas and Haff (2006), evaluated directly.

It is the `hyperbolic` distribution with inverse gamma (nu / 2, nu / 2) mixing. Results are good to
1e-10 relative for nu from 1 to 10,000 and |gamma| up to 20, and differentiable in every argument.
A point costs a few microseconds: whole panels go through `jaxcop_kernels.distributions.tabulated`.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop_kernels.distributions import hyperbolic, mixing
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.arrays import floats
from jaxcop_kernels.numerics.compilation import jit


def moments(nu: Float[Array, "..."], gamma: Float[Array, "..."]) -> tuple[Array, Array]:
    """Mean and standard deviation, for nu > 4."""
    mean_mixing = nu / (nu - 2)
    return gamma * mean_mixing, jnp.sqrt(mean_mixing + 2 * (gamma * mean_mixing) ** 2 / (nu - 4))


@jit
def log_density(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Float[Array, "..."]:
    """The log density."""
    x, nu, gamma = floats(x, nu, gamma)
    value = hyperbolic.log_density(jnp.where(jnp.isinf(x), 0, x), Gig.inverse_gamma(nu), gamma)
    return jnp.where(jnp.isinf(x), -jnp.inf, value)


def symmetric_log_density(x: ArrayLike, nu: ArrayLike) -> Float[Array, "..."]:
    """`log_density` at gamma = 0, free of the cancellation between two large log-gammas."""
    dtype = jnp.result_type(x, nu, float)
    x, nu = jnp.asarray(x, dtype), jnp.asarray(nu, dtype)
    ratio = mixing.log_normaliser(nu) - mixing.log_normaliser(nu + 1)
    constant = ratio + ((nu + 1) * jnp.log1p(1 / nu) - 1 - jnp.log(2 * jnp.pi)) / 2
    return constant - (nu + 1) / 2 * jnp.log1p(x**2 / nu)


@jit
def log_cdf(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Float[Array, "..."]:
    """log P(X <= x). The upper tail is `log_cdf(-x, nu, -gamma)`."""
    x, nu, gamma = floats(x, nu, gamma)
    return hyperbolic.log_cdf(x, Gig.inverse_gamma(nu), gamma)


def cdf(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Float[Array, "..."]:
    """P(X <= x)."""
    return jnp.exp(log_cdf(x, nu, gamma))


@jit
def quantile(u: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Float[Array, "..."]:
    """The inverse of `cdf`: infinite at 0 and 1, and NaN outside them."""
    u, nu, gamma = floats(u, nu, gamma)
    side = jnp.where(u <= 0.5, 1, -1).astype(u.dtype)
    tail = jnp.where(u <= 0.5, u, 1 - u)
    x = side * hyperbolic.solve(
        jnp.log(jnp.where(tail > 0, tail, 0.5)), Gig.inverse_gamma(nu), side * gamma
    )
    x = jnp.where(tail > 0, x, jnp.where(tail == 0, -side * jnp.inf, jnp.nan))
    return jnp.where((nu > 0) & jnp.isfinite(gamma), x, jnp.nan)
