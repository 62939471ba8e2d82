"""One compiled function of many posterior draws: a draw a thread on a CPU, and all at once on an
accelerator.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit, quick_jit, tuned_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.threads import cores, first_then_all, in_lots

Static = tuple[tuple[str, PyTree], ...]
# A CPU's results are handed over this many at a time, so that long paths are never all in memory.
_IN_HAND = 8
# On a CPU a batched factorisation waits for XLA's other workers, and for ever if they are in one.
_ONE_BATCH = threading.RLock()


def _one(function: Callable[..., PyTree], static: Static, own: PyTree, shared: PyTree) -> PyTree:
    return function(*own, *shared, **dict(static))


def _all(function: Callable[..., PyTree], static: Static, own: PyTree, shared: PyTree) -> PyTree:
    return jax.vmap(partial(_one, function, static), (0, None))(own, shared)


_one_draw = quick_jit(_one, static_argnums=(0, 1))
_some_draws = {
    False: tuned_jit(_all, static_argnums=(0, 1)),
    True: quick_jit(_all, static_argnums=(0, 1)),
}
_all_draws = jit(_all, static_argnums=(0, 1))


def rows(tree: PyTree, index: PyTree) -> PyTree:
    """The same rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Iterable[PyTree]) -> PyTree:
    """One tree whose leaves have the trees' as rows."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def at_once(function: Callable[..., PyTree], own: PyTree, *shared: PyTree, **static: Any) -> PyTree:
    """`function(*own, *shared, **static)` as one program.

    The leaves of `own`, and of the result, have draws first. Compilations are looked up by
    `function`, so it should be defined once, and not for each call.
    """
    if backend.platform() != "cpu":
        return _all_draws(function, tuple(static.items()), own, shared)
    with _ONE_BATCH:
        return jax.block_until_ready(_all_draws(function, tuple(static.items()), own, shared))


def in_a_batch(
    function: Callable[..., PyTree],
    own: PyTree,
    *shared: PyTree,
    brief: bool = False,
    **static: Any,
) -> PyTree:
    """`at_once` for a function that factorises no matrix, so that a CPU's threads may each run a
    batch. `brief` work would spend longer compiling in full than it would save.
    """
    return _some_draws[brief](function, tuple(static.items()), own, shared)


def in_batches(
    function: Callable[..., PyTree], own: PyTree, *shared: PyTree, size: int, brief: bool
) -> PyTree:
    """`in_a_batch` of `size` draws a call, over a CPU's threads, as NumPy arrays."""
    count = len(jax.tree.leaves(own)[0])

    def batch(draws: np.ndarray) -> PyTree:
        return jax.device_get(in_a_batch(function, rows(own, draws), *shared, brief=brief))

    found = first_then_all(batch, equal_batches(count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def equal_batches(count: int, most: int) -> np.ndarray:
    """The numbers to `count` - 1 in rows of at most `most`. The last one fills its row."""
    batches = -(-count // max(most, 1))
    return np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)


def each(
    function: Callable[..., PyTree], own: PyTree, *shared: PyTree, bytes_each: float, **static: Any
) -> Iterator[PyTree]:
    """What `at_once` gives, as NumPy arrays a draw at a time.

    A draw needs about `bytes_each` on the device.
    """
    count = len(jax.tree.leaves(own)[0])
    shared = jax.device_put(shared)

    def batch(index: PyTree) -> PyTree:
        return at_once(function, rows(own, index), *shared, **static)

    def one(draw: int) -> PyTree:
        return jax.device_get(_one_draw(function, tuple(static.items()), rows(own, draw), shared))

    if backend.accelerated():
        for found in capacity.in_batches(batch, count, bytes_each):
            yield from (rows(found, draw) for draw in range(len(jax.tree.leaves(found)[0])))
    else:
        yield from in_lots(one, count, max(_IN_HAND, cores()))
