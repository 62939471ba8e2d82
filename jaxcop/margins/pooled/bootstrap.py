"""Draws of pooled margins' parameters and levels by the multiplier bootstrap (see
`margins.uncertainty`).
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxcop.margins import uncertainty
from jaxcop.margins.pooled import mle, sensitivity, structure
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop_samplers import execution


def draws(
    spec: Pooled,
    names: Sequence[str],
    estimate: tuple[np.ndarray, np.ndarray, np.ndarray],
    first_levels: Float[np.ndarray, " series"],
    returns: Float[np.ndarray, "days series"],
    weights: Float[np.ndarray, "draws days"],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shared parameters, `mu` and `nu` under each row of weights, about their `estimate`.

    A prior counts as one more observation of its parameter, whose error comes from `rng`.
    """
    given = structure.constraints(spec, names)
    padding = (0, structure.rows(len(returns)) - len(returns)), (0, 0)
    padded = np.pad(returns, padding, constant_values=np.nan)
    sample = mle.Sample.of(padded, padded, spec.mean_prior, spec.fewest_days)
    sample = sample._replace(levels=first_levels)
    shared, mu, nu = estimate
    point = mle.Point(shared, mu / sample.sd, np.log(nu - 2))
    user = mle.user_priors(spec, given)
    row = jax.tree.map(lambda leaf: leaf[None], point)
    local = execution.mapped(
        sensitivity.examine, (row,), np.ones(len(SHARED)), sample, user, half_life=spec.half_life
    )
    by_day = mle.Point(*(own[0, : len(returns)] for own in local.gradients))
    priors = mle.prior_precisions(point, sample, user)
    # On a bound the likelihood may curve the wrong way.
    sizes, axes = np.linalg.eigh(local.curvature[0] - priors.shared)
    information = mle.Point(
        axes * np.abs(sizes) @ axes.T, *(np.diag(np.nansum(own**2, 0)) for own in by_day[1:])
    )
    drawn = []
    for value, terms, evidence, prior, low, high in zip(
        point, by_day, information, priors, *mle.bounds(sample, given), strict=True
    ):
        slopes = uncertainty.reweighted(weights, terms)
        slopes += rng.standard_normal(slopes.shape) @ np.linalg.cholesky(prior).T
        curvature = (evidence + prior) * np.outer(low < high, low < high)
        drawn.append(np.clip(value + slopes @ np.linalg.pinv(curvature, hermitian=True), low, high))
    return drawn[0], drawn[1] * sample.sd, 2 + np.exp(drawn[2])


def level_errors(
    half_life: float,
    nu: Float[np.ndarray, " series"],
    residuals: Float[np.ndarray, "days series"],
    weights: Float[np.ndarray, "draws days"],
) -> Float[np.ndarray, "draws series"]:
    """Draws of the error in today's levels that comes from not having seen the earlier days.

    Those days hold a share of each level, for which the mean over the days seen stands in.
    """
    decay = 0.5 ** (1 / half_life)
    seen = ~np.isnan(residuals)
    ages = seen.sum(0) - np.cumsum(seen, 0)
    shares = np.where(seen, decay**ages, 0)
    evidence = ((nu + 1) * residuals**2 / (nu - 2 + residuals**2) - 1) * (1 + 3 / nu)
    return decay ** seen.sum(0) * uncertainty.reweighted(weights, evidence * shares / shares.sum(0))
