"""What a caller gives, as the kernels take it: one dtype, checked shapes, and normal scores."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

Uniforms = Float[ArrayLike, "days series"]


def _as_floats(value: ArrayLike | Sequence[float] | None) -> Array | None:
    """Python's numbers stay weakly typed, and so follow the data's precision."""
    if value is None:
        return None
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else 1.0 * array


def parameter(**default: float | None) -> Any:
    """A module's field of floats."""
    return eqx.field(converter=_as_floats, **default)  # type: ignore[arg-type]


def _as_groups(groups: Sequence[int] | None) -> tuple[int, ...] | None:
    if groups is None:
        return None
    numbers = np.asarray(groups)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise InputError("groups must give each series' group as a number, from 0.")
    return tuple(numbers.tolist())


def group_numbers() -> Any:
    """A module's field of each series' group. It is static, since it sets the shapes."""
    return eqx.field(default=None, static=True, converter=_as_groups)


def grouped(groups: tuple[int, ...] | None, series: int) -> tuple[np.ndarray, int]:
    """Each series' group, and how many groups there are."""
    if groups is not None and len(groups) != series:
        raise InputError(f"groups has {len(groups)} entries for {series} series.")
    group = np.array(groups or [0] * series, np.int32)
    return group, int(group.max()) + 1


def dtype_of(*trees: object) -> np.dtype:
    """The floating type that all their arrays promote to."""
    return jnp.result_type(float, *jax.tree.leaves(trees))


def shaped(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """One number, or an array of this shape, as an array of this shape."""
    array = jnp.asarray(value, dtype)
    if array.size != 1 and array.shape != shape:
        raise InputError(f"{name} has the shape {array.shape}, and needs {shape}.")
    return jnp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)


def as_scores(u: Uniforms, series: int, dtype: DTypeLike) -> Float[Array, "days series"]:
    """Phi^-1(u), held within the score limit as the engine's scores are, and NaN where u is."""
    given = jnp.asarray(u, dtype)
    if given.ndim != 2 or given.shape[1] != series:
        raise InputError(f"u has the shape {given.shape}, and needs (days, {series}).")
    least = ndtr(jnp.asarray(-SCORE_LIMIT, dtype))
    inside = jnp.nan_to_num(given, nan=0.5).clip(least, 1 - least.clip(jnp.finfo(dtype).epsneg))
    return jnp.where(jnp.isnan(given), jnp.nan, ndtri(inside))


def within_support(u: Uniforms, log_density: Array) -> Float[Array, ""]:
    """The log density, or -inf if some u lies outside 0 to 1."""
    outside = (jnp.asarray(u) < 0) | (jnp.asarray(u) > 1)
    return jnp.where(outside.any(), -jnp.inf, log_density)
