"""The interface of a copula's estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import C, CopulaFit
from jaxcop.core.schema import Inference
from jaxcop.data.groups import assign_groups
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.sandwich import FirstStage
from jaxcop.inference.stopping import ROUGHLY_MOST


class Sample(NamedTuple):
    """What the margins hand to a copula."""

    scores: np.ndarray
    """(days, series) normal scores, with NaN where missing."""
    names: Sequence[str]
    covariates: np.ndarray
    """(days, covariates, series), and empty if the copula names none."""
    first_stage: FirstStage | None = None


class CopulaEstimator(ABC, Generic[C]):
    """Checks, estimates and simulates the copula that has the settings `spec`."""

    def __init__(self, spec: C) -> None:
        self.spec = spec

    @abstractmethod
    def fit(self, sample: Sample, job: Job) -> tuple[CopulaFit[C], Estimates]:
        """Estimate the copula."""

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[CopulaFit[C], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""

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

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Optional: compile what `fit` will need, in another thread while the margins are
        fitted.
        """

    def problem(self, scores: np.ndarray, names: Sequence[str], job: Job) -> Any:
        """Where `spec.allows_joint`: the log density and all that goes with it."""
        raise NotImplementedError
