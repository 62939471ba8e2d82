"""From a copula's normal scores to future returns, for stochastic-volatility margins.

The copula was fitted to the filter's one-step predictive distributions, so simulation must invert
those, not the errors' distribution given the hidden variance: that would dilute the dependence.
Tomorrow's predictive distribution is tabulated from the cloud's mean and variance. On later days
each path carries the filter's mean, moved by what its own return would have taught, and reuses
tomorrow's shape at that scale.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxcop_kernels.distributions.mixing_posterior import sinh_grid
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

_SCORES = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 481)
_RESIDUALS = np.sinh(np.linspace(-9.5, 9.5, 241))
_LOG_VARIANCES, _LOG_VARIANCE_WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
_MIXING = sinh_grid(-1.5, 2.8, 44)


class Predictive(NamedTuple):
    """At each score and series: the residual over exp(mean h / 2), and what it implies for h - mean
    h and for e.
    """

    table: np.ndarray

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The three quantities at (paths, series) scores."""
        place = (scores + SCORE_LIMIT) / (_SCORES[1] - _SCORES[0])
        index = np.clip(place.astype(int), 0, len(_SCORES) - 2)
        series = np.arange(scores.shape[1])
        low = self.table[:, index, series]
        return low + (place - index) * (self.table[:, index + 1, series] - low)


def _one_series(sd: float, nu: float, gamma: float) -> np.ndarray:
    h = sd * _LOG_VARIANCES[:, None]
    weight = _LOG_VARIANCE_WEIGHTS[:, None]
    mixing = np.ones(1)
    if np.isfinite(nu):
        mixing = np.exp(np.sqrt(2 / nu) * _MIXING[0])
        weight = (
            weight
            * np.exp(scipy.stats.invgamma.logpdf(mixing, nu / 2, scale=nu / 2) + _MIXING[1])
            * mixing
        )
    scale = np.sqrt(mixing) * np.exp(h / 2)
    weight = weight / weight.sum()
    error = (_RESIDUALS[:, None, None] - gamma * mixing) / scale
    side = np.where(gamma > _RESIDUALS, 1, -1)
    score = side * special.ndtri((weight * special.ndtr(side[:, None, None] * error)).sum((1, 2)))
    posterior = special.softmax(np.log(weight / scale + 1e-300) - error**2 / 2, (1, 2))
    columns = np.arcsinh(_RESIDUALS), (posterior * h).sum((1, 2)), (posterior * error).sum((1, 2))
    usable = np.isfinite(score)
    residual, *rest = (np.interp(_SCORES, score[usable], column[usable]) for column in columns)
    return np.stack([np.sinh(residual), *rest])


def tabulate(sd: np.ndarray, nu: np.ndarray, gamma: np.ndarray) -> Predictive:
    """From each series' sd of h, its nu (infinite for normal errors), and its gamma over exp(mean h
    / 2).
    """
    return Predictive(
        np.stack([_one_series(*shape) for shape in zip(sd, nu, gamma, strict=True)], -1)
    )
