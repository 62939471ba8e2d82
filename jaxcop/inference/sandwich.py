"""The uncertainty of two-step estimates: the effect of ranks, the sandwich, and draws from it."""

from collections.abc import Callable

import numpy as np
from scipy import special

FirstStage = Callable[[np.ndarray], np.ndarray]
"""From (k, days, series) slopes in the scores, each day's (days, k) effect through the margins'
estimates.
"""


def rank_influence(slopes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each day's effect, through the ranks, on sums of (k, days, series) slopes times the scores.

    A day lifts the uniform of every larger residual by 1 / n.
    """
    found = np.zeros(slopes.shape[:2][::-1])
    for slope, score in zip(np.moveaxis(slopes, -1, 0), scores.T, strict=True):
        order = np.argsort(-score)[: np.count_nonzero(~np.isnan(score))]
        own = slope[:, order] * np.sqrt(2 * np.pi) * np.exp(score[order] ** 2 / 2)
        # A day's effect on its own uniform counts at its mean, or one extreme day would dominate.
        lifted = (np.cumsum(own, 1) - own * special.ndtr(-score[order])).T / len(order)
        found[order] += lifted - lifted.mean(0)
    return found


def covariance(hessian: np.ndarray, by_day: np.ndarray) -> np.ndarray:
    """The sandwich of a Hessian and each day's (days, k) contribution to the gradient."""
    inverse = np.linalg.pinv((hessian + hessian.T) / 2, hermitian=True)
    return inverse @ by_day.T @ by_day @ inverse


def shifts(
    covariance: np.ndarray, draws: int, rng: np.random.Generator, widest: float = 1.0
) -> np.ndarray:
    """Normal draws about 0, in pairs either side of it.

    On a boundary an unconstrained value's variance means nothing, so no sd is above `widest`.
    """
    sizes, axes = np.linalg.eigh(covariance)
    away = (
        rng.standard_normal((max(draws // 2, 1), len(sizes)))
        @ (axes * np.sqrt(sizes.clip(0, widest**2))).T
    )
    return np.concatenate([away, -away])
