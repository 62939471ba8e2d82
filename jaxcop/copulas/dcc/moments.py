"""What is worked out from the sample's moments: gaps, shrinkage, errors and pairs."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jaxcop.copulas import bifactor
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution import lanes


def static_precision(scores: Float[Array, "days series"]) -> Float[Array, "series series"]:
    """The inverse of the scores' pairwise correlation matrix, with its small eigenvalues raised if
    it is not positive definite.
    """
    sizes, axes = jnp.linalg.eigh(bifactor.correlation(scores))
    return axes / jnp.maximum(sizes, jnp.where(sizes[0] < 1e-4, 0.05, 0)) @ axes.T


def _shock(day: int, series: int) -> Float[np.ndarray, " series"]:
    return np.random.default_rng(day).standard_normal(series)


@lru_cache(4)
def shocks(days: int, series: int) -> Float[np.ndarray, "days series"]:
    """The normals that fill the first days' gaps. They depend on nothing but the day's number."""
    return np.array([_shock(day, series) for day in range(days)])


def _filled_day(scores: AnyArray, shock: AnyArray, precision: AnyArray) -> AnyArray:
    """One day's scores, with the missing ones drawn given the others."""
    xp = namespace(scores, shock, precision)
    gap = xp.isnan(scores)
    known = xp.where(gap, 0, scores)
    own = xp.where(gap & gap[:, None], precision, np.eye(len(gap)))
    drawn = xp.linalg.solve(own, xp.linalg.cholesky(own) @ shock - precision @ known)
    return xp.where(gap, drawn, scores)


def filled(scores: np.ndarray, precision: np.ndarray, first_day: int) -> np.ndarray:
    """The scores with each missing cell drawn given that day's others, under the static Gaussian
    copula.

    These values only drive the recursion, and never enter the likelihood. Zeros would pull a late
    listing's correlations to 0, and skipping entries could leave a matrix that is not positive
    definite.
    """
    result = scores.copy()
    for row in np.flatnonzero(np.isnan(scores).any(1)).tolist():
        result[row] = _filled_day(scores[row], _shock(first_day + row, len(precision)), precision)
    return np.clip(result, -SCORE_LIMIT, SCORE_LIMIT)


def filled_panel(scores: Array, shocks: Array, precision: Array, gaps: bool) -> Array:
    """`filled` from the first day on, inside a compiled function. Without `gaps`, a day has all its
    scores or none.
    """

    def one(scores: Array, shock: Array) -> Array:
        missing = jnp.isnan(scores).any()
        return lax.cond(missing, lambda: _filled_day(scores, shock, precision), lambda: scores)

    if gaps:
        result = lanes(one, scores, shocks)
    else:
        drawn = solve_triangular(jnp.linalg.cholesky(precision), shocks.T, trans=1, lower=True).T
        result = jnp.where(jnp.isnan(scores), drawn, scores)
    return jnp.clip(result, -SCORE_LIMIT, SCORE_LIMIT)


def _standardised(x: AnyArray, seen: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """x in units of its root mean square, with empty days at 0; the count of the other days; and
    each pair's count of days that both were seen.
    """
    xp = namespace(x)
    counted = seen.any(1)
    days = counted.sum()
    x = xp.where(counted[:, None], x, 0)
    seen = seen.astype(x.dtype)
    return x / xp.sqrt(xp.ones_like(x[:, 0]) @ x**2 / days), days, xp.maximum(seen.T @ seen, 1)


def correlations(
    x: Float[AnyArray, "days series"], seen: Bool[AnyArray, "days series"]
) -> tuple[Float[AnyArray, "series series"], Float[AnyArray, "series series"]]:
    """Each pair's correlation about 0, and its sampling variance by the delta method, over the days
    both were seen.
    """
    z, days, shared = _standardised(x, seen)
    squares = z * z
    rho, both, lopsided = z.T @ z / days, squares.T @ squares / days, (squares * z).T @ z / days
    fourth = namespace(x).diagonal(both)
    spread = (
        both - rho * (lopsided + lopsided.T) + rho**2 * (fourth + fourth[:, None] + 2 * both) / 4
    )
    return rho, spread.clip(0) / shared


def target_errors(x: np.ndarray, seen: np.ndarray, gain: float, asymmetry: float) -> np.ndarray:
    """Each pair's standard error of a corrected target, at known dynamics.

    A day moves it by 1 + `gain` times its effect on the correlation, and by `asymmetry` times its
    effect on the mean product of the negative parts.
    """
    rho, variance = correlations(x, seen)
    variance *= (1 + gain) ** 2
    if asymmetry:
        z, days, shared = _standardised(x, seen)
        falls = np.minimum(z, 0)
        squares = (falls**2).T @ falls**2 / days
        cubes = (falls**3).T @ falls / days
        own = squares - (falls.T @ falls / days) ** 2
        common = squares - rho * (cubes + cubes.T) / 2
        variance += (asymmetry**2 * own + 2 * asymmetry * (1 + gain) * common) / shared
    return np.sqrt(variance[np.triu_indices(len(rho), 1)].clip(0))


def _mean_of_pairs(matrix: Array) -> Array:
    size = len(matrix)
    return jnp.where(np.eye(size, dtype=bool), 0, matrix).sum() / (size * (size - 1))


def shrinkage(x: Float[Array, "days series"], seen: Bool[Array, "days series"]) -> Float[Array, ""]:
    """The weight on equal correlations: the entries' sampling variance over their spread (Schäfer
    and Strimmer, 2005).
    """
    rho, variance = correlations(x, seen)
    spread = _mean_of_pairs((rho - _mean_of_pairs(rho)) ** 2)
    return jnp.minimum(_mean_of_pairs(variance) / (spread + 1e-12), 1)


def pearson(
    x: Float[Array, "days series"], counted: Bool[Array, " days"]
) -> Float[Array, "series series"]:
    """The correlations about the mean, over the `counted` days."""
    weights = counted / counted.sum()
    centred = x - weights @ x
    covariance = (centred.T * weights) @ centred
    root = jnp.sqrt(jnp.diagonal(covariance))
    return covariance / root / root[:, None]


def effective_pairs(correlation: Float[Array, "series series"], pairs: int) -> Float[Array, ""]:
    """How many independent pairs would say as much about the dynamics as `pairs` of these series.

    Two pairs' sample correlations are themselves correlated, by the formulas of Pearson and Filon
    (1898), here with every correlation at the root mean square one. A pair's score is today's
    surprise times past ones, so two pairs' scores have the square of that correlation.
    """
    rho = jnp.sqrt(_mean_of_pairs(correlation**2))
    overlapping = 4 * pairs / len(correlation) - 2
    disjoint = pairs - 1 - overlapping
    shared = overlapping * (rho + 1.5 * rho**2) ** 2 + disjoint * (2 * rho**2) ** 2
    return pairs / (1 + shared / (1 + rho) ** 4)


def asymmetry_share(second: AnyArray, negative: AnyArray) -> AnyArray:
    """How much of the persistence a unit of g uses up while the intercept stays positive definite.

    That is the largest eigenvalue of the (..., series, series) moments of x's `negative` parts,
    relative to the `second` moments of x.
    """
    xp = namespace(second, negative)
    whiten = xp.linalg.inv(xp.linalg.cholesky(second))
    relative = whiten @ negative @ whiten.mT
    # As its vector's quadratic form, since the gradient of `eigvalsh` has atomic adds.
    vector = xp.linalg.eigh(relative if xp is np else lax.stop_gradient(relative))[1][..., -1:]
    return (vector.mT @ relative @ vector)[..., 0, 0]
