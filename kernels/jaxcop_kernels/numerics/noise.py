"""Random numbers that fuse into the loop that uses them.

This is JAX's own generator, Threefry-2x32 with 20 rounds, unrolled. On a CPU `jax.random` runs the
rounds as separate passes over memory, which would be most of a particle sweep. Draws have 24 random
bits, so a normal is at most 5.4 in size.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxcop_kernels.numerics.arrays import materialised

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Giles's (2010) polynomials for the inverse error function, in the middle and in the tails.
_GILES = np.array(
    [
        (2.81022636e-08, -0.000200214257),
        (3.43273939e-07, 0.000100950558),
        (-3.5233877e-06, 0.00134934322),
        (-4.39150654e-06, -0.00367342844),
        (0.00021858087, 0.00573950773),
        (-0.00125372503, -0.0076224613),
        (-0.00417768164, 0.00943887047),
        (0.246640727, 1.00167406),
        (1.50140941, 2.83297682),
    ]
)


def cells(shape: tuple[int, ...]) -> Array:
    """Each cell's place in the flattened array."""
    strides = [np.uint32(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    places = (lax.broadcasted_iota(np.uint32, shape, i) * step for i, step in enumerate(strides))
    return sum(places, jnp.zeros(shape, np.uint32))


def words(
    key: PRNGKeyArray, stream: ArrayLike, cell: UInt32[Array, "*cells"]
) -> tuple[Array, Array]:
    """Two random 32-bit words for each of `cells`.

    Each value of `stream` gives independent ones.
    """
    first, second = jax.random.key_data(key)[:2]
    keys = first, second, first ^ second ^ _PARITY
    x = cell + first
    y = jnp.asarray(stream).astype(np.uint32) + second
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x = x + keys[turn % 3]
        y = y + keys[(turn + 1) % 3] + np.uint32(turn)
    return x, y


def _centred(word: Array) -> Array:
    """An odd multiple of 2^-24 in (-1, 1), exact in float32."""
    return (lax.bitcast_convert_type(word, np.int32) >> 7 | 1).astype(np.float32) * np.float32(
        2**-24
    )


def normal_quantile(centred: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """The normal quantile at (1 + centred) / 2, in float32.

    XLA's own calls a log that does not vectorise.
    """
    w = -jnp.log((1 - centred) * (1 + centred))
    middle = w < 5
    at = jnp.where(middle, w - 2.5, jnp.sqrt(w) - 3)
    series = jnp.zeros_like(w)
    for inner, outer in _GILES.astype(np.float32):
        series = series * at + jnp.where(middle, inner, outer)
    return np.float32(math.sqrt(2)) * series * centred


def normal_at(
    key: PRNGKeyArray, stream: ArrayLike, cell: UInt32[Array, "*cells"]
) -> Float[Array, "..."]:
    """What `normal` gives in just these `cells`, in float32."""
    return normal_quantile(materialised(_centred(words(key, stream, cell)[0])))


def normal(
    key: PRNGKeyArray, stream: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Standard normals, independent of `uniform` with the same key and stream."""
    return normal_at(key, stream, cells(shape)).astype(dtype)


def uniform(
    key: PRNGKeyArray, stream: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Uniforms strictly between 0 and 1."""
    odd = lax.bitcast_convert_type(words(key, stream, cells(shape))[1] >> 8 | 1, np.int32)
    return odd.astype(dtype) * 2**-24


def _as_jax_draws(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """The leading bits of what `jax.random` makes its float64 draws from, between -1 and 1.

    They are flat, since a short last axis would keep the rounds from vectorising.
    """
    return _centred(
        words(key, cells((math.prod(shape),)), jnp.zeros((), np.uint32))[0] ^ np.uint32(2**31)
    )


def jax_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """The float64 draws of `jax.random.normal`, to 24 bits and several times as fast."""
    return (
        materialised(normal_quantile(materialised(_as_jax_draws(key, shape))))
        .reshape(shape)
        .astype(dtype)
    )


def jax_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """The same for `jax.random.uniform`. None is 0."""
    return (materialised(_as_jax_draws(key, shape)).reshape(shape).astype(dtype) + 1) / 2
