"""Kendall's tau and tail dependence along correlation paths, for normal mixtures.

Neither has a closed form with skewness, or across groups with independent mixing variables. Each
is smooth in the correlation, so it is computed at a few correlations a draw and interpolated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from jaxcop import tables
from jaxcop_kernels import bivariate, chebyshev, mixing, tabulated

_CORRELATIONS = 12
_SOBOL_POWER = 12
# The heavy tail is a sharp step in log zeta. These resolve it down to the quantile 1e-4.
_SHARED_NODES, _SEPARATE_NODES = np.linspace(-2.0, 3.0, 256), np.linspace(-1.7, 2.6, 72)

_kendall_tau = jax.jit(bivariate.kendall_tau)
_joint_lower_tail = jax.jit(bivariate.joint_lower_tail)


class Pair(NamedTuple):
    """Two series' family, their (draws, 2) shapes, and whether they share a mixing variable."""

    family: str
    nu: np.ndarray
    gamma: np.ndarray
    shared: bool


def _along(paths: np.ndarray, measure: Callable[[int, np.ndarray], jax.Array]) -> np.ndarray:
    result = np.empty_like(paths)
    for draw, angle in enumerate(np.arcsin(paths)):
        low, high = angle.min() - 1e-6, angle.max() + 1e-6
        at = low + (high - low) * (chebyshev.nodes(_CORRELATIONS) + 1) / 2
        result[draw] = Chebyshev.fit(at, np.asarray(measure(draw, np.sin(at))), _CORRELATIONS - 1)(
            angle
        )
    return result


def kendall_tau(paths: np.ndarray, pair: Pair) -> np.ndarray:
    """Tau along (draws, days) correlation paths; by quasi-Monte Carlo, to 1e-3, unless elliptical."""
    if pair.family == "gaussian" or (pair.family == "t" and pair.shared):
        return 2 / np.pi * np.arcsin(paths)
    from scipy.stats import qmc

    points = (qmc.Sobol(4, scramble=False).random_base2(_SOBOL_POWER) + 0.5 ** (_SOBOL_POWER + 1)).T
    levels, rank = np.unique(points[[0, 0, 1, 1]] if pair.shared else points, return_inverse=True)

    def measure(draw: int, rho: np.ndarray) -> jax.Array:
        half = pair.nu[draw][:, None] / 2
        quantiles = half / special.gammaincinv(half, levels)
        zeta = np.take_along_axis(quantiles[[0, 1, 0, 1]], rank.reshape(4, -1), 1)
        return _kendall_tau(rho, pair.gamma[draw], zeta[:2], zeta[2:])

    return _along(paths, measure)


@jax.jit
def _thresholds_and_weights(
    table: tabulated.Table,
    nu: jax.Array,
    gamma: jax.Array,
    score: jax.Array,
    log_mixing: jax.Array,
    nodes: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    weight = jax.nn.softmax(mixing.log_density(log_mixing, nu[:, None]) + jnp.log(jnp.cosh(nodes)))
    return tabulated.quantile(tabulated.curve(table, nu, gamma), score), weight


def tail_dependence(paths: np.ndarray, pair: Pair, quantile: float) -> np.ndarray:
    """Lower and upper penultimate tail dependence, C(u, u) / u and its mirror image."""
    score, nodes = special.ndtri(quantile), _SHARED_NODES if pair.shared else _SEPARATE_NODES

    def measure(draw: int, rho: np.ndarray, side: int) -> jax.Array:
        if pair.family == "gaussian":
            return _joint_lower_tail(
                rho, np.full(2, score), np.zeros(2), np.ones((2, 1)), np.ones(1)
            )
        nu, gamma = pair.nu[draw], side * pair.gamma[draw]
        log_mixing = 2.5 * np.sqrt(2 / nu)[:, None] * np.sinh(nodes)
        table = tables.table(pair.family)
        threshold, weight = jax.device_get(
            _thresholds_and_weights(table, nu, gamma, score, log_mixing, nodes)
        )
        if pair.shared:
            return _joint_lower_tail(rho, threshold, gamma, np.exp(log_mixing), weight[0])
        grid = np.stack(np.meshgrid(*np.exp(log_mixing), indexing="ij")).reshape(2, -1)
        return _joint_lower_tail(rho, threshold, gamma, grid, np.outer(*weight).ravel())

    return np.stack([_along(paths, partial(measure, side=side)) for side in (1, -1)]) / quantile
