"""The CDF and density of a pair under a max-copula, a mixture, or one of their components.

The max-copula is C(u, v) = C1(u^c, v^c) C2(u^(1-c), v^(1-c)). Uniforms come as `depth` = -log u, so
a power is a product. Whatever depends on one series alone is worked out once, as its `Side`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from jaxcop_kernels.distributions import bivariate, skew_t, student_scores
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import log, materialised

Side = tuple[Array, ...]


class Components(NamedTuple):
    """The components' families, and whether they are mixed rather than maximised."""

    families: tuple[str, ...]
    mixture: bool = False

    def powers(self, c: Float[Array, ""]) -> list[Array | float]:
        """The power of the uniforms in each component."""
        count = len(self.families)
        return [c, 1 - c] if count == 2 and not self.mixture else [1.0] * count


class Terms(NamedTuple):
    """A copula C at (p, q), p dC/dp, q dC/dq, and p q times its density."""

    cdf: Float[Array, "..."]
    left: Float[Array, "..."]
    right: Float[Array, "..."]
    both: Float[Array, "..."]


@jax.custom_jvp
def score_at(depth: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal score of exp(-depth), accurate in both tails."""
    upper = depth < 0.7
    return jnp.where(upper, -1, 1) * ndtri(jnp.where(upper, -jnp.expm1(-depth), jnp.exp(-depth)))


score_at.defjvps(
    lambda tangent, score, depth: -tangent * jnp.exp(score**2 / 2 - depth) * (2 * jnp.pi) ** 0.5
)


def _side(family: str, depth: Array, nu: Array) -> Side:
    if family == "gumbel":
        return depth, log(depth)
    if family == "clayton":
        return (depth,)
    p = jnp.exp(-depth)
    score = score_at(depth)
    if family == "gaussian":
        return p, score, jnp.exp(score**2 / 2 - depth) * (2 * jnp.pi) ** 0.5
    x, z = student_scores.quantile(nu, jnp.clip(score, -SCORE_LIMIT, SCORE_LIMIT))
    return p, x, jnp.exp(-depth - student_scores.log_density(nu, z))


def sides(
    components: Components, c: Float[Array, ""], nu: Float[Array, ""], depth: Float[Array, "..."]
) -> tuple[Side, ...]:
    """Each component's view of some uniforms."""
    return tuple(
        _side(name, power * depth, nu)
        for name, power in zip(components.families, components.powers(c), strict=True)
    )


def _elliptical(one: Side, other: Side, cdf: Array, *slopes: Array, density: Array) -> Terms:
    """From the CDF, its two slopes in the uniforms, and the density of the two quantiles."""
    left, right = one[0] * slopes[0], other[0] * slopes[1]
    return Terms(jnp.maximum(cdf, 0), left, right, density * one[2] * other[2])


def _gaussian(rho: Array, nu: Array, one: Side, other: Side) -> Terms:
    *slopes, density = bivariate.normal_pieces(one[1], other[1], rho)
    cdf = one[0] * other[0] + materialised(bivariate.normal_excess(one[1], other[1], rho))
    return _elliptical(one, other, cdf, *slopes, density=density)


def _t(rho: Array, nu: Array, one: Side, other: Side) -> Terms:
    x, y = one[1], other[1]
    rest = 1 - rho**2

    def slope(given: Array, free: Array) -> Array:
        standard = (free - rho * given) * jnp.sqrt((nu + 1) / ((nu + given**2) * rest))
        return ndtr(student_scores.to_score(nu + 1, standard))

    square = (x - rho * y) ** 2 / rest + y**2
    density = jnp.exp(-(nu + 2) / 2 * log(1 + square / nu)) / (2 * jnp.pi * jnp.sqrt(rest))
    cdf = bivariate.t_cdf(x, y, rho, nu, (one[0], other[0]))
    return _elliptical(one, other, cdf, slope(x, y), slope(y, x), density=density)


def _gumbel(alpha: Array, nu: Array, one: Side, other: Side) -> Terms:
    """With w = (x^alpha + y^alpha)^(1 / alpha) of the two depths, C = exp(-w)."""
    ahead = one[1] > other[1]
    ratio = jnp.exp(alpha * jnp.where(ahead, other[1] - one[1], one[1] - other[1]))
    w = jnp.where(ahead, one[0], other[0]) * jnp.exp(log(1 + ratio) * (1 / alpha))
    cdf = jnp.exp(-w)
    share = w / (1 + ratio)
    left = share * jnp.where(ahead, 1, ratio) * (1 / one[0])
    right = share * jnp.where(ahead, ratio, 1) * (1 / other[0])
    return Terms(cdf, cdf * left, cdf * right, cdf * left * right * (1 + (alpha - 1) * (1 / w)))


def _clayton(alpha: Array, nu: Array, one: Side, other: Side) -> Terms:
    top = jnp.maximum(one[0], other[0])
    first = jnp.exp(alpha * (one[0] - top))
    second = jnp.exp(alpha * (other[0] - top))
    total = first + second - jnp.exp(-alpha * top)
    cdf = jnp.exp(-top - log(total) / alpha)
    return Terms(
        cdf,
        cdf * first / total,
        cdf * second / total,
        cdf * (1 + alpha) * first * second / total**2,
    )


_FAMILIES = {"gaussian": _gaussian, "t": _t, "gumbel": _gumbel, "clayton": _clayton}


def terms(
    components: Components,
    c: Float[Array, ""],
    nu: Float[Array, ""],
    strengths: tuple[Array, ...],
    one: tuple[Side, ...],
    other: tuple[Side, ...],
) -> Terms:
    """The whole copula's terms.

    `strengths` is each component's correlation or Archimedean parameter.
    """
    parts = [
        _FAMILIES[name](strength, nu, *two)
        for name, strength, *two in zip(components.families, strengths, one, other, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    p, q = parts
    d = 1 - c
    if components.mixture:
        return Terms(*(c * first + d * second for first, second in zip(p, q, strict=True)))
    return Terms(
        p.cdf * q.cdf,
        c * p.left * q.cdf + d * p.cdf * q.left,
        c * p.right * q.cdf + d * p.cdf * q.right,
        c**2 * p.both * q.cdf
        + c * d * (p.left * q.right + p.right * q.left)
        + d**2 * p.cdf * q.both,
    )


def log_density(pair: Terms, depths: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density, given the sum of the two depths.

    Where it would underflow it stays finite.
    """
    return log(pair.both + jnp.finfo(pair.both.dtype).tiny * 1e20) + depths


def tail_limits(
    components: Components, c: Float[Array, ""], nu: Float[Array, ""], strengths: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The lower and upper tail dependence coefficients (Zhao and Zhang's theorem 1)."""

    def limits(family: str, s: Array) -> Array:
        if family == "t":
            return jnp.stack(
                [2 * skew_t.cdf(-jnp.sqrt((nu + 1) * (1 - s) / (1 + s)), nu + 1, 0)] * 2
            )
        lower = 2 ** (-1 / s) if family == "clayton" else 0 * s
        return jnp.stack([lower, 2 - 2 ** (1 / s) if family == "gumbel" else 0 * s])

    each = [limits(*part) for part in zip(components.families, strengths, strict=True)]
    mixed = each[0] if len(each) == 1 else c * each[0] + (1 - c) * each[1]
    return mixed[0] if len(each) == 1 or components.mixture else each[0][0] * each[1][0], mixed[1]
