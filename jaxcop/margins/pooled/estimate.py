"""Fit pooled margins to a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.inference import estimates
from jaxcop.inference.component import Arrays
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE, Axis
from jaxcop.margins import bounds, breaks
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.pooled import mle, structure
from jaxcop.margins.pooled.example import example
from jaxcop.margins.pooled.fitted import PooledFit
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop.margins.pooled.structure import LIMITS


def _report(
    fit: PooledFit, shared_errors: np.ndarray, errors: mle.Point, held: Arrays
) -> Estimates:
    series = Axis("series", fit.names)
    rows = {
        name: (SINGLE, fit.shared[[row]], shared_errors[[row]]) for row, name in enumerate(SHARED)
    }
    rows["mu"] = series, fit.mu, errors.mean
    rows["nu"] = series, fit.nu, (fit.nu - 2) * errors.tail
    return estimates.within(estimates.from_optimum("margins", rows, held), LIMITS)


class Estimator(MarginEstimator[Pooled]):
    """One penalised likelihood for all the series."""

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Maximise it, damp the series' own reaction, and filter the sample."""
        days = breaks.scaled(returns)
        days.note(names, job)
        shocks = days.calm - structure.evident_means(days.calm, self.spec.mean_prior)
        levels = structure.starting_levels(shocks, self.spec.fewest_days)
        given = structure.constraints(self.spec, names)
        held = {name: ~one.is_free for name, one in given.items()}
        likelihood = mle.Likelihood(self.spec, days.calm, levels, given)
        point, errors, settled = likelihood.maximise()
        if not settled:
            job.warn(
                "The search for the pooled margins' estimates did not settle. Look for wrong "
                "prices, or for series of very different kinds."
            )
        kept = 1 - self.spec.damping * (np.array(SHARED) == "a") * ("a" not in self.spec.fixed)
        nu = 2 + np.exp(point.tail)
        least = nu < LIMITS["nu"][0] + 1e-6
        job.warn(*bounds.doubts(names, {"nu at its least": least & ~held.get("nu", np.False_)}))
        values = point.shared * kept, point.mean * likelihood.sd, nu
        start = PooledFit(self.spec, tuple(names), *values, levels, structure.first_state(levels))
        fit, filtered = start.follow(days)
        errors = errors._replace(mean=errors.mean * likelihood.sd)
        return MarginStage(fit, filtered, _report(fit, errors.shared * kept, errors, held))

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[PooledFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
