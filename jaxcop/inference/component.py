"""What fitted margins and fitted copulas have in common."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, get_args

import equinox as eqx
import jax
import numpy as np

from jaxcop.inference.settings import Spec
from jaxcop.storage.arrays import section

Arrays = dict[str, np.ndarray]
T = TypeVar("T")
# For a few paths, a call for each draw would cost many times its arithmetic.
_CELLS_A_CALL = 100_000
S = TypeVar("S", bound=Spec)


def pending() -> Any:
    """A field that is None until a later step of the fit fills it in."""
    return eqx.field(default=None)


def _read(name: str, annotation: object, arrays: Mapping[str, np.ndarray]) -> object:
    """A field's value, or None if the arrays lack it.

    Parts make the first named tuple in the field's `annotation` that has their names, or a dict.
    """
    if name in arrays:
        return arrays[name]
    parts = section(arrays, name)
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and parts and parts.keys() == set(getattr(kind, "_fields", ())):
            return kind(**parts)
    return parts or None


class Fitted(eqx.Module, Generic[S]):
    """A fitted margin or copula: its settings, its series, and fields of NumPy arrays.

    A run saves every field that is not None, under the field's name. So a field that is renamed
    needs an entry in `jaxcop.runs.migrations`.
    """

    spec: S = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)

    lasting: ClassVar[tuple[str, ...]] = ()
    """The cached properties that new days do not change."""

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many parameter draws it can simulate from; 1 for a point estimate."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields replaced."""
        return dataclasses.replace(self, **changes)

    def moved_on(self, **changes: Any) -> Self:
        """`replace` for the fields that new days change, which keeps the `lasting` caches."""
        later = self.replace(**changes)
        vars(later).update({name: vars(self)[name] for name in vars(self).keys() & self.lasting})
        return later

    def to_arrays(self) -> Arrays:
        """The fields by name. A dict or a named tuple gives an array `field/part` for each part."""
        arrays: Arrays = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None or field.metadata.get("static"):
                continue
            parts = value._asdict() if hasattr(value, "_fields") else value
            if isinstance(parts, dict):
                arrays |= {f"{field.name}/{name}": np.asarray(part) for name, part in parts.items()}
            else:
                arrays[field.name] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, spec: S, names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        values = {
            field.name: _read(field.name, field.type, arrays)
            for field in dataclasses.fields(cls)
            if not field.metadata.get("static")
        }
        present = {name: value for name, value in values.items() if value is not None}
        return cls(spec, tuple(names), **present)

    def __reduce__(self) -> tuple[Any, ...]:
        """Caches hold device arrays, and do not travel."""
        return type(self).from_arrays, (self.spec, self.names, self.to_arrays())


def evenly(draws: int, most: int) -> np.ndarray:
    """The numbers of at most `most` draws, evenly spaced."""
    return np.linspace(0, draws - 1, min(most, draws)).astype(int)


def rows(tree: T, index: object) -> T:
    """The same rows of every array in a tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def draws_at_once(cells: int) -> int:
    """How many draws a CPU should simulate in one call, if each has so many cells."""
    return max(_CELLS_A_CALL // cells, 1)


def in_float32(tree: T) -> T:
    """Inside a compiled function: the tree with its float64 arrays in single precision."""
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == np.float64 else x, tree)
