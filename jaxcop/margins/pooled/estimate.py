"""Fit pooled margins to a panel."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.core.schema import Inference
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE, Axis
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins import bounds, breaks
from jaxcop.margins.estimator import MarginEstimator, MarginStage, Returns
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.pooled import mle, sensitivity, structure
from jaxcop.margins.pooled.fitted import PooledFit
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop.margins.pooled.structure import LIMITS, TYPICAL
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import light

# Roughly what the likelihood's gradient takes for a day of a series.
_BYTES_A_CELL = 200
_NEAR_LEAST_NU = 1e-3
_DAILY_SD = 0.01, 0.02


class Result(NamedTuple):
    """What the steps give."""

    days: breaks.Scaled
    sample: mle.Sample
    point: mle.Point
    settled: Bool[AnyArray, ""]
    local: sensitivity.Sensitivity


@light
def _prepared(
    returns: Float[Array, "days series"], mean_prior: float, first_days: int
) -> tuple[breaks.Scaled, mle.Sample]:
    days = breaks.scaled(returns)
    return days, mle.Sample.of(days.returns, days.calm, mean_prior, first_days)


class PurePooled(PureFit[Returns, Result, MarginStage]):
    """One penalised likelihood for all the series."""

    def __init__(self, spec: Pooled, names: Sequence[str]) -> None:
        self._spec = spec
        self._names = tuple(names)
        self._given = structure.constraints(spec, names)
        self._user = mle.user_priors(spec, self._given)
        self._held = {name: ~one.is_free for name, one in self._given.items()}
        self._damping = np.ones(len(SHARED))
        if "a" not in spec.fixed:
            self._damping[SHARED.index("a")] -= spec.damping

    def rows(self, days: int) -> int:
        """Panels of about one length share their programs."""
        return structure.rows(days)

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Maximise it, damp the series' own reaction, and filter the sample."""
        spec, user = self._spec, self._user
        size = _BYTES_A_CELL * panel.values.size
        days, sample = run.call(
            _prepared,
            panel.values,
            bytes_each=size,
            mean_prior=spec.mean_prior,
            first_days=spec.fewest_days,
        )
        point, settled = run.call(
            mle.maximise, sample, self._given, user, bytes_each=size, half_life=spec.half_life
        )
        local = run.call(
            sensitivity.examine,
            point,
            self._damping,
            sample,
            user,
            bytes_each=size,
            half_life=spec.half_life,
        )
        return Result(days, sample, point, settled, local)

    def report(self, result: Result, given: Returns, job: Job) -> MarginStage:
        """The fit, with a warning if its estimate is in doubt."""
        _, sample, point, settled, local = result
        days = result.days.first(len(given.values))
        days.note(self._names, job)
        by_day = local.by_day[:, : len(given.values)]
        structure.require_finite(by_day, self._names)
        if not settled:
            job.warn(
                "The search for the pooled margins' estimates did not settle. Look for wrong "
                "prices, or for series of very different kinds."
            )
        nu = 2 + np.exp(point.tail)
        least = (nu < LIMITS["nu"][0] + _NEAR_LEAST_NU) & ~self._held.get("nu", np.False_)
        job.warn(*bounds.warnings(self._names, {"nu at its least": least}))
        values = point.shared * self._damping, point.mean * sample.sd, nu
        fit = PooledFit(
            self._spec, self._names, *values, sample.levels, local.state, regimes=days.regimes
        )
        filtered = days.resized(Filtered(*np.where(np.isnan(given.values), np.nan, by_day)))
        return MarginStage(fit, filtered, self._summary(fit, result))

    def _summary(self, fit: PooledFit, result: Result) -> Estimates:
        free = mle.Point(*map(np.less, *mle.bounds(result.sample, self._given)))
        priors = mle.prior_precisions(result.point, result.sample, self._user)
        errors = result.local.errors(priors, free)
        shared = zip(
            SHARED, fit.shared[:, None], (errors.shared * self._damping)[:, None], strict=True
        )
        rows = {name: (SINGLE, value, error) for name, value, error in shared}
        series = Axis("series", self._names)
        rows["mu"] = series, fit.mu, errors.mean * result.sample.sd
        rows["nu"] = series, fit.nu, (fit.nu - 2) * errors.tail
        return bounds.summary(rows, self._held, LIMITS)


class Estimator(MarginEstimator[Pooled]):
    """Penalised maximum likelihood."""

    def pure(self, names: Sequence[str], inference: Inference) -> PurePooled:
        """The fit as pure functions."""
        return PurePooled(self.spec, names)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[PooledFit, pd.DataFrame]:
        """Margins whose daily sds start from 1% to 2%, with a long past behind their levels."""
        axes = dict.fromkeys(SHARED, SINGLE) | dict.fromkeys(("mu", "nu"), Axis("series", names))
        typical = {name: np.full(len(axes[name].labels), TYPICAL.get(name, 0.0)) for name in axes}
        for name, one in structure.constraints(self.spec, names).items():
            typical[name] = np.where(one.is_free, typical[name], one.fixed)
        values = true_values("margins", typical, given)
        bounds.require_within(values, LIMITS)
        levels = 2 * np.log(np.linspace(*_DAILY_SD, len(names)))
        weight: AnyArray = np.full(len(names), 1 / (1 - 0.5 ** (1 / self.spec.half_life)))
        state = structure.first_state(levels)._replace(weight=weight)
        shared = np.concatenate([values[name] for name in SHARED])
        fit = PooledFit(self.spec, tuple(names), shared, values["mu"], values["nu"], levels, state)
        return fit, truth_table("margins", {name: (axes[name], values[name]) for name in values})
