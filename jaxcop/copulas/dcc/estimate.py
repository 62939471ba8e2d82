"""Estimate a dynamic-correlation copula from given scores, by NUTS or by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.chains import JointPart, Nuts
from jaxcop.copulas.dcc.example import example
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.optimum import MaximumLikelihood
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.estimator import CopulaEstimator
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job


class Estimator(CopulaEstimator[Dcc]):
    """NUTS, or maximum likelihood."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        super().check(names)
        structure.parameters(self.spec.settled(len(names), "mle"), names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The full likelihood's gradient keeps a few matrices for each day."""
        full = self.spec.settled(len(names), inference.method or "mle").likelihood == "full"
        matrices = (8 * days if full else 0) + 60 + 3 * (inference.kept or self.spec.kept)
        return super().memory(days, names, inference) + 8.0 * len(names) ** 2 * matrices

    def pure(self, names: Sequence[str], inference: Inference) -> MaximumLikelihood | Nuts:
        """With every parameter fixed there is nothing to sample."""
        if inference.method == "nuts" and (chains := Nuts(self.spec, names, inference)).free:
            return chains
        return MaximumLikelihood(self.spec, names, inference)

    def problem(self, scores: np.ndarray, names: Sequence[str], job: Job) -> JointPart:
        """The log density and all that goes with it, to be sampled with the margins'."""
        return JointPart(Nuts(self.spec, names, job.inference), scores, job)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[DccFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
