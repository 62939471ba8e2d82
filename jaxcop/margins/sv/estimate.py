"""Fit the stochastic-volatility margin to every series of a panel."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError, SeriesWarning, listed
from jaxcop.core.schema import Inference
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.component import Arrays
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins import bounds, breaks
from jaxcop.margins.estimator import MarginEstimator, MarginStage, Returns
from jaxcop.margins.sv import chains, filtering, gibbs, start
from jaxcop.margins.sv.fitted import SvFit
from jaxcop.margins.sv.priors import LEAST_NU, MOST_SIGMA
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop.margins.sv.start import Constraint, Layout, Units
from jaxcop.margins.sv.state import Data
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import light

# Roughly what a step before or after the chains takes, for a day of a series and each regressor.
_BYTES_A_CELL = 100
_TYPICAL = {
    "mu": 5e-4,
    "level": -8.8,
    "persistence": 0.97,
    "sigma2": 0.04,
    "leverage": -0.4,
    "nu": 10.0,
    "gamma": -1e-3,
}


class Result(NamedTuple):
    """What the steps give. There is no `posterior` if every parameter is fixed."""

    days: breaks.Scaled
    units: Units
    posterior: chains.Posterior | None
    values: dict[str, Float[AnyArray, " series"]]
    """The posterior means, at which the sample is filtered."""
    shocks: filtering.Shocks
    clouds: Float[AnyArray, "blocks particles some"]
    by_day: Float[AnyArray, "blocks 3 days some"]


@light
def _prepared(panel: Panel, layout: Layout) -> tuple[breaks.Scaled, Data, Units]:
    days = breaks.scaled(panel.values)
    fresh = jnp.where(filtering.stale_days(panel.values)[0], jnp.nan, days.calm)
    return days, *start.scaled(fresh, panel.covariates, panel.days, layout)


@light
def _before_the_filter(
    key: Array,
    mean: dict[str, Array] | None,
    units: Units,
    given: dict[str, Constraint],
    days: breaks.Scaled,
    covariates: Array,
    layout: Layout,
    particles: int,
) -> tuple[dict[str, Array], filtering.Shocks, tuple[filtering.Model, Array, Array, Array]]:
    """The `values` and the `shocks`, and each block's arguments of `filtering.filter_block`."""
    if mean is None:
        values = {name: one.first for name, one in given.items()}
    else:
        values = start.in_units(mean, units, given, layout)
    series = len(units.scale)
    coefficients = jnp.stack([values[name] for name in layout.coefficients])
    shocks = filtering.shocks(coefficients, days, covariates, jnp.zeros((layout.ar, series)))
    cloud = filtering.stationary_cloud(values, jax.random.normal(key, (particles, series)))
    whole = filtering.Model.of(values), cloud, shocks.residuals, shocks.informative
    return values, shocks, filtering.in_blocks(whole)


def _bounds_reached(spec: StochasticVolatility, draws: Arrays) -> Arrays:
    """The series whose posterior is piled against each bound."""
    means = {name: values.mean((0, 1)) for name, values in draws.items()}
    sigma = np.sqrt(draws["sigma2"]).mean((0, 1))
    reached = {
        "sigma2 at its limit": sigma > 0.9 * MOST_SIGMA,
        "persistence near 1": means["persistence"] > 0.9995,
    }
    if spec.leverage:
        reached["leverage near 1 in size"] = np.abs(means["leverage"]) > 0.98
    if "nu" in means:
        least = LEAST_NU[spec.dist]
        reached[f"nu near {least:g}"] = means["nu"] < least + 0.1
    return reached


