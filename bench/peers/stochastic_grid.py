"""The likelihood of the one-factor stochastic copula from grids, in NumPy alone.

Each series' state lies on a fixed grid, and so do each day's z and log zeta. Only the history of
those two is sampled, by a fully adapted particle filter.
"""

import numpy as np
from scipy import special, stats

from bench.designs.stochastic import Design


def _common(x: np.ndarray, rho: np.ndarray, nu: float | None) -> tuple[np.ndarray, ...]:
    """Nodes of z and log zeta with their log weights: a fine grid, less the nodes that a rough
    density rules out.
    """
    step = min(0.25, 1 / np.sqrt(np.sum(rho**2 / (1 - rho**2))))
    z = np.arange(-7, 7, step)
    w = np.zeros(1)
    # A crash fixes log zeta sharply given z, and the rough density is far off on such a day.
    spacing, depth = (0.05, 150) if np.mean(x**2) > 12 else (0.25, 25)
    prior = stats.norm.logpdf(z)[:, None] + np.log(step)
    if nu is not None:
        w = np.arange(-3, 6, spacing)
        prior = prior + stats.invgamma.logpdf(np.exp(w), nu / 2, scale=nu / 2) + w + np.log(spacing)
    z, w = (part.ravel() for part in np.meshgrid(z, w, indexing="ij"))
    y = x * np.exp(-w / 2)[:, None]
    square = ((y - rho * z[:, None]) ** 2 / (1 - rho**2)).sum(1)
    rough = prior.ravel() - square / 2 - len(x) * w / 2
    kept = rough > rough.max() - depth
    return z[kept], w[kept], prior.ravel()[kept]


def log_likelihood(
    design: Design, nu: float | None = None, particles: int = 100, seed: int = 0
) -> float:
    """The Gaussian copula's, or with `nu` the t copula's, at the design's parameters."""
    rng = np.random.default_rng(seed)
    mu, phi, sd = (part[:, None] for part in (design.mu, design.phi, np.sqrt(design.sigma2)))
    grid = mu + sd * np.linspace(-36, 36, 61)  # (series, states)
    moves = stats.norm.pdf(grid[:, None], (mu + phi * (grid - mu))[..., None], sd[..., None])
    moves /= moves.sum(2, keepdims=True)
    loading = np.r_[np.exp(grid[:1]), grid[1:]]
    scale = np.sqrt(1 + loading**2)
    belief = np.repeat(stats.norm.pdf(grid, mu, 10 * sd)[:, None], particles, 1)
    law = stats.norm() if nu is None else stats.t(nu)
    total = 0.0
    for x in law.ppf(special.ndtr(design.scores)):
        belief /= belief.sum(2, keepdims=True)  # (series, particles, states)
        z, w, prior = _common(x, (belief.mean(1) * loading / scale).sum(1), nu)
        y = x[:, None, None] * np.exp(-w / 2)
        residual = y * scale[..., None] - loading[..., None] * z  # (series, states, nodes)
        density = scale[..., None] * np.exp(-(residual**2 + w + np.log(2 * np.pi)) / 2)
        joint = np.log(belief @ density + 1e-300).sum(0) + prior  # (particles, nodes)
        total += special.logsumexp(joint) - np.log(particles) - law.logpdf(x).sum()
        points = (np.arange(particles) + rng.uniform(size=particles)) / particles
        chosen = np.searchsorted(np.cumsum(special.softmax(joint.ravel())), points)
        parent, node = np.divmod(chosen, len(z))
        belief = (belief[:, parent] * density[:, :, node].swapaxes(1, 2)) @ moves
    return float(total)
