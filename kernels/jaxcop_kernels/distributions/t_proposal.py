"""The Student t with 4 degrees of freedom, the usual proposal around a mode."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log


def sample(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Draws. The chi-square is minus twice the log of a product of two uniforms."""
    product = noise.uniform(key, 0, shape, dtype) * noise.uniform(key, 1, shape, dtype)
    return noise.normal(key, 0, shape, dtype) * jnp.sqrt(-2 / log(product))


def quantile(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """The quantile, in Shaw's (2006) closed form."""
    root = jnp.sqrt(4 * u * (1 - u))
    square = jnp.cos(jnp.arccos(root.clip(max=1)) / 3) / root - 1
    return 2 * jnp.sign(u - 0.5) * jnp.sqrt(square.clip(0))


def log_density(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density."""
    return math.log(3 / 8) - 2.5 * log(1 + x**2 / 4)
