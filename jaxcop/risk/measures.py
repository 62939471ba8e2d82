"""Risk measures of equally likely scenarios."""

import numpy as np
from scipy import special

_LEAST_BOUND = 0.5
_BOUND_IN_SDS = 6.0
_QUARTILE = special.ndtri(0.75)


def var_and_cvar(losses: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Both measures at tail probability `level`, along the last axis.

    VaR is the smallest loss that is exceeded with probability at most `level`. CVaR is Rockafellar
    and Uryasev's: the mean of the worst `level` of the distribution, splitting the scenario at VaR.
    """
    count = losses.shape[-1]
    beyond = min(int(level * count + 1e-9), count - 1)
    var = np.partition(losses, count - 1 - beyond, axis=-1)[..., count - 1 - beyond]
    return var, var + np.maximum(losses - var[..., None], 0).mean(-1) / level


def measures(losses: np.ndarray, bounded: np.ndarray, level: float) -> np.ndarray:
    """The VaR, the CVaR and the sd, stacked. The last two average the `bounded` losses."""
    var = var_and_cvar(losses, level)[0]
    cvar = var + np.maximum(bounded - var[..., None], 0).mean(-1) / level
    return np.stack([var, cvar, bounded.std(-1)])


def bounds(logs: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The (assets,) limits within which (scenarios, assets) log returns count in a mean; or None,
    if no return comes near them.

    A simple return of t shocks has no variance, and over many days a log return's is decided by
    paths far too rare to be simulated. So a log return counts only up to its median plus the larger
    of 0.5 and six sds, with the sd taken from its quartiles. The same limit holds below for the log
    kind. A simple return has its own at -1.
    """
    wide = np.ptp(logs, axis=0) > _LEAST_BOUND
    if not wide.any():
        return None
    ends = np.outer([-np.inf, np.inf], np.ones(len(wide)))
    first, median, third = np.quantile(logs[:, wide], [0.25, 0.5, 0.75], axis=0)
    reach = np.maximum(_BOUND_IN_SDS * (third - first) / (2 * _QUARTILE), _LEAST_BOUND)
    ends[:, wide] = median - (reach if kind == "log" else np.inf), median + reach
    return ends[0], ends[1]
