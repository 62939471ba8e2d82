"""Intervals of the pairs' sequential estimates, with the errors of the stages before them.

Values are (pairs, parameter) arrays of a, b, rho and any nu. An argument's *noise* is the variance
of its error as a score, which comes from the estimates that went into it.
"""

import numpy as np

from jaxcop.inference.estimates import NORMAL_975

# A margin has about this many parameters that move its scores.
_MARGIN_PARAMETERS = 4
# The noise is only roughly known, so intervals allow for this multiple of it.
_MOST_NOISE = 1.5


def margin_noise(scores: np.ndarray) -> np.ndarray:
    """The noise of each column of (days, series) scores. As in a regression, each estimated
    parameter adds 1 / days.
    """
    return _MARGIN_PARAMETERS / np.maximum((~np.isnan(scores)).sum(0), 1)


def passed_on(
    left: np.ndarray, right: np.ndarray, gain: np.ndarray, own: np.ndarray | float = 0.0
) -> np.ndarray:
    """The noise of the h-functions (x - r y) / sqrt(1 - r^2), from that of their arguments.

    `gain` is the mean of 1 / (1 - r^2), and `own` is the pair's parameters over its days.
    """
    return gain * left + (gain - 1) * right + own


def around(
    estimate: np.ndarray, draws: np.ndarray, rival: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard errors and the ends of 95% intervals, from the estimates' normal `draws`.

    The intervals also hold the `rival` optimum. `noise` is the sum of both arguments'.
    """
    sd = (draws - estimate).std(0)
    lower, upper = np.quantile(draws, [0.025, 0.975], 0)
    # The likelihood falls slowly towards a large a and a small b, as if in their logs.
    reach = NORMAL_975 * sd
    upper[:, 0] = np.maximum(upper[:, 0], _skewed(estimate[:, 0], reach[:, 0]))
    lower[:, 1] = np.minimum(lower[:, 1], 1 - _skewed(1 - estimate[:, 1], reach[:, 1]))
    lower = np.minimum(lower, rival)
    upper = np.maximum(upper, rival)
    # Noise in the arguments attenuates their correlation, and its reaction to news.
    shortfall = _MOST_NOISE * noise / 2
    upper[:, 0] *= 1 + shortfall
    lower[:, 2] += np.minimum(shortfall * estimate[:, 2], 0)
    upper[:, 2] += np.maximum(shortfall * estimate[:, 2], 0)
    return sd, lower, upper


def _skewed(value: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The upper end of a positive value's interval: about value x exp(reach / value), but never
    more than twice the `reach` away.
    """
    return value + reach + reach**2 / (value + reach + 1e-12)
