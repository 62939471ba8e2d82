"""The parameters of pooled margins, their limits, and the state before the first day."""

import numpy as np
from jaxtyping import PyTree

from jaxcop.margins.pooled.settings import Pooled
from jaxcop_kernels.margins import pooled

SHARED = ("a_common", "leverage", "b_common", "a", "b")
LIMITS = {
    "a_common": (0.0, 0.6),
    "leverage": (-0.6, 0.6),
    "b_common": (0.0, 0.999),
    "a": (0.0, 0.3),
    "b": (0.0, 0.999),
    "nu": (2.1, 200.0),
}
TYPICAL = {"a_common": 0.12, "leverage": 0.13, "b_common": 0.96, "a": 0.035, "b": 0.97, "nu": 7.0}
# A start is at least this share of the series' whole variance, in case its first days barely move.
_LEAST_START = 0.01


def parameters(spec: Pooled, shared: PyTree, mu: PyTree, nu: PyTree) -> pooled.Parameters:
    """The kernel's parameters. `shared` is in the order of `SHARED`."""
    a_common, leverage, b_common, a, b = shared
    decay: PyTree = 0.5 ** (1 / spec.half_life)
    return pooled.Parameters(a_common, leverage, b_common, a, b, mu, nu, decay)


def starting_levels(returns: np.ndarray, days: int) -> np.ndarray:
    """The log of each series' mean square over its first `days` observations."""
    seen = ~np.isnan(returns)
    squares = np.nan_to_num(returns) ** 2  # (days, series)
    early = seen & (np.cumsum(seen, 0) <= days)
    whole = squares.sum(0) / seen.sum(0)
    return np.log(np.maximum((early * squares).sum(0) / early.sum(0), _LEAST_START * whole))


def first_state(levels: np.ndarray) -> pooled.State:
    """The state before any series is listed."""
    parts: PyTree = np.zeros(1), np.zeros_like(levels), levels, np.zeros_like(levels)
    return pooled.State(*parts)
