"""The interface that every margin meets. Panels are (days, series) arrays with NaN where missing."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np

from jaxcop.component import Arrays, Fitted, Spec
from jaxcop.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from jax import Array

    from jaxcop.estimates import Estimates
    from jaxcop.job import Job


class Filtered(NamedTuple):
    """What a margin says about each day, given the days before it."""

    scores: np.ndarray
    """Normal scores: Phi^-1 of the probability integral transform."""
    volatility: np.ndarray
    residuals: np.ndarray
    """Standardised to unit variance."""
    log_density: np.ndarray


def pack(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' observations moved up to the first row and padded with 0, and their mask."""
    order = np.argsort(np.isnan(returns), axis=0, kind="stable")
    packed = np.ascontiguousarray(np.take_along_axis(returns, order, 0))
    return np.nan_to_num(packed), ~np.isnan(packed)


def packed_rows(returns: np.ndarray) -> np.ndarray:
    """The row that `pack` moves each observation to."""
    return np.maximum(np.cumsum(~np.isnan(returns), 0) - 1, 0)


def unpack(packed: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The inverse of `pack`: values put back on the days of `returns`, with NaN where those are missing."""
    return np.where(np.isnan(returns), np.nan, np.take_along_axis(packed, packed_rows(returns), 0))


class Margin(Spec):
    """The settings of a margin."""

    section = "margins"

    @property
    @abstractmethod
    def fewest_days(self) -> int:
        """The fewest observations that a series needs."""

    @abstractmethod
    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[MarginFit[Any], Filtered, Estimates]:
        """Estimate every series, and filter the sample. `covariates` is (days, covariates, series)."""

    @abstractmethod
    def restore(self, names: Sequence[str], arrays: Arrays) -> MarginFit[Any]:
        """The fit that was saved as `arrays`."""

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MarginFit[Any], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""


M = TypeVar("M", bound=Margin)


class MarginFit(Fitted[M]):
    """Fitted margins, at the end of the days that they have seen."""

    @abstractmethod
    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns, the first of which is row `day` of the whole history."""

    def next_variance(self) -> np.ndarray | None:
        """Optional: the exact predictive variance of each series' next return."""
        return None

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """One series' (draws, days) volatility under each posterior draw, given the whole history."""
        raise InputError(
            "Volatility bands need GARCH-family margins with margins.method=mcmc or inference.joint."
        )

    @abstractmethod
    def simulate(self, key: Array, draw: int, scores: Array) -> Array:
        """The future log returns that (days, paths, series) normal scores give under one draw."""

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: Any) -> Any:
        """`simulate` for each key, draw and row of scores, stacked. Accelerators call this, so make it one program."""
        return np.stack([self.simulate(*one) for one in zip(keys, draws, scores, strict=True)])
