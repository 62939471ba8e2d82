"""Small array helpers that the kernels share."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def floats(*values: ArrayLike) -> list[Array]:
    """Broadcast the values together, in the floating dtype that they promote to."""
    dtype = jnp.result_type(*values, float)
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values)))


def sum_of_logs(values: Array, together: int = 8) -> Array:
    """The sum of the logs of positive values along the first axis, as logs of products.

    A float64 log is not vectorised on CPUs and costs as much as four exponentials. The product of
    `together` values must not overflow.
    """
    size = len(values) // together
    product = values[:size]
    for part in range(1, together):
        product = product * values[part * size : (part + 1) * size]
    return jnp.log(product).sum(0) + jnp.log(values[together * size :]).sum(0)
