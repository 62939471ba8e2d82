"""Cutting a panel into the parts of mixed margins, and joining their results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcop.margins.estimator import Returns
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.settings import Margin


class Part(NamedTuple):
    """One of the settings' parts, with the places of its series and covariates among them all."""

    number: int
    key: str
    spec: Margin
    names: list[str]
    columns: Int[np.ndarray, " series"]
    covariates: Int[np.ndarray, " covariates"]

    @property
    def scope(self) -> str:
        """What sets its checkpoints and random numbers apart."""
        return f" {self.number + 1}"

    def of(self, returns: np.ndarray, covariates: np.ndarray) -> Returns:
        """Its share of a panel."""
        return Returns(returns[:, self.columns], covariates[:, self.covariates][..., self.columns])


def split(spec: Mixed, names: Sequence[str], place: Int[np.ndarray, " series"]) -> list[Part]:
    """The parts that have series, given each series' place among the settings' parts."""
    parts = []
    for number, (key, own) in enumerate(zip(["default", *spec.by], spec.parts, strict=True)):
        if len(columns := np.flatnonzero(place == number)):
            rows = np.array([spec.covariate_names.index(name) for name in own.covariate_names], int)
            parts.append(Part(number, key, own, np.array(names)[columns].tolist(), columns, rows))
    return parts


def joined(place: Int[np.ndarray, " series"], values: Sequence[ArrayLike]) -> np.ndarray:
    """The parts' values, whose last axis is their series, in the panel's order."""
    return np.concatenate(values, -1)[..., np.argsort(np.argsort(place, kind="stable"))]
