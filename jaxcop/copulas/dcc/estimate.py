"""Estimate a dynamic-correlation copula from given scores, by NUTS or by maximum likelihood."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxcop import estimates, sandwich
from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.optimum import STEP, maximise
from jaxcop.copulas.dcc.posterior import Data, Posterior
from jaxcop.copulas.dcc.problem import Problem
from jaxcop.estimates import Estimates
from jaxcop.job import Job
from jaxcop_kernels.compilation import jit

_WARMUP, _DRAWS = 400, 750
# The fit's draws are fewer where their matrices would otherwise hold more numbers than this.
_MOST_ENTRIES = 2e7


def _sample(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    from jaxcop_samplers import nuts

    centre, scale = problem.start()
    position = centre + scale * job.rng("copula").standard_normal(
        (job.inference.chains, len(centre))
    )
    state, plan = (
        nuts.initial(position, scale, np.arange(len(centre))[None], 0.2),
        job.plan(_WARMUP, _DRAWS),
    )
    chains = job.sample(
        "copula",
        nuts.Nuts(problem.target, (1 + job.inference.target_acceptance) / 2, marginal=0.7),
        state,
        problem.data,
        plan,
    )
    return problem.from_draws(chains.draws, chains.stats, plan.thinned(job.inference.chains), job)


@partial(jit, static_argnums=0)
def _values(target: Posterior, positions: Array, data: Data) -> dict[str, Array]:
    return jax.vmap(lambda position: target.unpack(position, data)[0])(positions)


def _maximise(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    data, found = problem.data, problem.data.parameters
    position, covariance, value = maximise(problem, job)

    # Forecasts and bands draw from the estimates' normal approximation.
    count = int(min(job.plan(0, 1).kept, _MOST_ENTRIES / len(problem.names) ** 2))
    away = sandwich.shifts(covariance, count, job.rng("copula"))
    positions = position + np.concatenate(
        [np.zeros((1, len(position))), STEP * np.eye(len(position)), away]
    )
    values, rows = jax.device_get(_values(problem.target, positions, data)), {}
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
            "copula.a is 0, so the correlations do not move and copula.b means nothing. Use copula.dynamics=constant."
        )
    report = estimates.from_optimum("copula", rows, {name: ~found[name].is_free for name in found})
    report = estimates.within(report, {name: (p.low, p.high) for name, p in found.items()})
    fit = problem.fitted({name: value[-len(away) :] for name, value in values.items()})
    fit = fit.with_criteria(value, problem.count(), composite=data.offsets is not None)
    return fit, problem.with_targets(report, {name: value[0] for name, value in values.items()})


def estimate(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    """With every parameter fixed there is nothing to sample."""
    return (_sample if job.inference.method == "nuts" and len(problem.start()[0]) else _maximise)(
        problem, job
    )
