"""One series' filter at an estimate, and its derivatives in the parameters.

The sandwich that they give is Bollerslev and Wooldridge's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.margins import differences
from jaxcop.margins.garch import laws, mle
from jaxcop.margins.garch import limits as limited
from jaxcop.margins.garch.limits import Limits
from jaxcop.margins.garch.series import Series
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import Structure
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray, log, materialised
from jaxcop_samplers import execution

# Steps are shares of a parameter's size, or of 1. They are wide in an EGARCH's mean, where the
# likelihood has kinks, and in a shape, where it is nearly flat.
_MEAN_STEP = 2e-4
_KINKED_MEAN_STEP = 7e-3
_SHAPE_STEP = 1e-3
# A step in the variance's parameters adds up over the days that it remembers, so it is this share
# of 1 - beta, within a range that keeps both rounding and curvature small.
_VARIANCE_STEP = 2e-4
_VARIANCE_RANGE = 3e-7, 2e-5
States = tuple[garch.State, garch.State]
"""Before the first day, and after the last."""


class Sensitivity(NamedTuple):
    """The filter of a series, or of a stack. Derivatives are in the parameters for unit-size
    returns, along the moves that keep any fixed values, and are 0 on days that were not fitted.
    """

    states: States
    by_day: Float[AnyArray, "*series 4 days"]
    """The fields of `Filtered`."""
    gradients: Float[AnyArray, "*series parameters days"]
    """Of each day's log density."""
    hessian: Float[AnyArray, "*series parameters parameters"]
    score_slopes: Float[AnyArray, "*series parameters days"]
    """The derivatives of each day's normal score."""
    stable: Bool[AnyArray, "*series"]
    """Whether the filter stays finite a step to either side in every parameter."""

    def influence(self) -> Float[np.ndarray, "series parameters days"]:
        """Each day's effect on the estimate. Its outer products sum to the sandwich."""
        size = np.sqrt(np.abs(np.einsum("sii->si", self.hessian))) + 1e-150
        scaling = size[:, :, None] * size[:, None, :]
        return -np.linalg.pinv(self.hessian / scaling, hermitian=True) / scaling @ self.gradients


class _Pass(NamedTuple):
    """What the filter gives at one point."""

    states: States
    sigma: Array
    residuals: Array
    log_density: Array


def filtered(
    vector: Float[Array, "parameters series"], series: Series, structure: Structure
) -> tuple[States, tuple[Array, Array]]:
    """The first and last states, and each day's mean and sigma, in the units of the returns."""
    parameters = structure.split(vector)[0]
    sample = series.columns()
    first = garch.start(parameters, sample.values, sample.seen, structure.exponential)[0]
    last, predictions = garch.filter_packed(parameters, first, sample, structure.exponential)
    return (first, last), predictions


def _steps(
    structure: Structure, standard: Float[Array, " parameters"]
) -> Float[Array, " parameters"]:
    at, shape = structure.split(standard)
    in_variance = jnp.clip(_VARIANCE_STEP * (1 - at.beta.sum()), *_VARIANCE_RANGE)
    in_mean = _KINKED_MEAN_STEP if structure.exponential else _MEAN_STEP
    row = np.arange(len(standard))
    shares = jnp.where(row <= structure.ar + structure.ma, in_mean, in_variance)
    shares = jnp.where(row < len(row) - len(shape), shares, _SHAPE_STEP)
    return shares * jnp.maximum(jnp.abs(standard), 1)


def _standardised(residuals: Array, fitted: Array) -> Array:
    return (residuals - residuals.mean(where=fitted)) / residuals.std(where=fitted)


@execution.short_sums
def _examine(
    standard: Float[Array, " parameters"],
    series: Series,
    limits: Limits | None,
    table: Table | None,
    structure: Structure,
    ranked: bool,
) -> Sensitivity:
    size = len(standard)
    steps = _steps(structure, standard)
    nudged = standard[:, None] + steps[:, None] * differences.nudges(size).T
    vectors = limited.in_units(structure, limits, nudged, series.centre, series.scale).T[..., None]
    returns = series.returns[:, None]

    def evaluate(vector: Array) -> tuple[Array, _Pass]:
        states, (mean, sigma) = filtered(vector, series, structure)
        residuals = jnp.where(jnp.isnan(returns), 0, (returns - mean) / sigma)
        log_density = materialised(
            structure.log_density(residuals, structure.split(vector)[1]) - log(sigma)
        )
        own = jax.tree.map(lambda leaf: leaf[:, 0], _Pass(states, sigma, residuals, log_density))
        return log_density[:, 0].sum(where=series.fitted), own

    kept = 2 * size + 1
    totals, passes = differences.sweep(evaluate, vectors, kept)
    residuals, log_density = passes.residuals, passes.log_density
    states, sigma = jax.tree.map(lambda leaf: leaf[-1], passes[:2])
    if ranked:
        # Ranks do not move smoothly, so residuals stand in, less any common shift or scale.
        scores = jax.vmap(_standardised, (0, None))(residuals, series.fitted)
    else:
        shapes = jax.vmap(lambda vector: structure.split(vector)[1])(vectors[-kept:])
        scores = jax.vmap(innovations.to_score, (None, 0, 0))(table, shapes, residuals[..., None])
        scores = materialised(scores[..., 0])
    finite = jnp.isfinite(totals[-kept:])
    stable = finite[:size] & finite[size:-1]

    def slopes(values: Array) -> Array:
        return jnp.where(series.fitted & stable[:, None], differences.slopes(values, steps), 0)

    hessian = differences.hessian(totals, steps)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    if limits:
        hessian = jnp.where(limits.fixed | limits.fixed[:, None], -np.eye(size), hessian)
    by_day = jnp.stack([scores[-1], sigma, residuals[-1], log_density[-1]])
    by_day = jnp.where(jnp.isnan(series.returns), jnp.nan, by_day)
    return Sensitivity(states, by_day, slopes(log_density), hessian, slopes(scores), stable.all())


def examine(
    mapped: Callable[..., Sensitivity],
    spec: Garch,
    standard: Float[AnyArray, "series parameters"],
    series: Series,
    limits: Limits | None,
) -> Sensitivity:
    """Each series' at its row of `standard`, by `execution.mapped` or an executor's `map`."""
    structure = Structure.of(spec)
    days = series.packed.shape[1]
    return mapped(
        _examine,
        (standard, series, limited.by_series(limits)),
        laws.table(structure.dist),
        bytes_each=mle.bytes_each(structure, days) + 200 * days * len(structure.names),
        cpu_rows=mle.cpu_rows(structure),
        structure=structure,
        ranked=spec.ranked,
    )
