"""DCC with a nonlinearly shrunk target (Engle, Ledoit and Wolf, 2019)."""

import itertools

import numpy as np
import scipy

from jaxcop.backtest.baselines import shrinkage
from jaxcop.risk.univariate import gjr, past

# Typical persistences, and shares of them that are the last day's.
_STARTS = tuple(itertools.product((0.8, 0.95, 0.99), (0.005, 0.03)))


def _correlation(matrix: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scales, scales)


def _composite_cost(
    free: np.ndarray, squares: np.ndarray, products: np.ndarray, targets: np.ndarray
) -> float:
    """Twice the negative log likelihood of neighbouring pairs, a day and pair.

    `squares` is (days, series), `products` (days, series - 1) and `targets` (series - 1,).
    """
    persistence, share = free
    a = persistence * share
    b = persistence - a
    own = gjr.recursion(1.0, 1 - persistence + a * squares[:-1], b)
    joint = gjr.recursion(targets, (1 - persistence) * targets + a * products[:-1], b)
    rho = joint / np.sqrt(own[:, 1:] * own[:, :-1])
    rest = 1 - rho**2
    distances = (squares[:, 1:] + squares[:, :-1] - 2 * rho * products) / rest
    return float(np.mean(np.log(rest) + distances))


def dynamics(residuals: np.ndarray, target: np.ndarray) -> tuple[float, float]:
    """`a` and `b` for (days, series) residuals, by composite likelihood over contiguous pairs."""
    if len(target) < 2:
        return 0.0, 0.0
    given = residuals**2, residuals[:, 1:] * residuals[:, :-1], np.diag(target, 1)
    optimum = scipy.optimize.minimize(
        _composite_cost,
        min(map(np.array, _STARTS), key=lambda free: _composite_cost(free, *given)),
        given,
        method="L-BFGS-B",
        bounds=[(0, gjr.MOST_PERSISTENT), (0, 0.5)],
        options={"ftol": 1e-11},
    )
    persistence, share = optimum.x
    return persistence * share, persistence * (1 - share)


class DccNl:
    """Fitted to (days, series) returns that may have gaps, and then moved on by `advance`.

    A series' variance stands still while it has no return.
    """

    def __init__(self, returns: np.ndarray) -> None:
        self.means = np.nanmean(returns, 0)
        residuals = self._fit_margins(returns - self.means)
        whole = past.filled(residuals)
        market = past.average(residuals)
        self._betas = np.array([past.slope(own, market) for own in whole.T])
        self._unexplained = (whole - np.outer(market, self._betas)).var(0)
        self.target = _correlation(shrinkage.shrunk_covariance(whole))
        self.a, self.b = dynamics(whole, self.target)
        weights = self.a * self.b ** np.arange(len(whole))[::-1]  # (days,)
        self._q = (1 - weights.sum()) * self.target + (whole.T * weights) @ whole

    def _fit_margins(self, shocks: np.ndarray) -> np.ndarray:
        """The (days, series) residuals, each over its own standard deviation."""
        from jaxcop.backtest.baselines import garch  # slow to load

        residuals = np.full_like(shocks, np.nan)
        fitted = []
        for column, own in enumerate(shocks.T):
            seen = ~np.isnan(own)
            (omega, alpha, beta), path = garch.fit(own[seen])
            residuals[seen, column] = own[seen] / np.sqrt(path)
            following = omega + alpha * own[seen][-1] ** 2 + beta * path[-1]
            fitted.append((omega, alpha, beta, following))
        self.omega, self.alpha, self.beta, self._variances = np.array(fitted).T
        return residuals

    def advance(self, returns: np.ndarray) -> None:
        """Filter a day's (series,) returns. A missing one adds its expected products."""
        missing = np.isnan(returns)
        shocks = returns - self.means
        residuals = shocks / np.sqrt(self._variances)
        residuals = np.where(missing, self._betas * past.average(residuals), residuals)
        news = np.outer(residuals, residuals) + np.diag(missing * self._unexplained)
        self._q = (1 - self.a - self.b) * self.target + self.a * news + self.b * self._q
        moved = self.omega + self.alpha * shocks**2 + self.beta * self._variances
        self._variances = np.where(missing, self._variances, moved)

    def covariance(self, horizon: int) -> np.ndarray:
        """The sum of the next days' (series, series) matrices, as each reverts to its mean."""
        variances = self._variances
        correlation = _correlation(self._q)
        total = np.zeros_like(correlation)
        for _ in range(horizon):
            total += correlation * np.sqrt(np.outer(variances, variances))
            variances = self.omega + (self.alpha + self.beta) * variances
            correlation = self.target + (self.a + self.b) * (correlation - self.target)
        return total
