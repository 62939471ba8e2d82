"""The directions in which the likelihood says little about the extra factors: rotations, and
ridges.
"""

import itertools

import numpy as np
from scipy import linalg

# A combination that the prior holds near 0 has this sd, about that of one loading after a thousand
# days.
_HELD = 0.03
# Ridges are bent, and known only from the static estimate, so they are shortened by at most this
# factor.
_RIDGES = 24
_MOST_SHORTENING = 4.0
_ORDINARY_INFORMATION = 0.3
MOST_LOADINGS = 4000
"""Beyond this many, the information matrix costs more than it saves."""


def upright(w: np.ndarray) -> np.ndarray:
    """The rotation of (factors, series) loadings with orthogonal rows, the strongest first, each
    skewed upwards.
    """
    _, strength, rows = np.linalg.svd(w, full_matrices=False)
    return rows * np.copysign(strength, (rows**3).sum(1))[:, None]


def typical(factors: int, series: int) -> np.ndarray:
    """Loadings to simulate from, with root mean squares of 0.5, 0.4 and so on down."""
    rows = np.random.default_rng(0).gamma(4, size=(series, factors))
    rows = np.linalg.qr(rows - rows.mean(0))[0].T
    return upright(0.5 * 0.8 ** np.arange(factors)[:, None] * np.sqrt(series) * rows)


def anchors(w: np.ndarray, market: np.ndarray) -> np.ndarray:
    """Combinations of the flat loadings that the prior makes standard normal.

    They are each factor's sum by the signs of the `market` loadings, which a turn towards the
    market would change, and each pair's turn away from `w`.
    """
    unit = np.eye(len(w))
    rows = [np.outer(row, np.copysign(1, market)) for row in unit]
    rows += [
        np.outer(unit[j], w[k]) - np.outer(unit[k], w[j])
        for j, k in itertools.combinations(range(len(w)), 2)
    ]
    flat = np.reshape(rows, (len(rows), -1))
    return flat / (_HELD * np.linalg.norm(flat, axis=1, keepdims=True) + 1e-12)


def information(h: np.ndarray, w: np.ndarray, group: np.ndarray) -> np.ndarray:
    """One day's Fisher information about each series' h and then the flat w, given the market
    factor.
    """
    q = np.sqrt(1 + (w**2).sum(0))
    own = np.tanh(h / 2)
    same = group[:, None] == group
    series = np.tile(np.arange(len(h)), 1 + len(w))
    shared = (same * np.outer(own, own) + w.T @ w) / np.outer(q, q)
    np.fill_diagonal(shared, 0)
    # Column j holds the slopes of the correlations with parameter j's series.
    in_h = same * np.outer(own / q, (1 - own**2) / (2 * q))
    slopes = np.hstack([in_h, *(np.outer(row / q, 1 / q) - shared * row / q**2 for row in w)])
    slopes[series, np.arange(len(series))] = 0
    precision = np.linalg.inv(shared + np.eye(len(h)))
    weighted = precision @ slopes
    return (
        precision[np.ix_(series, series)] * (slopes.T @ weighted)
        + weighted[series] * weighted[series].T
    )


def ridges(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`left` and `right` such that x + left right x reaches further along the longest ridges of a
    normal.

    An extra factor and a group's own can trade places within that group, with little change in the
    likelihood.
    """
    scale = np.diag(precision) ** -0.5
    longest = 0, min(_RIDGES, len(scale)) - 1
    values, vectors = linalg.eigh(precision * np.outer(scale, scale), subset_by_index=longest)
    amount = np.sqrt(_ORDINARY_INFORMATION / values.clip(1e-9)).clip(1, _MOST_SHORTENING)
    return scale[:, None] * vectors * (amount - 1), vectors.T / scale
