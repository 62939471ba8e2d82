"""On the host: the summary of one graph's pair copulas, and what to refuse or warn of."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcop.copulas.estimator import PointEstimate, from_points
from jaxcop.copulas.graphical import intervals, mle
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.mle import Optimum
from jaxcop.copulas.graphical.stages import Result, Stage, Stages
from jaxcop.core.errors import InputError, listed
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

_FEWEST_DAYS = 20
_SPREAD_DRAWS = 1000


def _shared_days(layout: Layout, scores: np.ndarray) -> Int[np.ndarray, " pairs"]:
    """On how many days each pair has both its arguments."""
    seen = ~np.isnan(scores.T)
    factors = len(layout.factors)
    slots = np.r_[seen[layout.factors], np.zeros((layout.capacity, len(scores)), bool)]
    left, right = layout.wiring[:2]
    for step in layout.construction.forward:
        slots[factors + step] = slots[left[step]] & slots[right[step]]
    so_far = np.logical_and.accumulate(slots[layout.wiring.residual])
    stocks = (1.0 * so_far @ seen[layout.stocks].T).astype(int)
    return np.r_[slots[factors:][: len(layout.edges)].sum(1), stocks.ravel()]


def require_days(stages: Stages, scores: np.ndarray) -> None:
    """Refuse pairs that have too few days to estimate."""
    scarce = (_shared_days(stages.layout, scores) < _FEWEST_DAYS) & stages.limits.is_free.any(1)
    if scarce.any():
        raise InputError(
            f"The series of {listed(np.array(stages.layout.labels)[scarce], 3)} share fewer than "
            f"{_FEWEST_DAYS} days. Drop the short series, or set data.start."
        )


def _noise(stages: Stages, result: Result, scores: np.ndarray) -> Float[np.ndarray, " pairs"]:
    """The noise of each pair's two arguments together, as `intervals` defines it."""
    layout = stages.layout
    edges = len(layout.edges)
    own = stages.limits.is_free.sum(1) / np.maximum(_shared_days(layout, scores), 1)
    margins = intervals.margin_noise(scores)
    slots = np.r_[margins[layout.factors], np.zeros(layout.capacity)]
    left, right = layout.wiring[:2]
    for step in layout.construction.forward:
        slots[len(layout.factors) + step] = intervals.passed_on(
            slots[left[step]],
            slots[right[step]],
            result.factors.optima[step].gain,
            own[step] if step < edges else 0.0,
        )
    noises = [(slots[left] + slots[right])[:edges]]
    given = margins[layout.stocks]
    levels = own[edges:].reshape(len(layout.factors), -1)
    for optimum, residual, added in zip(
        result.stocks.optima, slots[layout.wiring.residual], levels, strict=False
    ):
        noises.append(given + residual)
        given = intervals.passed_on(given, residual, optimum.gain, added)
    return np.concatenate(noises)


def _by_pair(parts: list[AnyArray], *shape: int) -> AnyArray:
    """The values of single pairs and of levels, each pair's of this shape, end to end."""
    rows = [part.reshape(-1, *shape) for part in parts]
    return namespace(*parts).concatenate([np.zeros((0, *shape)), *rows])


def _estimated(stage: Stage) -> list[Optimum]:
    """The optima that are the stage's estimates."""
    return stage.optima[: len(stage.covariances)]


def is_sampled(stages: Stages, result: Result) -> np.ndarray:
    """Which pairs have chains."""
    is_edge = np.arange(len(stages.layout.labels)) < len(stages.layout.edges)
    return np.where(is_edge, result.factors.chains is not None, result.stocks.chains is not None)


def sequential_values(stages: Stages, result: Result) -> Float[AnyArray, "pairs parameters"]:
    """The estimates of the pairs that have no chains."""
    optima = _estimated(result.factors) + _estimated(result.stocks)
    return _by_pair([optimum.values for optimum in optima], len(stages.spec.parameters))


def sampled_values(stages: Stages, result: Result) -> Float[AnyArray, "chains draws pairs _"]:
    """The draws of the pairs that have chains."""
    parts = []
    if chains := result.factors.chains:
        parts.append(chains.draws["values"][:, :, : len(stages.layout.edges)])
    if chains := result.stocks.chains:
        by_level = chains.draws["values"].swapaxes(2, 3)
        parts.append(by_level.reshape(*by_level.shape[:2], -1, by_level.shape[-1]))
    limits = stages.limits.take(is_sampled(stages, result))
    return limits.with_fixed(namespace(*parts).concatenate(parts, 2))


def _sequential(stages: Stages, result: Result, scores: np.ndarray, job: Job) -> Estimates:
    """The summary of the pairs that have no chains."""
    rows = ~is_sampled(stages, result)
    labels = np.array(stages.layout.labels, object)[rows]
    limits = stages.limits.take(rows)
    names = stages.spec.parameters
    size = len(names)
    optima = _estimated(result.factors) + _estimated(result.stocks)
    converged = _by_pair([optimum.converged for optimum in optima])
    if not converged.all():
        job.warn(
            f"The optimiser did not settle for {listed(labels[converged == 0], 3)}, so those "
            "estimates are rough."
        )
    covariances = _by_pair(result.factors.covariances + result.stocks.covariances, size, size)
    if (lost := ~np.isfinite(covariances).all((1, 2))).any():
        raise InputError(f"The likelihood of {listed(labels[lost], 3)} is not finite.")
    variances, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(variances.clip(0, mle.WIDEST**2))[:, None] @ axes.swapaxes(1, 2)
    normals = job.rng(f"pairs{stages.suffix}").standard_normal(
        (len(labels), size, _SPREAD_DRAWS // 2)
    )
    away = (roots @ normals).transpose(2, 0, 1)
    angles = _by_pair([optimum.angles for optimum in optima], size) + np.r_[away, -away]
    values = sequential_values(stages, result)
    sd, lower, upper = intervals.around(
        values,
        limits.values(np.sin(angles) ** 2),
        _by_pair([optimum.rival for optimum in optima], size),
        _noise(stages, result, scores)[rows],
    )
    axis = Axis("pair", labels.tolist())
    points = {}
    for i, name in enumerate(names):
        ends = (limits.low[:, i], limits.high[:, i]), (lower[:, i], upper[:, i])
        points[name] = PointEstimate(axis, values[:, i], sd[:, i], *ends)
    return from_points(points)


def summarise(stages: Stages, result: Result, scores: np.ndarray, job: Job) -> Estimates:
    """The sampled pairs' rows, and then the others'."""
    sequential = _sequential(stages, result, scores, job)
    factors, stocks = result.factors.chains, result.stocks.chains
    if (chains := factors or stocks) is None:
        return sequential
    rows = is_sampled(stages, result)
    names = stages.spec.parameters
    axis = Axis("pair", np.array(stages.layout.labels, object)[rows].tolist())
    values = sampled_values(stages, result)
    stats = factors.stats if factors else diagnostics.nesting(chains.stats)
    report = estimates.from_draws(
        "copula",
        {name: (axis, values[..., i]) for i, name in enumerate(names)},
        stats,
        dict(zip(names, ~stages.limits.is_free[rows].T, strict=True)),
    )
    if stocks:
        job.warn(*diagnostics.sampler_verdicts("stock copula", stocks.stats))
    job.warn(*diagnostics.verdicts(f"copula{stages.suffix}", report.table, report.draws, stats))
    same = stages.kept_draws(len(values), len(chains.kept))
    table = pd.concat([report.table, sequential.table], ignore_index=True)
    return replace(report, table=table, kept=None if same is None else chains.kept[same])
