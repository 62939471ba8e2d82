"""Small array helpers that the kernels share."""

import math
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop_kernels.numerics import backend

AnyArray: TypeAlias = Any
"""An array that is NumPy's outside compiled code and JAX's inside it."""

T = TypeVar("T")
_FEW_GROUPS = 32
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def namespace(*values: AnyArray) -> ModuleType:
    """`jax.numpy` if any value is JAX's, and otherwise NumPy, which needs nothing compiled."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def floats(*values: ArrayLike) -> list[Array]:
    """Broadcast the values together, in the floating dtype that they promote to."""
    dtype = jnp.result_type(*values, float)
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values)))


def either(condition: ArrayLike, yes: T, no: T) -> T:
    """`jnp.where` over two trees of the same structure."""
    return jax.tree.map(lambda *both: jnp.where(condition, *both), yes, no)


@custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag, or under `vmap` whether any lane has it.

    A loop or a branch on that is shared. On a lane's own flag, `vmap` would run both branches.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_lane_batched(lanes: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any()), False


def materialised(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same finite values, worked out once.

    On a CPU, XLA repeats cheap-looking work in every loop that uses it, but keeps the result of a
    division.
    """
    return x if backend.accelerated() else x / (1 + 0 * lax.stop_gradient(x))


def _matches(index: ArrayLike, count: int) -> Array:
    return jnp.asarray(index)[..., None] == jnp.arange(count)


@jax.custom_jvp
def _gather(values: Array, index: Array) -> Array:
    return values[..., index]


@_gather.defjvp
def _gather_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    values, index = primals
    chosen = _matches(index.ravel(), values.shape[-1])
    slope = jnp.where(chosen, tangents[0][..., None, :], 0).sum(-1)
    return _gather(values, index), slope.reshape(*values.shape[:-1], *index.shape)


def gather(values: AnyArray, index: AnyArray) -> AnyArray:
    """`values[..., index]`.

    On a GPU its gradient would be atomic adds, whose order varies, so there it is a masked sum.
    """
    if isinstance(values, jax.Array) and backend.accelerated():
        return _gather(values, jnp.asarray(index) % values.shape[-1])
    return values[..., index]


def spread(values: Float[Array, "*rows groups"], group: AnyArray) -> Float[Array, "*rows series"]:
    """`values[..., group]` of finite values. On a CPU a gather would keep its users from
    vectorising, and a product with few groups does not.
    """
    groups = values.shape[-1]
    if groups == 1:
        return jnp.broadcast_to(values, (*values.shape[:-1], len(group)))
    if backend.accelerated() or groups > _FEW_GROUPS:
        return values[..., group]
    return jnp.matmul(values, _matches(group, groups).T.astype(values.dtype), precision="highest")


def segment_sum(
    values: Float[Array, " entries"], index: ArrayLike, count: int
) -> Float[Array, " segments"]:
    """The sum of the values that have each index, with no atomic adds."""
    return jnp.where(_matches(index, count), values[:, None], 0).sum(0)


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The natural log of positive, finite numbers, to within rounding; NaN for any other.

    XLA calls the C library for each float64 log on a CPU. This form vectorises, and is several
    times faster: x = m 2^e with m near 1, and log m = 2 atanh((m - 1) / (m + 1)) as a series.
    Accelerators have a quick log of their own, and a TPU cannot read a float64's bits.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    valid = (x > 0) & (x < jnp.inf)
    if backend.accelerated():
        return jnp.where(valid, jnp.log(x), jnp.nan)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.full_like(s, 2 / 19)
    for k in range(17, 0, -2):
        series = series * (s * s) + 2 / k
    return jnp.where(valid, s * series + exponent * math.log(2), jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)
