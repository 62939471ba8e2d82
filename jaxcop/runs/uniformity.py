"""Whether ranks are uniform: a simultaneous band for their distribution function, and its test.

The statistic is the least two-sided binomial tail probability of the counts below some points, as
in Säilynoja, Bürkner and Vehtari (2022). Its null distribution is simulated, with a fixed seed.
"""

from functools import lru_cache

import numpy as np
from scipy import special

POINTS = np.arange(1, 20) / 20
"""They keep away from 0 and 1, where a rank among finitely many draws is not uniform."""
_SIMULATIONS = 20_000


def counts(ranks: np.ndarray) -> np.ndarray:
    """How many ranks are below each of the `POINTS`."""
    return (ranks[:, None] < POINTS).sum(0)


@lru_cache(16)
def _null(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The (size + 1, points) tail probability of each count, and sorted draws of the statistic."""
    count = np.arange(size + 1)[:, None]
    tails = np.minimum(special.bdtr(count, size, POINTS), special.bdtrc(count - 1, size, POINTS))
    shares = np.diff(POINTS, prepend=0, append=1)
    below = np.random.default_rng(0).multinomial(size, shares, _SIMULATIONS).cumsum(1)[:, :-1]
    return tails, np.sort(np.take_along_axis(tails, below, 0).min(1))


def p_value(ranks: np.ndarray) -> float:
    """That of the hypothesis that these independent ranks are uniform."""
    tails, null = _null(len(ranks))
    least = tails[counts(ranks), np.arange(len(POINTS))].min()
    return float(np.searchsorted(null, least, "right") + 1) / (_SIMULATIONS + 1)


def band(size: int, coverage: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest `counts` that so many uniform ranks keep to, at all points at once."""
    tails, null = _null(size)
    inside = tails >= null[int((1 - coverage) * _SIMULATIONS)]
    return inside.argmax(0), size - inside[::-1].argmax(0)
