"""Marking the series axis of a kernel, so that a caller can spread it over devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MESH: ContextVar[Mesh | None] = ContextVar("mesh", default=None)


@contextmanager
def series_over(mesh: Mesh) -> Iterator[None]:
    """While a function is traced in here, marked axes go over the mesh's `series` axis."""
    token = _MESH.set(mesh)
    try:
        yield
    finally:
        _MESH.reset(token)


def is_split() -> bool:
    """Whether marked axes go over several devices."""
    return _MESH.get() is not None


def by_series(values: Array) -> Array:
    """The same values, with the last axis marked as the series."""
    if (mesh := _MESH.get()) is None:
        return values
    return lax.with_sharding_constraint(
        values, NamedSharding(mesh, PartitionSpec(*[None] * (values.ndim - 1), "series"))
    )
