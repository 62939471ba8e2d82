"""The maximum of a dynamic-correlation copula's likelihood, and its two-step covariance."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.copulas.dcc import moments
from jaxcop.copulas.dcc.posterior import Data, Posterior
from jaxcop.copulas.dcc.problem import Problem
from jaxcop.copulas.dcc.settings import MOST_FULL
from jaxcop.core.errors import InputError
from jaxcop.inference.job import Job
from jaxcop.inference.sandwich import FirstStage
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc import composite as dcc_pairs
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import tuned_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.threads import thread_map
from jaxcop_samplers.optimise import quasi_newton

STEP = 1e-5
# The search ends within a twentieth of a standard error. With no prior it must follow flat ridges.
_TOLERANCE = 1e-3
_PLAIN_TOLERANCE = 1e-5
# The jackknife's estimate of a bias is rough. In simulations its error is up to this share of it.
_BIAS_ERROR = 0.5
# On a CPU, large likelihoods are dealt into parts, which run side by side. A little of two finds a
# starting point.
# An accelerator has as few parts as its memory allows, and they take turns.
_OFFSETS_A_PART = 13
_ROUGH_OFFSETS = 2
_SPANS = 8
_FEWEST_SPLIT = 30
Evaluation = dict[str, np.ndarray]


@partial(tuned_jit, static_argnums=0)
def _evaluate(target: Posterior, position: Array, data: Data) -> dict[str, PyTree]:
    """Each day's term and x; the total's gradient in the position, the scores and the two targets;
    and the log prior with its gradient.
    """

    def total(position: Array, scores: Array, nudge: Array) -> tuple[Array, PyTree]:
        terms, x = target.by_day(
            target.unpack(position, data)[0], data._replace(scores=scores), nudge
        )
        return terms.sum(), (terms, x)

    series = data.scores.shape[1]
    slopes, (terms, x) = jax.grad(total, (0, 1, 2), has_aux=True)(
        position, data.scores, jnp.zeros((2, series, series))
    )
    prior, prior_slope = jax.value_and_grad(lambda at: target.unpack(at, data)[1])(position)
    gradients = dict(zip(("position", "scores", "targets"), slopes, strict=True))
    return gradients | {"terms": terms, "x": x, "prior": prior, "prior_slope": prior_slope}


def _parts(problem: Problem) -> tuple[Posterior, list[Data]]:
    """The target, and the data of parts whose likelihoods add up: sets of pairs, or spans of
    days.
    """
    target = problem.target
    data = jax.device_put(problem.data)
    offsets = problem.data.offsets
    days, series = data.scores.shape
    if backend.accelerated():
        most = capacity.width(dcc_pairs.bytes_an_offset(days, series, target.form.window))
        spans = -(-days // capacity.width(2 * dcc.bytes_a_day(series)))
    else:
        most = _OFFSETS_A_PART
        spans = 1 if series < _FEWEST_SPLIT else _SPANS
    if offsets is not None:
        return target, [data._replace(offsets=part) for part in pair_offsets.dealt(offsets, most)]
    if spans == 1:
        return target, [data]
    span = -(-days // spans)
    return replace(target, span=span), [
        data._replace(first=np.array(first)) for first in range(0, days, span)
    ]


def _sample_of(parts: list[Data]) -> tuple[list[Data], float]:
    """Two parts, with few offsets, and their share of the likelihood."""
    two = [parts[len(parts) // 4], parts[-2]]
    if parts[0].offsets is None:
        return two, 2 / len(parts)
    kept = np.arange(len(parts[0].offsets)) % (_OFFSETS_A_PART // _ROUGH_OFFSETS) == 2
    two = [part._replace(offsets=-np.sort(-part.offsets * kept)) for part in two]
    used, every = (sum(np.count_nonzero(part.offsets) for part in some) for some in (two, parts))
    return two, float(used / every)


def compile_for(problem: Problem) -> None:
    """Compile the likelihood for any problem with these settings and sizes."""
    target, parts = _parts(problem)
    _evaluate(target, problem.start()[0], parts[0])


def _summed(target: Posterior, parts: list[Data], positions: np.ndarray) -> list[Evaluation]:
    """The evaluation at each position, added over the parts."""
    tasks = [(position, part) for position in positions for part in parts]
    run: PyTree = map if backend.accelerated() else thread_map
    found = list(run(lambda task: jax.device_get(_evaluate(target, *task)), tasks))
    groups = [found[first : first + len(parts)] for first in range(0, len(found), len(parts))]
    added = "position", "scores", "targets", "terms"
    return [
        group[0] | {name: sum(one[name] for one in group) for name in added} for group in groups
    ]


def _target_influence(slopes: np.ndarray, x: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """How each day moves the (parameter, 2, series, series) slopes' products with the sample
    moments.
    """
    parts = zip((x, np.minimum(x, 0)), slopes.swapaxes(0, 1), strict=True)
    found = np.sum([((part @ slope) * part).sum(-1).T for part, slope in parts], 0)
    return counted[:, None] * (found - np.average(found, 0, counted)) / counted.sum()


def _score_variance(
    problem: Problem, best: Evaluation, slopes: Evaluation, first_stage: FirstStage | None
) -> np.ndarray:
    """The variance of the gradient, with the errors of the margins and the targets (Newey and
    McFadden, 1994). `slopes` are those of an evaluation in each coordinate of the position.
    """
    by_day = slopes["terms"].T - slopes["terms"].mean(1)
    if problem.spec.targeting:
        by_day += _target_influence(slopes["targets"], best["x"], problem.data.seen.max(1))
    if first_stage is not None:
        by_day += first_stage(slopes["scores"] * problem.data.seen)
    return by_day.T @ by_day


def _score_bias(
    target: Posterior, parts: list[Data], position: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """What the noise in the targets adds to the gradient, `score`, on average.

    That does not depend on the number of days. So two halves of the sample, each with its own
    targets, have it twice: the split-panel jackknife of Dhaene and Jochmans (2015).
    """
    scale = 1.0
    if parts[0].offsets is not None and len(parts) > 2:  # one part's pairs stand for all
        sizes = [np.count_nonzero(part.offsets) for part in parts]
        scale = sum(sizes) / sizes[0]
        parts = parts[:1]
        score = _summed(target, parts, position[None])[0]["position"]
    seen = np.asarray(parts[0].seen)
    cells = np.cumsum(seen.sum(1))[:, None]
    early = cells <= cells[-1] / 2
    masks = jax.device_put([np.where(half, seen, 0.0) for half in (early, ~early)])
    halves = [part._replace(seen=mask) for mask in masks for part in parts]
    return scale * (_summed(target, halves, position[None])[0]["position"] - score)


def _removes_bias(problem: Problem) -> bool:
    """The full likelihood of many series is too far out for the jackknife's one Newton step."""
    spec = problem.spec
    reachable = spec.likelihood == "composite" or len(problem.names) <= MOST_FULL
    return bool(spec.regularised and spec.targeting and spec.target == "consistent" and reachable)


