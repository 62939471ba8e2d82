"""Dropping jaxcop's compiled programs from memory once there are many. The user's own stay.

Each program holds some memory and up to hundreds of memory maps. Linux allows a process 65,530
maps, and XLA aborts when it cannot get another.
"""

import gc
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jaxcop_kernels.numerics import compilation

_USUAL_MAP_LIMIT = 65_530
# Either is several times what a fit, its forecasts and its report need together.
_MOST_NEW_MAPS = 20_000
_MOST_NEW_PROGRAMS = 1_000
_SECONDS_BETWEEN_COUNTS = 0.5


def memory_maps() -> int:
    """How many this process has, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _map_limit() -> int:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return _USUAL_MAP_LIMIT


def _forget_traces_of_jax() -> None:
    """JAX keeps a trace of each of its own functions at each shape for ever: megabytes a fit.

    It has no public way to drop those and keep the traces of the user's functions.
    """
    with suppress(ImportError, AttributeError):
        from jax._src.interpreters import partial_eval

        traces: Any = partial_eval.trace_to_jaxpr
        for function in {key[0]() for key in traces.cache_keys()}:
            if str(getattr(function, "__module__", "")).startswith("jax."):
                traces.evict_weakref(function)


class _Watcher:
    """Counts what has been compiled since programs were last dropped.

    Only growth counts, so that what the user holds does not make it drop them again and again.
    """

    def __init__(self, afterwards: Callable[[], None] | None) -> None:
        self._afterwards = afterwards
        self._lock = threading.Lock()
        self._counted = 0.0
        self._programs = 0
        self._maps = memory_maps()

    def _is_crowded(self) -> bool:
        if self._programs > _MOST_NEW_PROGRAMS:
            return True
        if time.monotonic() - self._counted < _SECONDS_BETWEEN_COUNTS:
            return False
        self._counted = time.monotonic()
        maps = memory_maps()
        self._maps = min(self._maps, maps)
        return maps - self._maps > min(_MOST_NEW_MAPS, (_map_limit() - self._maps) / 2)

    def __call__(self, event: str, duration_secs: float, **details: str | int) -> None:
        """JAX reports this event for each program that it compiles, or loads from disk."""
        if not event.endswith("backend_compile_duration"):
            return
        with self._lock:
            self._programs += 1
            if not self._is_crowded():
                return
            compilation.forget()
            _forget_traces_of_jax()
            gc.collect()
            self._programs = 0
            self._maps = memory_maps()
        if self._afterwards:
            self._afterwards()

    def cache_clear(self) -> None:
        """JAX calls this from `jax.clear_caches`."""
        compilation.forget()


def watch(afterwards: Callable[[], None] | None = None) -> None:
    """From now on, drop programs when there are many, and then call `afterwards`.

    `jax.clear_caches` drops them too, as someone who has patched a function expects.
    """
    watcher = _Watcher(afterwards)
    jax.monitoring.register_event_duration_secs_listener(watcher)
    with suppress(ImportError):  # JAX has no public name for this
        from jax._src.util import register_cache

        register_cache(watcher, "jaxcop's programs")
