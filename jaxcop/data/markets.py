"""Markets found from a panel's correlations, and sparse regressions on their moves.

A market is a cluster of series, at any level from one series to all. Its move is the mean of those
of its members that have a price, each in units of its usual standard deviation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_MOST_MARKETS = 255
_MOST_TERMS = 4
# A local variance is the mean square of so many rows on each side, and at least this share of the
# whole sample's.
_HALF_WINDOW = 30
_LEAST_VARIANCE = 1e-4
# A member's move counts for at most so many of its usual sds, so that one firm's collapse, or a
# wrong price, is not passed on to other series as news of the market.
_LARGEST_MOVE = 10.0
_MADS_IN_AN_SD = 1.4826


def mean_moves(
    signs: Float[np.ndarray, "markets series"],
    values: Float[np.ndarray, "*rows series"],
    seen: Bool[np.ndarray, "... series"],
) -> Float[np.ndarray, "*rows markets"]:
    """Each market's mean of its members' signed values, and 0 where none is `seen`."""
    counts = seen.astype(float) @ np.abs(signs).T
    known = values.__array_namespace__().where(seen, values, 0)  # scenarios may be on a device
    return known @ signs.T / np.maximum(counts, 1)


class Response(NamedTuple):
    """The part of each series' return that some markets' moves explain."""

    means: Float[np.ndarray, " series"]
    """The sample's mean return of a day, from which moves are measured."""
    weights: Float[np.ndarray, "markets series"]
    """A member's sign over its usual standard deviation, and 0 for other series."""
    slopes: Float[np.ndarray, "series markets"]

    @classmethod
    def none(cls, series: int) -> "Response":
        """That of series that answer nothing."""
        return cls(np.zeros(series), np.zeros((0, series)), np.zeros((series, 0)))

    @classmethod
    def to_be_fitted(
        cls, returns: Float[np.ndarray, "days series"], signs: Float[np.ndarray, "markets series"]
    ) -> "Response":
        """Slopes of 0, on the markets whose members have these signs."""
        means = _bounded_means(returns)
        sds = np.nanmedian(np.where(np.isnan(returns), np.nan, local_sd(returns - means)), 0)
        return cls(means, signs / sds, np.zeros(signs.T.shape))

    def moves(
        self, returns: Float[np.ndarray, "*rows series"], seen: Bool[np.ndarray, "... series"]
    ) -> Float[np.ndarray, "*rows markets"]:
        """The markets' moves on days with these returns."""
        precision = np.abs(self.weights).max(0, initial=0)
        standard = ((returns - self.means) * precision).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
        return mean_moves(np.sign(self.weights), standard, seen)

    def to(
        self, returns: Float[np.ndarray, "*rows series"], seen: Bool[np.ndarray, "... series"]
    ) -> Float[np.ndarray, "*rows series"]:
        """Each series' answer to a day with these returns."""
        return self.moves(returns, seen) @ self.slopes.T

    def pruned(self) -> "Response":
        """The same without the markets that no series answers."""
        used = self.slopes.any(0)
        return Response(self.means, self.weights[used], self.slopes[:, used])


def _bounded_means(returns: Float[np.ndarray, "days series"]) -> Float[np.ndarray, " series"]:
    medians = np.nanmedian(returns, 0)
    reach = _LARGEST_MOVE * _MADS_IN_AN_SD * np.nanmedian(np.abs(returns - medians), 0)
    return np.nanmean(returns.clip(medians - reach, medians + reach), 0)


def local_sd(centred: Float[np.ndarray, "days series"]) -> Float[np.ndarray, "days series"]:
    """The standard deviation around each day, of returns less their mean; NaN is missing."""
    squares = centred**2
    rows = np.arange(len(centred))
    first = np.maximum(rows - _HALF_WINDOW, 0)
    end = np.minimum(rows + _HALF_WINDOW + 1, len(rows))

    def windowed(values: np.ndarray) -> np.ndarray:
        totals = np.pad(np.cumsum(values, 0), ((1, 0), (0, 0)))
        return totals[end] - totals[first]

    variance = windowed(np.nan_to_num(squares)) / np.maximum(windowed(~np.isnan(squares)), 1)
    return np.sqrt(np.maximum(variance, _LEAST_VARIANCE * np.nanmean(squares, 0)))


def standardised(returns: Float[np.ndarray, "days series"]) -> Float[np.ndarray, "days series"]:
    """Returns in units of their local standard deviation, so that no crisis rules a sample."""
    centred = returns - _bounded_means(returns)
    return centred / local_sd(centred)


def clusters(standard: Float[np.ndarray, "days series"]) -> Float[np.ndarray, "markets series"]:
    """The upper nodes of Ward's tree of the series, as signs that make members move together."""
    from scipy.cluster.hierarchy import linkage  # slow to load

    series = standard.shape[1]
    if series == 1:
        return np.ones((1, 1))
    filled = np.nan_to_num(standard)
    filled /= np.linalg.norm(filled, axis=0)
    correlation = filled.T @ filled
    distances = np.sqrt((1 - np.abs(correlation[np.triu_indices(series, 1)])).clip(0))
    merges = linkage(distances, "ward")[:, :2].astype(int)
    nodes = list(np.eye(series, dtype=np.int8))
    for left, right in merges:
        one, other = np.flatnonzero(nodes[left]), np.flatnonzero(nodes[right])
        together = nodes[left][one] @ correlation[np.ix_(one, other)] @ nodes[right][other]
        nodes.append(nodes[left] + nodes[right] if together >= 0 else nodes[left] - nodes[right])
    upper = [*merges[-(_MOST_MARKETS // 2) :].ravel(), len(nodes) - 1]
    return np.array([nodes[node] for node in upper], float)


def forward_selection(
    regressors: Float[np.ndarray, "days markets"],
    target: Float[np.ndarray, " days"],
    least_t: float,
    first: Sequence[int] = (),
) -> Int[np.ndarray, " terms"]:
    """A few columns: those given `first`, and then each best one while its t ratio is enough."""
    chosen = list(first)
    sizes = np.einsum("dm,dm->m", regressors, regressors)
    while len(chosen) < _MOST_TERMS:
        basis = np.linalg.qr(regressors[:, chosen])[0]
        residual = target - basis @ (basis.T @ target)
        fresh = sizes - ((basis.T @ regressors) ** 2).sum(0)
        gains = np.divide(
            (residual @ regressors) ** 2, fresh, np.zeros(len(sizes)), where=fresh > 1e-6 * sizes
        )
        best = int(gains.argmax())
        spare = len(target) - len(chosen) - 2
        if gains[best] * spare <= least_t**2 * (residual @ residual - gains[best]):
            break
        chosen.append(best)
    return np.array(chosen, int)
