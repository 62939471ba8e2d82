"""The model's own mean returns, free of any scenarios' noise.

A series' mean depends on its margin alone: under any copula its scores are independent standard
normals from day to day. The margins state the mean log return m. The mean simple return is then
exp(m) (1 + convexity) - 1, where the convexity is the mean of exp(y) - 1 - y and y = log return -
m.

With t innovations that mean is infinite, through gains far too rare to be simulated. So exp goes on
along its tangent once y exceeds both 1 and six standard deviations. With normal innovations this
changes nothing to eight digits.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcop.margins.fitted import MarginFit
from jaxcop.risk.calendar import Calendar, by_week
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray

LARGEST_LOG_GAIN = 50.0
"""exp of a heavy-tailed log return can overflow. A gain of e^50 is as good as any larger one."""
_LEAST_BEND = 1.0
_BEND_IN_SDS = 6.0
NODES = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 97)
"""One day is integrated by the trapezoidal rule over these scores."""
_NODE_WEIGHTS = special.softmax(-(NODES**2) / 2)
# Several days are integrated over blocks of fixed paths, each block under one posterior draw.
_BLOCKS = 64
_PATHS_A_BLOCK = 128


class Means(NamedTuple):
    """The mean return over a horizon, of each kind: (draws, series)."""

    log: np.ndarray
    simple: np.ndarray


def _convexity(centred: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean of exp(y) - 1 - y over (points, series) values of y, with exp bent to its
    tangent.
    """
    variance = np.average(centred**2, 0, weights)
    bend = np.clip(_BEND_IN_SDS * np.sqrt(variance), _LEAST_BEND, LARGEST_LOG_GAIN)
    below = np.minimum(centred, bend)
    return np.average(np.expm1(below) * (1 + centred - below) - below, 0, weights)


def _means(log: np.ndarray, convexity: np.ndarray) -> Means:
    capped = np.minimum(log, LARGEST_LOG_GAIN)
    return Means(log, np.expm1(capped) + np.exp(capped) * convexity)


def _returns(margins: MarginFit, key: AnyArray, draw: int, scores: np.ndarray) -> np.ndarray:
    """The (days, paths, series) log returns when every series gets the same (days, paths)
    scores.
    """
    each = np.repeat(scores[..., None], len(margins.names), -1)
    return np.asarray(margins.simulate(key, draw, each))


def _next_day(margins: MarginFit, key: AnyArray) -> Means:
    stated = margins.mean_log_return(1)
    logs = []
    convexities = []
    for draw in range(margins.draws):
        returns = _returns(margins, key, draw, NODES[None])[0]  # (nodes, series)
        logs.append(_NODE_WEIGHTS @ returns if stated is None else stated[draw])
        convexities.append(_convexity(returns - logs[-1], _NODE_WEIGHTS))
    return _means(np.array(logs), np.array(convexities))


def of_one_day(mean: np.ndarray, sd: np.ndarray, innovations: np.ndarray) -> Means:
    """The (days, series) means of returns that are `mean` plus `sd` times a centred innovation,
    which has these (nodes, series) values at the `NODES`.
    """
    return _means(mean, _convexity(sd * innovations[:, None], _NODE_WEIGHTS))


@lru_cache(4)
def _fixed_paths(days: int) -> np.ndarray:
    """(blocks, days, paths) scores: Sobol points and their mirror images, the same set on each
    day.
    """
    from scipy.stats import qmc  # slow to load, and only several days' means need it

    count = _BLOCKS * _PATHS_A_BLOCK // 2
    cells = np.floor(qmc.Sobol(days, seed=0).random(count) * count)
    scores = special.ndtri((cells + 0.5) / count).reshape(_BLOCKS, -1, days).swapaxes(1, 2)
    return np.concatenate([scores, -scores], -1)


def _several_days(margins: MarginFit, key: AnyArray, days: int, first: Means) -> Means:
    draws = (2 * np.arange(_BLOCKS) + 1) * margins.draws // (2 * _BLOCKS)
    openings = []
    totals = []
    for draw, scores in zip(draws.tolist(), _fixed_paths(days), strict=True):
        returns = _returns(margins, key, draw, scores)
        openings.append(returns[0] - first.log[draw])
        totals.append(returns.sum(0))
    log = margins.mean_log_return(days)
    if log is None:
        log = np.tile(np.mean(totals, (0, 1)), (margins.draws, 1))
    centred = np.concatenate(np.array(totals) - log[draws, None])  # (paths, series)
    # The paths miss the far tails. Their first day, whose convexity is known, shows by how much.
    known = ((first.simple - np.expm1(first.log)) * np.exp(-first.log)).mean(0)
    return _means(log, _convexity(centred) * known / _convexity(np.concatenate(openings)))


def of_margins(margins: MarginFit, key: AnyArray, days: int) -> Means:
    """The means under each of the margins' draws. A series whose volatility explodes gets NaN."""
    with np.errstate(all="ignore"):
        first = _next_day(margins, key)
        return first if days == 1 else _several_days(margins, key, days, first)


def on_own_days(margins: MarginFit, key: AnyArray, trading: np.ndarray) -> Means:
    """The means over a horizon whose (days, series) `trading` says when each series moves."""
    means = np.zeros((2, margins.draws, trading.shape[1]))
    for days, columns in by_week(trading):
        means[..., columns] = np.stack(of_margins(margins, key, len(days)))[..., columns]
    return Means(*means)


def _by_day(margins: MarginFit, whole: np.ndarray, trading: np.ndarray) -> np.ndarray:
    """Each day's (days, draws, series) part of the `whole` mean log return.

    The parts are equal where the margins do not state them.
    """
    counts = np.cumsum(trading, 0)
    totals = whole * (counts / np.maximum(counts[-1], 1))[:, None]
    for count in range(1, counts.max()):
        if (stated := margins.mean_log_return(count)) is None:
            break
        days, columns = np.nonzero((counts == count) & (counts < counts[-1]))
        totals[days, :, columns] = stated.T[columns]
    return np.diff(totals, axis=0, prepend=0)


def with_answers(
    own: Means,
    margins: MarginFit,
    calendar: Calendar,
    trading: np.ndarray,
    shocks: np.ndarray | None,
) -> Means:
    """The margins' `own` means, once series answer the day before.

    The answers are linear in all but extreme moves, so their mean is that of the mean shocks. Over
    several days they add variance, by an amount that depends on the copula. Fixed (days, paths,
    series) `shocks` show by what factor that changes the convexity.
    """
    log = calendar.with_answers(_by_day(margins, own.log, trading), trading).sum(0)
    with np.errstate(all="ignore"):
        convexity = (own.simple - np.expm1(own.log)) * np.exp(-own.log)
        if shocks is not None:
            totals = shocks.sum(0), calendar.with_answers(shocks, trading).sum(0)
            before, after = (_convexity(total - total.mean(0)) for total in totals)
            convexity *= np.where(trading.any(0), after / before, 1)
        return _means(log, convexity)


def of_samples(samples: Iterable[np.ndarray]) -> Means:
    """The means of each (paths, series) sample of log returns."""
    logs = []
    convexities = []
    for sample in samples:
        logs.append(sample.mean(0))
        convexities.append(_convexity(sample - logs[-1]))
    return _means(np.array(logs), np.array(convexities))
