"""Kendall's tau and tail dependence along correlation paths, for normal mixtures.

Neither has a closed form with skewness, or across groups with independent mixing variables. Each
is smooth in the correlation, so it is computed at a few correlations a draw and interpolated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebval, chebvander
from scipy import special

from jaxcop.copulas import families
from jaxcop.core.errors import InputError
from jaxcop_kernels.distributions import bivariate, tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import chebyshev
from jaxcop_samplers import execution

_CORRELATIONS = 12
_SOBOL_POWER = 12
_BYTES_A_DRAW = 2**26
# The heavy tail is a sharp step in log zeta. These resolve it down to the quantile 1e-4.
_SHARED_NODES = np.linspace(-2.0, 3.0, 256)
_SEPARATE_NODES = np.linspace(-1.7, 2.6, 72)


class Pair(NamedTuple):
    """Two series' family, their (draws, 2) shapes by name, and whether they share a mixing
    variable.
    """

    family: str
    shapes: dict[str, np.ndarray]
    shared: bool

    def shape(self, side: int = 1) -> dict[str, np.ndarray]:
        """The shapes, always with `gamma`; with `side` -1, those of the mirror image."""
        zeros = np.zeros_like(next(iter(self.shapes.values())))
        return self.shapes | {"gamma": side * self.shapes.get("gamma", zeros)}


def _along(
    paths: np.ndarray,
    measure: Callable[..., Array],
    own: tuple[dict[str, np.ndarray], ...],
    *shared: Table | np.ndarray | None,
    **static: bool,
) -> np.ndarray:
    """`measure(correlations, *own, *shared, **static)` of each draw, along its path."""
    angles = np.arcsin(np.clip(paths, -1 + 1e-9, 1 - 1e-9))
    low = angles.min(1, keepdims=True) - 1e-6
    width = angles.max(1, keepdims=True) + 1e-6 - low
    nodes = chebyshev.nodes(_CORRELATIONS)
    at = np.sin(low + width * (nodes + 1) / 2)
    values = execution.mapped(measure, (at, *own), *shared, bytes_each=_BYTES_A_DRAW, **static)
    series = np.linalg.solve(chebvander(nodes, _CORRELATIONS - 1), np.transpose(values))
    return chebval(2 * (angles - low) / width - 1, series[..., None], tensor=False)


def _kendall_tau(rho: Array, shape: families.Shape, points: Array) -> Array:
    zeta = jnp.exp(families.law(shape).log_quantile(points)).transpose(1, 2, 0)
    return bivariate.kendall_tau(rho, shape["gamma"], *zeta)


def kendall_tau(paths: np.ndarray, pair: Pair) -> np.ndarray:
    """Tau along (draws, days) correlation paths; by quasi-Monte Carlo, to 1e-3, unless
    elliptical.
    """
    if pair.family == "gaussian" or (pair.family == "t" and pair.shared):
        return 2 / np.pi * np.arcsin(paths)
    from scipy.stats import qmc

    points = qmc.Sobol(4, scramble=False).random_base2(_SOBOL_POWER) + 0.5 ** (_SOBOL_POWER + 1)
    points = (points[:, [0, 0, 1, 1]] if pair.shared else points).reshape(-1, 2, 2)
    return _along(paths, _kendall_tau, (pair.shape(),), points)


def _normal_tail(rho: Array, score: Array) -> Array:
    return bivariate.normal_cdf(score, score, rho)


def _joint_tail(
    rho: Array, shape: families.Shape, table: Table | None, score: Array, shared: bool
) -> Array:
    law = Gig(*(part[:, None] for part in families.law(shape)))
    nodes = _SHARED_NODES if shared else _SEPARATE_NODES
    w = 2.5 * law.width * np.sinh(nodes)
    zeta = jnp.exp(w)
    weight = jax.nn.softmax(law.log_density(w) + np.log(np.cosh(nodes)))
    if not shared:
        zeta = jnp.stack(jnp.meshgrid(*zeta, indexing="ij")).reshape(2, -1)
    threshold = tabulated.quantile(families.curve(table, shape), score)
    return bivariate.joint_lower_tail(
        rho, threshold, shape["gamma"], zeta, weight[0] if shared else jnp.outer(*weight).ravel()
    )


def _limit(paths: np.ndarray, pair: Pair) -> np.ndarray:
    """Ausin and Lopes's equation 6. Without a shared mixing variable the tails are independent."""
    if pair.family not in ("gaussian", "t"):
        raise InputError(
            f"The {pair.family} family's limit is not available. Use a quantile of 0.0001 or more."
        )
    if pair.family == "gaussian" or not pair.shared:
        return np.zeros_like(paths)
    nu = pair.shapes["nu"][:, :1]
    return 2 * special.stdtr(nu + 1, -np.sqrt((nu + 1) * (1 - paths) / (1 + paths)))


def tail_dependence(paths: np.ndarray, pair: Pair, quantile: float) -> np.ndarray:
    """Lower and upper penultimate tail dependence, C(u, u) / u and its mirror image."""
    if quantile == 0:
        return np.stack([_limit(paths, pair)] * 2)
    score = special.ndtri(quantile)
    if pair.family == "gaussian":
        return np.stack([_along(paths, _normal_tail, (), score)] * 2) / quantile

    def tail(side: int) -> np.ndarray:
        table = families.table(pair.family)
        return _along(paths, _joint_tail, (pair.shape(side),), table, score, shared=pair.shared)

    lower = tail(1)
    return np.stack([lower, tail(-1) if np.any(pair.shapes.get("gamma", 0)) else lower]) / quantile
