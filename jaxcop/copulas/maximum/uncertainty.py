"""The sandwich covariance of a composite likelihood estimate (Zhao and Zhang's theorem 3).

Derivatives are in the shares, which unlike the angles keep their slope at a boundary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int
from scipy import special

from jaxcop.copulas.maximum import likelihood
from jaxcop.copulas.maximum.likelihood import WIDE_STEP, Losses
from jaxcop.copulas.maximum.parametrisation import Parametrisation
from jaxcop.inference import sandwich
from jaxcop.inference.sandwich import FirstStage
from jaxcop_kernels.numerics.arrays import AnyArray


class Derivatives(NamedTuple):
    """Those of the composite log-likelihood a pair."""

    hessian: Float[AnyArray, "size size"]
    by_day: Float[AnyArray, "days size"]
    """Each day's part of the gradient."""
    in_scores: Float[AnyArray, "series size days"]
    """The gradient's slope in each score."""


def _stencil(space: Parametrisation) -> Int[np.ndarray, "points axes"]:
    """The single steps at the scores, then with the first score moved, and then with the second.

    Last come two steps in a pair's numbers, in every combination.
    """
    single = likelihood.single_steps(space)
    first, second = np.eye(single.shape[1], dtype=int)[-2:]
    i, j = np.triu_indices(len(single) - 1)
    return np.r_[single, single + first, single + second, single[1 + i] + single[1 + j]]


def derivatives(
    position: Float[Array, " size"],
    panels: Losses,
    offsets: Int[Array, " offsets"],
    space: Parametrisation,
) -> Derivatives:
    """At `position`, over the pairs of these offsets."""
    heights = likelihood.on_stencil(
        _stencil(space), WIDE_STEP, space.values(position), panels, space
    )
    shares = (jnp.sin(position) ** 2).clip(WIDE_STEP, 1 - WIDE_STEP)

    def block(offset: Array) -> Derivatives:
        slopes = jax.jacfwd(
            lambda shares: likelihood.numbers(space.at_shares(shares), offset, space)
        )
        return _chained(heights(offset), slopes(shares), offset)

    total = likelihood.mean_over_pairs(block, offsets, panels)
    return total._replace(in_scores=total.in_scores[jnp.argsort(space.circle)])


def _chained(
    heights: Float[Array, "points series days"],
    jacobian: Float[Array, "moving series size"],
    offset: Array,
) -> Derivatives:
    """One offset's sums, from its log densities on the stencil and its numbers' slopes."""
    moving, series, _ = jacobian.shape
    single, double = jnp.split(heights, [3 * (1 + moving)])
    single = single.reshape(3, 1 + moving, *heights.shape[1:])
    first, left, right = single[:, 1:] - single[:, :1]
    i, j = np.triu_indices(moving)
    second = (double - single[0, 0] - first[i] - first[j]).sum(-1)
    place = np.zeros((moving, moving), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    bent = (second[place][..., None] * jacobian).sum(1)
    # A series' score is the second one of the pair that starts `offset` before it.
    back = (jnp.arange(series) - offset) % series
    sides = zip(
        [*jacobian, *jacobian[:, back]], [*(left - first), *(right - first)[:, back]], strict=True
    )
    return Derivatives(
        jnp.tensordot(bent, jacobian, ((0, 1), (0, 1))) / WIDE_STEP**2,
        jnp.tensordot(first, jacobian, ((0, 1), (0, 1))) / WIDE_STEP,
        sum(slope[:, :, None] * change[:, None] for slope, change in sides) * WIDE_STEP**-2,
    )


def _are_ranks(scores: np.ndarray) -> bool:
    ranks = pd.DataFrame(scores).rank().to_numpy()
    return bool(
        np.nanmax(np.abs(special.ndtr(scores) * (1 + (~np.isnan(scores)).sum(0)) - ranks)) < 1.01
    )


def covariance(
    slopes: Derivatives, scores: Float[np.ndarray, "days series"], first_stage: FirstStage | None
) -> Float[np.ndarray, "size size"]:
    """The shares' covariance, on the host.

    The margins' estimation is allowed for where they can say how, and so are ranks given as
    uniforms.
    """
    by_day = slopes.by_day - slopes.by_day.mean(0)
    in_scores = slopes.in_scores.transpose(1, 2, 0)
    if first_stage is not None:
        by_day += first_stage(in_scores)
    elif _are_ranks(scores):
        by_day += sandwich.rank_influence(in_scores, scores)
    return sandwich.covariance(slopes.hessian, by_day)
