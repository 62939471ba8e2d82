"""Running compiled calls side by side on a CPU. JAX releases the interpreter lock while they run."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxcop")


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order, under the caller's precision. Do not nest calls."""
    wide = jax.enable_x64.value

    def call(item: T) -> R:
        with jax.enable_x64(wide):  # the setting belongs to a thread
            return function(item)

    return list(_pool().map(call, items))


def first_then_all(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`thread_map`, with the first item on its own, so that what it needs is compiled once and not once a thread."""
    every = list(items)
    return [*map(function, every[:1]), *thread_map(function, every[1:])]
