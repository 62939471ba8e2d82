"""A panel from the Gaussian or t one-factor copula of Creal and Tsay (2015), in NumPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Design(NamedTuple):
    """Normal scores, the factor, the (days, series) states, and each series' parameters."""

    scores: np.ndarray
    factor: np.ndarray
    states: np.ndarray
    mu: np.ndarray
    phi: np.ndarray
    sigma2: np.ndarray


def simulate(series: int = 200, days: int = 1299, seed: int = 0, nu: float | None = None) -> Design:
    """Parameters are spread as in the paper's Table 3. The first series' state is a log loading."""
    rng = np.random.default_rng(seed)
    mu = rng.uniform(0.4, 1.3, series)
    phi = rng.uniform(0.93, 0.97, series)
    mu[0] = 0
    sigma2 = 0.25 / rng.gamma(20, size=series)
    states = mu + np.sqrt(sigma2) * rng.standard_normal((days, series))
    for day in range(1, days):
        states[day] += phi * (states[day - 1] - mu)
    loadings = np.c_[np.exp(states[:, 0]), states[:, 1:]]
    factor = rng.standard_normal(days)
    scores = (loadings * factor[:, None] + rng.standard_normal((days, series))) / np.sqrt(
        1 + loadings**2
    )
    if nu is not None:
        mixing = nu / rng.chisquare(nu, (days, 1))
        scores = stats.norm.ppf(stats.t.cdf(scores * np.sqrt(mixing), nu))
    return Design(scores, factor, states, mu, phi, sigma2)
