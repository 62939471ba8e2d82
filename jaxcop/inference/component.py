"""What fitted margins and fitted copulas have in common."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import equinox as eqx
import numpy as np

from jaxcop.inference.settings import Spec

Arrays = dict[str, np.ndarray]
S = TypeVar("S", bound=Spec)


def stored_as(key: str, *kinds: type) -> Any:
    """An optional field that a run keeps under another name.

    A field that is a dict, or one of these `kinds` of named tuple, has an array for each part,
    whose name starts with `key`.
    """
    return eqx.field(default=None, metadata={"key": key, "kinds": kinds})


def _read(key: str, kinds: Sequence[Any], arrays: Mapping[str, np.ndarray]) -> object:
    """A field's value, or None if the arrays lack it."""
    if not kinds:
        return arrays.get(key)
    parts = {name.removeprefix(key): part for name, part in arrays.items() if name.startswith(key)}
    for kind in kinds:
        if kind is dict:
            return parts or None
        if parts.keys() >= set(kind._fields):
            return kind(*(parts[name] for name in kind._fields))
    return None


class Fitted(eqx.Module, Generic[S]):
    """A fitted margin or copula: its settings, its series, and fields of NumPy arrays.

    A run saves every field that is not None.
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
        """The fields, under the names that a run keeps them by."""
        arrays: Arrays = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            key = field.metadata.get("key", field.name)
            if value is None or field.metadata.get("static"):
                continue
            if field.metadata.get("kinds"):
                parts = value if isinstance(value, dict) else value._asdict()
                arrays |= {key + name: np.asarray(part) for name, part in parts.items()}
            else:
                arrays[key] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, spec: S, names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        found = {
            field.name: _read(
                field.metadata.get("key", field.name), field.metadata.get("kinds", ()), arrays
            )
            for field in dataclasses.fields(cls)
            if not field.metadata.get("static")
        }
        present = {name: value for name, value in found.items() if value is not None}
        return cls(spec, tuple(names), **present)

    def __reduce__(self) -> tuple[Any, ...]:
        """Caches hold device arrays, and do not travel."""
        return type(self).from_arrays, (self.spec, self.names, self.to_arrays())


def evenly(draws: int, most: int) -> np.ndarray:
    """The numbers of at most `most` draws, evenly spaced."""
    return np.linspace(0, draws - 1, min(most, draws)).astype(int)
