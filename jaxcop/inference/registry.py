"""The models that settings can name, with what estimates each one and what its fit is."""

from collections.abc import Mapping, Sequence
from pkgutil import resolve_name
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxcop.core.errors import InputError, suggest
from jaxcop.inference.settings import Spec

S = TypeVar("S", bound=Spec)
E = TypeVar("E")
F = TypeVar("F")


class _Classes(NamedTuple):
    estimator: type | str
    fitted: type | str


def _loaded(kind: type | str) -> Any:
    return resolve_name(kind) if isinstance(kind, str) else kind


class Registry(Generic[S, E, F]):
    """One section's `models` by name, the default first."""

    def __init__(self, section: str) -> None:
        self.section = section
        self.models: dict[str, type[S]] = {}
        self._classes: dict[tuple[str, str | None], _Classes] = {}

    def add(
        self,
        settings: type[S],
        estimator: type[E] | str,
        fitted: type[F] | str,
        variant: str | None = None,
    ) -> None:
        """Add a model. A class that is given as `"module:Name"` is imported when first needed."""
        name = settings.model
        taken = self.models.get(name, settings)
        if (taken.__module__, taken.__name__) != (settings.__module__, settings.__name__):
            raise InputError(
                f"{self.section}.model = {name!r} is already {taken.__name__}. "
                f"Give {settings.__name__}.model another name."
            )
        self.models[name] = settings
        self._classes[name, variant] = _Classes(estimator, fitted)

    def _require(self, name: object) -> str:
        if not isinstance(name, str) or name not in self.models:
            raise InputError(
                f"{self.section}.model = {name!r} is not a model. {suggest(name, self.models)} "
                "One from outside jaxcop must first be registered: see jaxcop.extend."
            )
        return name

    def settings(self, values: Mapping[str, Any]) -> S:
        """The checked settings of the model that `values["model"]` names."""
        rest = dict(values)
        name = self._require(rest.pop("model", next(iter(self.models))))
        return self.models[name](**rest)

    def estimator(self, spec: S) -> E:
        """What estimates the model with these settings."""
        return _loaded(self._classes[self._require(spec.model), spec.variant].estimator)(spec)

    def restore(self, spec: S, names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> F:
        """The fit that was saved as `arrays`."""
        fitted = _loaded(self._classes[self._require(spec.model), spec.variant].fitted)
        return fitted.from_arrays(spec, names, arrays)
