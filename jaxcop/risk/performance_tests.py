"""Tests that two portfolios' returns over the same days have one variance, or one Sharpe ratio.

Each is the delta method on the first two moments, with a variance that allows for fat tails and
for dependence over time (Ledoit and Wolf, 2008 and 2011).
"""

import numpy as np
from scipy import special

from jaxcop.risk.forecast_tests import Result

_FEWEST_DAYS = 10
_MOMENTS = 4
# Andrews and Monahan's bound on a prewhitening coefficient.
_MOST_PERSISTENT = 0.97


def _autoregression(values: np.ndarray) -> float:
    slope = values[1:] @ values[:-1] / (values[:-1] @ values[:-1] or 1.0)
    return float(np.clip(slope, -_MOST_PERSISTENT, _MOST_PERSISTENT))


def long_run_variance(values: np.ndarray) -> float:
    """The count times the variance of the mean of (days,) values.

    It is Andrews and Monahan's (1992) prewhitened estimate, with the quadratic spectral kernel.
    """
    centred = values - values.mean()
    slope = _autoregression(centred)
    white = centred[1:] - slope * centred[:-1]
    count = len(white)
    left = _autoregression(white)
    bandwidth = 1.3221 * (4 * left**2 / (1 - left) ** 4 * count) ** 0.2
    angles = 1.2 * np.pi * np.arange(1, count) / max(bandwidth, 1e-6)
    kernel = 3 * (np.sin(angles) / angles - np.cos(angles)) / angles**2
    products = np.correlate(white, white, "full")[count - 1 :]  # (lags,)
    return float((products[0] + 2 * kernel @ products[1:]) / count / (1 - slope) ** 2)


def _uninformative(first: np.ndarray, second: np.ndarray) -> str:
    if len(first) < _FEWEST_DAYS:
        return f"uninformative: fewer than {_FEWEST_DAYS} shared days"
    if not (np.ptp(first) and np.ptp(second)):
        return "uninformative: a portfolio's return never changes"
    if np.allclose(first, second, rtol=0, atol=1e-12):
        return "uninformative: the returns do not differ"
    return ""


def _tested(difference: float, influence: np.ndarray) -> Result:
    """`influence` is each day's first-order effect on the difference."""
    variance = long_run_variance(influence) / (len(influence) - _MOMENTS)
    if not variance > 1e-24:
        return Result(note="uninformative: one return is a multiple of the other")
    statistic = difference / np.sqrt(variance)
    return Result(float(statistic), float(2 * special.ndtr(-abs(statistic))))


def _standardised(returns: np.ndarray) -> np.ndarray:
    return (returns - returns.mean()) / returns.std()


def variance_difference(first: np.ndarray, second: np.ndarray) -> Result:
    """The two-sided test of equal log variances. It is positive if `first` is the riskier."""
    if note := _uninformative(first, second):
        return Result(note=note)
    influence = _standardised(first) ** 2 - _standardised(second) ** 2
    return _tested(np.log(first.var() / second.var()), influence)


def _sharpe(returns: np.ndarray) -> tuple[float, np.ndarray]:
    ratio = returns.mean() / returns.std()
    scores = _standardised(returns)
    return ratio, scores - ratio * (scores**2 - 1) / 2


def sharpe_difference(first: np.ndarray, second: np.ndarray) -> Result:
    """The two-sided test of equal Sharpe ratios. It is positive if that of `first` is higher."""
    if note := _uninformative(first, second):
        return Result(note=note)
    ratio, influence = _sharpe(first)
    other_ratio, other_influence = _sharpe(second)
    return _tested(ratio - other_ratio, influence - other_influence)
