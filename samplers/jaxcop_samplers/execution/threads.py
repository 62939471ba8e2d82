"""Running compiled calls side by side on a CPU.

JAX releases the interpreter lock while they run.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (JAX factorises with SciPy's BLAS, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

from jaxcop_kernels.numerics.backend import Settings

T = TypeVar("T")
R = TypeVar("R")
_worker = threading.local()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxcop")


class _SerialBlas:
    """While any caller is inside, BLAS keeps to the calling thread.

    Its own threads would fight ours for the cores.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    @functools.cached_property
    def _libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order, under the caller's precision and device.

    A nested call has no threads.
    """
    if getattr(_worker, "busy", False):  # waiting for the pool from inside it could wait for ever
        return [function(item) for item in items]
    settings = Settings.current()

    def call(item: T) -> R:
        _worker.busy = True
        with settings.applied():
            return function(item)

    with serial_blas:
        return list((getattr(_worker, "pool", None) or _pool()).map(call, items))


@contextmanager
def alongside(work: Callable[[], R]) -> Iterator[Future[R]]:
    """Do `work` in another thread during the block, under the caller's precision and device.

    An error there is raised only if its result is asked for. It has a pool of its own, since the
    block's tasks may fill the usual one and wait for a lock that `work` holds.
    """
    settings = Settings.current()

    def call() -> R:
        with ThreadPoolExecutor(cores()) as _worker.pool, settings.applied():
            return work()

    with ThreadPoolExecutor(1) as helper:
        yield helper.submit(call)
