"""VaR and CVaR of equally likely losses."""

import numpy as np


def var_and_cvar(losses: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Both measures at tail probability `level`, along the last axis.

    VaR is the smallest loss that is exceeded with probability at most `level`. CVaR is Rockafellar
    and Uryasev's: the mean of the worst `level` of the distribution, splitting the scenario at VaR.
    """
    count = losses.shape[-1]
    beyond = min(int(level * count + 1e-9), count - 1)
    var = np.partition(losses, count - 1 - beyond, axis=-1)[..., count - 1 - beyond]
    return var, var + np.maximum(losses - var[..., None], 0).mean(-1) / level
