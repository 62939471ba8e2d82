"""Fit a GARCH-family margin to every series of a panel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.inference.job import Job
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.garch import posterior
from jaxcop.margins.garch.example import example
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.problem import Problem
from jaxcop.margins.garch.settings import Garch


class Estimator(MarginEstimator[Garch]):
    """Maximum likelihood or NUTS, for each series on its own."""

    def problem(self, returns: np.ndarray, names: Sequence[str], job: Job) -> Problem:
        """The log density and all that goes with it, to be sampled with the copula's."""
        return Problem(self.spec, returns, names, job)

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Maximise each series' likelihood, and for `mcmc` go on to sample from there."""
        problem = self.problem(returns, names, job)
        if self.spec.method == "mle" or problem.fixed.all():
            return MarginStage(*problem.from_optimum(job), partial(problem.first_stage, job))
        data = *problem.packed, *problem.told
        chains, rows = posterior.sample(problem.target, problem.start(), data, job)
        found = problem.from_draws(chains.draws["vector"], chains.stats, rows, job)
        return MarginStage(*found, partial(problem.first_stage, job))

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GarchFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
