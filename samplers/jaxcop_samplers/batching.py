"""Running several fits side by side, so that their chains are one batched program.

Each fit has a thread and knows nothing of the others. When it reaches a chunk of iterations it waits until
all have reached one or have ended. Chunks of the same sampler and shapes then run together.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcop_samplers import placement
from jaxcop_samplers.threads import cores

T = TypeVar("T")
R = TypeVar("R")
_local = threading.local()


class Meeting:
    """Where some threads' chunks wait for each other."""

    def __init__(self, members: int) -> None:
        self._members, self._lock = members, threading.Lock()
        self._waiting: dict[Any, list[tuple[Any, Future[Any]]]] = defaultdict(list)

    def _run_if_all_wait(self) -> None:
        if sum(map(len, self._waiting.values())) < self._members:
            return
        while self._waiting:
            key, group = self._waiting.popitem()
            chunk, wide, span, *_ = key
            try:
                with jax.enable_x64(wide):
                    found = placement.replications(
                        chunk, [fit for fit, _ in group], np.array(span, np.int32)
                    )
                for (_, future), result in zip(group, found, strict=True):
                    future.set_result(result)
            except Exception as error:
                for _, future in group:
                    future.set_exception(error)

    def run(
        self, chunk: placement.Chunk, keys: np.ndarray, state: Any, data: Any, span: np.ndarray
    ) -> Any:
        """This fit's chunk, once the batch has run."""
        (leaves, tree), future = jax.tree.flatten((keys, state, data)), Future[Any]()
        with self._lock:
            key = chunk, jax.enable_x64.value, tuple(span), tree, *map(np.shape, leaves)
            self._waiting[key].append(((keys, state, data), future))
            self._run_if_all_wait()
        return future.result()

    def leave(self) -> None:
        """One thread has ended."""
        with self._lock:
            self._members -= 1
            self._run_if_all_wait()


def current() -> Meeting | None:
    """The meeting that this thread belongs to, if any."""
    return getattr(_local, "meeting", None)


def together(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item. On a single CPU device batching gains nothing, so they only share the cores."""
    meeting, futures = (
        Meeting(len(items)) if placement.batched() else None,
        [Future[R]() for _ in items],
    )
    turns = threading.Semaphore(len(items) if meeting else cores())

    def member(item: T, future: Future[R]) -> None:
        _local.meeting = meeting
        try:
            with turns:
                future.set_result(function(item))
        except Exception as error:
            future.set_exception(error)
        finally:
            if meeting:
                meeting.leave()

    for task in zip(items, futures, strict=True):  # daemons, so that Ctrl-C does not wait for them
        threading.Thread(target=member, args=task, daemon=True).start()
    return [future.result() for future in futures]
