"""Working on scenarios where they are: in NumPy on the host, or compiled on an accelerator."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

from jaxcop.core.precision import float64
from jaxcop_kernels.numerics.compilation import quick_jit

P = ParamSpec("P")
R = TypeVar("R")


def on_device(*values: object) -> bool:
    """Whether any of these arrays is JAX's."""
    return any(isinstance(value, jax.Array) for value in values)


def where_they_are(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function of `arrays.namespace` one program if it is given a device's arrays.

    With NumPy's it compiles nothing. Its results stay where they were worked out.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        compiled = float64(quick_jit(function, static_argnames=static))

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            return cast(R, (compiled if on_device(*args) else function)(*args, **kwargs))

        return call

    return decorate
