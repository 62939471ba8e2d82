"""The interface of a margin's estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.sandwich import FirstStage
from jaxcop.margins.fitted import Filtered, M, MarginFit


class MarginStage(NamedTuple):
    """The fitted margins, their view of the sample, and their report."""

    fit: MarginFit
    filtered: Filtered
    estimates: Estimates
    first_stage: FirstStage | None = None


class MarginEstimator(ABC, Generic[M]):
    """Estimates and simulates the margins that have the settings `spec`."""

    def __init__(self, spec: M) -> None:
        self.spec = spec

    @abstractmethod
    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Estimate every series, and filter the sample.

        `covariates` is (days, covariates, series).
        """

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MarginFit[M], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""

    def problem(self, returns: np.ndarray, names: Sequence[str], job: Job) -> Any:
        """Where `spec.allows_joint`: the log density and all that goes with it."""
        raise NotImplementedError
