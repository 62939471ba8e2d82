"""One series' Gaussian GARCH(1,1), by `arch`. That is slow to load, and so is this module."""

import numpy as np
from arch.univariate import GARCH, ZeroMean

from jaxcop.core.errors import warn
from jaxcop.risk.univariate.gjr import MOST_PERSISTENT

# The least long-run variance, as a share of the sample's. After a volatile start, the likeliest
# variance can otherwise decay to 0, and that series then takes over the portfolio.
_LEAST_LEVEL = 0.25
_TYPICAL = np.array([0.05, 0.05, 0.9])


class _Lasting(GARCH):
    """A stationary GARCH of shocks whose mean square is 1."""

    def constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """`rows @ (omega, alpha, beta) >= ends`. The bounds already keep each positive."""
        rows = (0, -1, -1), (1, _LEAST_LEVEL, _LEAST_LEVEL)
        return np.array(rows), np.array([-MOST_PERSISTENT, _LEAST_LEVEL])


def fit(shocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """omega, alpha and beta for (days,) shocks with mean 0, and each day's variance."""
    unit = np.mean(shocks**2)
    model = ZeroMean(shocks / np.sqrt(unit), volatility=_Lasting(), rescale=False)
    fitted = model.fit(disp="off", show_warning=False)
    if fitted.convergence_flag:  # SLSQP stops at a corner for about one stock in 400
        fitted = model.fit(disp="off", show_warning=False, starting_values=_TYPICAL)
    if fitted.convergence_flag:
        warn("The GARCH model of some series did not converge.")
    return fitted.params.to_numpy() * [unit, 1, 1], unit * fitted.conditional_volatility**2
