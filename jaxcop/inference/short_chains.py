"""Two faults of many short chains that nested R-hat and the bulk ESS cannot see.

Both tests take each chain as one independent observation, so they need no autocorrelations.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

Draws = Float[np.ndarray, "chains draws entries"]
Flags = Bool[np.ndarray, " entries"]
# The chance that a sound entry is taken to drift. A fit may have thousands.
_FALSE_ALARM = 1e-6
# Chains that are stuck at two scales are worth about three draws each of their distance.
_LEAST_DRAWS_A_CHAIN = 5
_FEWEST_CHAINS = 16


def drifting(draws: Draws) -> Flags:
    """Whether the chains' second halves lie to one side of their first, as when all of them are
    still leaving a start that they shared.
    """
    half = draws.shape[1] // 2
    moves = draws[:, -half:].mean(1) - draws[:, :half].mean(1)
    limit = -special.stdtrit(len(moves) - 1, _FALSE_ALARM / 2)
    return np.abs(moves.mean(0)) > limit * moves.std(0, ddof=1) / np.sqrt(len(moves))


def at_different_scales(draws: Draws) -> Flags:
    """Whether some chains stay near the median while others stay far from it."""
    distance = np.abs(draws - np.median(draws, (0, 1)))
    far = distance > np.median(distance, (0, 1))
    return _LEAST_DRAWS_A_CHAIN * far.mean(1).var(0, ddof=1) > far.var((0, 1))


def unmixed(draws: Draws) -> Flags:
    """The entries that have either fault. Too few chains cannot show them."""
    if len(draws) < _FEWEST_CHAINS or draws.shape[1] < 2 * _LEAST_DRAWS_A_CHAIN:
        return np.zeros(draws.shape[2], bool)
    return drifting(draws) | at_different_scales(draws)
