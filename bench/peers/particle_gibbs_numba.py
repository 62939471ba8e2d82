"""Creal and Tsay's sampler as they describe it, in Numba: 100 particles, centred updates, all
cores.
"""

import numba
import numpy as np

from bench.designs.stochastic import Design

Array = np.ndarray
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def _choose(weights: Array, rng: np.random.Generator) -> int:
    target = rng.random() * weights.sum()
    index = 0
    while index < len(weights) - 1 and (target := target - weights[index]) > 0:
        index += 1
    return index


@compiled
def _path(
    y: Array,
    z: Array,
    path: Array,
    theta: Array,
    logged: bool,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Conditional SMC with backward sampling, in place.

    Resampling is multinomial, in linear time.
    """
    mu = theta[0]
    phi = theta[1]
    sd = np.sqrt(theta[2])
    days = len(y)
    states = np.empty((days, count))
    weights = np.empty((days, count))
    gaps = np.empty(count)
    for t in range(days):
        states[t, 0] = path[t]
        if t == 0:
            for m in range(1, count):
                states[0, m] = mu + 10 * sd * rng.standard_normal()
        else:
            for m in range(count):
                gaps[m] = rng.standard_exponential()
            unit = weights[t - 1].sum() / gaps.sum()
            target = 0.0
            parent = 0
            reached = weights[t - 1, 0]
            for m in range(1, count):
                target += unit * gaps[m]
                while reached < target and parent < count - 1:
                    parent += 1
                    reached += weights[t - 1, parent]
                states[t, m] = mu + phi * (states[t - 1, parent] - mu) + sd * rng.standard_normal()
        for m in range(count):
            loading = np.exp(states[t, m]) if logged else states[t, m]
            scale = np.sqrt(1 + loading**2)
            weights[t, m] = scale * np.exp(-((y[t] * scale - loading * z[t]) ** 2) / 2)
    for t in range(days - 1, -1, -1):
        for m in range(count if t < days - 1 else 0):
            weights[t, m] *= np.exp(
                -((path[t + 1] - mu - phi * (states[t, m] - mu)) ** 2) / (2 * theta[2])
            )
        path[t] = states[t, _choose(weights[t], rng)]


@compiled
def _parameters(path: Array, theta: Array, rng: np.random.Generator) -> None:
    """The conjugate draws of mu, phi and sigma2, in place."""
    before = path[:-1]
    after = path[1:]
    steps = len(path) - 1
    precision = 1 / 2 + (steps * (1 - theta[1]) ** 2 + 0.01) / theta[2]
    linear = (
        0.4 / 2 + ((1 - theta[1]) * (after - theta[1] * before).sum() + 0.01 * path[0]) / theta[2]
    )
    theta[0] = linear / precision + rng.standard_normal() / np.sqrt(precision)
    before = before - theta[0]
    after = after - theta[0]
    precision = 1000 + (before**2).sum() / theta[2]
    phi = (985 + (before * after).sum() / theta[2]) / precision + rng.standard_normal() / np.sqrt(
        precision
    )
    theta[1] = phi if abs(phi) < 1 else theta[1]
    squares = ((after - theta[1] * before) ** 2).sum() + 0.01 * before[0] ** 2
    theta[2] = (0.25 + squares / 2) / rng.standard_gamma(20 + len(path) / 2)


@numba.njit(nogil=True)
def _series(
    y: Array, z: Array, paths: Array, thetas: Array, some: Array, rng: np.random.Generator
) -> None:
    for i in some:
        _path(y[i], z, paths[i], thetas[i], i == 0, 100, rng)
        _parameters(paths[i], thetas[i], rng)


def _evidence(y: Array, loadings: Array) -> Array:
    """What some series add to each day's precision of the factor, and to its linear term."""
    return np.stack([(loadings**2).sum(0), (loadings * y * np.sqrt(1 + loadings**2)).sum(0)])


def sample(design: Design, sweeps: int, seed: int = 1, series: int | None = None) -> Array:
    """(sweeps, series) draws of sigma2, from a chain that starts at the truth.

    With `series`, only so many are sampled. The rest keep their true paths, and inform the factor.
    """
    from jaxcop_samplers.execution.threads import cores, thread_map

    count = series or len(design.mu)
    held = _evidence(design.scores.T[count:], design.states.T[count:])
    y = design.scores.T[:count].copy()
    paths = design.states.T[:count].copy()
    thetas = np.c_[design.mu, design.phi, design.sigma2][:count]
    draws = []
    rng, *streams = np.random.default_rng(seed).spawn(cores() + 1)
    shares = list(zip(np.array_split(np.arange(len(y)), cores()), streams, strict=True))
    for _ in range(sweeps):
        loadings = np.r_[np.exp(paths[:1]), paths[1:]]
        squares, linear = held + _evidence(y, loadings)
        z = (linear + np.sqrt(1 + squares) * rng.standard_normal(len(linear))) / (1 + squares)
        thread_map(lambda share, z=z: _series(y, z, paths, thetas, *share), shares)
        draws.append(thetas[:, 2].copy())
    return np.array(draws)
