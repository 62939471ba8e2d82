"""From a copula's normal scores to future returns, for stochastic-volatility margins.

The copula was fitted to the filter's one-step predictive distributions, so simulation must invert
those, not the errors' distribution given the hidden variance: that would dilute the dependence.
Tomorrow's predictive distribution is tabulated from the cloud's mean and variance. On later days
each path carries the filter's mean, moved by what its own return would have taught, and reuses
tomorrow's shape at that scale.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcop_kernels.distributions.mixing_posterior import sinh_grid
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

_SCORES = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 481)


class Grids(NamedTuple):
    """The residuals of a table, and the nodes and weights of h and of log delta."""

    residuals: np.ndarray
    log_variances: tuple[np.ndarray, np.ndarray]
    mixing: tuple[np.ndarray, np.ndarray]


def _grids(residuals: int, log_variances: int, mixing: int) -> Grids:
    nodes = np.polynomial.hermite_e.hermegauss(log_variances)
    return Grids(np.sinh(np.linspace(-9.5, 9.5, residuals)), nodes, sinh_grid(-1.5, 2.8, mixing))


FINE = _grids(241, 13, 44)
COARSE = _grids(81, 3, 18)
"""For the many draws behind an interval, of which only the differences count."""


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


def _one_series(sd: float, nu: float, gamma: float, grids: Grids) -> np.ndarray:
    residuals = grids.residuals
    h = sd * grids.log_variances[0][:, None]
    weight = grids.log_variances[1][:, None]
    mixing = np.ones(1)
    if np.isfinite(nu):
        log_mixing = np.sqrt(2 / nu) * grids.mixing[0]
        mixing = np.exp(log_mixing)
        weight = weight * np.exp(grids.mixing[1] - nu / 2 * (log_mixing + 1 / mixing - 1))
    scale = np.sqrt(mixing) * np.exp(h / 2)
    weight = weight / weight.sum()
    error = (residuals[:, None, None] - gamma * mixing) / scale
    side = np.where(gamma > residuals, 1, -1)
    score = side * special.ndtri((weight * special.ndtr(side[:, None, None] * error)).sum((1, 2)))
    posterior = special.softmax(np.log(weight / scale + 1e-300) - error**2 / 2, (1, 2))
    columns = np.arcsinh(residuals), (posterior * h).sum((1, 2)), (posterior * error).sum((1, 2))
    usable = np.isfinite(score)
    residual, *rest = (np.interp(_SCORES, score[usable], column[usable]) for column in columns)
    return np.stack([np.sinh(residual), *rest])


def tabulate(sd: np.ndarray, nu: np.ndarray, gamma: np.ndarray, grids: Grids) -> Predictive:
    """From each series' sd of h, its nu (infinite for normal errors), and its gamma over exp(mean h
    / 2).
    """
    return Predictive(
        np.stack([_one_series(*shape, grids) for shape in zip(sd, nu, gamma, strict=True)], -1)
    )
