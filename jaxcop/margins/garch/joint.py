"""GARCH-family margins as a part of a joint posterior."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Batched
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop.margins.estimator import Returns
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.garch import posterior
from jaxcop.margins.garch.pure import PureGarch
from jaxcop.margins.garch.settings import Garch


class JointMargins:
    """The margins of one panel at their maximum likelihood estimate, where the sampler starts."""

    def __init__(self, spec: Garch, returns: np.ndarray, names: Sequence[str], job: Job) -> None:
        self._model = PureGarch(spec, names, job.inference)
        self._given = Returns(returns, np.zeros((len(returns), 0, len(names))))
        self._model.screen(self._given, job)
        panel = Panel(*self._given, np.array(len(returns)))
        self._result = self._model.maximise(Batched([job]), panel)
        self._model.require_finite(self._result.optimum)
        self.target = self._model.target

    @property
    def data(self) -> posterior.JointData:
        """What `target.log_density_and_scores` needs."""
        own = posterior.data_of(self._result.series, self._model.user)
        return posterior.joint_data(self._model.structure, self._result.days.calm, *own)

    def scores(self) -> Float[np.ndarray, "days series"]:
        """The normal scores at the estimate."""
        return self._result.at_optimum.by_day[:, 0].T

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """(series, size) positions, and a guess at their posterior standard deviations."""
        position, length = self._result.optimum.position, self._result.series.length
        return posterior.start(position, length, self._model.limits, self._model.structure)

    def from_draws(
        self,
        vectors: Float[np.ndarray, "chains draws series parameters"],
        stats: dict[str, np.ndarray],
        rows: Int[np.ndarray, " kept"],
        job: Job,
    ) -> tuple[MarginFit, Filtered, Estimates]:
        """The fit, which keeps each chain's `rows`, its view of the sample, and its report."""
        chains = self._model.structure.with_inverse_nu(np.asarray(vectors, float))
        result = self._model.with_draws(
            Batched([job]), self._result, chains, stats, chains.mean((0, 1)), chains[:, rows]
        )
        return self._model.report(result, self._given, job)[:3]
