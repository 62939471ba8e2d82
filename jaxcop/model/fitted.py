"""A fitted model as plain data. The modules beside this one work things out from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.errors import InputError, counted
from jaxcop.data import schedule
from jaxcop.inference.job import stream
from jaxcop.margins.fitted import MarginFit
from jaxcop.model.history import History
from jaxcop.model.revisions import Revisable
from jaxcop.model.specification import Specification
from jaxcop.risk.bands import Selector
from jaxcop.risk.simulator import signs

if TYPE_CHECKING:
    import xarray as xr

Name = str | int
"""A series or a group. Names are kept as text, so 101 stands for "101"."""


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A model's estimates, and the days that it has seen. It never changes."""

    model: Specification
    margins: MarginFit | None
    copula: CopulaFit
    history: History
    estimates: pd.DataFrame
    """A row for each parameter and label."""
    datasets: Mapping[str, xr.Dataset]
    """The draws and the samplers' statistics, as ArviZ's groups."""
    info: Mapping[str, Any]
    """The settings, versions, timings and warnings, as in `run.json`."""
    revisable: Revisable = field(default_factory=Revisable)

    def __repr__(self) -> str:
        days, series = self.history.data.shape
        return (
            f"<Fit: {self.model.copula.model} copula, {series} series, {days} days, "
            f"{counted(len(self.warnings), 'warning')}"
            f"{', approximate intervals' if self.approximate else ''}>"
        )

    @property
    def approximate(self) -> bool:
        """Whether the copula's draws, and so its intervals, are a variational approximation's.

        Returns
        -------
        bool
            True for a fit with `method="variational"`.
        """
        return self.info["settings"]["inference"]["method"] == "variational"

    @property
    def warnings(self) -> list[str]:
        """The warnings about the fit.

        Returns
        -------
        list of str
            The warnings of the fit and of any updates.
        """
        return list(self.info["warnings"])

    @property
    def flagged(self) -> dict[str, tuple[str, ...]]:
        """The warnings about each series' data, or about its margin's being on a bound.

        Returns
        -------
        dict of str to tuple of str
            The warnings by series, for the series that have any.
        """
        return {name: tuple(about) for name, about in self.info.get("flagged", {}).items()}

    @property
    def returns(self) -> pd.DataFrame:
        """The data as they were given, with any days that `update` added.

        Returns
        -------
        DataFrame
            A copy of the data, days by series.
        """
        return self.history.data.copy()

    @property
    def uniforms(self) -> pd.DataFrame:
        """The probability integral transforms of the data, before any flip.

        Each is the probability that the series' margin gave, from the days before, to a return
        below the one that came.

        Returns
        -------
        DataFrame
            Values between 0 and 1, days by series, with NaN where a return is missing.
        """
        return self.history.frame(special.ndtr(self.history.filtered.scores))


AnyFit = TypeVar("AnyFit", bound=FittedModel)


def key_of(fit: FittedModel, purpose: str) -> Array:
    """The random key of one use of the fit's seed."""
    return stream(fit.info["seed"], purpose)


def flipped_scores(fit: FittedModel) -> np.ndarray:
    """The (days, series) normal scores as the copula has seen them."""
    return fit.history.filtered.scores * signs(fit.copula.names, fit.model.flip)


def untraded(fit: FittedModel) -> list[str]:
    """The series that were left out of the fit for want of trades."""
    return [name for name in fit.flagged if name not in fit.history.data]


def need_margins(fit: FittedModel, what: str) -> MarginFit:
    """The margins, or an error that says `what` a fit without them lacks."""
    if fit.margins is None:
        raise InputError(f"This fit is of uniforms and has no margins, so it has no {what}.")
    return fit.margins


def days(fit: FittedModel, next_day: bool) -> pd.Index:
    """The labels of the days seen, and with `next_day` of the one after them."""
    index = fit.history.data.index
    return index.append(schedule.following(index, 1)) if next_day else index


def draws_by_label(fit: FittedModel) -> dict[tuple[str, str], np.ndarray]:
    """The (chain, draw) values of each sampled parameter and label."""
    return {
        (str(name), str(label)): column
        for group, draws in fit.datasets.items()
        if group.endswith("posterior")
        for name, values in draws.items()
        for label, column in zip(
            values[values.dims[-1]].values, np.moveaxis(values.values, -1, 0), strict=True
        )
    }


def selector(fit: FittedModel) -> Selector:
    """What finds the columns of a series or a group by its name."""
    return Selector(fit.copula.names, fit.model.copula.groups)


def group_of(fit: FittedModel) -> dict[str, str] | None:
    """Each series' group, if the copula has groups."""
    members = selector(fit).groups.items() if fit.model.copula.groups else ()
    return {fit.copula.names[i]: label for label, columns in members for i in columns} or None
