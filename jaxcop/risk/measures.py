"""Risk measures of equally likely scenarios, on the host or on a device."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jax import Array
from scipy import special

from jaxcop.risk.days import Risk
from jaxcop.risk.placement import where_they_are
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

A = TypeVar("A", np.ndarray, Array)
LEAST_BOUND = 0.5
_BOUND_IN_SDS = 6.0
# Of 20,000 scenarios, the 1% VaR's parts then rest on those from 0.13% to 5%.
_BANDWIDTH = 5.0
_LEAST_SINGULAR_VALUE = 1e-10
_QUARTILE = special.ndtri(0.75)


def beyond(level: float, count: int) -> int:
    """How many of `count` scenarios are worse than the one at the VaR."""
    return min(int(level * count + 1e-9), count - 1)


@where_they_are("level")
def var_and_cvar(losses: AnyArray, level: float) -> tuple[AnyArray, AnyArray]:
    """Both measures at tail probability `level`, along the last axis.

    VaR is the smallest loss that is exceeded with probability at most `level`. CVaR is Rockafellar
    and Uryasev's: the mean of the worst `level` of the distribution, splitting the scenario at VaR.
    """
    rank = losses.shape[-1] - 1 - beyond(level, losses.shape[-1])
    var = namespace(losses).partition(losses, rank, axis=-1)[..., rank]
    return var, var + (losses - var[..., None]).clip(0).mean(-1) / level


@where_they_are("level")
def measures(losses: AnyArray, bounded: AnyArray, level: float) -> AnyArray:
    """The VaR, the CVaR and the sd, stacked. The last two average the `bounded` losses."""
    var = var_and_cvar(losses, level)[0]
    cvar = var + (bounded - var[..., None]).clip(0).mean(-1) / level
    return namespace(losses).stack([var, cvar, bounded.std(-1)])


@where_they_are()
def losses_of(returns: AnyArray, held: np.ndarray) -> AnyArray:
    """A portfolio's, from (..., assets) returns."""
    return -(returns @ held)


@where_they_are()
def mean_return(losses: AnyArray) -> AnyArray:
    """That of (scenarios,) losses."""
    return -losses.mean()


@where_they_are("level")
def contributions(returns: AnyArray, held: np.ndarray, level: float) -> AnyArray:
    """Each holding's mean loss in the portfolio's tail, from (scenarios, assets) returns."""
    tail = level * len(returns)
    in_tail = (tail - np.arange(math.ceil(tail))).clip(0, 1)
    worst = (returns @ held).argsort()[: len(in_tail)]
    return -held * (in_tail @ returns[worst]) / tail


@where_they_are("level")
def var_contributions(returns: AnyArray, held: np.ndarray, level: float) -> AnyArray:
    """Each holding's mean loss given that the portfolio's is its VaR, from (scenarios, assets)
    returns. The parts sum to the VaR.

    Only one scenario is at the VaR, so the holdings' losses in those near it are regressed on the
    portfolio's. A local quadratic has no bias for elliptical returns, and a quarter of a line's
    where one holding has the heavier tail. Nearness is an Epanechnikov kernel in the normal scores
    of the scenarios' ranks.
    """
    count = len(returns)
    at = beyond(level, count)
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    kernel = 1 - ((scores - scores[at]) / (_BANDWIDTH * count**-0.2)) ** 2
    near = np.flatnonzero(kernel > 0)
    parts = -held * returns[(returns @ held).argsort()[near]]
    losses = parts.sum(1)
    xp = namespace(returns)
    gaps = losses - losses[at - near[0]]
    powers = xp.vander(gaps / xp.where(gaps.any(), abs(gaps).max(), 1), 3, increasing=True)
    root = np.sqrt(kernel[near, None])
    return xp.linalg.pinv(root * powers, _LEAST_SINGULAR_VALUE)[0] @ (root * parts)


def risk_of(losses: AnyArray, bounded: AnyArray, levels: Sequence[float]) -> Risk:
    """`measures` of one portfolio's (scenarios,) losses at each level, and its mean return."""
    var, cvar, sd = np.transpose([measures(losses, bounded, level) for level in levels])
    return Risk(var, cvar, sd[0], float(mean_return(bounded)))


def ends(first: A, median: A, third: A, kind: str) -> tuple[A, A]:
    """The `bounds` of log returns with these quartiles."""
    reach = (_BOUND_IN_SDS * (third - first) / (2 * _QUARTILE)).clip(LEAST_BOUND)
    return median - (reach if kind == "log" else np.inf), median + reach


def bounds(logs: AnyArray, kind: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The (assets,) limits within which (scenarios, assets) log returns count in a mean; or None,
    if no return comes near them.

    A simple return of t shocks has no variance, and over many days a log return's is decided by
    paths far too rare to be simulated. So a log return counts only up to its median plus the larger
    of 0.5 and six sds, with the sd taken from its quartiles. The same limit holds below for the log
    kind. A simple return has its own at -1.
    """
    xp = namespace(logs)
    wide = np.asarray(xp.ptp(logs, axis=0)) > LEAST_BOUND
    if not wide.any():
        return None
    limits = np.outer([-np.inf, np.inf], np.ones(len(wide)))
    first, median, third = np.asarray(xp.quantile(logs[:, wide], np.arange(1, 4) / 4, axis=0))
    limits[:, wide] = ends(first, median, third, kind)
    return limits[0], limits[1]
