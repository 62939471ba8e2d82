"""The inverse gamma mixing variable (the papers' zeta), with shape and scale nu / 2."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log

_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.custom_jvp
def log_normaliser(nu: Float[Array, "..."]) -> Float[Array, "..."]:
    """h log h - h - log Gamma(h) at h = nu / 2, by Stirling's series at h + 8.

    The large terms cancel on paper. It also compiles to a few loops, where `gammaln` takes twenty.
    """
    half = nu / 2
    inverse = 1 / (half + _SHIFT)
    series = 0 * half
    for term in reversed(_STIRLING):
        series = series * inverse**2 + term
    steps = math.prod((half + k) * inverse for k in range(_SHIFT))
    return (
        (_SHIFT - half * jnp.log1p(_SHIFT / half))
        + jnp.log(steps * jnp.sqrt((half + _SHIFT) / (2 * math.pi)))
        - series * inverse
    )


@log_normaliser.defjvp
def _log_normaliser_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is (log h - digamma(h)) / 2. Autodiff would make a loop of each factor."""
    half = primals[0] / 2
    inverse = 1 / (half + _SHIFT)
    series = 0 * half
    for order, term in reversed(list(enumerate(_STIRLING))):
        series = (series + (2 * order + 1) * term) * inverse**2
    steps = sum(1 / (half + k) for k in range(_SHIFT))
    slope = steps - jnp.log1p(_SHIFT / half) + inverse / 2 + series
    return log_normaliser(*primals), slope / 2 * tangents[0]


def log_density(log_mixing: Float[Array, "..."], nu: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density of log zeta."""
    return log_normaliser(nu) - nu / 2 * (log_mixing + jnp.expm1(-log_mixing))


def sample(
    key: PRNGKeyArray, nu: Float[Array, "..."], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Draw zeta for nu >= 2, by Marsaglia and Tsang's (2000) rejection method.

    Whole arrays are redrawn until every cell is accepted, which on a CPU is many times faster
    than `jax.random.gamma`. With one key, nearly every draw moves smoothly with nu.
    """
    d = jnp.broadcast_to(nu / 2 - 1 / 3, shape).ravel()  # flat, so that every loop vectorises

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, value, done = carry
        key, for_normal, for_uniform = jax.random.split(key, 3)
        x = noise.jax_normal(for_normal, d.shape, d.dtype)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        bound = x**2 / 2 + d * (1 - v + log(jnp.abs(v)))
        accept = (v > 0) & (log(noise.jax_uniform(for_uniform, d.shape, d.dtype)) < bound)
        return key, jnp.where(done, value, d * v), done | accept

    start = key, jnp.full_like(d, jnp.nan), ~(d > 0)
    return nu / 2 / lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1].reshape(shape)
