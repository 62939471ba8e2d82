"""One series' GJR-GARCH(1,1), with a constant mean and Hansen's (1994) skewed t shocks."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxcop.risk.univariate import garch

# The mean, log omega, the persistence, the last shock's share of it, a fall's share of that,
# 1 / nu, and the skew.
_BOUNDS = [
    (-1, 1),
    (-14, 2),
    (0, garch.MOST_PERSISTENT),
    (0, 1),
    (0, 1),
    (1 / 300, 1 / 2.05),
    (-0.95, 0.95),
]
_STARTS = [[0, np.log(1 - kept), kept, 0.08, 0.8, 1 / 8, 0] for kept in (0.7, 0.98)]


class SkewedT(NamedTuple):
    """Mean 0 and variance 1. Its two sides are those of a t, scaled by 1 - skew and 1 + skew."""

    nu: float
    skew: float

    def _log_t(self, values: np.ndarray | float) -> np.ndarray:
        """The log density of a t with variance 1."""
        peak = -special.betaln(self.nu / 2, 0.5) - np.log(self.nu - 2) / 2
        return peak - (self.nu + 1) / 2 * np.log1p(np.square(values) / (self.nu - 2))

    def _partial_mean(self, end: np.ndarray | float) -> np.ndarray:
        """The integral of x times that density, up to `end`."""
        return -(self.nu - 2 + np.square(end)) / (self.nu - 1) * np.exp(self._log_t(end))

    def _moments(self) -> tuple[float, float]:
        """The mean and standard deviation of the two sides, before they are standardised."""
        mean = -4 * self.skew * float(self._partial_mean(0.0))
        return mean, np.sqrt(1 + 3 * self.skew**2 - mean**2)

    def _on_the_t(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where some quantiles lie on the t, and the scale of their side."""
        beyond = chances - (1 - self.skew) / 2
        sides = 1 + self.skew * np.where(beyond < 0, -1, 1)
        return special.stdtrit(self.nu, 0.5 + beyond / sides) * np.sqrt(1 - 2 / self.nu), sides

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """At each value."""
        mean, sd = self._moments()
        raw = mean + sd * values
        return np.log(sd) + self._log_t(raw / (1 + self.skew * np.sign(raw)))

    def quantile(self, chances: np.ndarray) -> np.ndarray:
        """At each probability."""
        mean, sd = self._moments()
        points, sides = self._on_the_t(chances)
        return (points * sides - mean) / sd

    def tail_mean(self, chances: np.ndarray) -> np.ndarray:
        """The mean below the quantile at each probability."""
        mean, sd = self._moments()
        points, _ = self._on_the_t(chances)
        left = self._partial_mean(np.minimum(points, 0))
        right = self._partial_mean(np.maximum(points, 0)) - self._partial_mean(0.0)
        partial = (1 - self.skew) ** 2 * left + (1 + self.skew) ** 2 * right
        return (partial / chances - mean) / sd

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(count,) draws."""
        mean, sd = self._moments()
        sizes = np.abs(random.standard_t(self.nu, count)) * np.sqrt(1 - 2 / self.nu)
        signs = np.where(random.random(count) < (1 - self.skew) / 2, -1, 1)
        return (sizes * (signs + self.skew) - mean) / sd


class Gjr(NamedTuple):
    """A squared shock adds `rise` or `fall` times itself to the next variance."""

    mean: float
    omega: float
    rise: float
    fall: float
    beta: float
    shocks: SkewedT

    def _news(self, shocks: np.ndarray) -> np.ndarray:
        return self.omega + np.where(shocks < 0, self.fall, self.rise) * shocks**2

    def variances(self, returns: np.ndarray) -> np.ndarray:
        """(days + 1,) variances: that of each of (days,) returns, and of the next."""
        first = garch.first_variance(returns)
        return garch.recursion(first, self._news(returns - self.mean), self.beta)

    def log_likelihood(self, returns: np.ndarray) -> float:
        """That of (days,) returns."""
        sds = np.sqrt(self.variances(returns)[:-1])
        return float(np.sum(self.shocks.log_density((returns - self.mean) / sds) - np.log(sds)))

    def paths(self, variance: float, horizon: int, draws: int, seed: int) -> np.ndarray:
        """(draws, horizon) future returns, from the next day's variance."""
        random = np.random.default_rng(seed)
        variances = np.full(draws, variance)
        found = np.empty((draws, horizon))
        for day in range(horizon):
            shocks = np.sqrt(variances) * self.shocks.sample(random, draws)
            found[:, day] = self.mean + shocks
            variances = self._news(shocks) + self.beta * variances
        return found


def _model(free: np.ndarray) -> Gjr:
    mean, log_omega, persistence, share, falling, thickness, skew = free
    news = persistence * share
    return Gjr(
        mean,
        np.exp(log_omega),
        2 * news * (1 - falling),
        2 * news * falling,
        persistence - news,
        SkewedT(1 / thickness, skew),
    )


def fit(returns: np.ndarray) -> Gjr:
    """The likeliest model of (days,) returns that have mean 0 and variance 1."""

    def cost(free: np.ndarray) -> float:
        return -_model(free).log_likelihood(returns) / len(returns)

    ends = [
        scipy.optimize.minimize(
            cost, start, method="L-BFGS-B", bounds=_BOUNDS, options={"ftol": 1e-11}
        )
        for start in _STARTS
    ]
    return _model(min(ends, key=lambda end: end.fun).x)
