"""The pooled filter at an estimate, and its derivatives in the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.inference import sandwich
from jaxcop.inference.parameters import Parameter
from jaxcop.margins import differences
from jaxcop.margins.pooled import mle
from jaxcop.margins.pooled.mle import Point, Sample
from jaxcop.margins.pooled.settings import SHARED
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import pooled
from jaxcop_kernels.numerics.arrays import AnyArray, materialised

# A step in a shared parameter is this share of its rough standard error.
_SHARED_STEP = 0.01
_OWN_STEP = 1e-3


class Sensitivity(NamedTuple):
    """The derivatives at an estimate, and the filter once that is damped."""

    gradients: Point
    """Of each day's log density. A series' own are NaN on the days that it lacks."""
    curvature: Float[AnyArray, "5 5"]
    """Minus the penalised likelihood's Hessian in the shared parameters."""
    state: pooled.State
    by_day: Float[AnyArray, "4 days series"]
    """The fields of `Filtered`."""

    def errors(self, priors: Point, free: Point) -> Point:
        """For the shared parameters a sandwich over days, which allows for the series' dependence.

        For a series' own, the curvature of its likelihood and its prior. `priors` has the priors'
        matrices of precision.
        """
        # A prior counts as one more observation of its parameter.
        evidence = np.r_[self.gradients.shared, np.sqrt(priors.shared)]
        curvature = np.where(np.outer(free.shared, free.shared), self.curvature, 0)
        covariance = sandwich.covariance(curvature, np.where(free.shared, evidence, 0))
        variances = (
            np.diag(covariance),
            1 / (np.nansum(self.gradients.mean**2, 0) + np.diag(priors.mean)),
            1 / (np.nansum(self.gradients.tail**2, 0) + np.diag(priors.tail)),
        )
        return Point(*(np.sqrt(np.where(*pair, 0)) for pair in zip(free, variances, strict=True)))


def examine(
    point: Point,
    damping: Float[Array, " 5"],
    sample: Sample,
    user: dict[str, Parameter],
    half_life: float,
) -> Sensitivity:
    """`damping` multiplies the shared parameters. All the series' means take their step together,
    and so do their tails.
    """
    steps = _SHARED_STEP * sample.rough_errors().shared
    nudged = point.shared + steps * differences.nudges(len(SHARED))
    # After those come a step in the means, a step in the tails, and the damped estimate.
    shared = jnp.vstack([nudged, point.shared, point.shared, point.shared * damping])
    own_steps = jnp.asarray(_OWN_STEP * np.eye(len(shared))[:, -3:-1])

    def evaluate(
        row: tuple[Array, Array],
    ) -> tuple[tuple[Array, Array], tuple[pooled.State, Array, Array]]:
        moved = Point(row[0], point.mean + row[1][0], point.tail + row[1][1])
        state, log_variance, cells = mle.filtered(moved, sample, half_life)
        cells = materialised(cells)
        by_day = cells.sum(1, where=sample.fitted)
        total = by_day.sum() + mle.log_prior(moved, sample, user)
        return (by_day, total), (state, log_variance, cells)

    (by_day, totals), (states, log_variances, cells) = differences.sweep(
        evaluate, (shared, own_steps), kept=4
    )
    own = jnp.where(sample.fitted, (cells[1:3] - cells[0]) / _OWN_STEP, jnp.nan)
    volatility = jnp.exp(log_variances[-1] / 2)
    residuals = (sample.returns - point.mean * sample.sd) / volatility
    scores = materialised(innovations.to_score(None, 2 + jnp.exp(point.tail)[None], residuals))
    return Sensitivity(
        Point(differences.slopes(by_day[:-3], steps).T, *own),
        -differences.hessian(totals[:-3], steps),
        jax.tree.map(lambda leaf: leaf[-1], states),
        jnp.stack([scores, volatility, residuals, cells[-1]]),
    )