class PureSv(PureFit[Returns, Result, MarginStage]):
    """Particle Gibbs for all the series side by side, and then the filter at the posterior mean.

    Series and covariates are estimated at unit size, so no result depends on their units.
    """

    def __init__(self, spec: StochasticVolatility, names: Sequence[str]) -> None:
        self._spec = spec
        self._names = names
        self._layout = Layout.of(spec)
        self._given = start.for_steps(spec, names)
        self._held = {name: ~one.free for name, one in self._given.items()}

    def screen(self, given: Returns, job: Job) -> None:
        """Warn of stale quotes, and refuse a series that has too few others."""
        names = np.array(self._names)
        stale = filtering.stale_days(given.values)[0].sum(0)
        if stale.any():
            worst = (f"{names[i]} ({stale[i]})" for i in np.argsort(-stale) if stale[i])
            words = "A zero return that follows a zero is taken as a stale quote, and so as missing"
            job.warn(SeriesWarning(f"{words}: {listed(worst)}.", names[stale > 0]))
        if (short := (~np.isnan(given.values)).sum(0) - stale < self._spec.fewest_days).any():
            raise InputError(
                f"Without its stale quotes, {listed(names[short])} has under "
                f"{self._spec.fewest_days} observations."
            )

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Margins whose parameters are all fixed are only filtered."""
        spec, layout, given = self._spec, self._layout, self._given
        size = _BYTES_A_CELL * panel.values.size * (1 + len(layout.coefficients))
        days, data, units = run.call(_prepared, panel, bytes_each=size, layout=layout)
        posterior = None
        if not all(name in given and self._held[name].all() for name in layout.parameters):
            count = run.inference.chains
            first, data = run.call(
                start.chains,
                run.key("margins"),
                data,
                units,
                given,
                bytes_each=count * size,
                layout=layout,
                count=count,
            )
            sampler = gibbs.Sweep(spec.dist, spec.leverage, spec.particles, spec.resample_every)
            posterior = chains.sample(run, sampler, first, data)
        filter_size = filtering.BYTES_A_PARTICLE * spec.filter_particles
        firsts = filtering.firsts(len(self._names))
        values, shocks, blocks = run.call(
            _before_the_filter,
            run.key("cloud"),
            posterior and posterior.mean,
            units,
            given,
            days,
            panel.covariates,
            bytes_each=size + len(firsts) * filter_size,
            layout=layout,
            particles=spec.filter_particles,
        )
        clouds, by_day = run.map(
            filtering.filter_block,
            (firsts, *blocks),
            run.key("margins filter"),
            np.array(0),
            panel.days,
            bytes_each=filter_size,
            tuned=True,
        )
        return Result(days, units, posterior, values, shocks, clouds, by_day)

    def report(self, result: Result, given: Returns, job: Job) -> MarginStage:
        """The fit, with a warning of chains that disagree and of a posterior on a bound."""
        result.days.note(self._names, job)
        report = self._summary(result, job)
        series = len(self._names)
        cloud, by_day = (filtering.joined(part, series) for part in (result.clouds, result.by_day))
        before = SvFit.before_data(self._spec, self._names, result.values, cloud)
        fit, filtered = before.after(result.days, result.shocks, cloud, by_day, 0, given.covariates)
        return MarginStage(fit, filtered, report)

    def _summary(self, result: Result, job: Job) -> Estimates:
        axis = Axis("series", self._names)
        if result.posterior is None:
            values = {name: result.values[name] for name in self._layout.parameters}
            rows = {name: (axis, own, np.zeros_like(own)) for name, own in values.items()}
            return estimates.from_optimum("margins", rows, self._held)
        draws = start.in_units(result.posterior.draws, result.units, self._given, self._layout)
        stats = result.posterior.stats
        named = {name: (axis, own) for name, own in draws.items()}
        report = estimates.from_draws("margins", named, stats, self._held)
        job.warn(*diagnostics.verdicts("margins", report.table, report.draws, stats))
        free = {name: np.where(self._held.get(name, False), np.nan, draws[name]) for name in draws}
        job.warn(*bounds.warnings(self._names, _bounds_reached(self._spec, free)))
        return report


class Estimator(MarginEstimator[StochasticVolatility]):
    """Particle Gibbs."""

    def pure(self, names: Sequence[str], inference: Inference) -> PureSv:
        """The fit as pure functions."""
        return PureSv(self.spec, names)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[SvFit, pd.DataFrame]:
        """Margins whose log variances start from their stationary distribution."""
        values = true_values("margins", self.spec.typical(names, _TYPICAL), given)
        within_one = np.abs(np.r_[values["persistence"], values.get("leverage", 0)]).max() < 1
        tails = np.min(values.get("nu", np.inf)) > LEAST_NU.get(self.spec.dist, 0)
        if not (within_one and tails and values["sigma2"].min() > 0):
            raise InputError(
                "The margins' true persistence and leverage must lie within 1, with sigma2 above 0 "
                "and nu above 2.5 (4 for the skew-t)."
            )
        rows = {name: (Axis("series", names), value) for name, value in values.items()}
        return SvFit.before_data(self.spec, names, values), truth_table("margins", rows)
