"""Estimate the dcc copula with shrunk dynamics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import mle, spans
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop.copulas.dcc.shrunk.structure import LIMITS, TYPICAL, fixed_values
from jaxcop.copulas.estimator import CopulaEstimator, PointEstimate, PureCopula, Sample, from_points
from jaxcop.copulas.fitted import days_seen
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference.component import rows
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE
from jaxcop.inference.pure import Panel
from jaxcop.inference.truth import require_within, true_values, truth_table
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.numerics.arrays import AnyArray

# Enough for a dozen cores' spans.
_MATRICES_IN_HAND = 200
_RHO = 0.3


class Result(NamedTuple):
    """One fit's arrays. Only the level's path depends on the parameters that are estimated."""

    states: shrunk.State
    """The state before each day and after the last, at the first values."""
    news: Float[AnyArray, "days series"]
    shocks: Float[AnyArray, " days"]
    optimum: mle.Optimum | None = None


def _filtered(scores: Array, dynamics: shrunk.Dynamics, first: shrunk.State) -> Result:
    after, news, shocks = shrunk.run_filter(dynamics, rows(first, 0), scores)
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
        points = {}
        for name, value, error in zip(LIMITS, self._values(result), errors, strict=True):
            if name in self.spec.parameters:
                value = np.array([self._fixed.get(name, value)])
                limits = (value, value) if name in self._fixed else LIMITS[name]
                points[name] = PointEstimate(SINGLE, value, np.array([error]), limits)
        days = len(given.scores)
        fit = ShrunkFit(
            self.spec,
            self._unfitted.names,
            scores=given.scores,
            news=news[:days],
            states=rows(states, slice(days + 1)),
            criteria_values=np.array([log_likelihood, len(self._free), days_seen(given.scores)]),
            **{name: point.value for name, point in points.items()},
        )
        return fit, from_points(points)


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
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[ShrunkFit, pd.DataFrame]:
        """A fit whose slow matrix stays at `copula.rho`. A fit estimates no such parameter, so the
        table leaves it out.
        """
        spec = self.spec
        chosen = TYPICAL | fixed_values(spec)
        typical = {name: np.array([chosen[name]]) for name in spec.parameters}
        pairs = len(names) * (len(names) - 1) // 2
        values = true_values("copula", typical | {"rho": np.full(pairs, _RHO)}, given)
        rho = np.array(values.pop("rho"))
        require_within(values, LIMITS.__getitem__)
        structure.require_definite(rho, len(names), "copula.rho")
        fit = ShrunkFit.before_data(spec, names, {name: value[0] for name, value in values.items()})
        sums: AnyArray = np.array(
            [shrunk.first_sums(len(names), rho.mean(), spec.half_life / np.log(2))]
        )
        fit = fit.replace(
            states=fit.states._replace(sums=sums), known=structure.matrix(rho, len(names))
        )
        return fit, truth_table("copula", {name: (SINGLE, value) for name, value in values.items()})
