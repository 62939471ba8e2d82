"""Bivariate normal and t CDFs, and dependence measures of a pair of skew-t variables with common or
independent mixing.

Given the mixing variables the pair is bivariate normal, so each measure is an average of bivariate
normal probabilities. The caller supplies the points and weights of that average.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics.arrays import log, materialised

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def ndtr(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal CDF. JAX's own evaluates both erf and erfc."""
    return materialised(lax.erfc(x * -(0.5**0.5)) / 2)


def _excess(h: Array, k: Array, rho: Array) -> Array:
    """P(X <= h, Y <= k) - Phi(h) Phi(k): the density's integral over the correlation (Plackett,
    1954).

    The variable is Fisher's z, which keeps the integrand smooth as |rho| nears 1. The sum is
    written out, so that it is one elementwise expression.
    """
    half = jnp.arctanh(rho) / 2
    z = jnp.multiply.outer((_NODES + 1).astype(half.dtype), half)
    weights = jnp.multiply.outer(_WEIGHTS.astype(half.dtype), half) / (2 * jnp.pi * jnp.cosh(z))
    nodes = lax.optimization_barrier((weights, jnp.sinh(2 * z) / 2, jnp.cosh(z) ** 2 / 2))
    product = h * k
    squares = h**2 + k**2
    return jnp.asarray(
        sum(w * jnp.exp(a * product - b * squares) for w, a, b in zip(*nodes, strict=True))
    )


def normal_pieces(
    h: Float[Array, "*#cells"], k: Float[Array, "*#cells"], rho: Float[Array, "*#cells"]
) -> tuple[Array, Array, Array]:
    """P(Y <= k | X = h), P(X <= h | Y = k), and the density."""
    scale = jnp.sqrt(1 / (1 - rho**2))
    first = (k - rho * h) * scale
    second = (h - rho * k) * scale
    return ndtr(first), ndtr(second), jnp.exp(-(h**2 + first**2) / 2) * (scale / (2 * jnp.pi))


@jax.custom_jvp
def normal_excess(
    h: Float[Array, "*#cells"], k: Float[Array, "*#cells"], rho: Float[Array, "*#cells"]
) -> Float[Array, "*#cells"]:
    """The bivariate normal CDF, less the product of its margins."""
    return _excess(h, k, rho)


def normal_cdf(
    h: Float[Array, "*#cells"], k: Float[Array, "*#cells"], rho: Float[Array, "*#cells"]
) -> Float[Array, "*#cells"]:
    """The bivariate normal CDF: good to 1e-13 for |rho| <= 0.95, and to 1e-7 up to 0.999."""
    return ndtr(h) * ndtr(k) + normal_excess(h, k, rho)


@normal_excess.defjvp
def _normal_excess_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """All three partials have closed forms."""
    h, k, rho = primals
    first, second, density = normal_pieces(*primals)
    in_h, in_k = (
        jnp.exp(-(x**2) / 2) * (2 * jnp.pi) ** -0.5 * t
        for x, t in zip((h, k), tangents, strict=False)
    )
    change = (first - ndtr(k)) * in_h + (second - ndtr(h)) * in_k + density * tangents[2]
    return normal_excess(h, k, rho), change


def t_cdf(
    h: Float[Array, "*#cells"],
    k: Float[Array, "*#cells"],
    rho: Float[Array, "*#cells"],
    nu: Float[Array, "..."],
    margins: tuple[Array, Array],
) -> Float[Array, "*#cells"]:
    """The bivariate t CDF, to 1e-6, given both `margins`' CDFs.

    It is Genz's (2004) integral from perfect correlation, with the nodes crowded at that end.
    """
    h, k, rho = jnp.broadcast_arrays(h, k, rho)
    side = jnp.where(rho < 0, -1, 1)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    end = jnp.sqrt((1 - side * rho) / (1 + side * rho))
    at = (nodes + 1) / 2

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        square = (end * node[0]) ** 2
        form = (1 + square) * ((h - side * k) ** 2 * (1 + square) / (4 * square) + side * h * k)
        return total + node[1] * jnp.exp(-nu / 2 * log(1 + form / nu)) / (1 + square), None

    rule = (at**3).astype(h.dtype), (1.5 * weights * at**2 / np.pi).astype(h.dtype)
    lost = end * lax.scan(jax.checkpoint(add), jnp.zeros_like(h), rule)[0]
    return jnp.where(
        rho < 0, jnp.maximum(margins[0] + margins[1] - 1, 0) + lost, jnp.minimum(*margins) - lost
    )


def joint_lower_tail(
    rho: Float[Array, " correlations"],
    threshold: Float[Array, "2"],
    gamma: Float[Array, "2"],
    mixing: Float[Array, "2 points"],
    weight: Float[Array, " points"],
) -> Float[Array, " correlations"]:
    """P(both variables are under their thresholds), for each correlation in `rho`.

    `threshold` and `gamma` have one entry a variable; `mixing` is (2, points).
    """
    h, k = (threshold[:, None] - gamma[:, None] * mixing) / jnp.sqrt(mixing)
    return normal_cdf(h, k, rho[:, None]) @ weight


def kendall_tau(
    rho: Float[Array, " correlations"],
    gamma: Float[Array, "2"],
    mixing: Float[Array, "2 points"],
    copy: Float[Array, "2 points"],
) -> Float[Array, " correlations"]:
    """Kendall's tau for each correlation in `rho`.

    It is the mean product of the signs of the differences between the pair and an independent
    copy. `mixing` and `copy` are (2, points) of equally weighted draws for the two.
    """
    spread = jnp.sqrt(mixing + copy)
    h, k = gamma[:, None] * (mixing - copy) / spread
    shared = (jnp.sqrt(mixing.prod(0)) + jnp.sqrt(copy.prod(0))) / spread.prod(0)
    apart = (2 * ndtr(h) - 1) * (2 * ndtr(k) - 1)
    return (apart + 4 * _excess(h, k, rho[:, None] * shared)).mean(-1)
