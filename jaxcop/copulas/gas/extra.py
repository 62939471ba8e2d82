"""Which rotation of the market and the extra factors is reported. The likelihood hardly tells them apart."""

import itertools

import numpy as np

# A combination that the prior holds near 0 has this sd, about that of one loading after a thousand days.
_HELD = 0.03


def upright(w: np.ndarray) -> np.ndarray:
    """The rotation of (factors, series) loadings with orthogonal rows, the strongest first, each skewed upwards."""
    _, strength, rows = np.linalg.svd(w, full_matrices=False)
    return rows * np.copysign(strength, (rows**3).sum(1))[:, None]


def typical(factors: int, series: int) -> np.ndarray:
    """Loadings to simulate from, with root mean squares of 0.5, 0.4 and so on down."""
    rows = np.random.default_rng(0).gamma(4, size=(series, factors))
    rows = np.linalg.qr(rows - rows.mean(0))[0].T
    return upright(0.5 * 0.8 ** np.arange(factors)[:, None] * np.sqrt(series) * rows)


def anchors(w: np.ndarray) -> np.ndarray:
    """Combinations of the flat loadings that the prior makes standard normal.

    They are each factor's sum, which a turn towards the market would change, and each pair's turn away from `w`.
    """
    unit = np.eye(len(w))
    rows = [np.outer(row, np.ones(w.shape[1])) for row in unit]
    rows += [
        np.outer(unit[j], w[k]) - np.outer(unit[k], w[j])
        for j, k in itertools.combinations(range(len(w)), 2)
    ]
    flat = np.reshape(rows, (len(rows), -1))
    return flat / (_HELD * np.linalg.norm(flat, axis=1, keepdims=True) + 1e-12)
