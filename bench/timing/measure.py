"""Running one piece of work in a fresh process, for its compile time, run time and peak memory."""

import importlib
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple


class Measured(NamedTuple):
    """Seconds during which JAX or Numba was compiling, the other seconds, megabytes, and what the
    work returned.
    """

    compile: float
    run: float
    memory: float
    value: Any


def _watch_compilers(spans: list[tuple[float, float]], uses_jax: bool) -> Any:
    def note(seconds: float) -> None:
        spans.append((time.perf_counter() - seconds, time.perf_counter()))

    if not uses_jax:
        from numba.core import event

        return event.install_timer("numba:compile", note)
    from contextlib import nullcontext

    import jax

    jax.monitoring.register_event_duration_secs_listener(
        lambda name, seconds, **_: note(seconds) if "/compile/" in name else None
    )
    return nullcontext()


def _peak_megabytes() -> float:
    """Linux's `ru_maxrss` starts at the parent's size, so there the kernel's own mark is read."""
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def _child(work: Callable[[Any], Any], data: Any, uses_jax: bool, peer: str | None) -> Measured:
    warnings.simplefilter("ignore")
    if peer:
        importlib.import_module(peer)
    spans = list[tuple[float, float]]()
    began = time.perf_counter()
    with _watch_compilers(spans, uses_jax):
        value = work(data)
    elapsed = time.perf_counter() - began
    compiling = 0.0
    reached = 0.0
    for start, end in sorted(spans):  # compilations nest and overlap
        compiling = compiling + max(end - max(start, reached), 0)
        reached = max(reached, end)
    return Measured(compiling, elapsed - compiling, _peak_megabytes(), value)


def measure(
    work: Callable[[Any], Any], data: Any, uses_jax: bool = True, peer: str | None = None
) -> Measured:
    """`work(data)`, with no compilation cache.

    Imports that it causes count as run time, but a `peer`'s module is loaded first, as jaxcop is.
    """
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_child, (work, data, uses_jax, peer))
