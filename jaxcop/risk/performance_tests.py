"""Tests that two portfolios' returns over the same days have one variance, or one Sharpe ratio.

Each is the delta method on the first two moments, with a variance that allows for fat tails and
for dependence over time (Ledoit and Wolf, 2008 and 2011).
"""

import numpy as np
import scipy
from scipy import special

from jaxcop.risk.forecast_tests import Result

_FEWEST_DAYS = 10


def _cosines(values: np.ndarray) -> np.ndarray:
    """The weights of the slowest cosines in (days,) values.

    Their mean square is the long-run variance of Lazarus, Lewis, Stock and Watson (2018). A kernel
    with Andrews' bandwidth misses the long memory of squared returns, and rejects more often.
    """
    count = int(0.4 * len(values) ** (2 / 3))
    return scipy.fft.dct(values, norm="ortho")[1 : count + 1]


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
    cosines = _cosines(influence)
    variance = np.mean(cosines**2) / len(influence)
    if not variance > 1e-24:
        return Result(note="uninformative: one return is a multiple of the other")
    statistic = difference / np.sqrt(variance)
    return Result(float(statistic), float(2 * special.stdtr(len(cosines), -abs(statistic))))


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
