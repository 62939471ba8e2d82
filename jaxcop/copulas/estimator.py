"""The interface of a copula's estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.copulas.fitted import C, CopulaFit
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.data.groups import assign_groups
from jaxcop.inference.estimates import NORMAL_975, Estimates, from_optimum
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis, Parameter
from jaxcop.inference.pure import PureFit, Request, fit_all, only
from jaxcop.inference.sandwich import FirstStage
from jaxcop.inference.stopping import ROUGHLY_MOST


class Sample(NamedTuple):
    """What the margins hand to a copula's estimator.

    Parameters
    ----------
    scores : numpy.ndarray, shape (days, series)
        The uniforms as normal scores, which are their standard normal quantiles, with NaN where
        missing. A backtest puts empty rows before a short window, so give no weight to a day with
        no value.
    names : sequence of str
        The series' names, in column order.
    covariates : numpy.ndarray, shape (days, covariates, series)
        The covariates' values. The array is empty if the copula names none.
    first_stage : callable, optional
        What a copula's standard errors need to allow for the margins' estimation. It takes the (k,
        days, series) slopes of k estimating equations in the scores, and gives each day's (days, k)
        effect on them through the margins' estimates.
    """

    scores: np.ndarray
    names: Sequence[str]
    covariates: np.ndarray
    first_stage: FirstStage | None = None


class PointEstimate(NamedTuple):
    """One parameter's estimates and their standard errors."""

    axis: Axis
    value: np.ndarray
    error: np.ndarray
    limits: tuple[ArrayLike, ArrayLike]
    """They are equal where an entry is fixed."""
    interval: tuple[np.ndarray, np.ndarray] | None = None
    """The ends of the 95% interval, if that is not the normal one."""


def from_points(points: Mapping[str, PointEstimate]) -> Estimates:
    """The summary of a copula's point estimates, with the intervals cut off at the limits."""
    rows, fixed, intervals = {}, {}, {}
    for name, (axis, value, error, (low, high), interval) in points.items():
        lower, upper = interval or (value - NORMAL_975 * error, value + NORMAL_975 * error)
        rows[name] = axis, value, error
        fixed[name] = np.equal(low, high)
        intervals[name] = np.maximum(lower, low), np.minimum(upper, high)
    return from_optimum("copula", rows, fixed, intervals)


R = TypeVar("R")
PureCopula = PureFit[Sample, R, tuple[CopulaFit, Estimates]]


class CopulaEstimator(ABC, Generic[C]):
    """The base class of what checks, estimates and simulates a copula.

    A subclass defines `fit`, which estimates the copula, and `example`, which gives it at known
    parameters for a simulation. `pure` may stand in for `fit`, and the rest are optional.

    Parameters
    ----------
    spec : Copula
        The copula's settings, which are kept as `self.spec`.
    """

    def __init__(self, spec: C) -> None:
        self.spec = spec

    def fit(self, sample: Sample, job: Job) -> tuple[CopulaFit[C], Estimates]:
        """Estimate the copula."""
        model = self.pure(sample.names, job.inference)
        if model is None:
            raise NotImplementedError(f"{type(self).__name__} must define fit.")
        return only(fit_all(model, [Request(sample, sample.scores, sample.covariates, job)]))

    def pure(self, names: Sequence[str], inference: Inference) -> "PureCopula[Any] | None":
        """Optional: the fit as pure functions, in place of `fit`. Many panels then go at once."""
        return None

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[CopulaFit[C], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""

    def priors(self, names: Sequence[str]) -> dict[str, Parameter]:
        """Optional, for simulation-based calibration: the prior and limits of each parameter.

        They are independent, but for the combinations that `example` refuses.
        """
        raise InputError(f"This {self.spec.model} copula has no sampler whose prior can be drawn.")

    def started_at_prior(self, example: CopulaFit[C]) -> CopulaFit[C]:
        """An `example` whose first latent states, if it has any, follow their prior."""
        return example

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        assign_groups(self.spec.groups, names)

    def check_covariates(self, returns: np.ndarray, covariates: np.ndarray) -> None:
        """Optional: refuse (days, covariates, series) values before the margins are fitted."""

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Roughly the most bytes that a fit will hold at once."""
        series = len(names)
        groups = len(assign_groups(self.spec.groups, names)[0])
        panel = days * series * (50 + 4 * inference.chains)
        draws = 8 * inference.chains * (inference.draws or ROUGHLY_MOST) * (series + 4 * groups)
        copies = 2 * (inference.kept or self.spec.kept) + 70 * inference.chains
        return 2**30 + 8.0 * (panel + draws + days * (1 + groups) * copies)

    def problem(self, scores: np.ndarray, names: Sequence[str], job: Job) -> Any:
        """Where `spec.allows_joint`: the log density and all that goes with it."""
        raise NotImplementedError
