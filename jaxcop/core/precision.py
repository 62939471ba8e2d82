"""Float64 for jaxcop's own work, without touching the caller's JAX settings."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxcop.core.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")
_forked_from_jax = threading.Event()


def _note_fork() -> None:
    """A forked child has JAX's runtime without its threads, and would wait on them for ever."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    if bridge is not None and bridge._backends:  # its public reader takes a lock that may be held
        _forked_from_jax.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX's 64-bit types, where those are sound.

    A device's complaints become clear errors.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if _forked_from_jax.is_set():
            raise InputError(
                "This process was forked from one in which JAX had started, so JAX would hang "
                'here. Start workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
                'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
            )
        from jaxcop.core import cache
        from jaxcop_kernels.numerics import backend
        from jaxcop_samplers.execution import capacity

        try:
            cache.switch_on()
            with backend.in_float64():
                return function(*args, **kwargs)
        except backend.BackendError as error:
            raise InputError(str(error)) from None
        except Exception as error:
            if not capacity.is_exhausted(error):
                raise
            raise MemoryError(
                "The device ran out of memory. Stop other work on it, set "
                "inference.precision=float32, or use fewer chains, draws, series or days."
            ) from error

    return wrapped
