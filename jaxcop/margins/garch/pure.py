"""The steps of a GARCH-family fit, and its report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.core.errors import InputError, SeriesWarning, listed
from jaxcop.core.schema import Inference
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis, for_each
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.inference.sandwich import rank_influence
from jaxcop.margins import bounds, breaks
from jaxcop.margins.estimator import MarginStage, Returns
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.garch import degeneracy, limits, mle, posterior, sensitivity
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.pareto import ParetoTails
from jaxcop.margins.garch.sensitivity import Sensitivity, States
from jaxcop.margins.garch.series import Series, prepared
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import Structure
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import light

# Roughly what following the breaks and closing the gaps take, for a day of a series.
_BYTES_A_CELL = 150


class Draws(NamedTuple):
    """A posterior, with the filter at its mean. Its sets of parameters are that mean, and then the
    draws that are kept.
    """

    chains: Float[AnyArray, "chains draws series parameters"]
    """For returns of unit size, with 1 / nu for nu."""
    stats: dict[str, AnyArray]
    mean: Float[AnyArray, "series parameters"]
    """For returns of unit size."""
    by_day: Float[AnyArray, "series 4 days"]
    vectors: Float[AnyArray, "sets parameters series"]
    states: States


class Result(NamedTuple):
    """What the steps give. There are `draws` if the margins were sampled."""

    days: breaks.Scaled
    series: Series
    optimum: mle.Optimum
    at_optimum: Sensitivity
    draws: Draws | None = None


@light
def _sets(
    mean: Array, thinned: Array, series: Series, given: limits.Limits | None, structure: Structure
) -> tuple[Array, Array]:
    """The `mean` and the `vectors` of `Draws`."""
    sets = jnp.concatenate([mean[None], thinned.reshape(-1, *mean.shape)])
    standard = structure.with_inverse_nu(sets.astype(series.scale.dtype))
    natural = limits.in_units(
        structure, given, jnp.moveaxis(standard, -1, 0), series.centre, series.scale
    )
    return standard[0], natural.swapaxes(0, 1)


def _states(vector: Array, series: Series, structure: Structure) -> States:
    return sensitivity.filtered(vector, series, structure)[0]


class PureGarch(PureFit[Returns, Result, MarginStage]):
    """Maximum likelihood for each series on its own, and for `mcmc` then NUTS from there."""

    pads = True

    def __init__(self, spec: Garch, names: Sequence[str], inference: Inference) -> None:
        if spec.priors and spec.method == "mle" and not inference.joint:
            raise InputError("margins.priors needs margins.method=mcmc, or inference.joint.")
        self.spec = spec
        self.names = tuple(names)
        self.structure = Structure.of(spec)
        self.limits = limits.of(spec, names)
        shape = len(self.structure.names), len(names)
        self.fixed = self.limits.fixed if self.limits else np.zeros(shape, bool)
        self._held = dict(zip(self.structure.names, self.fixed, strict=True))
        self._axis = Axis("series", self.names)
        chosen = {name: for_each(prior, len(names)) for name, prior in spec.priors.items()}
        self.user = self.limits and posterior.UserPriors(self.limits, chosen)
        self.target = posterior.Posterior(
            self.structure, spec.nu_prior or ("half-cauchy" if inference.joint else "gamma")
        )

    def screen(self, given: Returns, job: Job) -> None:
        """Refuse limits that no model of series of this size meets."""
        if own := self.limits and limits.at_scale(self.limits, np.nanstd(given.values, 0)):
            limits.require_room(self.structure, own, self.names)

    def maximise(self, run: Executor, panel: Panel) -> Result:
        """The steps of the maximum likelihood estimate."""
        days, series = run.call(
            prepared,
            panel.values,
            bytes_each=_BYTES_A_CELL * panel.values.size,
            centred=self.limits is None,
        )
        optimum = run.map(
            mle.maximise,
            (series, limits.by_series(self.limits)),
            bytes_each=len(mle.STARTS) * mle.bytes_each(self.structure, len(panel.values)),
            cpu_rows=mle.cpu_rows(self.structure),
            structure=self.structure,
        )
        local = sensitivity.examine(run.map, self.spec, optimum.standard, series, self.limits)
        return Result(days, series, optimum, local)

    def with_draws(
        self,
        run: Executor,
        result: Result,
        chains: Float[AnyArray, "chains draws series parameters"],
        stats: dict[str, AnyArray],
        mean: Float[AnyArray, "series parameters"],
        thinned: Float[AnyArray, "chains kept series parameters"],
    ) -> Result:
        """The steps that follow a sampler: the filter under each set of parameters."""
        structure, series = self.structure, result.series
        mean, vectors = run.call(_sets, mean, thinned, series, self.limits, structure=structure)
        by_day = sensitivity.examine(run.map, self.spec, mean, series, self.limits).by_day
        size = mle.bytes_each(structure, series.packed.size)
        states = run.map(_states, (vectors,), series, bytes_each=size, structure=structure)
        return result._replace(draws=Draws(chains, stats, mean, by_day, vectors, states))

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Margins whose parameters are all fixed are only filtered."""
        result = self.maximise(run, panel)
        if self.spec.method == "mle" or self.fixed.all():
            return result
        sampled = posterior.sample(
            run, self.target, result.optimum.position, result.series, self.user
        )
        chains, mean, thinned = (
            part["vector"] for part in (sampled.draws, sampled.mean, sampled.thinned)
        )
        return self.with_draws(run, result, chains, sampled.stats, mean, thinned)

    def require_finite(self, optimum: mle.Optimum) -> None:
        """Refuse series for which no start has a likelihood."""
        if not optimum.finite.all():
            lost = listed(np.array(self.names)[~optimum.finite])
            raise InputError(f"The margin's likelihood is not finite for {lost}.")

    def report(self, result: Result, given: Returns, job: Job) -> MarginStage:
        """The fit, with a warning of any series whose estimate is in doubt."""
        days = result.days.first(len(given.values))
        days.note(self.names, job)
        self.require_finite(result.optimum)
        local = result.at_optimum
        influence = local.influence()
        if (draws := result.draws) is None:
            standard, settled = result.optimum.standard.T, result.optimum.converged
            vectors, by_day = self._in_units(standard, result.series)[None], local.by_day
            first, last = jax.tree.map(lambda lags: lags.T[None], local.states)
            report = self._from_optimum(standard, result.series, influence)
        else:
            standard, settled = draws.mean.T, np.ones(len(self.names), bool)
            vectors, by_day, (first, last) = draws.vectors, draws.by_day, draws.states
            report = self._from_draws(draws, result.series, job)
        degeneracy.judge(self.structure, self.names, standard, self.fixed, settled, job)
        filtered = Filtered(*np.ascontiguousarray(by_day.transpose(1, 2, 0)[:, : len(days.scale)]))
        residuals = np.where(days.broke, np.nan, filtered.residuals) if self.spec.ranked else None
        fit = GarchFit(self.spec, self.names, vectors, last, first, residuals, regimes=days.regimes)
        if fit.empirical:
            filtered = fit.empirical.filtered(filtered.volatility, filtered.residuals)
        if isinstance(fit.empirical, ParetoTails):
            rows = {name: (self._axis, *both) for name, both in fit.empirical.estimates().items()}
            tables = report.table, estimates.from_optimum("margins", rows).table
            report = replace(report, table=pd.concat(tables, ignore_index=True))
        first_stage = partial(self._first_stage, local, influence, filtered.scores, job)
        return MarginStage(fit, days.resized(filtered), report, first_stage)

    def _in_units(self, standard: np.ndarray, series: Series) -> np.ndarray:
        return limits.in_units(self.structure, self.limits, standard, series.centre, series.scale)

    def _from_optimum(
        self, standard: np.ndarray, series: Series, influence: np.ndarray
    ) -> Estimates:
        """The (parameters, series) estimates with their robust standard errors."""
        vector = self._in_units(standard, series)
        # The map to the returns' units is affine, so a step of 1 gives its Jacobian.
        stepped = standard[:, None] + np.eye(len(standard))[..., None]
        jacobian = (self._in_units(stepped, series) - vector[:, None]).transpose(2, 0, 1)
        covariance = influence @ influence.swapaxes(1, 2)
        errors = np.sqrt(np.abs((jacobian @ covariance * jacobian).sum(-1))).T
        names = self.structure.names
        rows = {name: (self._axis, vector[row], errors[row]) for row, name in enumerate(names)}
        ranges = {
            name: (0.0, 1.0 if name.startswith("beta") else np.inf)
            for name in self.structure.ranges.keys() - {"nu", "gamma"}
        }
        return bounds.summary(rows, self._held, ranges)

    def _from_draws(self, draws: Draws, series: Series, job: Job) -> Estimates:
        standard = self.structure.with_inverse_nu(draws.chains.astype(float))
        natural = self._in_units(np.moveaxis(standard, -1, 0), series)
        named = {name: (self._axis, natural[row]) for row, name in enumerate(self.structure.names)}
        report = estimates.from_draws("margins", named, draws.stats, self._held)
        diverging = draws.stats.get("diverging", np.zeros(1, bool))
        judged = {"diverging": diverging} | diagnostics.nesting(draws.stats)
        job.warn(*diagnostics.verdicts("margins", report.table, report.draws, judged))
        return report

    def _first_stage(
        self,
        local: Sensitivity,
        influence: Float[np.ndarray, "series parameters rows"],
        scores: Float[np.ndarray, "days series"],
        job: Job,
        slopes: Float[np.ndarray, "k days series"],
    ) -> Float[np.ndarray, "days k"]:
        """Each day's effect, through the estimates, on sums of slopes times the scores."""
        if len(unstable := np.array(self.names)[~local.stable]):
            words = (
                f"The margin's filter breaks down next to its estimate for {listed(unstable)}, so "
                "the copula's standard errors leave out some of its uncertainty. Choose a simpler "
                "margin."
            )
            job.warn(SeriesWarning(words, unstable))
        days = len(scores)
        in_parameters = local.score_slopes[..., :days] @ np.nan_to_num(slopes).T
        effects = (influence[..., :days].swapaxes(1, 2) @ in_parameters).sum(0)
        return effects + rank_influence(slopes, scores) if self.spec.ranked else effects
