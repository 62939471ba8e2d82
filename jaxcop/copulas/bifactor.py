"""The static Gaussian copula with a market factor and a factor for each group, by EM.

It starts the GAS copula's sampler, and finds groups for users who have none.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

_STEPS = 60
_LAST_STEPS = 400
_LARGEST_COMMUNALITY = 0.95
# The last fifth of the days is held out, and groups average at least three series.
_HELD_OUT = 0.2
_LEAST_MEAN_SIZE = 3
_MOST_GROUPS = 40
_FEWEST_DAYS = 100


def correlation(scores: Float[AnyArray, "days series"]) -> Float[AnyArray, "series series"]:
    """The correlations about 0, each over the days that its pair shares."""
    xp = namespace(scores)
    seen = (~xp.isnan(scores)).astype(scores.dtype)
    x = xp.nan_to_num(scores)
    squares = (x**2).T @ seen
    return xp.where(
        xp.eye(x.shape[1], dtype=bool), 1, x.T @ x / xp.sqrt(squares * squares.T + 1e-12)
    )


def _leading(matrix: np.ndarray) -> np.ndarray:
    """One factor's loadings, which sum to more than 0, by principal axes."""
    off = matrix - np.diag(np.diag(matrix))
    loading = np.full(len(matrix), 0.3)
    for _ in range(30):
        image = off @ loading + (1 + loading**2) * loading
        axis = image / (np.linalg.norm(image) + 1e-300)
        loading = (axis * np.sqrt(max(axis @ off @ axis + loading**2 @ axis**2, 1e-3))).clip(
            -0.95, 0.95
        )
    return loading * np.copysign(1, loading.sum())


def _regression(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors' mean, as a matrix on the scores, and their covariance."""
    weighted = loadings.T / (1 - (loadings**2).sum(1))
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + weighted @ loadings)
    return covariance @ weighted, covariance


def _capped(loadings: np.ndarray) -> np.ndarray:
    excess = (loadings**2).sum(1, keepdims=True) / _LARGEST_COMMUNALITY
    return loadings / np.sqrt(np.maximum(excess, 1))


def _improve(matrix: np.ndarray, loadings: np.ndarray, group: np.ndarray, steps: int) -> np.ndarray:
    """EM steps.

    Every series loads on the market, on its group, and on any columns after the groups'.
    """
    rows = np.arange(len(group))[:, None]
    extra = range(2 + group.max(), loadings.shape[1])
    used = np.column_stack([0 * group, 1 + group, *(0 * group + column for column in extra)])
    for _ in range(steps):
        loadings = _capped(loadings)
        slopes, covariance = _regression(loadings)
        cross = matrix @ slopes.T
        moment = (covariance + slopes @ cross)[used[:, :, None], used[:, None, :]]
        solved = np.linalg.solve(moment, cross[rows, used, None])[..., 0]
        solved[:, 1] *= np.bincount(group)[group] > 1
        loadings[rows, used] = solved
    return _capped(loadings)


def fit(matrix: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The (series, 1 + groups) loadings. A group of one has none of its own."""
    market = _leading(matrix)
    loadings = np.zeros((len(group), 2 + group.max()))
    own = np.bincount(group)[group] > 1
    loadings[:, 0] = 0.95 * market
    rest = matrix - 0.9 * np.outer(market, market)
    for members in (np.flatnonzero(own & (group == g)) for g in np.unique(group[own])):
        loadings[members, 1 + group[members[0]]] = _leading(rest[np.ix_(members, members)])
    return _improve(matrix, loadings, group, _STEPS)


def with_extra(
    matrix: np.ndarray, loadings: np.ndarray, group: np.ndarray, count: int
) -> np.ndarray:
    """`fit`'s loadings, refitted with `count` more columns that every series loads on.

    They start from the largest eigenvectors of what is left, one at a time.
    """
    for _ in range(count):
        left = matrix - loadings @ loadings.T
        values, vectors = np.linalg.eigh(left - np.diag(np.diag(left)))
        wider = np.column_stack([loadings, vectors[:, -1] * np.sqrt(max(values[-1], 1e-3))])
        loadings = _improve(matrix, wider, group, _STEPS)
    return _improve(matrix, loadings, group, _LAST_STEPS)


def market_factor(loadings: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The market factor's mean and variance on each day, roughly so where cells are missing."""
    slopes, covariance = _regression(loadings)
    share = (~np.isnan(scores)).mean(1)
    return np.nan_to_num(scores) @ slopes[0] / np.maximum(share, 0.1), np.where(
        share > 0, covariance[0, 0], 1
    )


def _log_score(loadings: np.ndarray, held_out: np.ndarray) -> float:
    own, slopes, covariance = 1 - (loadings**2).sum(1), *_regression(loadings)
    trace = (1 / own).sum() - ((loadings.T / own) * (slopes @ held_out)).sum()
    return -(np.log(own).sum() - np.linalg.slogdet(covariance)[1] + trace - len(own)) / 2


def _clusters(matrix: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """Ward's clustering of the correlations that one factor leaves, cut into each number of
    groups.
    """
    from scipy.cluster import hierarchy

    market = _leading(matrix)
    rest = (matrix - np.outer(market, market)) / np.sqrt(np.outer(1 - market**2, 1 - market**2))
    tree = hierarchy.linkage(np.sqrt((1 - rest[np.triu_indices(len(rest), 1)]).clip(0)), "ward")
    return [
        np.unique(hierarchy.fcluster(tree, count, "maxclust"), return_inverse=True)[1]
        for count in counts
    ]


def learn_groups(scores: np.ndarray, names: Sequence[str]) -> tuple[dict[str, str], str]:
    """Each series' group, and a sentence on how many there are.

    That number scores best on held-out days.
    """
    scores = scores[~np.isnan(scores).all(1)]
    counts = range(2, min(len(names) // _LEAST_MEAN_SIZE, _MOST_GROUPS) + 1)
    cut = round(len(scores) * (1 - _HELD_OUT))
    if not counts or len(scores) < _FEWEST_DAYS:
        raise InputError(
            f"Learning groups needs {2 * _LEAST_MEAN_SIZE} series and {_FEWEST_DAYS} days. Give "
            "the groups instead."
        )
    training = correlation(scores[:cut])
    held_out = correlation(scores[cut:])
    gains = [_log_score(fit(training, group), held_out) for group in _clusters(training, counts)]
    gain = max(gains) - _log_score(fit(training, np.arange(len(names)))[:, :1], held_out)
    group = _clusters(correlation(scores), [counts[int(np.argmax(gains))]])[0]
    return (
        {name: f"G{1 + g:02d}" for name, g in zip(names, group, strict=True)},
        (
            f"Learnt {1 + group.max()} groups. On the last {len(scores) - cut} days, held out, "
            f"their factors add {gain:.2f} a day to a static Gaussian log score."
        ),
    )
