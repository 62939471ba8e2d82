"""Estimate the dcc copula with shrunk dynamics."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import mle, spans
from jaxcop.copulas.dcc.shrunk.example import example
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop.copulas.dcc.shrunk.structure import LIMITS, TYPICAL, fixed_values
from jaxcop.copulas.estimator import CopulaEstimator, PureCopula, Sample
from jaxcop.copulas.fitted import days_seen
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates
from jaxcop.inference.estimates import NORMAL_975, Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.numerics.arrays import AnyArray

# Enough for a dozen cores' spans.
_MATRICES_IN_HAND = 200


class Result(NamedTuple):
    """One fit's arrays. Only the level's path depends on the parameters that are estimated."""

    states: shrunk.State
    """The state before each day and after the last, at the first values."""
    news: Float[AnyArray, "days series"]
    shocks: Float[AnyArray, " days"]
    optimum: mle.Optimum | None = None


def _filtered(scores: Array, dynamics: shrunk.Dynamics, first: shrunk.State) -> Result:
    start = shrunk.State(*(part[0] for part in first))
    after, news, shocks = shrunk.run_filter(dynamics, start, scores)
    return Result(jax.tree.map(lambda *two: jnp.concatenate(two), first, after), news, shocks)


def _as_draws(values: Float[Array, "4"], *, names: tuple[str, ...]) -> dict[str, Array]:
    return {
        name: values[index].reshape(1, 1, 1) for index, name in enumerate(LIMITS) if name in names
    }


class ShrunkSteps(PureCopula[Result]):
    """Filter at typical values, tabulate each day's density, and search the tables."""

    pads = True

    def __init__(self, spec: Dcc, names: Sequence[str]) -> None:
        self.spec = spec
        self._fixed = fixed_values(spec)
        self._first = TYPICAL | self._fixed
        self._unfitted = ShrunkFit.before_data(spec, names, self._first)
        self._free = tuple(
            index
            for index, name in enumerate(LIMITS)
            if name in spec.parameters and name not in self._fixed
        )

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """With nothing to estimate, no day's matrix is needed."""
        unfitted = self._unfitted
        size = 8 * 40 * panel.values.size
        result = run.call(
            _filtered, panel.values, unfitted.dynamics, unfitted.states, bytes_each=size
        )
        if not self._free:
            return result
        nu = mle.nu_nodes() if unfitted.nu is not None and "nu" not in self._fixed else unfitted.nu
        lots = spans.each(
            run.map,
            mle.span_tables,
            *(result.news, self.spec.half_life, (result.states.bursts, panel.values)),
            *(np.array(self.spec.decoupling), nu),
        )
        optimum = run.call(
            mle.maximise,
            *(lots, panel.values, result.shocks, mle.point_of(self._first)),
            bytes_each=8 * 4 * lots.size,
            free=self._free,
        )
        return result._replace(optimum=optimum)

    def _values(self, result: Result) -> Float[AnyArray, "4"]:
        if result.optimum is None:
            return np.array([self._first[name] for name in LIMITS])
        return result.optimum.values

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """The estimates."""
        return run.call(_as_draws, self._values(result), names=self.spec.parameters)

    def report(self, result: Result, given: Sample, job: Job) -> tuple[ShrunkFit, Estimates]:
        """The standard errors take the margins and the slow matrices as known."""
        states, news, _, optimum = result
        errors = np.zeros(len(LIMITS))
        log_likelihood = np.nan
        if optimum is not None:
            log_likelihood = float(optimum.log_likelihood)
            if not np.isfinite(log_likelihood):
                raise InputError(
                    "The copula's likelihood is not finite. Drop duplicate or constant series."
                )
            if not optimum.converged:
                job.warn(
                    "The search for the copula's estimates did not settle. Hold some with "
                    "copula.fixed."
                )
            errors = mle.errors(optimum, self._free)
            states = states._replace(level=optimum.levels)
        values = {}
        rows = {}
        intervals = {}
        for name, value, error in zip(LIMITS, self._values(result), errors, strict=True):
            if name in self.spec.parameters:
                values[name] = np.array([self._fixed.get(name, value)])
                rows[name] = SINGLE, values[name], np.array([error])
                ends = values[name] + NORMAL_975 * error * np.array([[-1], [1]])
                intervals[name] = tuple(ends.clip(*LIMITS[name]))
        days = len(given.scores)
        fit = ShrunkFit(
            self.spec,
            self._unfitted.names,
            scores=given.scores,
            news=news[:days],
            states=shrunk.State(*(part[: days + 1] for part in states)),
            criteria_values=np.array([log_likelihood, len(self._free), days_seen(given.scores)]),
            **values,
        )
        held = {name: np.array([name in self._fixed]) for name in rows}
        return fit, estimates.from_optimum("copula", rows, held, intervals)


class Estimator(CopulaEstimator[Dcc]):
    """Maximum likelihood for at most four parameters. The matrices are filtered, not estimated."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse fixed values that the model cannot take."""
        super().check(names)
        fixed_values(self.spec)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Some copies of the panel, and the matrices of the spans in hand."""
        return 2**30 + 8.0 * len(names) * (40 * days + _MATRICES_IN_HAND * len(names))

    def pure(self, names: Sequence[str], inference: Inference) -> ShrunkSteps:
        """The fit's steps."""
        return ShrunkSteps(self.spec, names)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[ShrunkFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
