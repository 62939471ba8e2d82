"""The interface of a margin's estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.core.schema import Inference
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.pure import PureFit, Request, fit_all, only
from jaxcop.inference.sandwich import FirstStage
from jaxcop.margins.fitted import Filtered, M, MarginFit


class MarginStage(NamedTuple):
    """What a margin's estimator gives: the fit, its view of the sample, and its report.

    Parameters
    ----------
    fit : MarginFit
        The margins at the end of the sample.
    filtered : Filtered
        What they say about each day of the sample.
    estimates : Estimates
        The rows of the summary, and any posterior draws.
    first_stage : callable, optional
        What a copula's standard errors need to allow for the margins' estimation. It takes the (k,
        days, series) slopes of k estimating equations in the scores, and gives each day's (days, k)
        effect on them through the margins' estimates.
    """

    fit: MarginFit
    filtered: Filtered
    estimates: Estimates
    first_stage: FirstStage | None = None


class Returns(NamedTuple):
    """What margins are fitted to."""

    values: Float[np.ndarray, "days series"]
    covariates: Float[np.ndarray, "days covariates series"]


R = TypeVar("R")
PureMargins = PureFit[Returns, R, MarginStage]


class MarginEstimator(ABC, Generic[M]):
    """The base class of what estimates and simulates the margins.

    A subclass defines `fit`, which estimates every series and filters the sample, and `example`,
    which gives the margins at known parameters for a simulation.

    Parameters
    ----------
    spec : Margin
        The margins' settings, which are kept as `self.spec`.
    """

    def __init__(self, spec: M) -> None:
        self.spec = spec

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Estimate every series, and filter the sample.

        `covariates` is (days, covariates, series).
        """
        model = self.pure(names, job.inference)
        if model is None:
            raise NotImplementedError(f"{type(self).__name__} must define fit.")
        return only(
            fit_all(model, [Request(Returns(returns, covariates), returns, covariates, job)])
        )

    def pure(self, names: Sequence[str], inference: Inference) -> "PureMargins[Any] | None":
        """Optional: the fit as pure functions, in place of `fit`. Many panels then go at once."""
        return None

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MarginFit[M], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""

    def problem(self, returns: np.ndarray, names: Sequence[str], job: Job) -> Any:
        """Where `spec.allows_joint`: the log density and all that goes with it."""
        raise NotImplementedError
