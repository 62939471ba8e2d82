"""Cutting a grid of fits by rows into tiles that the device takes well, and running them.

A CPU takes one fit and a few rows a call, on a thread a core, so that none waits for another's
longer loop. An accelerator takes all that its memory holds. Tiles are equal, with the last fit or
row repeated to fill the last one, so they share a program.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import capacity, fits
from jaxcop_samplers.execution.fits import PerFit
from jaxcop_samplers.execution.programs import Program, Vectorised, program
from jaxcop_samplers.execution.threads import cores, thread_map

R = TypeVar("R")
Arguments = tuple[object, ...]
# A CPU hands over this many tiles a core at a time, so that long paths are never all in memory.
IN_HAND = 4


class _Tile(NamedTuple):
    """How many fits and rows a call takes. With None it takes one, and has no axis for them."""

    fits: int | None
    rows: int | None
    mesh: Mesh | None = None

    @property
    def width(self) -> int:
        """Each device's share of its fits and rows."""
        return -(-(self.fits or 1) * (self.rows or 1) // (self.mesh.size if self.mesh else 1))


def balanced(count: int, most: int) -> int:
    """The least width that takes `count` in as few calls as `most` would."""
    return -(-count // -(-count // max(most, 1)))


def _index(first: int, width: int | None, count: int) -> int | slice | np.ndarray:
    if width is None:
        return first
    if first + width <= count:
        return slice(first, first + width)
    return np.minimum(np.arange(first, first + width), count - 1)


def _taken(values: np.ndarray, axis: int, index: int | slice | np.ndarray) -> np.ndarray:
    if isinstance(index, slice) and index == slice(0, values.shape[axis]):
        return values  # on a device, even this slice would be a call
    return values[(slice(None),) * axis + (index,)]


def uploaded(tree: R) -> R:
    """The tree on the device, for many calls. Where tiles are cut on the host, `PerFit` arrays stay
    there.
    """

    def upload(leaf: object) -> object:
        if not isinstance(leaf, PerFit):
            return jax.device_put(leaf)
        return PerFit(jax.device_put(leaf.values)) if backend.accelerated() else leaf

    return jax.tree.map(upload, tree)


@dataclass
class Tiled(Generic[R]):
    """`function(*row, *rest, **static)` for each fit and row.

    Arrays that differ by fit are `PerFit`. `mapping.mapped` explains the other fields.
    """

    function: Callable[..., R]
    rows: Arguments
    rest: Arguments
    static: Mapping[str, Hashable]
    bytes_each: float = 0
    cpu_rows: int = 1
    tuned: bool = False
    spread: Literal["fits", "rows", "series"] = "fits"
    """The finest axis that is worth spreading over several devices."""
    stay: bool = False
    """Whether an accelerator keeps what `one_fit` and `row_by_row` give."""

    def __post_init__(self) -> None:
        leaves, self._arguments = jax.tree.flatten((*self.rows, *self.rest))
        own = jax.tree.leaves(self.rows)
        self._by_row = [place < len(own) for place in range(len(leaves))]
        self._by_fit = [isinstance(leaf, PerFit) for leaf in leaves]
        self._values: list[Any] = [
            leaf.values if isinstance(leaf, PerFit) else leaf for leaf in leaves
        ]
        self._fits = fits.count(leaves)
        self._count = len(own[0]) if own else 1
        self._has_rows = bool(own)
        self._rehearsal = fits.is_rehearsal(leaves)
        self._stays = self.stay and backend.accelerated()
        self._work = self.function, self._arguments, self._count
        if not self._count:
            raise ValueError("There are no rows to map over.")

    @cached_property
    def _vectorised(self) -> bool:
        return backend.accelerated() or (self.spread != "fits" and len(backend.devices()) > 1)

    def _tile(self, most: int) -> _Tile:
        """The tile, if one device holds `most` rows."""
        if not self._vectorised:
            wide = self._has_rows and self.cpu_rows > 1
            return _Tile(None, balanced(self._count, self.cpu_rows) if wide else None)
        devices = np.array(backend.devices())
        rows = balanced(self._count, most) if self._has_rows else None
        if self._fits > 1 or (any(self._by_fit) and len(devices) == 1):
            width = balanced(self._fits, len(devices) * max(most // (rows or 1), 1))
            width, mesh = self._over_devices(width, devices)
            return _Tile(width, rows, mesh)
        if rows is None or self.spread == "fits":
            return _Tile(None, rows)
        if self.spread == "series" and (lanes := math.gcd(rows, len(devices))) < len(devices):
            return _Tile(None, rows, Mesh(devices.reshape(lanes, -1), ("lanes", "series")))
        return _Tile(None, *self._over_devices(rows, devices))

    @staticmethod
    def _over_devices(width: int, devices: np.ndarray) -> tuple[int, Mesh | None]:
        """The width rounded up to divide among as few devices as are as quick, and their mesh."""
        each = -(-width // len(devices))
        used = -(-width // each)
        return each * used, Mesh(devices[:used], ("lanes",)) if used > 1 else None

    def _program(self, tile: _Tile) -> Program[R]:
        shapes = []
        for values, by_fit, by_row in zip(self._values, self._by_fit, self._by_row, strict=True):
            whole = jax.typeof(values)
            kept = (tile.fits if by_fit else None, tile.rows if by_row else None)
            shape = (*filter(None, kept), *whole.shape[by_fit + by_row :])
            shapes.append(jax.ShapeDtypeStruct(shape, whole.dtype, weak_type=whole.weak_type))
        fit_axes, row_axes = (
            tuple(0 if has else None for has in marks) if width else None
            for width, marks in ((tile.fits, self._by_fit), (tile.rows, self._by_row))
        )
        static = tuple(self.static.items())
        function = Vectorised(
            self.function, static, self._arguments, fit_axes, row_axes, tile.mesh, tile.width
        )
        return program(function, self.tuned, shapes)

    def _cut(self, tile: _Tile, fit: int, row: int) -> list[np.ndarray]:
        """The arguments of the tile that starts at this fit and row."""
        of_fits = _index(fit, tile.fits, self._fits)
        of_rows = _index(row, tile.rows, self._count)
        leaves = []
        for values, by_fit, by_row in zip(self._values, self._by_fit, self._by_row, strict=True):
            if by_fit:
                values = _taken(values, 0, of_fits)
            if by_row:
                values = _taken(values, int(by_fit and tile.fits is not None), of_rows)
            leaves.append(values)
        return leaves

    def _place(self) -> None:
        """Put what all tiles share on the device, and what they cut on the host, unless it is rows
        that an accelerator has kept.
        """
        for place, values in enumerate(self._values):
            if not (self._by_fit[place] or self._by_row[place]):
                if isinstance(values, np.ndarray):
                    self._values[place] = jax.device_put(values)
            elif backend.accelerated() and not any(self._by_fit):
                continue
            elif not jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
                self._values[place] = np.asarray(values)

    def _results(self, tile: _Tile, done: int = 0) -> Iterator[tuple[int, int, R]]:
        """Each tile's first fit and row, and its (fits, rows, ...) results without the filling.

        The first `done` rows are left out. Results that stay have no axis of fits.
        """
        run = self._program(tile)
        corners = list(
            product(range(0, self._fits, tile.fits or 1), range(done, self._count, tile.rows or 1))
        )
        if len(corners) > 1:
            self._place()

        def one(corner: tuple[int, int]) -> tuple[int, int, R]:
            fit, row = corner
            index = (
                None if tile.fits is None else slice(self._fits - fit),
                None if tile.rows is None else slice(self._count - row),
            )
            result = run(*self._cut(tile, fit, row))
            if self._stays:
                own = slice(0, min(tile.rows or 1, self._count - row))
                result = jax.block_until_ready(result)  # or no lack of memory would show here
                return fit, row, jax.tree.map(lambda leaf: _taken(leaf, 0, own), result)
            return fit, row, jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)

        if self._vectorised or len(corners) == 1:
            yield from map(one, corners)
            return
        lot = IN_HAND * cores() if self._fits == 1 else len(corners)
        for first in range(0, len(corners), lot):
            yield from thread_map(one, corners[first : first + lot])

    def _now(self) -> _Tile:
        return self._tile(capacity.width(self.bytes_each, self._work))

    def _narrowed(self, tile: _Tile, error: Exception) -> bool:
        """If the device ran out of memory and the tile can be halved, do that from now on."""
        if tile.width <= 1 or not (self._vectorised and capacity.is_exhausted(error)):
            return False
        capacity.narrow(self._work, tile.width // 2)
        return True

    def _narrowing(self) -> Iterator[tuple[int, int, R]]:
        """`_results`, of tiles that the device has room for."""
        done = 0
        while True:
            tile = self._now()
            try:
                for fit, row, result in self._results(tile, done):
                    yield fit, row, result
                    done = row + (tile.rows or 1) if self._fits == 1 else 0
                return
            except Exception as error:
                if not self._narrowed(tile, error):
                    raise

    def _shapes(self) -> R:
        tile = self._now()
        compiling = self._program(tile)
        compiling.compile_ahead()
        axes = (tile.fits is not None) + (tile.rows is not None)
        lead = (self._fits, self._count) if self._has_rows else (self._fits,)
        return jax.tree.map(
            lambda leaf: PerFit(jax.ShapeDtypeStruct((*lead, *leaf.shape[axes:]), leaf.dtype)),
            compiling.shapes,
        )

    def _gathered(self) -> R:
        """The (fits, rows, ...) results."""
        whole: list[np.ndarray] = []
        for fit, row, result in self._narrowing():
            parts, structure = jax.tree.flatten(result)
            whole = whole or [
                np.empty((self._fits, self._count, *part.shape[2:]), part.dtype) for part in parts
            ]
            for out, part in zip(whole, parts, strict=True):
                out[fit : fit + part.shape[0], row : row + part.shape[1]] = part
        return jax.tree.unflatten(structure, whole)

    def every_fit(self, stay: bool = False) -> R:
        """The results as `PerFit` arrays. A rehearsal only starts the compiler.

        They are on the host, unless they may `stay` on devices that take all in one tile.
        """
        if self._rehearsal:
            return self._shapes()
        tile = self._now()
        whole = (tile.fits or 1, tile.rows or 1) == (self._fits, self._count)
        if stay and whole and backend.accelerated():
            try:
                result = jax.block_until_ready(self._program(tile)(*self._cut(tile, 0, 0)))
                return jax.tree.map(lambda leaf: PerFit(leaf if tile.fits else leaf[None]), result)
            except Exception as error:
                if not self._narrowed(tile, error):
                    raise
        if self._has_rows:
            return jax.tree.map(PerFit, self._gathered())
        return jax.tree.map(lambda leaf: PerFit(leaf[:, 0]), self._gathered())

    def one_fit(self) -> R:
        """The results with the rows first, where no argument is `PerFit`."""
        if self._stays:
            tiles = [result for _, _, result in self._narrowing()]
            return jax.tree.map(lambda *parts: jax.lax.concatenate(parts, 0), *tiles)
        return jax.tree.map(lambda leaf: leaf[0], self._gathered())

    def row_by_row(self) -> Iterator[R]:
        """Each row of `one_fit`."""
        for _, _, result in self._narrowing():
            parts, structure = jax.tree.flatten(result)
            for row in zip(*(part if self._stays else part[0] for part in parts), strict=True):
                yield jax.tree.unflatten(structure, row)
