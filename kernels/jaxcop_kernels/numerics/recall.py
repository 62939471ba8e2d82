"""Calling compiled programs that an earlier process made.

JAX's own cache is a global setting, and finds a program only after tracing and lowering it. Here a
program is named by what it is made from: the source of these packages, the libraries, the device,
the function, and its arguments' shapes. A function or a static argument from anywhere else could
change unseen, so such a program is lowered, and named by its text.
"""

import functools
import hashlib
import inspect
import io
import pickle
import sys
import threading
import types
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxcop_kernels.numerics import backend

# The settings that change what a function computes, and may differ from call to call.
_SETTINGS = (
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


class Store(Protocol):
    """Bytes by name. It may lose any of them."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, content: bytes) -> None: ...


class Memory(NamedTuple):
    """A store, and the `origin` of its programs: a digest that covers the code of `packages`."""

    store: Store
    origin: str
    packages: frozenset[str]
    unchanged: Callable[[], bool] = lambda: True
    """Whether that code is still as it was when this process imported it."""


class _Describer(pickle.Pickler):
    """Pickles by value, and refuses code that the origin does not cover."""

    def __init__(self, file: io.BytesIO, packages: frozenset[str]) -> None:
        super().__init__(file)
        self.fast = True  # so that equal values give equal bytes, whichever of them are shared
        self._packages = packages

    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, type | types.FunctionType):
            return NotImplemented
        if obj.__module__.split(".")[0] not in self._packages or "<" in obj.__qualname__:
            raise pickle.PicklingError(obj.__qualname__)
        if isinstance(obj, type):
            return NotImplemented
        # A transformed function, such as vmap's, takes the name of the one that it wraps.
        named = functools.reduce(getattr, obj.__qualname__.split("."), sys.modules[obj.__module__])
        if obj is not named and obj is not getattr(named, "__wrapped__", None):
            raise pickle.PicklingError(obj.__qualname__)
        return str, (f"{obj.__module__}:{obj.__qualname__}",)


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        weak = getattr(leaf, "weak_type", False)  # a random key has none
        return leaf.shape, leaf.dtype, weak, leaf.sharding if leaf.committed else None
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    return type(leaf)


def _plain(kind: Any) -> Any:
    return kind if isinstance(kind, type) else (kind[0], str(kind[1]), *kind[2:])


class Recalled:
    """A function whose programs go through a `Memory`. Each is made by one thread.

    `jitted` gives its `jax.jit` for a platform, which has `options` and the compiler's `flags`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        jitted: Callable[..., Any],
        options: dict[str, Any],
        flags: object,
    ) -> None:
        self._function = function
        self._jitted = jitted
        self._options = options, flags
        self._programs: dict[Any, Callable[..., PyTree]] = {}
        self._locks: dict[Any, threading.Lock] = {}
        static = {
            *np.ravel(options.get("static_argnums", [])).tolist(),
            *np.ravel(options.get("static_argnames", [])).tolist(),
        }
        # As in `jax.jit`, an argument that may be given either way is static either way.
        for place, one in enumerate(
            inspect.signature(function).parameters.values() if static else ()
        ):
            if one.kind is one.POSITIONAL_OR_KEYWORD and static & {place, one.name}:
                static |= {place, one.name}
        self._static = static

    def __call__(self, memory: Memory, args: tuple[Any, ...], kwargs: dict[str, Any]) -> PyTree:
        """The function's result."""
        static = self._static
        free = tuple(value for place, value in enumerate(args) if place not in static)
        named = {name: value for name, value in kwargs.items() if name not in static}
        fixed = tuple(pair for pair in (*enumerate(args), *kwargs.items()) if pair[0] in static)
        leaves, tree = jax.tree.flatten((free, named))
        settings = backend.Settings.current(), *(setting.value for setting in _SETTINGS)
        key = fixed, tree, settings, tuple(map(_kind, leaves))
        if key not in self._programs:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._programs:
                    self._programs[key] = self._find(memory, key, args, kwargs)
        return self._programs[key](*free, **named)

    def _description(self, memory: Memory, key: Any) -> bytes | None:
        file = io.BytesIO()
        try:
            described = self._function, *key[:-1], list(map(_plain, key[-1]))
            _Describer(file, memory.packages).dump(described)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
            return None
        return file.getvalue()

    def _find(self, memory: Memory, key: Any, args: PyTree, kwargs: PyTree) -> Any:
        lowered = None
        if (description := self._description(memory, key)) is None:
            # With every argument kept, the text says which of them the program reads.
            lowered = self._jitted(backend.platform(), keep_unused=True).lower(*args, **kwargs)
            description = lowered.as_text().encode()
            if b"callback" in description:  # it points into this process
                return lowered.compile()
        context = (
            memory.origin,
            backend.platform(),
            key[2],
            self._options,
            # The command line sets one of JAX's own cache's settings, which change no program.
            sorted(item for item in jax.config.values.items() if "cache" not in item[0]),
        )
        name = hashlib.sha256(repr(context).encode() + description).hexdigest()
        if content := memory.store.get(name):
            with suppress(Exception):  # whatever is wrong with it, compiling mends
                return _loaded(content, lowered.in_tree if lowered else key[1], lowered)
        compiled = (lowered or self._jitted(backend.platform()).lower(*args, **kwargs)).compile()
        if lowered or memory.unchanged():
            with suppress(Exception):  # a backend need not be able to save its programs
                memory.store.put(name, _saved(compiled, with_tree=lowered is None))
        return compiled


def _outline(tree: Any) -> PyTree:
    """A tree of zeros with this structure, to be pickled in its place.

    A structure itself may hold objects that are known by their identity, as an Equinox module's
    does. If even the outline would come back as another structure, this raises.
    """
    outline = tree.unflatten([0] * tree.num_leaves)
    if jax.tree.structure(pickle.loads(pickle.dumps(outline))) != tree:
        raise pickle.PicklingError(str(tree))
    return outline


def _saved(compiled: Any, with_tree: bool) -> bytes:
    program, _, results = serialize_executable.serialize(compiled)
    devices = [device.id for device in compiled.runtime_executable().local_devices()]
    outline = _outline(results) if with_tree else None
    return zlib.compress(pickle.dumps((program, devices, outline)), 1)


@functools.cache
def _bind_lapack(platform: str) -> None:
    """JAX finds LAPACK's routines when it lowers a call. Before that, a loaded one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _loaded(content: bytes, arguments: PyTree, lowered: Any) -> Any:
    _bind_lapack(backend.platform())
    program, numbers, outline = pickle.loads(zlib.decompress(content))
    known = {device.id: device for device in backend.devices()}
    devices = [known[number] for number in numbers]
    results = lowered.out_tree if lowered else jax.tree.structure(outline)
    return serialize_executable.deserialize_and_load(
        program, arguments, results, devices[0].client, devices
    )
