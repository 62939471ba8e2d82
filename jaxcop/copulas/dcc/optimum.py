"""A dynamic-correlation copula by maximum likelihood, as pure steps and their report."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcop.copulas.dcc import coordinates, mle, structure, uncertainty
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import Data, Point, Prepared
from jaxcop.copulas.dcc.settings import MOST_FULL, Dcc
from jaxcop.copulas.dcc.steps import DccSteps
from jaxcop.copulas.dcc.structure import Values
from jaxcop.copulas.estimator import PointEstimate, Sample, from_points
from jaxcop.core.schema import Inference
from jaxcop.inference import sandwich
from jaxcop.inference.component import rows
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel

# The fit's draws are fewer where their matrices would otherwise hold more numbers than this.
_MOST_ENTRIES = 2e7
# Intervals and a target's errors would be rough if they came from the few draws that a fit keeps.
_SPREAD_DRAWS = 2000
# The widest sd of a coordinate. A prior keeps the estimate off the edges, where that means nothing.
_WIDEST = 2.0
_PLAIN_WIDEST = 1.0


class Result(NamedTuple):
    """One fit's arrays."""

    prepared: Prepared
    maximum: mle.Maximum


def _estimates(position: Array, points: Point, data: Data) -> dict[str, Array]:
    series = data.scores.shape[1]
    values = coordinates.constrain(position, data.parameters, data.asymmetry_share, series)[0]
    targeted = {"rho": structure.by_pair(points.long_run[1, 0])}
    return jax.tree.map(lambda value: value[None, None], targeted | values)


class MaximumLikelihood(DccSteps[Result]):
    """The maximum, with forecasts and bands that draw from its normal approximation."""

    def __init__(self, asked: Dcc, names: Sequence[str], inference: Inference) -> None:
        super().__init__(asked, names, inference)
        spec = self.spec
        # The full likelihood of many series is too far out for the jackknife's one Newton step.
        reachable = self.offsets is not None or len(names) <= MOST_FULL
        corrects = spec.regularised and bool(spec.targeting) and spec.target == "consistent"
        self._jackknife = corrects and reachable
        self._kept = int(min(inference.kept or spec.kept, _MOST_ENTRIES / len(names) ** 2))

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Prepare the panel, and search."""
        prepared, data = self.prepare(run, panel)
        maximum = mle.maximise(
            run,
            *(self.equations, self.offsets, prepared.start, data, prepared.weight),
            regularised=self.spec.regularised,
            jackknife=self._jackknife,
        )
        return Result(prepared, maximum)

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """The estimates."""
        data = result.prepared.data._replace(parameters=self.parameters)
        return run.call(_estimates, result.maximum.position, result.maximum.points, data)

    def _about(
        self, result: Result, covariance: np.ndarray, job: Job
    ) -> tuple[Values, Values, Values, Values]:
        """Each parameter's estimate, standard error, draws for intervals, and draws to keep."""
        size = len(covariance)
        widest = _WIDEST if self.spec.regularised else _PLAIN_WIDEST
        kept = sandwich.shifts(covariance, self._kept, job.rng("copula"), widest)
        shifts = [np.zeros((1, size)), mle.STEP * np.eye(size), kept]
        if self.spec.targeting or self.spec.regularised:
            shifts.append(sandwich.shifts(covariance, _SPREAD_DRAWS, job.rng("target"), widest))
        values = coordinates.constrain(
            result.maximum.position + np.concatenate(shifts),
            *(self.parameters, result.prepared.data.asymmetry_share, len(self.names)),
        )[0]
        errors = {}
        for name, own in values.items():
            slope = (own[1 : 1 + size] - own[0]) / mle.STEP
            errors[name] = np.sqrt((covariance @ slope * slope).sum(0).clip(0))
        spread = rows(values, np.s_[1 + size :])
        return rows(values, 0), errors, spread, rows(spread, np.arange(len(kept)))

    def _warn(self, maximum: mle.Maximum, estimate: Values, job: Job) -> None:
        if not maximum.progress.converged:
            job.warn("The copula's optimiser did not settle, so its estimates cannot be trusted.")
        reactions = [estimate[name][0] for name in "ag" if name in estimate]
        if reactions and self.parameters["a"].free and max(reactions) < 1e-4:
            job.warn(
                "copula.a is 0, so the correlations do not move and copula.b means nothing. Use "
                "copula.dynamics=constant."
            )

    def report(self, result: Result, given: Sample, job: Job) -> tuple[DccFit, Estimates]:
        """The sandwich and the intervals. A composite log-likelihood is that of one pair."""
        prepared, maximum = result
        targeting = bool(self.spec.targeting)
        log_likelihood = float(maximum.slopes.terms[0].sum()) / self.pairs
        self.review(prepared, log_likelihood, job)
        seen = ~np.isnan(given.scores)
        covariance = uncertainty.covariance(
            maximum, prepared.weight, seen, targeting, given.first_stage
        )
        estimate, errors, spread, kept = self._about(result, covariance, job)
        self._warn(maximum, estimate, job)
        points = {}
        for name, parameter in self.parameters.items():
            figures = estimate[name], errors[name]
            skewed = self.spec.regularised and parameter.free
            interval = uncertainty.skewed_interval(name, *figures, spread[name]) if skewed else None
            points[name] = PointEstimate(self.axes[name], *figures, parameter.ends, interval)
        if targeting:
            points["rho"] = uncertainty.targeted(
                self.axes["rho"],
                self.equations,
                rows(maximum.points, 1),
                seen,
                estimate,
                spread,
                job,
            )
        return self.fitted(given.scores, prepared, kept, log_likelihood), from_points(points)
