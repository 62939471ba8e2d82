"""Estimate a dynamic-correlation copula from given scores, by NUTS or by maximum likelihood."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop import estimates
from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import Data, Posterior, Problem
from jaxcop.errors import InputError
from jaxcop.estimates import Estimates
from jaxcop.job import Job
from jaxcop_kernels.compilation import jit, tuned_jit
from jaxcop_samplers import nuts, quasi_newton
from jaxcop_samplers.threads import thread_map

_WARMUP, _DRAWS = 400, 750
_STEP = 1e-4
# The fit's draws are fewer where their matrices would otherwise hold more numbers than this.
_MOST_ENTRIES = 2e7


def _sample(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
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


@partial(tuned_jit, static_argnums=0)
def _evaluate(target: Posterior, position: Array, data: Data) -> dict[str, Any]:
    """Each day's term and x, and the total's gradient in the position, the scores and the two targets."""

    def total(position: Array, scores: Array, nudge: Array) -> tuple[Array, Any]:
        terms, x = target.by_day(
            target.unpack(position, data)[0], data._replace(scores=scores), nudge
        )
        return terms.sum(), (terms, x)

    series = data.scores.shape[1]
    slopes, (terms, x) = jax.grad(total, (0, 1, 2), has_aux=True)(
        position, data.scores, jnp.zeros((2, series, series))
    )
    return dict(
        zip(("position", "scores", "targets", "terms", "x"), (*slopes, terms, x), strict=True)
    )


@partial(jit, static_argnums=0)
def _values(target: Posterior, positions: Array, data: Data) -> dict[str, Array]:
    return jax.vmap(lambda position: target.unpack(position, data)[0])(positions)


def _target_influence(slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """How each day moves the (parameter, 2, series, series) slopes' products with the sample moments."""
    parts = zip((x, np.minimum(x, 0)), slopes.swapaxes(0, 1), strict=True)
    found = np.sum([((part @ slope) * part).sum(-1).T for part, slope in parts], 0)
    return (found - found.mean(0)) / len(x)


def _covariance(
    problem: Problem, evaluate: Any, position: np.ndarray, x: np.ndarray, job: Job
) -> np.ndarray:
    """The sandwich of the stacked estimating equations: margins, targets and copula (Newey and McFadden, 1994)."""
    shifts = _STEP * np.eye(len(position))
    found = thread_map(evaluate, [*(position + shifts), *(position - shifts)])
    slopes = {
        name: np.stack(
            [up[name] - down[name] for up, down in zip(found, found[len(shifts) :], strict=False)]
        )
        / (2 * _STEP)
        for name in found[0]
    }
    by_day = slopes["terms"].T - slopes["terms"].mean(1)
    if problem.spec.targeting:
        by_day += _target_influence(slopes["targets"], x)
    if job.first_stage is not None:
        by_day += job.first_stage(slopes["scores"] * problem.data.seen)
    inverse = np.linalg.pinv((slopes["position"] + slopes["position"].T) / 2, hermitian=True)
    return inverse @ by_day.T @ by_day @ inverse


def _maximise(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    data, found, position = (
        jax.device_put(problem.data),
        problem.data.parameters,
        problem.start()[0],
    )
    pairs = 1 if data.pairs is None else data.pairs.shape[1]

    def evaluate(position: np.ndarray) -> dict[str, np.ndarray]:
        return jax.device_get(_evaluate(problem.target, position, data))

    def objective(positions: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = evaluate(positions[0])
        return -at["terms"].sum()[None] / pairs, -at["position"][None] / pairs

    covariance = np.zeros((0, 0))
    if len(position):
        optimum = quasi_newton.minimise(
            objective, position[None], tolerance=1e-4 / pairs**0.5, calls=200
        )
        position = optimum.position[0]
        if not optimum.converged[0]:
            job.warn("The copula's optimiser did not settle, so its estimates cannot be trusted.")
    best = evaluate(position)
    if not np.isfinite(best["terms"]).all():
        raise InputError(
            "The copula's correlation matrix lost its full rank. Drop duplicate series, or raise copula.shrinkage."
        )
    if len(position):
        covariance = _covariance(problem, evaluate, position, best["x"], job)

    # Forecasts and bands draw from the estimates' normal approximation, in pairs either side of the
    # optimum. On a boundary an unconstrained value's variance means nothing, so it is capped.
    count = max(int(min(job.plan(0, 1).kept, _MOST_ENTRIES / len(problem.names) ** 2)) // 2, 1)
    sizes, axes = np.linalg.eigh(covariance)
    away = (
        job.rng("copula").standard_normal((count, len(position)))
        @ (axes * np.sqrt(sizes.clip(0, 1))).T
    )
    positions = position + np.concatenate(
        [np.zeros((1, len(position))), _STEP * np.eye(len(position)), away, -away]
    )
    values, rows = jax.device_get(_values(problem.target, positions, data)), {}
    for name in found:
        slope = (values[name][1 : 1 + len(position)] - values[name][0]) / _STEP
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
    fit = problem.fitted(
        {name: value[-2 * count :] for name, value in values.items()},
        {name: value[0] for name, value in values.items()},
    )
    fit = fit.with_criteria(
        float(best["terms"].sum()) / pairs, problem.count(), composite=data.pairs is not None
    )
    return fit, fit.with_targets(report) if problem.spec.targeting else report


def estimate(problem: Problem, job: Job) -> tuple[DccFit, Estimates]:
    """With every parameter fixed there is nothing to sample."""
    return (_sample if job.inference.method == "nuts" and len(problem.start()[0]) else _maximise)(
        problem, job
    )
