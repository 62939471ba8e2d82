"""The settings that every margin has."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from jaxcop.core.errors import InputError
from jaxcop.inference import priors
from jaxcop.inference.settings import Constrained, Spec, by_label


class Margin(Spec):
    """The base class of a margin's settings.

    It has no settings of its own. A subclass sets the class attribute `model`, its name in settings
    files, and defines the property `fewest_days`. Any field that it adds becomes a keyword, and is
    saved with a run.
    """

    section = "margins"

    @property
    @abstractmethod
    def fewest_days(self) -> int:
        """The fewest observations that a series needs."""

    def grouped(self, groups: Mapping[str, str]) -> Self:
        """These settings, told each series' group in the copula."""
        return self

    def restricted(self, names: Sequence[str], kept: Sequence[str]) -> Self:
        """These settings of the series `names`, for a fit that has only those `kept`."""
        return self


class Parametric(Margin, Constrained):
    """A margin whose parameters can be held or given priors, in the units of the returns.

    `fixed` has a number, a list, or a dict by series for only some. Each of the `priors` is a
    NumPyro distribution or its text, which all the series share.
    """

    def restricted(self, names: Sequence[str], kept: Sequence[str]) -> Self:
        """Fixed values of the other series are dropped."""
        fixed = dict(self.fixed)
        for name, given in self.fixed.items():
            if isinstance(given, list) and len(given) == len(names):
                given = dict(zip(names, given, strict=True))
            if isinstance(given, dict):
                fixed[name] = {k: v for k, v in given.items() if k in kept or k not in names}
        return self.replace(fixed=fixed)

    def typical(self, names: Sequence[str], usual: Mapping[str, float]) -> dict[str, np.ndarray]:
        """Each parameter's values by series for a simulation: those fixed, or else the `usual`."""
        values = {name: np.full(len(names), usual.get(name, 0.0)) for name in self.parameters}
        for name, given in self.fixed.items():
            held = by_label(f"margins.fixed.{name}", given, names)
            values[name] = np.where(np.isnan(held), values[name], held)
        return values

    def require_shared_priors(self) -> None:
        """Refuse a prior that has an entry for each series."""
        for name, prior in self.priors.items():
            if priors.resolve(prior).batch_shape:
                raise InputError(
                    f"margins.priors.{name} must be one distribution, which the series share. "
                    "For different ones, use margins.model=mixed."
                )
