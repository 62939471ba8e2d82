"""A pure function of one row, applied to many rows."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution.threads import cores, thread_map
from jaxcop_samplers.execution.tiles import IN_HAND, Arguments, Tiled

R = TypeVar("R")


def mapped(
    function: Callable[..., R],
    rows: Arguments,
    *shared: object,
    bytes_each: float = 0,
    cpu_rows: int = 1,
    tuned: bool = False,
    stay: bool = False,
    **static: Hashable,
) -> R:
    """`function(*row, *shared, **static)` of each row, as NumPy arrays with the rows first.

    `rows` is a tuple of arguments whose arrays all have the rows first. An accelerator takes as
    many rows at once as fit, at about `bytes_each`. A CPU gives each core `cpu_rows` at a time.
    More than one are vectorised, so the function must then factorise its matrices through
    `numerics.factorisations`. `tuned` compiles for longer, for work of many seconds. With
    `stay`, an accelerator keeps its results, as JAX's arrays.

    Programs are looked up by `function` and `static`, so define the function once, in a module.
    """
    return Tiled(function, rows, shared, static, bytes_each, cpu_rows, tuned, stay=stay).one_fit()


def each(
    function: Callable[..., R],
    rows: Arguments,
    *shared: object,
    bytes_each: float = 0,
    cpu_rows: int = 1,
    tuned: bool = False,
    stay: bool = False,
    **static: Hashable,
) -> Iterator[R]:
    """What `mapped` gives, a row at a time, so that large results are never all in memory."""
    tiled = Tiled(function, rows, shared, static, bytes_each, cpu_rows, tuned, stay=stay)
    return tiled.row_by_row()


def on_host(function: Callable[[int], R], rows: Sequence[int]) -> Iterator[R]:
    """`each` for uncompiled work, such as NumPy's on large matrices, on a thread a core."""
    lot = IN_HAND * cores()
    for first in range(0, len(rows), lot):
        yield from thread_map(function, rows[first : first + lot])


def stacked(results: Sequence[AnyArray]) -> AnyArray:
    """Some calls' results as rows, which stay on an accelerator if they are there."""
    return (namespace(*results) if backend.accelerated() else np).stack(results)


def lanes(function: Callable[..., R], *rows: object, cpu_rows: int = 1) -> R:
    """`function` of each row, inside a compiled function.

    An accelerator takes them side by side, and a CPU loops over `cpu_rows` at a time.
    """
    if backend.accelerated():
        with backend.widened(len(jax.tree.leaves(rows)[0])):
            return jax.vmap(function)(*rows)
    return jax.lax.map(
        lambda row: function(*row), rows, batch_size=cpu_rows if cpu_rows > 1 else None
    )


def by_device(on_cpu: int, on_accelerator: int) -> int:
    """One of two counts, such as of a sampler's moves, whose best value depends on the device."""
    return on_accelerator if backend.accelerated() else on_cpu


def piece(count: int, on_cpu: int) -> int:
    """How many of `count` days or pairs to take at once: all on an accelerator, and at most
    `on_cpu` on a CPU, whose cache holds few.
    """
    return count if backend.accelerated() else min(count, on_cpu)
