"""What fitted margins and fitted copulas have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator

from jaxcop.errors import InputError, suggest
from jaxcop.schema import Section, as_names

Arrays = dict[str, np.ndarray]
Names = Annotated[list[str], BeforeValidator(as_names)]


class Spec(Section):
    """The settings of a margin or a copula. `model` is its name in settings files."""

    model: ClassVar[str]

    @property
    def allows_joint(self) -> bool:
        """Whether it has a `problem` that `jaxcop.joint` can sample."""
        return False

    @property
    def covariate_names(self) -> Sequence[str]:
        """The observed covariates that the model takes, in order."""
        return getattr(self, "covariates", ())

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON values, with the model's name."""
        return {"model": self.model} | super().to_dict()

    def true_values(
        self, typical: Arrays, given: Mapping[str, Any], labels: Sequence[str] = ()
    ) -> Arrays:
        """Typical parameter values for a simulation, replaced by those `given` for this section.

        Where the entries have `labels`, a dict replaces only those that it names.
        """
        values = dict(typical)
        for key, value in given.items():
            section, _, name = key.partition(".")
            if section != self.section:
                continue
            if name not in typical:
                known = [f"{section}.{name}" for name in typical]
                raise InputError(f"This model has no parameter {key}. {suggest(key, known)}")
            if isinstance(value, Mapping):
                for label in value.keys() - set(labels):
                    raise InputError(
                        f"{key} names {label!r}, which it lacks. "
                        + (suggest(label, labels) if labels else "Give a list.")
                    )
                value = [
                    value.get(label, old) for label, old in zip(labels, typical[name], strict=False)
                ]
            if np.ndim(value) and np.shape(value) != typical[name].shape:
                raise InputError(
                    f"{key} needs one value or {len(typical[name])}, not {len(value)}."
                )
            values[name] = np.broadcast_to(np.asarray(value, float), typical[name].shape)
        return values


S = TypeVar("S", bound=Spec)


class Fitted(ABC, Generic[S]):
    """A fitted component. It is immutable, and `arrays` is all that has to be saved."""

    def __init__(self, spec: S, names: Sequence[str], arrays: Arrays) -> None:
        self.spec, self.names, self.arrays = spec, list(names), arrays

    def __reduce__(self) -> tuple[Any, ...]:
        """Caches hold device arrays, and do not travel."""
        return type(self), (self.spec, self.names, self.arrays)

    def with_arrays(self, **changes: np.ndarray) -> Self:
        """A copy with some arrays replaced."""
        return type(self)(self.spec, self.names, self.arrays | changes)

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many parameter draws it can simulate from; 1 for a point estimate."""


def evenly(draws: int, most: int) -> np.ndarray:
    """The numbers of at most `most` draws, evenly spaced."""
    return np.linspace(0, draws - 1, min(most, draws)).astype(int)
