"""The block max-copula's composite likelihood in vectorised SciPy, maximised by L-BFGS-B.

It shares no code with jaxcop, and serves the tests as well.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special


def normal_cdf(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The bivariate normal CDF, by Owen's T."""
    root = np.sqrt(1 - rho**2)
    h = h + 1e-14
    k = k + 1e-14
    owen = special.owens_t(h, (k - rho * h) / (h * root)) + special.owens_t(
        k, (h - rho * k) / (k * root)
    )
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - owen


def log_densities(u: np.ndarray, c: float, rho: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The (days, pairs) log densities of the losses' uniforms, with pairs as in
    `numpy.triu_indices`.
    """
    i, j = np.triu_indices(u.shape[1], 1)
    p = u**c
    depth = -np.log(u)
    root = np.sqrt(1 - rho**2)
    z = special.ndtri(p)
    h = z[:, i]
    k = z[:, j]
    x = depth[:, i]
    y = depth[:, j]
    w = (x**alpha + y**alpha) ** (1 / alpha)
    in_x = (x / w) ** (alpha - 1)
    in_y = (y / w) ** (alpha - 1)
    d = 1 - c
    gaussian = np.exp(k**2 / 2 - (k - rho * h) ** 2 / (2 * root**2)) / root * p[:, i] * p[:, j]
    crossed = (
        p[:, i] * special.ndtr((k - rho * h) / root) * in_y
        + p[:, j] * special.ndtr((h - rho * k) / root) * in_x
    )
    gumbel = normal_cdf(h, k, rho) * in_x * in_y * (1 + (alpha - 1) / (d * w))
    return np.log(c**2 * gaussian + c * d * crossed + d**2 * gumbel) - d * w + x + y


def fit_blocks(
    u: np.ndarray, group: np.ndarray, starts: Sequence[float]
) -> tuple[np.ndarray, float]:
    """The best c, alphas, betas and gammas from these starting values of c, and the likelihood a
    pair there.
    """
    count = group.max() + 1
    i, j = (group[side] for side in np.triu_indices(len(group), 1))

    def objective(theta: np.ndarray) -> float:
        more, beta, gamma = theta[2:].reshape(3, count)
        size = np.sqrt(1 + beta**2 + gamma**2)
        rho = (beta[i] * beta[j] + (i == j) * gamma[i] ** 2) / (size[i] * size[j])
        return -log_densities(u, theta[0], rho, theta[1] + (i == j) * more[i]).mean()

    limits = [(0.01, 0.99), (1, 10), *[(0, 10)] * count, *[(-5, 5)] * count, *[(0, 5)] * count]
    found = (
        optimize.minimize(
            objective,
            np.r_[c, 1.4, np.repeat([0.2, 0.9, 0.5], count)],
            method="L-BFGS-B",
            bounds=limits,
        )
        for c in starts
    )
    best = min(found, key=lambda one: one.fun)
    best.x[2 : 2 + count] += best.x[1]
    return best.x, -best.fun * len(u)
