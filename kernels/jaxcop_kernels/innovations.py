"""Log densities of innovations with mean 0 and variance 1, for (days, series) panels."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcop_kernels import chebyshev, skew_t, student_t

_TERMS = 28


def normal(x: Array) -> Array:
    """The standard normal."""
    return -(x**2 + jnp.log(2 * jnp.pi)) / 2


def t(x: Array, nu: Array) -> Array:
    """The Student t with nu > 2 for each series."""
    constant = student_t.log_constant(nu) + jnp.log(nu / (nu - 2)) / 2
    return constant - (nu + 1) / 2 * jnp.log(1 + x**2 / (nu - 2))


def skewed_t(x: Array, nu: Array, gamma: Array) -> Array:
    """The GH skew-t with nu > 4 for each series.

    Its log density is gamma y plus a function of v = log(1 + y^2 / nu) that is close to
    -|gamma| sqrt(nu + y^2) - (nu + 1) v / 2. The smooth remainder, which holds the Bessel function,
    is evaluated at a few nodes over the range that the series reaches, and interpolated.
    """
    mean, sd = skew_t.moments(nu, gamma)
    y = mean + sd * x
    v = jnp.log(1 + y**2 / nu)
    reach = lax.stop_gradient(v.max(0)) + 0.1
    at = reach * (chebyshev.nodes(_TERMS)[:, None].astype(x.dtype) + 1) / 2
    node, nus, gammas = jnp.broadcast_arrays(jnp.sqrt(nu * jnp.expm1(at)), nu, gamma)
    even = skew_t.log_density_on(node, nus, gammas, 48) - gamma * node
    return chebyshev.evaluate(chebyshev.fit(even), 2 * v / reach - 1) + gamma * y + jnp.log(sd)
