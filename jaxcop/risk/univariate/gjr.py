"""One series' GJR-GARCH(1,1), with a constant mean and Hansen's (1994) skewed t shocks."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special
from scipy.linalg import lapack

MOST_PERSISTENT = 0.9999
# The mean, log omega, the persistence, the last shock's share of it, a fall's share of that,
# 1 / nu, and the skew.
_BOUNDS = [
    (-1, 1),
    (-14, 2),
    (0, MOST_PERSISTENT),
    (0, 1),
    (0, 1),
    (1 / 300, 1 / 2.05),
    (-0.95, 0.95),
]
_STARTS = [[0, np.log(1 - kept), kept, 0.08, 0.8, 1 / 8, 0] for kept in (0.7, 0.98)]
# In these units the likelihood bends about equally in each, which saves a fifth of the steps.
_UNITS = np.array([1, 5, 0.2, 0.5, 5, 1, 1.5])
_OPTIONS = {"ftol": 1e-11, "maxcor": 30}
_STEP = 1e-6
_STEPS = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


def moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the variance of (days,) values, at a fraction of NumPy's overhead."""
    mean = np.add.reduce(values) / values.size
    return mean, (values - mean) @ (values - mean) / values.size


def first_variance(shocks: np.ndarray) -> float:
    """A mean of the first squares of (days,) shocks, which favours the earliest."""
    weights = 0.94 ** np.arange(min(len(shocks), 75))
    return float(
        max(weights @ shocks[: len(weights)] ** 2 / weights.sum(), 1e-4 * moments(shocks)[1])
    )


def recursion(first: float | np.ndarray, news: np.ndarray, beta: float) -> np.ndarray:
    """x[0] = first and x[t + 1] = news[t] + beta * x[t]: one more row than (days, ...) news.

    It is solved as a bidiagonal system, since `scipy.signal` takes most of a second to load.
    """
    sides = np.empty((len(news) + 1, *news.shape[1:]))
    sides[0], sides[1:] = first, news
    band = np.empty((2, len(sides)), order="F")
    band[1] = -beta
    return lapack.dtbtrs(band, sides, uplo="L", diag="U")[0].reshape(sides.shape)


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

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the two sides, before they are standardised."""
        mean = -4 * self.skew * self._partial_mean(0.0)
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

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `log_density` at each value."""
        mean, sd = self._moments()
        raw = mean + sd * values
        sides = 1 + self.skew * np.sign(raw)
        return -(self.nu + 1) * sd * raw / ((self.nu - 2) * sides**2 + raw**2)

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

    def news(self, shocks: np.ndarray) -> np.ndarray:
        """What each shock adds to the next variance, with `omega`."""
        return self.omega + np.where(shocks < 0, self.fall, self.rise) * shocks**2

    def variances(self, returns: np.ndarray) -> np.ndarray:
        """(days + 1,) variances: that of each of (days,) returns, and of the next."""
        first = first_variance(returns)
        return recursion(first, self.news(returns - self.mean), self.beta)

    def paths(self, variance: float, horizon: int, draws: int, seed: int) -> np.ndarray:
        """(draws, horizon) future returns, from the next day's variance."""
        random = np.random.default_rng(seed)
        variances = np.full(draws, variance)
        returns = np.empty((draws, horizon))
        for day in range(horizon):
            shocks = np.sqrt(variances) * self.shocks.sample(random, draws)
            returns[:, day] = self.mean + shocks
            variances = self.news(shocks) + self.beta * variances
        return returns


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


def _cost(free: np.ndarray, returns: np.ndarray, first: float) -> tuple[float, np.ndarray]:
    """The mean negative log likelihood from a `first` variance, and its (7,) gradient."""
    model = _model(free)
    _, _, persistence, share, falling, thickness, skew = free
    shocks = returns - model.mean
    variances = recursion(first, model.news(shocks[:-1]), model.beta)
    standard = shocks / np.sqrt(variances)
    # The shape's two derivatives are central differences, in the rows after the first.
    shapes = SkewedT(1 / (thickness + _STEPS[:, :1]), skew + _STEPS[:, 1:])
    value, *nearby = np.add.reduce(shapes.log_density(standard), 1)
    slopes = model.shocks.slope(standard)
    direct = -(slopes * standard + 1) / (2 * variances)
    by_news = recursion(direct[-1], direct[-2:0:-1], model.beta)[::-1]  # (days - 1,)
    falls = np.minimum(shocks[:-1], 0)
    rises = shocks[:-1] - falls
    by_rise, by_fall, by_beta = by_news @ rises**2, by_news @ falls**2, by_news @ variances[:-1]
    by_reaction = 2 * ((1 - falling) * by_rise + falling * by_fall)
    gradient = [
        -slopes @ variances**-0.5 - 2 * by_news @ (model.rise * rises + model.fall * falls),
        model.omega * np.add.reduce(by_news),
        share * by_reaction + (1 - share) * by_beta,
        persistence * (by_reaction - by_beta),
        2 * persistence * share * (by_fall - by_rise),
        (nearby[0] - nearby[1]) / (2 * _STEP),
        (nearby[2] - nearby[3]) / (2 * _STEP),
    ]
    value -= np.add.reduce(np.log(variances)) / 2
    return -value / len(returns), -np.array(gradient) / len(returns)


def fit(returns: np.ndarray) -> Gjr:
    """The likeliest model of (days,) returns that have mean 0 and variance 1."""
    first = first_variance(returns)

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _cost(scaled * _UNITS, returns, first)
        return value, gradient * _UNITS

    bounds = np.array(_BOUNDS) / _UNITS[:, None]
    ends = [
        scipy.optimize.minimize(
            cost, start / _UNITS, method="L-BFGS-B", jac=True, bounds=bounds, options=_OPTIONS
        )
        for start in _STARTS
    ]
    return _model(min(ends, key=lambda end: end.fun).x * _UNITS)
