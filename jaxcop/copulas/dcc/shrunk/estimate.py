"""Estimate the dcc copula with shrunk dynamics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import mle, spans
from jaxcop.copulas.dcc.shrunk.example import example
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop.copulas.dcc.shrunk.structure import LIMITS, TYPICAL, fixed_values
from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import days_seen
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution.threads import cores


class Estimator(CopulaEstimator[Dcc]):
    """Maximum likelihood for at most four parameters. The matrices are filtered, not estimated."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse fixed values that the model cannot take."""
        super().check(names)
        fixed_values(self.spec)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Some copies of the panel, and for each core a span's matrices."""
        matrices = cores() * (12 + 4 * spans.length(len(names)))
        return 2**30 + 8.0 * len(names) * (40 * days + matrices * len(names))

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the filter, the slow matrix and the likelihood.

        An accelerator's programs take all the days at once, so one day would compile others.
        """
        if not backend.accelerated():
            fit = ShrunkFit.before_data(self.spec, names, TYPICAL)
            mle.compile_for(fit.filter(np.zeros((1, len(names))))[0], days)

    def fit(self, sample: Sample, job: Job) -> tuple[ShrunkFit, Estimates]:
        """Filter at typical values for all that needs no parameter, and again at the optimum."""
        spec = self.spec
        typical = ShrunkFit.before_data(spec, sample.names, TYPICAL)
        found = mle.maximise(*typical.filter(sample.scores))
        if not found.settled:
            job.warn(
                "The search for the copula's estimates did not settle. Hold some with copula.fixed."
            )
        fixed = fixed_values(spec)
        rows = {
            name: (SINGLE, np.array([found.values[name]]), np.array([found.errors[name]]))
            for name in spec.parameters
        }
        held = {name: np.array([name in fixed]) for name in rows}
        report = estimates.within(estimates.from_optimum("copula", rows, held), LIMITS)
        fit = ShrunkFit.before_data(spec, sample.names, found.values).filter(sample.scores)[0]
        criteria = found.log_likelihood, len(rows.keys() - fixed), days_seen(sample.scores)
        return fit.replace(criteria_values=np.array(criteria)), report

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[ShrunkFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
