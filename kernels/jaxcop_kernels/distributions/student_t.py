"""The Student t, evaluated directly: the skew-t with no skewness, and differentiable in nu."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop_kernels.distributions import mixing, skew_t


def log_constant(nu: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density at 0, free of the cancellation between two large log-gammas."""
    ratio = mixing.log_normaliser(nu) - mixing.log_normaliser(nu + 1)
    return ratio + ((nu + 1) * jnp.log1p(1 / nu) - 1 - jnp.log(2 * jnp.pi)) / 2


def log_density(x: ArrayLike, nu: ArrayLike) -> Float[Array, "..."]:
    """The log density."""
    dtype = jnp.result_type(x, nu, float)
    x = jnp.asarray(x, dtype)
    nu = jnp.asarray(nu, dtype)
    return log_constant(nu) - (nu + 1) / 2 * jnp.log1p(x**2 / nu)


def log_cdf(x: ArrayLike, nu: ArrayLike) -> Float[Array, "..."]:
    """log P(X <= x)."""
    return skew_t.log_cdf(x, nu, 0)


def cdf(x: ArrayLike, nu: ArrayLike) -> Float[Array, "..."]:
    """P(X <= x)."""
    return skew_t.cdf(x, nu, 0)


def quantile(u: ArrayLike, nu: ArrayLike) -> Float[Array, "..."]:
    """The inverse of `cdf`."""
    return skew_t.quantile(u, nu, 0)
