"""Holds every call of a kernel to the shapes in its jaxtyping annotations.

Other annotations are left to mypy. A NumPy array may stand where a JAX array is asked for.
"""

import functools
import inspect
import types
import typing

from jaxtyping import AbstractArray


@functools.cache
def _either_kind(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


def _agrees(value, annotation):
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is tuple and isinstance(value, tuple) and ... not in parts:
        return all(_agrees(*pair) for pair in zip(value, parts, strict=False))
    if not hasattr(value, "dtype"):
        return True
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return any(_agrees(value, part) for part in parts if part is not type(None))
    if isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        return isinstance(value, _either_kind(annotation))
    return True


def _shapes(value):
    return tuple(map(_shapes, value)) if isinstance(value, tuple) else getattr(value, "shape", None)


def checked(function):
    """A type checker for `jaxtyping.jaxtyped`."""
    signature = inspect.signature(function)

    def require(name, value, annotation):
        if not _agrees(value, annotation):
            words = f"{function.__qualname__}: {name} is {_shapes(value)}, not {annotation}"
            raise TypeError(words)

    @functools.wraps(function)
    def call(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            require(name, value, signature.parameters[name].annotation)
        result = function(*args, **kwargs)
        require("the result", result, signature.return_annotation)
        return result

    return call
