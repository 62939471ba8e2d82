"""Vectorising a function over fits and rows, and compiling it ahead of its use."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxcop_kernels.numerics import backend, compilation, sharding
from jaxcop_kernels.numerics.backend import Settings
from jaxcop_samplers.execution.threads import cores

R = TypeVar("R")
Axes = tuple[int | None, ...]
_MOST_PROGRAMS = 512


@dataclass(frozen=True)
class Vectorised(Generic[R]):
    """A function of its arguments' flattened arrays. Equal ones share their compilations."""

    function: Callable[..., R]
    static: tuple[tuple[str, Hashable], ...]
    arguments: PyTreeDef
    fit_axes: Axes | None
    """Which arrays have an axis of fits, if the program takes several fits."""
    row_axes: Axes | None
    mesh: Mesh | None
    """The outer axis goes over its `lanes`, and any series that kernels mark over its `series`."""
    width: int
    """How many fits and rows each device has."""

    def _one(self, *leaves: jax.Array) -> R:
        with backend.widened(self.width):
            return self.function(*jax.tree.unflatten(self.arguments, leaves), **dict(self.static))

    def _by_series(self, mesh: Mesh, leaves: Sequence[jax.Array]) -> R:
        """The compiler adds the sums across devices."""
        by_lane = NamedSharding(mesh, PartitionSpec("lanes"))
        placed = [
            leaf if axis is None else jax.lax.with_sharding_constraint(leaf, by_lane)
            for leaf, axis in zip(leaves, self.row_axes or (), strict=True)
        ]
        with sharding.series_over(mesh):
            return jax.vmap(self._one, self.row_axes, spmd_axis_name="lanes")(*placed)

    def __call__(self, *leaves: jax.Array) -> R:
        """The results, with any fits first and then any rows."""
        if self.mesh and "series" in self.mesh.axis_names:
            return self._by_series(self.mesh, leaves)
        function = self._one
        for axes in (self.row_axes, self.fit_axes):
            if axes:
                function = jax.vmap(function, axes)
        if self.mesh:  # a device has lanes of its own, and never waits for another's longer loop
            by_lane = PartitionSpec("lanes")
            outer = self.fit_axes or self.row_axes or ()
            specs = tuple(PartitionSpec() if axis is None else by_lane for axis in outer)
            function = jax.shard_map(
                function, mesh=self.mesh, in_specs=specs, out_specs=by_lane, check_vma=False
            )
        return function(*leaves)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxcop compiler")


_queued: set[Future[object]] = set()


def stop_compiling_ahead() -> None:
    """Drop what is waiting for a core, so that a process whose fit has failed can end at once."""
    for future in list(_queued):
        future.cancel()


class Program(Generic[R]):
    """A `Vectorised` function for arguments of one set of shapes.

    `shapes` are its result's, and are known before it has compiled.
    """

    def __init__(
        self,
        function: Vectorised[R],
        tuned: bool,
        shapes: Sequence[jax.ShapeDtypeStruct],
        settings: Settings,
    ) -> None:
        def named(*leaves: jax.Array) -> R:
            return function(*leaves)

        named.__name__ = getattr(function.function, "__name__", "mapped")
        named.__module__ = function.function.__module__
        lowered = compilation.lowered(named, shapes, tuned, function.function)
        self.shapes: R = lowered.out_info
        self._settings = settings
        self._lock = threading.Lock()
        self._future: Future[object] | None = None
        self._lowered: jax.stages.Lowered | None = lowered

    def _ready(self) -> jax.stages.Compiled:
        with self._lock:
            if self._lowered is not None:
                with self._settings.applied():
                    self._compiled = self._lowered.compile()
                self._lowered = None
        return self._compiled

    def compile_ahead(self) -> None:
        """Compile it when a core is free. A call that comes first does not wait for that."""
        if self._lowered is not None and self._future not in _queued:
            self._future = _compilers().submit(self._ready)
            _queued.add(self._future)
            self._future.add_done_callback(_queued.discard)

    def __call__(self, *leaves: object) -> R:
        """The result, as device arrays."""
        compiled = self._ready()
        if len(backend.devices()) > 1:  # an earlier program may have left them on other devices
            leaves = tuple(
                jax.device_put(leaf, place) if place and isinstance(leaf, jax.Array) else leaf
                for leaf, place in zip(leaves, compiled.input_shardings[0], strict=True)
            )
        return compiled(*leaves)


@functools.lru_cache(_MOST_PROGRAMS)
def _program(
    function: Vectorised[R], tuned: bool, shapes: tuple[jax.ShapeDtypeStruct, ...], place: Settings
) -> Program[R]:
    return Program(function, tuned, shapes, place)


_TRACING = threading.RLock()
_clear = _program.cache_clear
compilation.also_forget(_clear)


def program(
    function: Vectorised[R], tuned: bool, shapes: Sequence[jax.ShapeDtypeStruct]
) -> Program[R]:
    """The program for these shapes, under this thread's precision, device and form."""
    with _TRACING:  # or two threads that ask at once would each compile their own
        return _program(function, tuned, tuple(shapes), Settings.settled())
