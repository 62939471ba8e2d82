"""Log densities and quantiles of innovations with mean 0 and variance 1, for (days, series)
panels.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.distributions import hyperbolic, skew_t, student_scores, tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics import chebyshev
from jaxcop_kernels.numerics.arrays import log

_TERMS = 28


def _skewed_curve(table: tabulated.Table, shape: Array) -> tabulated.Curve:
    return tabulated.curve(table, *shape).rescaled(*skew_t.moments(*shape))


def from_score(
    table: tabulated.Table | None,
    shape: Float[Array, "shapes series"],
    score: Float[Array, "*rows series"],
) -> Float[Array, "*rows series"]:
    """The innovations at normal scores.

    `shape` is empty, nu, or nu and gamma; only the last needs a table.
    """
    if table is not None:
        return tabulated.quantile(_skewed_curve(table, shape), score)
    if len(shape):
        return student_scores.quantile(shape[0], score)[0] * jnp.sqrt(1 - 2 / shape[0])
    return score


def to_score(
    table: tabulated.Table | None,
    shape: Float[Array, "shapes series"],
    x: Float[Array, "*rows series"],
) -> Float[Array, "*rows series"]:
    """The inverse of `from_score`, clipped to the score limit."""
    if table is not None:
        # One Newton step from the solution gives its derivatives, with no pass back through the
        # search.
        curve = _skewed_curve(table, shape)
        solved = tabulated.to_score(*lax.stop_gradient((curve, x)))
        slope = lax.stop_gradient(jnp.exp(-tabulated.log_slope(curve, solved)))
        x = solved + (x - tabulated.quantile(curve, solved)) * slope
    elif len(shape):
        x = student_scores.to_score(shape[0], x * jnp.sqrt(shape[0] / (shape[0] - 2)))
    return jnp.clip(x, -tabulated.SCORE_LIMIT, tabulated.SCORE_LIMIT)


def normal(x: Float[Array, "*rows series"]) -> Float[Array, "*rows series"]:
    """The standard normal."""
    return -(x**2 + jnp.log(2 * jnp.pi)) / 2


def t(x: Float[Array, "*rows series"], nu: Float[Array, " series"]) -> Float[Array, "*rows series"]:
    """The Student t with nu > 2 for each series."""
    constant = student_scores.log_constant(nu) + jnp.log(nu / (nu - 2)) / 2
    return constant - (nu + 1) / 2 * log(1 + x**2 * (1 / (nu - 2)))


def _even_series(reach: Array, nu: Array, gamma: Array) -> Array:
    at = reach * (chebyshev.nodes(_TERMS)[:, None].astype(nu.dtype) + 1) / 2
    y, nus, gammas = jnp.broadcast_arrays(jnp.sqrt(nu * jnp.expm1(at)), nu, gamma)
    return chebyshev.fit(hyperbolic.log_density(y, Gig.inverse_gamma(nus), gammas, 40) - gamma * y)


def _reach(v: Array) -> Array:
    return lax.stop_gradient(v.max(0)) + 0.1


@jax.custom_jvp
def _even_part(v: Array, nu: Array, gamma: Array) -> Array:
    return chebyshev.evaluate(_even_series(_reach(v), nu, gamma), v * (2 / _reach(v)) - 1)


@_even_part.defjvp
def _even_part_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Each partial is one more series. Autodiff would sum over the panel once for every term."""
    v, nu, gamma = primals
    reach = _reach(primals[0])
    one = jnp.ones_like(nu)
    series, in_nu = jax.jvp(lambda nu: _even_series(reach, nu, gamma), (nu,), (one,))
    in_gamma = jax.jvp(lambda gamma: _even_series(reach, nu, gamma), (gamma,), (one,))[1]
    all_series = series, chebyshev.derivative(series) * (2 / reach), in_nu, in_gamma
    value, *partials = (chebyshev.evaluate(part, v * (2 / reach) - 1) for part in all_series)
    return value, partials[0] * tangents[0] + partials[1] * tangents[1] + partials[2] * tangents[2]


def skewed_t(
    x: Float[Array, "*rows series"], nu: Float[Array, " series"], gamma: Float[Array, " series"]
) -> Float[Array, "*rows series"]:
    """The GH skew-t with nu > 4 for each series.

    The log density of the raw variable y is gamma y plus a smooth function of
    v = log(1 + y^2 / nu). That part, which holds the Bessel function, is evaluated at a few nodes
    over the range that the series reaches, and interpolated.
    """
    mean, sd = skew_t.moments(nu, gamma)
    y = mean + sd * x
    return _even_part(log(1 + y**2 * (1 / nu)), nu, gamma) + gamma * y + jnp.log(sd)
