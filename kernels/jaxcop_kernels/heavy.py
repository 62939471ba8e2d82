"""The Student t with 4 degrees of freedom, the usual proposal around a mode."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcop_kernels import noise
from jaxcop_kernels.arrays import log


def sample(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draws. The chi-square is minus twice the log of a product of two uniforms."""
    product = noise.uniform(key, 0, shape, dtype) * noise.uniform(key, 1, shape, dtype)
    return noise.normal(key, 0, shape, dtype) * jnp.sqrt(-2 / log(product))


def log_density(x: Array) -> Array:
    """The log density."""
    return math.log(3 / 8) - 2.5 * log(1 + x**2 / 4)
