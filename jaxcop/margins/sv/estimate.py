"""Fit the stochastic-volatility margin to every series of a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.errors import Doubt, InputError, listed
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.component import Arrays
from jaxcop.inference.job import Job, stream
from jaxcop.inference.parameters import Axis, Parameter
from jaxcop.margins import bounds, breaks
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.sv import chains, gibbs, start
from jaxcop.margins.sv.example import example
from jaxcop.margins.sv.fitted import SvFit, stale_days
from jaxcop.margins.sv.priors import LEAST_NU, MOST_SIGMA
from jaxcop.margins.sv.settings import StochasticVolatility


def _sample(
    spec: StochasticVolatility, given: dict[str, Parameter], at: start.Scaled, job: Job
) -> tuple[Arrays, Arrays]:
    """The (chain, draw, series) draws in the returns' units, and the sampler's statistics."""
    sampler = gibbs.Sweep(spec.dist, spec.leverage, spec.particles, spec.resample_every)
    first = start.first_states(at.data, spec.dist, job.inference.chains, job.rng("margins"))
    data, first = start.constrained(spec, given, at, first)
    sampled = chains.run(sampler, first, data, job)

    found = {name: value.astype(float) for name, value in sampled.draws.items()}
    coefficients = found["coefficients"] * at.units[: len(spec.coefficients)]
    found |= dict(zip(spec.coefficients, np.moveaxis(coefficients, 2, 0), strict=True))
    found |= {
        "level": found["level"] + 2 * np.log(at.scale),
        "sigma2": found["sigma"] ** 2,
        "gamma": found["gamma"] * at.scale,
    }
    exact = {name: np.where(one.is_free, found[name], one.fixed) for name, one in given.items()}
    return found | exact, sampled.stats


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


class Estimator(MarginEstimator[StochasticVolatility]):
    """Particle Gibbs, for all the series side by side."""

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Series and covariates are estimated at unit size, so no result depends on their units."""
        spec = self.spec
        stale = stale_days(returns, np.zeros(len(names), bool))[0]
        days = breaks.scaled(returns)
        days.note(names, job)
        fresh = np.where(stale, np.nan, days.calm)
        if stale.any():
            worst = (
                f"{names[i]} ({stale[:, i].sum()})"
                for i in np.argsort(-stale.sum(0))[: stale.any(0).sum()]
            )
            words = "A zero return that follows a zero is taken as a stale quote, and so as missing"
            job.warn(Doubt(f"{words}: {listed(worst)}.", np.array(names)[stale.any(0)]))
        if (short := (~np.isnan(fresh)).sum(0) < self.spec.fewest_days).any():
            raise InputError(
                f"Without its stale quotes, {listed(np.array(names)[short])} has under "
                f"{self.spec.fewest_days} observations."
            )
        given = start.constraints(spec, names)
        held = {name: ~one.is_free for name, one in given.items()}
        if all(name in held and held[name].all() for name in spec.parameters):
            means = {name: np.asarray(given[name].fixed) for name in spec.parameters}
            rows = {
                name: (Axis("series", names), value, 0 * value) for name, value in means.items()
            }
            report = estimates.from_optimum("margins", rows, held)
        else:
            found, stats = _sample(spec, given, start.scaled(spec, fresh, covariates), job)
            draws = {name: (Axis("series", names), found[name]) for name in spec.parameters}
            report = estimates.from_draws("margins", draws, stats, held)
            job.warn(*diagnostics.verdicts("margins", report.table, stats))
            means = {name: found[name].mean((0, 1)) for name in spec.parameters}
            free = {name: np.where(held.get(name, False), np.nan, found[name]) for name in means}
            job.warn(*bounds.doubts(names, _bounds_reached(spec, free)))
        fit = SvFit.before_data(spec, names, means, job.rng("cloud"))
        key = stream(job.inference.seed, f"margins filter{job.scope}")
        return MarginStage(*fit.advance(key, returns, 0, covariates), report)

    def example(self, names: Sequence[str], given: Mapping[str, Any]) -> tuple[SvFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