def _weight(problem: Problem) -> float:
    """What puts the log-likelihood on the scale of a log prior. Pairs repeat each other's news."""
    if problem.data.offsets is None or not problem.spec.regularised:
        return 1 / problem.pairs
    return moments.effective_pairs(np.asarray(problem.data.scores), problem.pairs) / problem.pairs


def _search(
    problem: Problem, target: Posterior, parts: list[Data], job: Job
) -> tuple[np.ndarray, Evaluation]:
    """The position of the maximum, and the evaluation there."""
    position = problem.start()[0]
    weight = _weight(problem)
    latest: dict[bytes, Evaluation] = {}

    def objective(
        used: list[Data], share: float, positions: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        latest.clear()
        at = latest[positions.tobytes()] = _summed(target, used, positions)[0]
        value = at["terms"].sum() * weight / share
        gradient = at["position"] * weight / share
        if problem.spec.regularised:
            value += at["prior"]
            gradient += at["prior_slope"]
        return -value[None], -gradient[None]

    _evaluate(target, position, parts[0])  # compile once, not once a thread
    if len(position):
        curvature = None
        if len(parts) > 2 and not backend.accelerated():
            some = partial(objective, *_sample_of(parts))
            rough = quasi_newton.minimise(some, position[None], 1e-2, 20)
            position = rough.position[0]
            curvature = rough.inverse_hessian
        tolerance = _TOLERANCE if problem.spec.regularised else _PLAIN_TOLERANCE
        found = quasi_newton.minimise(
            partial(objective, parts, 1.0), position[None], tolerance, 200, curvature
        )
        position = found.position[0]
        if not found.converged[0]:
            job.warn("The copula's optimiser did not settle, so its estimates cannot be trusted.")
    return position, latest.get(position.tobytes()) or _summed(target, parts, position[None])[0]


def maximise(
    problem: Problem, job: Job, first_stage: FirstStage | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimate's position, its covariance, and the log-likelihood at the maximum (a pair, if
    composite).
    """
    target, parts = _parts(problem)
    position, best = _search(problem, target, parts, job)
    if not np.isfinite(best["terms"]).all():
        raise InputError(
            "The copula's correlation matrix lost its full rank. Drop duplicate series, or raise "
            "copula.shrinkage."
        )
    value = float(best["terms"].sum()) / problem.pairs
    if not len(position):
        return position, np.zeros((0, 0)), value
    beside = _summed(target, parts, position + STEP * np.eye(len(position)))
    slopes = {name: np.stack([one[name] - best[name] for one in beside]) / STEP for name in best}
    weight = _weight(problem)
    curvature = -weight * slopes["position"]
    variance = weight**2 * _score_variance(problem, best, slopes, first_stage)
    if problem.spec.regularised:
        # The prior counts as evidence, whose variance is its curvature.
        curvature -= slopes["prior_slope"]
        sizes, axes = np.linalg.eigh(-slopes["prior_slope"])
        variance += axes * sizes.clip(0) @ axes.T
    inverse = np.linalg.pinv((curvature + curvature.T) / 2, hermitian=True)
    covariance = inverse @ variance @ inverse
    if _removes_bias(problem):
        bias = weight * inverse @ _score_bias(target, parts, position, best["position"])
        position = position - bias
        covariance += np.diag((_BIAS_ERROR * bias) ** 2)
    return position, covariance, value
