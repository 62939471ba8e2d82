"""The generalized hyperbolic skew Student t of Aas and Haff (2006), evaluated directly.

X = gamma zeta + sqrt(zeta) N, with N standard normal and zeta inverse gamma (nu / 2, nu / 2).
Density and tails are integrals over log zeta, so gamma = 0 is no special case. Results are good to
1e-10 relative for nu from 1 to 10,000 and |gamma| up to 20, and differentiable in every argument.
A point costs a few microseconds: whole panels go through `jaxcop_kernels.tabulated`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp
from jax.typing import ArrayLike

from jaxcop_kernels import mixing
from jaxcop_kernels.arrays import floats
from jaxcop_kernels.bessel import log_scaled_integral

_TAIL_NODES = 256


def moments(nu: Array, gamma: Array) -> tuple[Array, Array]:
    """Mean and standard deviation, for nu > 4."""
    mean_mixing = nu / (nu - 2)
    return gamma * mean_mixing, jnp.sqrt(mean_mixing + 2 * (gamma * mean_mixing) ** 2 / (nu - 4))


def _likeliest_precision(x: Array, nu: Array, gamma: Array) -> Array:
    """1 / zeta at the mode of log zeta given X = x."""
    order, spread = (nu + 1) / 2, nu + x**2
    return lax.stop_gradient((order + jnp.sqrt(order**2 + spread * gamma**2)) / spread)


def log_density_on(x: Array, nu: Array, gamma: Array, nodes: int) -> Array:
    """The log density with a chosen number of quadrature nodes; arguments share one shape."""
    precision = _likeliest_precision(x, nu, gamma)
    up, down = (nu + x**2) * precision / 2, gamma**2 / precision / 2
    at_mode = (
        mixing.log_density(-jnp.log(precision), nu)
        + jnp.log(precision / (2 * jnp.pi)) / 2
        - (x * precision - gamma) ** 2 / precision / 2
    )
    return at_mode + log_scaled_integral((nu + 1) / 2, up, down, nodes)


@jax.jit
def log_density(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Array:
    """The log density."""
    x, nu, gamma = floats(x, nu, gamma)
    finite = ~jnp.isinf(x)
    return jnp.where(finite, log_density_on(jnp.where(finite, x, 0), nu, gamma, 160), -jnp.inf)


def _log_lower_tail(x: Array, nu: Array, gamma: Array) -> Array:
    """log P(X <= x), accurate where x <= gamma or not far above it.

    In the heavy tail the integrand is a sharp step followed by a slow decay. Nodes spaced as a
    sinh about the step resolve both.
    """
    precision = _likeliest_precision(x, nu, gamma)
    width = lax.stop_gradient(lax.rsqrt(((nu + x**2) * precision + gamma**2 / precision) / 2))
    span = lax.stop_gradient(jnp.arcsinh((70 / nu + 14 / jnp.sqrt(nu)) / width))
    step = 2 * span / (_TAIL_NODES - 1)
    tau = span[..., None] * jnp.linspace(-1, 1, _TAIL_NODES, dtype=x.dtype)
    log_mixing = width[..., None] * jnp.sinh(tau) - jnp.log(precision)[..., None]
    # Beyond this the mixing density is zero in any precision, and its exponential would overflow.
    log_mixing = jnp.maximum(log_mixing, -20.0)
    root = jnp.exp(log_mixing / 2)
    standard = jnp.clip(x[..., None] / root - gamma[..., None] * root, -1e8, 1e8)
    terms = log_ndtr(standard, series_order=6) + mixing.log_density(log_mixing, nu[..., None])
    return logsumexp(terms + jnp.log(jnp.cosh(tau)), axis=-1) + jnp.log(width * step)


@jax.jit
def log_cdf(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Array:
    """log P(X <= x). The upper tail is `log_cdf(-x, nu, -gamma)`."""
    x, nu, gamma = floats(x, nu, gamma)
    lower, finite = x <= gamma, ~jnp.isinf(x)
    side = jnp.where(lower, 1, -1).astype(x.dtype)
    tail = _log_lower_tail(side * jnp.where(finite, x, 0), nu, side * gamma)
    tail = jnp.where(finite, tail, -jnp.inf)
    return jnp.where(lower, tail, jnp.log1p(-jnp.exp(tail)))


def cdf(x: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Array:
    """P(X <= x)."""
    return jnp.exp(log_cdf(x, nu, gamma))


@jax.custom_jvp
def _solve(log_p: Array, nu: Array, gamma: Array) -> Array:
    """The x with log_cdf(x) = log_p, by Newton's method on asinh x inside a shrinking bracket."""
    tolerance = jnp.finfo(log_p.dtype).eps ** 0.6
    limit = 0.45 * float(jnp.finfo(log_p.dtype).maxexp) * 0.693

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, low, high, moved, count = carry
        x = jnp.sinh(y)
        value = log_cdf(x, nu, gamma)
        low, high = jnp.where(value < log_p, y, low), jnp.where(value < log_p, high, y)
        change = (log_p - value) * jnp.exp(value - log_density(x, nu, gamma)) / jnp.cosh(y)
        new = y + jnp.clip(change, -1 - jnp.abs(y), 1 + jnp.abs(y))
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        new = jnp.where(moved > tolerance, new, y)
        return new, low, high, jnp.abs(new - y), count + 1

    one = jnp.ones_like(log_p)
    start: tuple[Array, ...] = jnp.arcsinh(gamma), -limit * one, limit * one, one, jnp.array(0)
    y = lax.while_loop(lambda c: (c[3] > tolerance).any() & (c[4] < 100), improve, start)[0]
    return jnp.sinh(y)


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (log_p, nu, gamma), x = primals, _solve(*primals)
    shift = jax.jvp(lambda n, g: log_cdf(x, n, g), (nu, gamma), tangents[1:])[1]
    return x, (tangents[0] - shift) * jnp.exp(log_p - log_density(x, nu, gamma))


@jax.jit
def quantile(u: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Array:
    """The inverse of `cdf`: infinite at 0 and 1, and NaN outside them."""
    u, nu, gamma = floats(u, nu, gamma)
    side = jnp.where(u <= 0.5, 1, -1).astype(u.dtype)
    tail = jnp.where(u <= 0.5, u, 1 - u)
    x = side * _solve(jnp.log(jnp.where(tail > 0, tail, 0.5)), nu, side * gamma)
    x = jnp.where(tail > 0, x, jnp.where(tail == 0, -side * jnp.inf, jnp.nan))
    return jnp.where((nu > 0) & jnp.isfinite(gamma), x, jnp.nan)


@jax.jit
def from_score(score: ArrayLike, nu: ArrayLike, gamma: ArrayLike) -> Array:
    """The quantile at u = Phi(score), as accurate in the upper tail as in the lower."""
    score, nu, gamma = floats(score, nu, gamma)
    side = jnp.where(score <= 0, 1, -1).astype(score.dtype)
    return side * _solve(log_ndtr(side * score, series_order=6), nu, side * gamma)
