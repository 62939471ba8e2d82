"""Float64 for jaxcop's own work, without touching the caller's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxcop.core.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX's 64-bit types, where those are sound.

    A device's complaints become clear errors.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        from jaxcop.core import cache
        from jaxcop_kernels.numerics import backend
        from jaxcop_samplers.chains import capacity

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
