"""Estimate a dynamic-correlation copula from given scores, by NUTS or by maximum likelihood."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.chains import JointPart, Nuts
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.optimum import MaximumLikelihood
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.estimator import CopulaEstimator
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.truth import truth_table, typical_values

_TYPICAL = {
    "a": (0.02, 0.02),
    "b": (0.96, 0.96),
    "g": (0.01, 0.01),
    "nu": (4, 4),
    "rho": (0.5, 0.5),
}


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

    def priors(self, names: Sequence[str]) -> dict[str, Parameter]:
        """Those of the full posterior. `example` allows `g` less room than its prior does."""
        parameters = structure.parameters(self.spec.settled(len(names), "nuts"), names)
        if "rho" not in parameters or "g" in parameters:
            raise InputError(
                "To draw from the prior, set copula.targeting=false, and use other dynamics than "
                "adcc."
            )
        return parameters

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[DccFit, pd.DataFrame]:
        """A fit with one draw, whose correlations start at their long-run values."""
        spec = self.spec
        parameters = structure.parameters(spec.replace(targeting=False), names)
        values = typical_values(parameters, _TYPICAL, given, structure.LIMITS.__getitem__)
        structure.require_definite(values["rho"], len(names), "copula.rho")
        if sum(values[name][0] for name in "abg" if name in values) >= 1:
            raise InputError("The true copula.a, copula.b and copula.g must sum to less than 1.")
        empty = np.zeros((0, len(names)))
        draws = {name: value[None] for name, value in values.items()}
        fit = DccFit(
            spec,
            tuple(names),
            empty,
            empty,
            np.array(0),
            np.array(0.0),
            np.eye(len(names)),
            **draws,
        )
        labelled = {name: (structure.axis(name, names), value) for name, value in values.items()}
        return fit, truth_table("copula", labelled)
