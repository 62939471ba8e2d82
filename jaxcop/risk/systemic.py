"""Measures of a system and its members, from batches of one origin's scenarios.

They know nothing of the model, so they serve every copula and every horizon.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcop.risk.batch_means import Sums

# A series is at its quantile q between these multiples of q, whose logs average log q.
_AT_THE_QUANTILE = 0.25, 2.0
_AT_THE_MEDIAN = 0.4, 0.6
# A window's bias goes as its width squared, so it narrows for errors between these.
_NARROWING_ERRORS = 0.0125, 0.05
_IN_A_TAIL = 100
# Of the scenarios at a series' quantile, about so many a batch are beyond the CoVaR.
_BEYOND_COVAR = 10.5
_PATHS_FOR_QUARTILES = 512
_POLISHES = 3
# A few crashes can be alike by chance, and their mean would then seem precise.
_FEWEST_CRASHES = 30


def _spread(returns: Float[np.ndarray, "*series paths"]) -> Float[np.ndarray, "*series"]:
    """The sd, or else the interquartile range, where a few wild gains make that the smaller."""
    first, third = np.quantile(returns[..., :_PATHS_FOR_QUARTILES], [0.25, 0.75], -1)
    return np.minimum(returns.std(-1), np.where(third > first, third - first, np.inf))


OF_THE_SYSTEM = ("var", "cvar", "sd", "covar", "delta_covar")
"""The measures that are losses of the system, and so are money if its holdings are."""


class Batches(NamedTuple):
    """Independent batches of returns over the horizon."""

    returns: Float[np.ndarray, "batches series paths"]
    system: Float[np.ndarray, "batches paths"]
    moving: Bool[np.ndarray, " series"]
    """The series that have a forecast, and trade within the horizon."""

    def floors(self) -> tuple[float, np.ndarray]:
        """Half the system's and each series' `_spread`, or NaN for what does not move."""
        own = np.where(self.moving, _spread(self.returns[0]) / 2, np.nan)
        return float(_spread(self.system[0])) / 2 or np.nan, own


def paths_for_a_tail(level: float) -> int:
    """The size of a batch whose own quantile and tail mean have next to no bias."""
    return 2 * math.ceil(_IN_A_TAIL / level / 2)


def _window(ends: tuple[float, float], centre: float, error: float) -> np.ndarray:
    """The `ends`, drawn towards their `centre` until their bias is small beside `error`."""
    least, most = _NARROWING_ERRORS
    return centre + math.sqrt(min(max(error, least), most) / most) * (np.array(ends) - centre)


def paths_for_covar(level: float, error: float) -> int:
    """The same, for a quantile among the scenarios at another, to within a relative `error`."""
    first, last = _window(_AT_THE_QUANTILE, 1, error)
    return max(2 * round(_BEYOND_COVAR / (last - first) / level**2 / 2), paths_for_a_tail(level))


def _quantile(rising: np.ndarray, level: float) -> np.ndarray:
    """Along the last axis, by Blom's plotting positions, which are unbiased for a normal."""
    below, share = divmod(level * (rising.shape[-1] + 0.25) - 0.625, 1)
    return (1 - share) * rising[..., int(below)] + share * rising[..., int(below) + 1]


def _tail_weights(level: float, paths: int) -> np.ndarray:
    """Those of the worst scenarios in a mean over the tail, which splits the last."""
    tail = level * paths
    return (tail - np.arange(math.ceil(tail))).clip(0, 1) / tail


def moments(batches: Batches) -> Sums:
    """The (2, 1 + series) means and sds, of the system and then of each series."""
    returns = np.concatenate([batches.system[:, None], batches.returns], 1)
    return Sums.of_each(np.stack([returns.mean(-1), returns.std(-1)], 1), np.r_[batches.floors()])


def risk(batches: Batches, levels: Sequence[float]) -> Sums:
    """The system's (3, levels) VaR, CVaR and sd."""
    rising = np.sort(batches.system)
    sd = rising.std(-1)
    by_level = []
    for level in levels:
        weights = _tail_weights(level, rising.shape[-1])
        by_level.append([-_quantile(rising, level), -rising[:, : len(weights)] @ weights, sd])
    return Sums.of_each(np.transpose(by_level), np.array(batches.floors()[0]))


