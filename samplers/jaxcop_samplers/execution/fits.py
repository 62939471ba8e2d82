"""Arrays that differ from fit to fit of a batch."""

import math
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcop_kernels.numerics import backend

T = TypeVar("T")
# A card runs this many fits of four chains in about the time of one.
_NEARLY_FREE = 32


@dataclass(frozen=True, eq=False)
class PerFit:
    """Stands where one fit's array would, and shows only that array's shape and type.

    Any plain array beside it is shared by all the fits.
    """

    values: np.ndarray | jax.Array | jax.ShapeDtypeStruct
    """With the fits first. A rehearsal, which only compiles, has the shape alone."""

    @property
    def shape(self) -> tuple[int, ...]:
        """One fit's."""
        return self.values.shape[1:]

    @property
    def size(self) -> int:
        """One fit's."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def astype(self, dtype: DTypeLike) -> "PerFit":
        """The same values in another type."""
        if isinstance(self.values, jax.ShapeDtypeStruct):
            return PerFit(jax.ShapeDtypeStruct(self.values.shape, dtype))
        return PerFit(self.values.astype(dtype, copy=False))

    def __bool__(self) -> bool:
        raise TypeError("A fit's steps cannot branch on its data. Use a mask inside a step.")


def _own(tree: object) -> list[PerFit]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, PerFit)]


def width(count: int, compiled: int = 0) -> int:
    """How many fits to run, with repeats, for `count` of them.

    On an accelerator each width has programs of its own. So a width that is already `compiled`
    serves if it is near, and otherwise there are eight widths to each doubling. Several devices get
    equal shares.
    """
    if not backend.accelerated():
        return count
    if count <= compiled <= max(8 * count, _NEARLY_FREE):
        return compiled
    devices = min(len(backend.devices()), count)
    each = -(-count // devices)
    return devices * (each + -each % 2 ** max(each.bit_length() - 4, 0))


def count(tree: object) -> int:
    """How many fits the tree holds."""
    return max((leaf.values.shape[0] for leaf in _own(tree)), default=1)


def is_rehearsal(tree: object) -> bool:
    """Whether the tree has shapes in place of values."""
    return any(isinstance(leaf.values, jax.ShapeDtypeStruct) for leaf in _own(tree))


def stacked(trees: list[T]) -> T:
    """One tree that holds each fit's."""
    return jax.tree.map(lambda *leaves: PerFit(np.stack(leaves)), *trees)


def shapes_only(tree: T) -> T:
    """The tree as a rehearsal takes it."""

    def blank(leaf: object) -> object:
        if not isinstance(leaf, PerFit):
            return leaf
        return PerFit(jax.ShapeDtypeStruct(leaf.values.shape, leaf.dtype))

    return jax.tree.map(blank, tree)


def chosen(tree: T, fits: np.ndarray) -> T:
    """Some of the fits, on the host."""
    return jax.tree.map(
        lambda leaf: PerFit(np.asarray(leaf.values)[fits]) if isinstance(leaf, PerFit) else leaf,
        tree,
    )


def flags(flag: object) -> np.ndarray:
    """Each fit's value of a scalar that a step gave."""
    return np.asarray(_own(flag)[0].values)


def either(which: np.ndarray, yes: T, no: T) -> T:
    """Each fit's part of `yes` or of `no`, as its flag in `which` says."""

    def pick(one: PerFit, other: PerFit) -> PerFit:
        mask = which.reshape(-1, *[1] * len(one.shape))
        return PerFit(np.where(mask, np.asarray(one.values), np.asarray(other.values)))

    return yes if which.all() else jax.tree.map(pick, yes, no)


def apart(tree: T, fits: int) -> list[T]:
    """Each fit's own tree, of NumPy arrays."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [
        list(np.asarray(leaf.values)) if isinstance(leaf, PerFit) else [leaf] * fits
        for leaf in leaves
    ]
    return [
        jax.tree.unflatten(structure, [column[fit] for column in columns]) for fit in range(fits)
    ]
