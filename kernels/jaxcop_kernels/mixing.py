"""The inverse gamma mixing variable (the papers' zeta), with shape and scale nu / 2."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln


def log_normaliser(nu: Array) -> Array:
    """h log h - h - log Gamma(h) at h = nu / 2; Stirling's series avoids the cancellation."""
    half = nu / 2
    small, large = jnp.minimum(half, 20.0), jnp.maximum(half, 20.0)
    r = 1 / large**2
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / large
    return jnp.where(
        half < 20,
        small * jnp.log(small) - small - gammaln(small),
        jnp.log(jnp.where(half < 20, 20.0, half) / (2 * jnp.pi)) / 2 - series,
    )


def log_density(log_mixing: Array, nu: Array) -> Array:
    """The log density of log zeta."""
    return log_normaliser(nu) - nu / 2 * (log_mixing + jnp.expm1(-log_mixing))


def sample(key: Array, nu: Array, shape: tuple[int, ...]) -> Array:
    """Draw zeta for nu >= 2, by Marsaglia and Tsang's (2000) rejection method.

    Whole arrays are redrawn until every cell is accepted, which on a CPU is many times faster
    than `jax.random.gamma`. With one key, nearly every draw moves smoothly with nu.
    """
    d = jnp.broadcast_to(nu / 2 - 1 / 3, shape)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, done = carry
        key, for_normal, for_uniform = jax.random.split(key, 3)
        x = jax.random.normal(for_normal, shape, d.dtype)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        bound = x**2 / 2 + d * (1 - v + jnp.log(jnp.abs(v)))
        accept = (v > 0) & (jnp.log(jax.random.uniform(for_uniform, shape, d.dtype)) < bound)
        return key, jnp.where(done, value, d * v), done | accept

    start = key, jnp.full_like(d, jnp.nan), ~(d > 0)
    return nu / 2 / lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
