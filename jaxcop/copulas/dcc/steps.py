"""What the fits of a dynamic-correlation copula by maximum likelihood and by NUTS share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxcop.copulas.dcc import coordinates, moments, posterior, structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import Data, Prepared
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.structure import Equations, Values
from jaxcop.copulas.estimator import PureCopula, Sample
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas import pair_offsets

R = TypeVar("R")


class DccSteps(PureCopula[R]):
    """The settings applied to given series, the refusals, and the steps before and after a fit."""

    pads = True

    def __init__(self, asked: Dcc, names: Sequence[str], inference: Inference) -> None:
        series = len(names)
        self.asked = asked
        self.names = tuple(names)
        self.method = inference.method or "nuts"
        self.spec = spec = asked.settled(series, self.method)
        self.equations = Equations.of(spec)
        self.parameters = structure.parameters(spec, names)
        self.axes = {name: structure.axis(name, names) for name in spec.parameters}
        composite = spec.likelihood == "composite"
        self.offsets = pair_offsets.offsets(series, spec.pairs) if composite else None
        self.pairs = 1 if self.offsets is None else pair_offsets.pairs(self.offsets, series)
        self.free = sum(len(parameter.free) for parameter in self.parameters.values())
        self.shrinkage = spec.shrinkage if spec.targeting else 0.0
        self.first_dynamics = coordinates.first_dynamics(self.parameters)

    def screen(self, given: Sample, job: Job) -> None:
        """Refuse a sample whose correlation matrix has no inverse, unless that is shrunk."""
        days, series = given.scores.shape
        if self.shrinkage is None or self.shrinkage >= 1e-6:
            return
        if self.spec.targeting:
            singular = days <= series or np.linalg.matrix_rank(np.nan_to_num(given.scores)) < series
        else:
            singular = days <= series and bool(self.parameters["rho"].free)
        if singular:
            raise InputError(
                f"The correlation matrix of {series} series over {days} days is not of full rank. "
                "Add days, drop duplicate series, or use copula.targeting=true with some "
                "copula.shrinkage."
            )

    def prepare(self, run: Executor, panel: Panel) -> tuple[Prepared, Data]:
        """The first step, and the data of the later ones."""
        days, series = panel.values.shape
        prepared = run.call(
            posterior.prepare,
            *(panel, moments.shocks(days, series), self.parameters, self.first_dynamics),
            bytes_each=8 * days * series * (12 + (4 * series if panel.gaps else 0)),
            shrinkage=self.shrinkage,
            pairs=self.pairs,
            regularised=self.spec.regularised,
        )
        return prepared, prepared.data._replace(parameters=self.parameters)

    def require_start(self, prepared: Prepared) -> None:
        """Refuse limits that leave no valid parameters for this sample."""
        structure.require_room(self.parameters, prepared.data.asymmetry_share)
        if not np.isfinite(prepared.start).all():
            raise InputError(
                "The sample correlation, within the limits of copula.priors.rho, is not a "
                "correlation matrix of full rank."
            )

    def review(self, prepared: Prepared, log_likelihood: float, job: Job) -> None:
        """Refuse a fit that its data have defeated, and otherwise note the estimator."""
        spec = self.spec
        self.require_start(prepared)
        if not np.isfinite(log_likelihood):
            raise InputError(
                "The copula's correlation matrix lost its full rank. Drop duplicate series, or "
                "raise copula.shrinkage."
            )
        method = "penalised maximum likelihood" if spec.regularised else "maximum likelihood"
        likelihood = "full likelihood"
        if self.offsets is not None:
            likelihood = f"composite likelihood of {self.pairs} pairs"
        targeting = "no targeting"
        if spec.targeting:
            targeting = f"correlation targeting (shrinkage {prepared.data.shrinkage:.3f})"
        job.note(
            f"The dcc copula uses {method if self.method == 'mle' else 'NUTS'}, with the "
            f"{likelihood} and {targeting}."
        )

    def fitted(
        self, scores: np.ndarray, prepared: Prepared, kept: Values, log_likelihood: float
    ) -> DccFit:
        """The fit with these (draws, entries) values. Targeted correlations count as parameters."""
        count = self.free + (len(self.axes["rho"].labels) if self.spec.targeting else 0)
        return DccFit(
            self.asked,
            self.names,
            scores=scores,
            filled=prepared.data.scores[: len(scores)],
            trained=np.array(len(scores)),
            shrinkage=np.asarray(prepared.data.shrinkage),
            precision=prepared.precision,
            criteria_values=np.array([log_likelihood, count, self.offsets is not None]),
            **kept,
        )
