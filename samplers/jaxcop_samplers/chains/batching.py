"""Running several fits side by side, so that their chains are one batched program.

Each fit has a thread and knows nothing of the others. When it reaches a chunk of iterations it
waits until all have reached one or have ended. Chunks of the same sampler and shapes then run
together. Between chunks the fits take turns, a core each, so that a wide batch does not crowd the
host or the device.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcop_kernels.numerics.backend import Settings
from jaxcop_samplers.chains import capacity, padding, placement
from jaxcop_samplers.chains.threads import cores

T = TypeVar("T")
R = TypeVar("R")
_local = threading.local()


class _Request(NamedTuple):
    """One fit's chunk, and where its result goes."""

    keys: np.ndarray
    state: PyTree
    data: PyTree
    future: Future[PyTree]


@dataclass(frozen=True)
class _NoRoom:
    """An item ran out of memory.

    The error itself is let go, since its traceback holds the arrays.
    """

    message: str


def out_of_memory(error: BaseException) -> bool:
    """Whether `together` would try again with fewer side by side.

    Its functions must let such errors through.
    """
    return isinstance(error, MemoryError) or capacity.is_exhausted(error)


class ChunkBatcher:
    """Where some threads' chunks wait for each other. A thread gives up its turn while it waits."""

    def __init__(self, members: int, turns: threading.Semaphore, ended: threading.Event) -> None:
        self._members = members
        self._turns = turns
        self._ended = ended
        self._lock = threading.Lock()
        self._waiting: dict[PyTree, list[_Request]] = defaultdict(list)
        self._widest: dict[placement.Chunk, int] = {}
        self._used: dict[placement.Chunk, int] = {}

    def _in_parts(
        self, chunk: placement.Chunk, fits: list[tuple[PyTree, PyTree, PyTree]], span: np.ndarray
    ) -> Iterator[PyTree]:
        """Each fit's result.

        If the device runs out of memory the batch is halved, for later chunks too.
        """
        # Fits leave as their chains agree. The rest fill a width already compiled, if it is near.
        used = self._used.get(chunk, 0)
        size = used if len(fits) <= used < 4 * len(fits) else len(fits)
        self._used[chunk] = size
        size = min(self._widest.get(chunk, size), size)
        while fits:
            part = fits[:size]
            try:  # the last part is filled, to share the others' compilation
                found = placement.replications(chunk, part + part[-1:] * (size - len(part)), span)
            except Exception as error:
                if size == 1 or not out_of_memory(error):
                    raise
                size = -(-size // 2)
                self._widest[chunk] = size
                continue
            yield from found[: len(part)]
            fits = fits[size:]

    def _run_group(self, chunk: placement.Chunk, group: list[_Request], span: np.ndarray) -> None:
        longest = max(padding.length(one.state) for one in group)
        fits = [(one.keys, padding.resized(one.state, longest), one.data) for one in group]
        for one, (state, record) in zip(group, self._in_parts(chunk, fits, span), strict=True):
            one.future.set_result((padding.resized(state, padding.length(one.state)), record))

    def _run_if_all_wait(self) -> None:
        if sum(map(len, self._waiting.values())) < self._members:
            return
        while self._waiting:
            (chunk, settings, span, *_), group = self._waiting.popitem()
            try:
                if self._ended.is_set():
                    raise CancelledError
                with settings.applied():
                    self._run_group(chunk, group, np.array(span, np.int32))
            except BaseException as error:
                for one in group:
                    if not one.future.done():
                        one.future.set_exception(error)

    def run(
        self,
        chunk: placement.Chunk,
        keys: np.ndarray,
        state: PyTree,
        data: PyTree,
        span: np.ndarray,
    ) -> PyTree:
        """This fit's chunk, once the batch has run."""
        leaves, tree = jax.tree.flatten((keys, padding.resized(state, 0), data))
        key = chunk, Settings.current(), tuple(span), tree, *map(np.shape, leaves)
        request = _Request(keys, state, data, Future())
        self._turns.release()
        try:
            with self._lock:
                self._waiting[key].append(request)
                self._run_if_all_wait()
            return request.future.result()
        finally:
            self._turns.acquire()

    def leave(self) -> None:
        """One thread has ended."""
        with self._lock:
            self._members -= 1
            self._run_if_all_wait()


def current() -> ChunkBatcher | None:
    """The batcher that this thread belongs to, if any."""
    return getattr(_local, "batcher", None)


def _attempt(function: Callable[[T], R], item: T) -> R | _NoRoom:
    try:
        return function(item)
    except Exception as error:
        if not out_of_memory(error):
            raise
        return _NoRoom(str(error))


def _at_once(function: Callable[[T], R], items: Sequence[T]) -> list[R | _NoRoom]:
    if len(items) == 1:
        return [_attempt(function, items[0])]
    settings = Settings.current()
    turns = threading.Semaphore(cores())
    ended = threading.Event()
    batcher = ChunkBatcher(len(items), turns, ended) if placement.batched() else None
    futures = [Future[R | _NoRoom]() for _ in items]

    def member(item: T, future: Future[R | _NoRoom]) -> None:
        _local.batcher = batcher
        try:
            with turns, settings.applied():
                if not ended.is_set():
                    future.set_result(_attempt(function, item))
        except BaseException as error:
            future.set_exception(error)
        finally:
            if batcher:
                batcher.leave()

    try:
        for task in zip(items, futures, strict=True):
            # Daemons, so that Ctrl-C does not wait for them.
            threading.Thread(target=member, args=task, daemon=True).start()
        return [future.result() for future in futures]
    finally:
        ended.set()  # if the caller has given up, the rest stop at their next chunk


def together(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, under the caller's `Settings`.

    On a single CPU device batching gains nothing, so they only share the cores. Items that run out
    of memory start again, half as many at a time. If one does so alone, this raises `MemoryError`.
    """
    found: dict[int, R] = {}
    size = len(items)
    while some := [at for at in range(len(items)) if at not in found][:size]:
        for at, result in zip(some, _at_once(function, [items[at] for at in some]), strict=True):
            if not isinstance(result, _NoRoom):
                found[at] = result
            elif len(some) > 1:
                size = len(some) // 2
            else:
                raise MemoryError(
                    f"Even one fit alone needs more memory than is free. {result.message}".strip()
                )
    return [found[at] for at in range(len(items))]
