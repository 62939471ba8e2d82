"""One day of the GAS copula with extra factors, with its latent variables integrated out.

Groups are independent only given the market factor z and the extra ones u. So z is integrated on a
grid, and at each node u by antithetic draws from Laplace's approximation, weighted to be unbiased.
Each group's factor is integrated exactly and its zeta on a grid, as in `predictive`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.copulas.gas import extra as gas_extra
from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior, sinh_grid

_NEWTON_STEPS = 12
_NODES = 33


def _products(vectors: Array, h: Array, seen: Array, member: Array) -> tuple[Array, Array]:
    """The rows' (rows, rows, groups) inner products with each group's factor integrated out, and
    their log scale.
    """
    wide, own = gas_sectors.hyperbolic(h)
    vectors = seen * wide * vectors
    precision = 1 + (seen * own**2) @ member
    along = (own * vectors) @ member
    products = (vectors[:, None] * vectors) @ member - along[:, None] * along / precision
    return products, (seen * jnp.log(wide)).sum() - jnp.log(precision).sum() / 2


def integrate(
    key: PRNGKeyArray,
    x: Float[Array, " series"],
    state: Float[Array, " series"],
    seen: Float[Array, " series"],
    member: Float[Array, "series groups"],
    shape: tuple[Array, Array] | None,
    h: Float[Array, " series"],
    w: Float[Array, "factors series"],
    pairs: int = 1,
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, " groups"]]:
    """As `predictive.integrate`. Each node of z has this many `pairs` of draws."""
    c, s = gas_sectors.hyperbolic(state)
    q = gas_extra.widening(w)
    # The factors are in the order (u, z), so that the Cholesky factor's last row gives z's own
    # spread.
    products, log_scale = _products(jnp.vstack([w, q * s, q * c * x, q * c]), h, seen, member)
    log_scale += (seen * jnp.log(q * c)).sum()
    square = products[:-2, :-2]
    with_x = products[:-2, -2]
    with_one = products[:-2, -1]
    plain = jnp.linalg.cholesky(jnp.eye(len(square), dtype=x.dtype) + square.sum(-1))
    for_points, for_factor, for_mixing = jax.random.split(key, 3)
    if shape is None:
        white = solve_triangular(plain, with_x.sum(-1), lower=True)
        value = (white @ white - products[-2, -2].sum()) / 2 - jnp.log(jnp.diag(plain)).sum()
        factor = (white[-1] + jax.random.normal(for_factor, (), x.dtype)) / plain[-1, -1]
        return log_scale + value, factor, jnp.zeros_like(with_x[0])

    law = Gig.inverse_gamma(shape[0])
    gamma = shape[1]
    count = seen @ member

    def mixing(factors: Array) -> MixingPosterior:
        sums = products[-2, -2], factors @ with_x, gamma**2 * products[-1, -1]
        cross = gamma * (factors @ with_one)
        rest = gamma * products[-2, -1]
        return MixingPosterior.of(law, count, *sums, cross, rest)

    def log_integrand(factors: Array) -> Array:
        quadratic = ((factors @ plain) ** 2).sum(-1)
        return logsumexp(mixing(factors).quadrature()[1], 0).sum(-1) - quadratic / 2

    def newton(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        at, terms = mixing(carry[0]).quadrature()
        slopes = with_x[:, None] * jnp.exp(-at / 2) - gamma * with_one[:, None] * jnp.exp(at / 2)
        weights = jax.nn.softmax(terms, 0)
        mean = (weights * slopes).sum(1, keepdims=True)
        spread = ((slopes - mean) * jnp.sqrt(weights)).reshape(len(slopes), -1)
        lower = jnp.linalg.cholesky(plain @ plain.T - spread @ spread.T)
        lower = jnp.where(jnp.isnan(lower).any(), plain, lower)
        step = cho_solve((lower, True), mean.sum((1, 2)) - plain @ (carry[0] @ plain))
        return (carry[0] + step / jnp.maximum(jnp.linalg.norm(step) / 2, 1), lower), None

    typical = jnp.sqrt((products[-2, -2] / jnp.maximum(products[-1, -1], 1)).clip(1))
    start = cho_solve((plain, True), ((with_x - gamma * with_one) / typical).sum(-1))
    mode, lower = lax.scan(newton, (start, plain), length=_NEWTON_STEPS)[0]

    grid = sinh_grid(-2.0, 2.0, _NODES)
    nodes, log_weights = (jnp.tile(jnp.asarray(part, x.dtype), 2 * pairs) for part in grid)
    shocks = jax.random.normal(for_points, (pairs * _NODES, len(w)), x.dtype)
    shocks = jnp.concatenate([shocks, -shocks])
    white = jnp.column_stack([shocks, nodes])
    points = mode + solve_triangular(lower, white.T, lower=True, trans=1).T
    terms = log_integrand(points) + log_weights + (shocks**2).sum(1) / 2
    log_scale -= jnp.log(2 * pairs * jnp.sqrt(2 * jnp.pi) * jnp.diag(lower).prod())
    chosen = points[jax.random.categorical(for_factor, terms)]
    return log_scale + logsumexp(terms), chosen[-1], mixing(chosen).sample(for_mixing)
