"""Estimate a dynamic-correlation copula from given scores, by NUTS or by maximum likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.example import example
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.mle import STEP, compile_for, maximise
from jaxcop.copulas.dcc.posterior import Data, Posterior
from jaxcop.copulas.dcc.problem import Problem
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates, sandwich
from jaxcop.inference.estimates import NORMAL_975, Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.sandwich import FirstStage
from jaxcop_kernels.numerics.compilation import jit

_WARMUP = 400
_DRAWS = 750
# The fit's draws are fewer where their matrices would otherwise hold more numbers than this.
_MOST_ENTRIES = 2e7
# Intervals and a target's errors would be rough if they came from the few draws that a fit keeps.
_SPREAD_DRAWS = 2000
# The widest sd of a coordinate. A prior keeps the estimate off the edges, where that means nothing.
_WIDEST = 2.0
_PLAIN_WIDEST = 1.0


def _sample(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    from jaxcop_samplers.mcmc import hamiltonian, nuts

    centre, scale = problem.start()
    position = centre + scale * job.rng("copula").standard_normal(
        (job.inference.chains, len(centre))
    )
    state = hamiltonian.initial(position, scale, np.arange(len(centre))[None], 0.2)
    plan = job.plan(_WARMUP, _DRAWS)
    chains = job.sample(
        "copula",
        nuts.Nuts(problem.target, (1 + job.inference.target_acceptance) / 2, marginal=0.7),
        state,
        problem.data,
        plan,
    )
    return problem.from_draws(chains.draws, chains.stats, chains.kept, job)


@partial(jit, static_argnums=0)
def _values(target: Posterior, positions: Array, data: Data) -> dict[str, Array]:
    return jax.vmap(lambda position: target.unpack(position, data)[0])(positions)


def _with_skewed_intervals(report: Estimates, draws: dict[str, np.ndarray]) -> Estimates:
    """The report with the quantiles of each parameter's (draw, entry) draws as its intervals.

    No draw can reach constant correlations or a Gaussian copula. So towards those, intervals are
    normal ones in a, g and 1 / nu.
    """
    table = report.table.copy()
    for name, values in draws.items():
        rows = (table["parameter"] == f"copula.{name}") & ~table["fixed"]
        if not rows.any():
            continue
        lower, upper = np.quantile(values, [0.025, 0.975], 0)
        estimate, reach = table.loc[rows, "estimate"], NORMAL_975 * table.loc[rows, "sd"]
        if name in ("a", "g"):
            lower = estimate - reach
        elif name == "nu":
            upper = estimate / (1 - reach / estimate).clip(lower=0)
        table.loc[rows, "lower"] = lower
        table.loc[rows, "upper"] = upper
    return replace(report, table=table)


def _maximise(
    problem: Problem, job: Job, first_stage: FirstStage | None
) -> tuple[DccFit, Estimates]:
    data = problem.data
    found = problem.data.parameters
    position, covariance, value = maximise(problem, job, first_stage)

    # Forecasts and bands draw from the estimates' normal approximation.
    count = int(min(job.plan(0, 1).kept, _MOST_ENTRIES / len(problem.names) ** 2))
    regularised = problem.spec.regularised
    widest = _WIDEST if regularised else _PLAIN_WIDEST
    away = sandwich.shifts(covariance, count, job.rng("copula"), widest)
    steps = [np.zeros((1, len(position))), STEP * np.eye(len(position))]
    if problem.spec.targeting or regularised:
        steps.append(sandwich.shifts(covariance, _SPREAD_DRAWS, job.rng("target"), widest))
    positions = position + np.concatenate([*steps, away])
    values = jax.device_get(_values(problem.target, positions, data))
    rows = {}
    for name in found:
        slope = (values[name][1 : 1 + len(position)] - values[name][0]) / STEP
        rows[name] = (
            structure.axis(name, problem.names),
            values[name][0],
            np.sqrt(np.einsum("ie,ij,je->e", slope, covariance, slope).clip(0)),
        )
    if (
        "a" in found
        and found["a"].free
        and all(rows[name][1][0] < 1e-4 for name in "ag" if name in rows)
    ):
        job.warn(
            "copula.a is 0, so the correlations do not move and copula.b means nothing. Use "
            "copula.dynamics=constant."
        )
    report = estimates.from_optimum("copula", rows, {name: ~found[name].is_free for name in found})
    spread = {name: value[1 + len(position) :] for name, value in values.items()}
    if regularised and found:
        report = _with_skewed_intervals(report, spread)
    report = estimates.within(report, {name: (p.low, p.high) for name, p in found.items()})
    fit = problem.fitted({name: value[-len(away) :] for name, value in values.items()})
    fit = fit.with_criteria(value, problem.count(), composite=data.offsets is not None)
    point = {name: value[0] for name, value in values.items()}
    return fit, problem.with_targets(report, point, spread, job)


class Estimator(CopulaEstimator[Dcc]):
    """NUTS, or maximum likelihood."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        super().check(names)
        structure.parameters(self.spec.settled(len(names), "mle"), names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The full likelihood's gradient keeps a few matrices for each day."""
        full = self.spec.settled(len(names), inference.method or "mle").likelihood == "full"
        return super().memory(days, names, inference) + 8.0 * len(names) ** 2 * (
            8 * days * full + 60 + 3 * (inference.kept or self.spec.kept)
        )

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the likelihood, on made-up scores."""
        if inference.method == "mle":
            scores = np.random.default_rng(0).standard_normal((days, len(names)))
            compile_for(self.problem(scores, names, Job(inference)))

    def problem(self, scores: np.ndarray, names: Sequence[str], job: Job) -> Problem:
        """The log density and all that goes with it, to be sampled alone or with the margins'."""
        return Problem(self.spec, scores, names, job)

    def fit(self, sample: Sample, job: Job) -> tuple[DccFit, Estimates]:
        """With every parameter fixed there is nothing to sample."""
        problem = self.problem(sample.scores, sample.names, job)
        if job.inference.method == "nuts" and len(problem.start()[0]):
            return _sample(problem, job)
        return _maximise(problem, job, sample.first_stage)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[DccFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
