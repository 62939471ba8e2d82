"""The generalized hyperbolic distribution, evaluated directly.

X = gamma zeta + sqrt(zeta) N, with N standard normal and zeta generalized inverse Gaussian. Density
and tails are integrals over log zeta, so gamma = 0 is no special case. Arguments share one shape.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Float

from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.bessel import log_scaled_integral

_TAIL_NODES = 256


def _likeliest(x: Array, law: Gig, gamma: Array) -> tuple[Array, Array, Array]:
    """1 / zeta at the mode of log zeta given X = x, and the weights of e^-w and e^w about it."""
    order = 0.5 - law.order
    far = law.chi + x**2
    skew = law.psi + gamma**2
    size = jnp.abs(order) + jnp.sqrt(order**2 + far * skew)
    precision = lax.stop_gradient(jnp.where(order > 0, size / far, skew / size))
    return precision, far * precision / 2, skew / precision / 2


def log_density(
    x: Float[Array, "*cells"], law: Gig, gamma: Float[Array, "*cells"], nodes: int = 160
) -> Float[Array, "*cells"]:
    """The log density at a finite x."""
    precision, up, down = _likeliest(x, law, gamma)
    # Not log(precision / 2 pi): beside log(precision), XLA's CPU fusions take the two for one.
    log_precision = jnp.log(precision)
    normal = (log_precision - math.log(2 * math.pi) - (x * precision - gamma) ** 2 / precision) / 2
    return (
        law.log_density(-log_precision)
        + normal
        + log_scaled_integral(0.5 - law.order, up, down, nodes)
    )


def _log_lower_tail(x: Array, law: Gig, gamma: Array) -> Array:
    """log P(X <= x), accurate where x <= gamma or not far above it.

    In the heavy tail the integrand is a sharp step followed by a slow decay. Nodes spaced as a
    sinh about the step resolve both.
    """
    precision, up, down = _likeliest(x, law, gamma)
    width = lax.stop_gradient(lax.rsqrt(up + down))
    span = lax.stop_gradient(
        jnp.arcsinh(jnp.minimum(35 * law.width**2 + 10 * law.width, 85) / width)
    )
    tau = span[..., None] * jnp.linspace(-1, 1, _TAIL_NODES, dtype=x.dtype)
    # Beyond these limits the mixing density is zero in any precision, and its terms would overflow.
    limit = 0.6 * float(jnp.finfo(x.dtype).maxexp)
    log_mixing = jnp.clip(
        width[..., None] * jnp.sinh(tau) - jnp.log(precision)[..., None], -40.0, limit
    )
    root = jnp.exp(log_mixing / 2)
    standard = jnp.clip(x[..., None] / root - gamma[..., None] * root, -1e8, 1e8)
    terms = log_ndtr(standard, series_order=6) + Gig(
        *(part[..., None] for part in law)
    ).log_density(log_mixing)
    return logsumexp(terms + jnp.log(jnp.cosh(tau)), axis=-1) + jnp.log(
        width * 2 * span / (_TAIL_NODES - 1)
    )


def log_cdf(
    x: Float[Array, "*cells"], law: Gig, gamma: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """log P(X <= x). The upper tail is `log_cdf(-x, law, -gamma)`."""
    lower = x <= gamma
    finite = ~jnp.isinf(x)
    side = jnp.where(lower, 1, -1).astype(x.dtype)
    tail = jnp.where(
        finite, _log_lower_tail(side * jnp.where(finite, x, 0), law, side * gamma), -jnp.inf
    )
    return jnp.where(lower, tail, jnp.log1p(-jnp.exp(tail)))


@jax.custom_jvp
def solve(
    log_p: Float[Array, "*cells"], law: Gig, gamma: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """The x with log_cdf(x) = log_p, by Newton's method on asinh x inside a shrinking bracket."""
    tolerance = jnp.finfo(log_p.dtype).eps ** 0.6
    limit = 0.31 * float(jnp.finfo(log_p.dtype).maxexp)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, low, high, moved, count = carry
        x = jnp.sinh(y)
        value = log_cdf(x, law, gamma)
        low = jnp.where(value < log_p, y, low)
        high = jnp.where(value < log_p, high, y)
        change = (log_p - value) * jnp.exp(value - log_density(x, law, gamma)) / jnp.cosh(y)
        new = y + jnp.clip(change, -1 - jnp.abs(y), 1 + jnp.abs(y))
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        new = jnp.where(moved > tolerance, new, y)
        return new, low, high, jnp.abs(new - y), count + 1

    one = jnp.ones_like(log_p)
    start: tuple[Array, ...] = jnp.arcsinh(gamma), -limit * one, limit * one, one, jnp.array(0)
    return jnp.sinh(
        lax.while_loop(lambda c: (c[3] > tolerance).any() & (c[4] < 100), improve, start)[0]
    )


@solve.defjvp
def _solve_jvp(
    primals: tuple[Array, Gig, Array], tangents: tuple[Array, Gig, Array]
) -> tuple[Array, Array]:
    log_p, law, gamma = primals
    x = solve(*primals)
    shift = jax.jvp(lambda *shape: log_cdf(x, *shape), (law, gamma), tuple(tangents[1:]))[1]
    return x, (tangents[0] - shift) * jnp.exp(log_p - log_density(x, law, gamma))


def from_score(
    score: Float[Array, "*cells"], law: Gig, gamma: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """The quantile at u = Phi(score), as accurate in the upper tail as in the lower."""
    side = jnp.where(score <= 0, 1, -1).astype(score.dtype)
    return side * solve(log_ndtr(side * score, series_order=6), law, side * gamma)
