"""The parts of a dynamic-correlation copula, without an estimation."""

import numpy as np

from jaxcop.copulas import Dcc
from jaxcop.copulas.dcc import mle
from jaxcop.copulas.dcc.posterior import Posterior
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Batched
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_kernels.numerics.compilation import jit
from tests.models import estimator_of

_evaluate = jit(mle.evaluate, static_argnames="objective")


class Applied:
    """Settings applied to some scores."""

    def __init__(self, scores, method="mle", **settings):
        job = Job(Inference(method=method))
        days, series = scores.shape
        self.scores = scores
        self.steps = estimator_of(Dcc(**settings)).pure(list("ABCDEFG")[:series], job.inference)
        panel = Panel(scores, np.zeros((days, 0, series)), np.array(days))
        self.prepared, self.data = self.steps.prepare(Batched([job]), panel)
        self.target = Posterior(self.steps.equations)

    def evaluate(self, position, part, data=None):
        """The slopes of a part's log-likelihood."""
        objective = mle.Objective(self.target, regularised=False, jackknife=False)
        return _evaluate(part, position, 0, data or self.data, objective=objective).slopes

    def fitted(self, kept, own_scores=None):
        """The fit with these draws."""
        fit = self.steps.fitted(self.scores, self.prepared, kept, 0.0)
        return fit.replace(own_scores=own_scores)
