"""Between normal scores and standard t variables, for panels whose nu keeps changing.

With s^2 = nu log(1 + x^2 / nu), the ratio of s to the score is nearly 1 and very smooth, so a short
Chebyshev series in the square and in 1 / nu holds it. The same s gives the t's log density. For
nu >= 2 and scores up to 6 in size, both directions are good to 1e-8; a lower nu gives NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebvander
from scipy import special

from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import chebyshev
from jaxcop_kernels.numerics.arrays import log

_TERMS = 18
_NU_TERMS = 20
# The s of the score limit is below this for every nu.
_REACH = 6.35
Exact = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _s_over_score(score: np.ndarray, nu: np.ndarray) -> np.ndarray:
    return np.sqrt(nu * np.log1p(special.stdtrit(nu, special.ndtr(-score)) ** 2 / nu)) / score


def _score_over_s(s: np.ndarray, nu: np.ndarray) -> np.ndarray:
    return -special.ndtri(special.stdtr(nu, -np.sqrt(nu * np.expm1(s**2 / nu)))) / s


@functools.cache
def _table(exact: Exact) -> np.ndarray:
    rows = chebyshev.nodes(_TERMS)
    columns = chebyshev.nodes(_NU_TERMS)
    values = exact(_REACH * np.sqrt((rows[:, None] + 1) / 2), 4 / (columns + 1))
    by_row = np.linalg.solve(chebvander(rows, _TERMS - 1), values)
    return np.linalg.solve(chebvander(columns, _NU_TERMS - 1), by_row.T).T


def _series(table: np.ndarray, nu: Array) -> Array:
    terms = jnp.cos(np.arange(table.shape[1], dtype=nu.dtype) * jnp.arccos(4 / nu[..., None] - 1))
    return jnp.tensordot(table.astype(nu.dtype), terms, (1, -1), precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ratio(exact: Exact, nu: Array, square: Array) -> Array:
    return chebyshev.evaluate(_series(_table(exact), nu), square * (2 / _REACH**2) - 1)


@_ratio.defjvp
def _ratio_jvp(
    exact: Exact, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """Each partial is one more series. Autodiff would sum over the panel once for every term."""
    nu, square = primals
    in_square, in_nu = (
        chebyshev.evaluate(
            _series(np.polynomial.chebyshev.chebder(_table(exact), axis=axis), nu),
            square * (2 / _REACH**2) - 1,
        )
        for axis in (0, 1)
    )
    change = in_nu * (tangents[0] * (-4 / nu**2)) + in_square * (2 / _REACH**2) * tangents[1]
    return _ratio(exact, nu, square), change


def _horner(terms: Sequence[float], x: Array) -> Array:
    value = jnp.zeros_like(x)
    for term in reversed(terms):
        value = value * x + term
    return value


def _near_zero(z: Array, terms: list[float], exact: Callable[[Array], Array]) -> Array:
    """`exact(z) / z`, by its Taylor series where that would lose digits."""
    small = z < (0.01 if z.dtype == jnp.float64 else 0.1)
    safe = jnp.where(small, 1, z)
    return jnp.where(small, _horner(terms, z), exact(safe) * (1 / safe))


def quantile(
    nu: Float[Array, "*#cells"], score: Float[Array, "*#cells"]
) -> tuple[Float[Array, "*#cells"], Float[Array, "*#cells"]]:
    """The t quantile at Phi(score), and log(1 + x^2 / nu). `nu` broadcasts along the last axes."""
    s = score * _ratio(_s_over_score, nu, score**2)
    z = s**2 * (1 / nu)
    terms = [1 / math.factorial(k) for k in range(1, 7)]
    return s * jnp.sqrt(_near_zero(z, terms, lambda z: jnp.exp(z) - 1)), z


def _exact_constant(x: np.ndarray) -> np.ndarray:
    nu = 4 / (x + 1)
    return np.log(special.poch(nu / 2, 0.5) / np.sqrt(np.pi * nu))


# A polynomial in 4 / nu - 1. It compiles to one loop, and its derivative to another, where
# Stirling's series takes twenty.
_CONSTANT = Chebyshev.interpolate(_exact_constant, 16).convert(kind=Polynomial).coef.astype(float)
_SLOPE = np.polynomial.polynomial.polyder(_CONSTANT)


@jax.custom_jvp
def log_constant(nu: Float[Array, "..."]) -> Float[Array, "..."]:
    """The t's log density at 0, good to 1e-12 for nu >= 2."""
    return _horner(_CONSTANT.tolist(), 4 / nu - 1)


log_constant.defjvps(
    lambda tangent, _, nu: -4 / nu**2 * _horner(_SLOPE.tolist(), 4 / nu - 1) * tangent
)


def log_density(nu: Float[Array, "*#cells"], z: Float[Array, "*#cells"]) -> Float[Array, "*#cells"]:
    """The t's log density, from the second result of `quantile`."""
    return log_constant(nu) - (nu + 1) / 2 * z


def _signed_s(nu: Array, x: Array) -> Array:
    terms = [(-1) ** k / (k + 1) for k in range(7)]
    s = x * jnp.sqrt(_near_zero(x**2 * (1 / nu), terms, lambda z: log(1 + z)))
    return jnp.clip(s, -_REACH, _REACH)


def to_score_by_group(
    nu: Float[Array, " groups"], x: Float[Array, "*rows series"], group: Int[Array, " series"]
) -> Float[Array, "*rows series"]:
    """`to_score` of `nu[group]`, with each group's series worked out once."""
    s = _signed_s(nu[group], x)
    series = _series(_table(_score_over_s), nu)
    ratio = chebyshev.evaluate(series, s**2 * (2 / _REACH**2) - 1, group)
    return jnp.clip(s * ratio, -SCORE_LIMIT, SCORE_LIMIT)


def to_score(nu: Float[Array, "*#cells"], x: Float[Array, "*#cells"]) -> Float[Array, "*#cells"]:
    """Phi^-1 of the t's CDF, clipped to the score limit."""
    s = _signed_s(nu, x)
    return jnp.clip(s * _ratio(_score_over_s, nu, s**2), -SCORE_LIMIT, SCORE_LIMIT)
