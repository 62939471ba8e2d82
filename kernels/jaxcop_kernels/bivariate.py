"""Dependence measures of a pair of skew-t variables with common or independent mixing.

Given the mixing variables the pair is bivariate normal, so each measure is an average of bivariate
normal probabilities. The caller supplies the points and weights of that average.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _excess(h: Array, k: Array, rho: Array) -> Array:
    """P(X <= h, Y <= k) - Phi(h) Phi(k), by Drezner and Wesolowsky's (1990) integral."""
    angle = jnp.arcsin(rho)[..., None] / 2
    sine = jnp.sin(angle * (_NODES + 1).astype(angle.dtype))
    exponent = ((h * k)[..., None] * sine - (h**2 + k**2)[..., None] / 2) / (1 - sine**2)
    return (angle * _WEIGHTS.astype(angle.dtype) * jnp.exp(exponent)).sum(-1) / (2 * jnp.pi)


def normal_cdf(h: Array, k: Array, rho: Array) -> Array:
    """The bivariate normal CDF: good to 1e-14 for |rho| <= 0.95, and to 1e-6 up to 0.998."""
    return ndtr(h) * ndtr(k) + _excess(h, k, rho)


def joint_lower_tail(
    rho: Array, threshold: Array, gamma: Array, mixing: Array, weight: Array
) -> Array:
    """P(both variables are under their thresholds), for each correlation in `rho`.

    `threshold` and `gamma` have one entry a variable; `mixing` is (2, points).
    """
    h, k = (threshold[:, None] - gamma[:, None] * mixing) / jnp.sqrt(mixing)
    return normal_cdf(h, k, rho[:, None]) @ weight


def kendall_tau(rho: Array, gamma: Array, mixing: Array, copy: Array) -> Array:
    """Kendall's tau for each correlation in `rho`.

    It is the mean product of the signs of the differences between the pair and an independent
    copy. `mixing` and `copy` are (2, points) of equally weighted draws for the two.
    """
    spread = jnp.sqrt(mixing + copy)
    h, k = gamma[:, None] * (mixing - copy) / spread
    shared = (jnp.sqrt(mixing.prod(0)) + jnp.sqrt(copy.prod(0))) / spread.prod(0)
    apart = (2 * ndtr(h) - 1) * (2 * ndtr(k) - 1)
    return (apart + 4 * _excess(h, k, rho[:, None] * shared)).mean(-1)
