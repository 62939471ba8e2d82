"""The exact least variance under linear limits, by an active-set method on the assets that matter.

A long-only optimum holds few of many assets. So the program is solved on some of them, and those
that its multipliers price as worth holding are added, until none is left. Each small program is one
of least distance, which is solved by non-negative least squares (Lawson and Hanson, 1974, ch. 23).
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxcop.portfolio.limits import Limits
from jaxcop_samplers.execution.threads import serial_blas

# With a smaller pivot than this, in typical sds, some asset is nearly riskless or a copy of others.
_LEAST_PIVOT = 1e-3
_ASSETS_A_ROUND = 48
# Up to here, one factorisation of all the assets is quicker than several rounds.
_FEW_ASSETS = 250
# Each limit gives way by this much, so that rounding cannot empty a set of one portfolio.
_SLACK = 1e-13
# The most that an optimum may miss a limit by, as a weight, and its bound by, as a share.
_TOLERANCE = 1e-10


class _Solution(NamedTuple):
    """The weights, the multipliers of the rows that are not bounds, and the dual objective, all
    times `scale`. That is 0 if no weights meet the limits, and the multipliers then prove it.
    """

    weights: Float[np.ndarray, " chosen"]
    multipliers: Float[np.ndarray, " rows"]
    dual: float
    scale: float


def _root(covariance: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(covariance)
    if np.diag(root).min() < _LEAST_PIVOT:
        raise np.linalg.LinAlgError
    return root


def _with_few_limits(covariance: np.ndarray, long_only: bool) -> np.ndarray:
    """With no limit but the weights' sum, and their signs if they are long only."""
    root = _root(covariance)
    ones = scipy.linalg.solve_triangular(root, np.ones(len(root)), lower=True)
    if long_only:
        weights = scipy.optimize.nnls(root.T, ones)[0]
    else:
        weights = scipy.linalg.solve_triangular(root.T, ones)
    return weights / weights.sum()


def _least_distance(
    covariance: np.ndarray, rows: np.ndarray, ends: np.ndarray, low: np.ndarray, high: np.ndarray
) -> _Solution:
    """The least variance with `rows @ weights >= ends`, and the weights from `low` to `high`."""
    whitening = scipy.linalg.lapack.dtrtri(_root(covariance), lower=True)[0]
    normals = np.hstack([whitening @ rows.T, whitening, -whitening])
    every_end = np.concatenate([ends, low, -high]) - _SLACK
    wanted = np.append(np.zeros(len(low)), 1)
    multipliers = scipy.optimize.nnls(np.vstack([normals, every_end]), wanted)[0]
    dual = every_end @ multipliers
    weights = whitening.T @ (normals @ multipliers)
    return _Solution(weights, multipliers[: len(rows)], dual, 1 - dual)


def _by_rounds(covariance: np.ndarray, unit: float, limits: Limits) -> np.ndarray | None:
    """Under all the limits. `unit` is a typical variance."""
    count = len(covariance)
    norms = np.abs(limits.other_rows).max(1, initial=1e-300)
    rows = np.vstack([np.ones(count), -np.ones(count), limits.other_rows / norms[:, None]])
    ends = np.r_[1, -1, limits.other_ends / norms]
    chosen = limits.low != 0  # the rest wait at 0
    chosen[np.argsort(covariance.sum(1))[:_ASSETS_A_ROUND]] = True
    while True:
        among = covariance[chosen] / unit  # (chosen, assets)
        bounds = limits.low[chosen], limits.high[chosen]
        solution = _least_distance(among[:, chosen], rows[:, chosen], ends, *bounds)
        gains = solution.multipliers @ rows - solution.weights @ among
        gains[chosen | (limits.high == 0)] = 0
        if not (wanted := np.count_nonzero(gains > 0)):
            break
        chosen[np.argsort(-gains)[: min(wanted, max(_ASSETS_A_ROUND, len(among) // 2))]] = True
    if solution.scale < _TOLERANCE:
        return None
    weights = np.zeros(count)
    weights[chosen] = solution.weights / solution.scale
    variance = weights[chosen] @ among @ weights
    gap = abs(variance - solution.dual / solution.scale)
    return weights if gap < _TOLERANCE * variance else None


def least_variance(covariance: np.ndarray, limits: Limits) -> np.ndarray | None:
    """The optimum under limits that have no charges, or None if it cannot be certified."""
    unit = np.diag(covariance).mean() or 1.0
    long_only = limits.spec.long_only
    try:
        with serial_blas:  # its threads would spin for longer than these small matrices take
            if len(covariance) <= _FEW_ASSETS or not long_only:
                simple = _with_few_limits(covariance / unit, long_only)
                if limits.missed_by(simple) < 1e-12:
                    return simple
            weights = _by_rounds(covariance, unit, limits)
    except (np.linalg.LinAlgError, RuntimeError):  # a singular matrix, or too many steps
        return None
    return weights if weights is not None and limits.missed_by(weights) < _TOLERANCE else None
