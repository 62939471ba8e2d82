"""One series' GARCH(1,1), by Gaussian maximum likelihood."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack

MOST_PERSISTENT = 0.9999
# The least long-run variance, as a share of the sample's. After a volatile start, the likeliest
# variance can otherwise decay to 0, and that series then takes over the portfolio.
_LEAST_LEVEL = 0.25
# Typical persistences, and shares of them that are the last shock's.
_STARTS = tuple(itertools.product((0.6, 0.9, 0.98), (0.03, 0.1, 0.25)))


class Garch(NamedTuple):
    """The next variance is `omega + alpha * shock**2 + beta * variance`."""

    omega: float
    alpha: float
    beta: float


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


def variances(model: Garch, shocks: np.ndarray) -> np.ndarray:
    """(days + 1,) variances: that of each shock, and of the next."""
    return recursion(first_variance(shocks), model.omega + model.alpha * shocks**2, model.beta)


def _model(free: np.ndarray) -> Garch:
    log_level, persistence, share = free
    omega = np.exp(log_level) * (1 - persistence)
    return Garch(omega, persistence * share, persistence * (1 - share))


def _cost(free: np.ndarray, squares: np.ndarray, first: float) -> tuple[float, np.ndarray]:
    """Twice the mean negative log likelihood, less a constant, and its (3,) gradient."""
    omega, alpha, beta = _model(free)
    path = recursion(first, omega + alpha * squares[:-1], beta)
    slopes = (1 - squares / path) / path / len(path)
    by_news = recursion(slopes[-1], slopes[-2:0:-1], beta)[::-1]  # (days - 1,)
    by_alpha = by_news @ squares[:-1]
    by_beta = by_news @ path[:-1]
    _, persistence, share = free
    gradient = [
        omega * by_news.sum(),
        share * by_alpha + (1 - share) * by_beta - omega * by_news.sum() / (1 - persistence),
        persistence * (by_alpha - by_beta),
    ]
    return float(np.mean(np.log(path) + squares / path)), np.array(gradient)


def fit(shocks: np.ndarray) -> Garch:
    """The stationary model of (days,) shocks with mean 0, climbing from the likeliest typical one.

    A distant peak is sometimes higher, but such peaks made DCC-NL's portfolios riskier.
    """
    unit = np.mean(shocks**2)
    given = shocks**2 / unit, first_variance(shocks) / unit
    starts = [np.array([0, kept, share]) for kept, share in _STARTS]
    optimum = scipy.optimize.minimize(
        _cost,
        min(starts, key=lambda free: _cost(free, *given)[0]),
        given,
        method="L-BFGS-B",
        jac=True,
        bounds=[(np.log(_LEAST_LEVEL), 10), (0, MOST_PERSISTENT), (0, 1)],
        options={"ftol": 1e-11},
    )
    model = _model(optimum.x)
    return model._replace(omega=model.omega * unit)