def _quantile_given(
    system: Float[np.ndarray, "batches series near"],
    offsets: Float[np.ndarray, "batches series near"],
    level: float,
) -> Float[np.ndarray, "batches series"]:
    """The system's quantile where a series' offset from some return is 0, from scenarios near it.

    A line moves each to that return, so that the window's width adds no spread. It is Tukey's
    resistant line through that quantile of each half of the rising `offsets`. Least squares would
    follow a failing firm's wild gains.

    One batch has too few scenarios for its quantile of a heavy tail to be unbiased. So the batches'
    figures give only the spread, and are centred on the quantile of all together (sectioning).
    """
    offsets = offsets.astype(system.dtype)
    series, half = system.shape[1], system.shape[2] // 2
    y, x = (
        np.stack([one[..., :half], one[..., -half:]]).swapaxes(1, 2).reshape(2, series, -1)
        for one in (system, offsets)
    )
    run = x[1].mean(-1) - x[0].mean(-1)
    rank = int(level * y.shape[-1])
    slope = np.zeros_like(run)
    for _ in range(_POLISHES):
        low, high = np.partition(y - slope[:, None] * x, rank)[..., rank]
        slope += (high - low) / np.where(run > 0, run, np.inf)
    moved = np.sort(system - slope[:, None] * offsets)
    each = _quantile(moved, level)
    together = _quantile(np.sort(moved.swapaxes(0, 1).reshape(series, -1)), level)
    return each - each.mean(0) + together


def covar_and_mes(batches: Batches, level: float, signs: np.ndarray, error: float) -> Sums:
    """The (3, series) CoVaR, delta CoVaR and MES. A series of sign -1 is in distress when high."""
    returns, system, _ = batches
    count, _, paths = returns.shape
    # A float32 leaves the low bits of a float64 free for its scenario's number, and one sort of
    # those is several times as fast as an argsort.
    rising = (returns * signs[:, None].astype(np.float32)).astype(np.float32, copy=False)
    rising = rising.astype(float)
    numbers = rising.view(np.int64)
    numbers |= np.arange(count * paths).reshape(count, 1, paths)
    rising.sort()

    def covar(quantile: float, window: np.ndarray) -> np.ndarray:
        near = slice(*(round(end * paths) for end in window))
        offsets = rising[..., near] - _quantile(rising, quantile)[..., None]
        return -_quantile_given(system.take(numbers[..., near] & (2**29 - 1)), offsets, level)

    distressed = covar(level, level * _window(_AT_THE_QUANTILE, 1, error))
    usual = covar(0.5, _window(_AT_THE_MEDIAN, 0.5, error))
    weights = _tail_weights(level, paths)
    worst = np.argpartition(system, len(weights) - 1)[:, : len(weights)]
    mes = [-own[:, rows] @ weights for own, rows in zip(returns, worst, strict=True)]
    figures = np.stack([distressed, distressed - usual, mes], 1)
    of_system, own = batches.floors()
    return Sums.of_each(figures, np.array([of_system + 0 * own] * 2 + [own + 0 * of_system]))


def joint_distress(
    batches: Batches, counts: Sequence[int], quantile: float, signs: np.ndarray
) -> Sums:
    """The (1, counts) chances that at least so many series are beyond their own quantiles.

    Series of sign 0 do not count.
    """
    counted = batches.moving & (signs != 0)
    returns = batches.returns[:, counted] * signs[counted, None].astype(np.float32)
    below, share = divmod(quantile * returns.shape[-1], 1)
    rising = np.sort(returns)[..., int(below) - 1 : int(below) + 1]
    fewer, more = ((returns <= rising[..., [end]]).sum(1, np.int16) for end in (0, 1))
    chances = [(1 - share) * (fewer >= k).mean(-1) + share * (more >= k).mean(-1) for k in counts]
    floor = np.where(np.array(counts) <= counted.sum(), 0.0, np.nan)
    return Sums.of_each(np.transpose(chances)[:, None], floor)


def loss_in_a_crash(batches: Batches, fall: float) -> Sums:
    """Each series' (1, series) mean loss where the system loses more than `fall`."""
    crashes = (batches.system < -fall).astype(batches.returns.dtype)
    totals = -np.einsum("bsp,bp->bs", batches.returns, crashes)[:, None]
    of_system, own = batches.floors()
    counts = np.broadcast_to(crashes.sum(-1)[:, None, None], totals.shape)
    return Sums(totals, counts, (own + 0 * of_system)[None], _FEWEST_CRASHES)
