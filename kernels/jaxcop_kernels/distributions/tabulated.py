"""Student t and skew-t quantiles, densities and CDFs for whole panels, from a Chebyshev table.

Uniforms are held as normal scores g = Phi^-1(u). For one shape the quantile is a short series in g
times the exponential of a shorter one (a `Curve`). The coefficients are in turn series in the shape
(a `Table`), which makes them differentiable in nu and gamma.

For |g| <= 6 (u from 1e-9 to 1 - 1e-9) and shapes in the table's `Range`, densities and tail
probabilities are good to 1e-6 relative, and quantiles to 1e-6 of max(1, |x|). A shape outside the
range gives NaN, never the nearest shape inside it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

from jaxcop_kernels.distributions import hyperbolic
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics import chebyshev
from jaxcop_kernels.numerics.arrays import AnyArray

SCORE_LIMIT = 6.0
"""Scores are clipped to this size in both tails, which is u = 1e-9 and 1 - 1e-9."""
CURVE_BYTES = 2**20
"""Roughly the most memory that working out one curve takes."""

# At nu = 4 the quantile at 1e-9 bends where gamma is about this size, so nodes crowd there.
_GAMMA_SCALE = 0.003
# The growth of the tails is taken out by this many terms of the log slope. An asinh would do the
# same, but its branch points would more than double the terms needed.
_GROWTH_TERMS = 5
_INVERSE_TERMS = 32
_TERMS_PER_PIECE = 4
_LOCAL_TERMS = 10


class Range(NamedTuple):
    """The shapes that a table covers, and its number of terms in the score, nu and gamma."""

    nu_min: float
    nu_max: float
    gamma_max: float
    terms: tuple[int, int, int]


STUDENT_T = Range(2.0, 10_000.0, 0.0, (34, 28, 1))
SKEW_T = Range(4.0, 10_000.0, 20.0, (44, 48, 64))
HYPERBOLIC_TERMS = 84
"""A mixing variable that is often near 0 gives a sharp peak, which needs this many terms."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Coefficients by (piece of nu, piece of gamma, term in both, term of level or log slope)."""

    coefficients: Array
    range: Range = field(metadata={"static": True})


class Curve(NamedTuple):
    """x(g) = centre + level(g) exp(growth(g)), and log dx/dg, for shapes along the last axis."""

    level: Float[Array, "..."]
    log_slope: Float[Array, "..."]
    centre: Float[Array, "..."]

    @property
    def growth(self) -> Array:
        """The leading terms of the log slope."""
        return self.log_slope[:_GROWTH_TERMS]

    def take(self, index: AnyArray) -> "Curve":
        """The curves of the shapes at `index`."""
        return Curve(*(part[..., index] for part in self))

    def rescaled(self, mean: Float[Array, " shapes"], sd: Float[Array, " shapes"]) -> "Curve":
        """The curves of (x - mean) / sd."""
        return Curve(self.level, self.log_slope.at[0].add(-jnp.log(sd)), (self.centre - mean) / sd)


def _reach(covers: Range) -> tuple[float, float, float]:
    """The ends of nu^(-1/2), and the end of asinh of the scaled |gamma|: the table's
    coordinates.
    """
    return (
        covers.nu_max**-0.5,
        covers.nu_min**-0.5,
        float(np.arcsinh(covers.gamma_max / _GAMMA_SCALE)),
    )


def solved_curve(law: Gig, gamma: Float[Array, " shapes"], terms: int = HYPERBOLIC_TERMS) -> Curve:
    """The curves of a vector of generalized hyperbolic shapes, with no table: a few milliseconds
    each.
    """
    score, *shape = jnp.broadcast_arrays(
        SCORE_LIMIT * chebyshev.nodes(terms)[:, None].astype(gamma.dtype), *law, gamma
    )
    cells = Gig(*shape[:-1]), shape[-1]
    x = hyperbolic.from_score(score, *cells)
    normal = -(score**2 + math.log(2 * math.pi)) / 2
    log_slope = chebyshev.fit(normal - hyperbolic.log_density(x, *cells))
    growth = chebyshev.evaluate(log_slope[:_GROWTH_TERMS], score / SCORE_LIMIT)
    return Curve(chebyshev.fit((x - gamma) * jnp.exp(-growth)), log_slope, gamma)


def build(covers: Range) -> Float[Array, "2 score_terms nu_terms gamma_terms"]:
    """Coefficients by (level or log slope, score term, nu term, gamma term), from the direct
    kernels.

    The skew-t takes about 20 seconds. Use float64.
    """
    in_nu, in_gamma = map(chebyshev.nodes, covers.terms[1:])
    low, high, far = _reach(covers)
    nu = (low + (high - low) * (in_nu + 1) / 2) ** -2
    gamma = _GAMMA_SCALE * np.sinh(far * (in_gamma + 1) / 2)

    def solve(shape: Array) -> Array:
        own = solved_curve(Gig.inverse_gamma(shape[:1]), shape[1:], covers.terms[0])
        return jnp.stack([own.level, own.log_slope])[..., 0]

    shapes = jnp.asarray(np.stack(np.meshgrid(nu, gamma, indexing="ij"), -1).reshape(-1, 2))
    values = jnp.moveaxis(lax.map(solve, shapes), 0, -1).reshape(2, *covers.terms)
    return chebyshev.fit(chebyshev.fit(values, 2), 3)


def _edges(terms: int) -> np.ndarray:
    """The ends of the pieces of a series, which crowd where its nodes do."""
    return -np.cos(np.linspace(0, np.pi, -(-terms // _TERMS_PER_PIECE) + 1))


def _to_pieces(terms: int) -> np.ndarray:
    """(piece, local term, term): a long series rewritten as a short one on each piece."""
    edges = _edges(terms)[:, None]
    local = min(terms, _LOCAL_TERMS)
    at = edges[:-1] + np.diff(edges, axis=0) * (chebyshev.nodes(local) + 1) / 2
    return np.linalg.solve(chebvander(chebyshev.nodes(local), local - 1), chebvander(at, terms - 1))


def table(coefficients: np.ndarray, covers: Range) -> Table:
    """The output of `build` cut into pieces, so that a shape reads only a few of its numbers."""
    in_nu, in_gamma = map(_to_pieces, covers.terms[1:])
    pieces = np.einsum("pia,qjb,skab->pqijsk", in_nu, in_gamma, coefficients, optimize=True)
    flat: AnyArray = np.ascontiguousarray(pieces).reshape(
        *pieces.shape[:2], -1, 2 * covers.terms[0]
    )
    return Table(flat, covers)


def _locate(position: Array, terms: int) -> tuple[Array, Array]:
    """The piece that each position in [0, 1] lies in, and the (position, term) basis there."""
    edges = jnp.asarray(_edges(terms), position.dtype)
    x = 2 * position - 1
    piece = (x[:, None] > edges[1:-1]).sum(1)
    local = 2 * (x - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
    return piece, chebyshev.basis(local, min(terms, _LOCAL_TERMS))


def curve(table: Table, nu: Float[Array, " shapes"], gamma: Float[Array, " shapes"]) -> Curve:
    """The curves of a vector of shapes."""
    covers = table.range
    low, high, far = _reach(table.range)
    # The table holds gamma >= 0; a negative one is its mirror image, x(g) -> -x(-g).
    side = jnp.where(gamma < 0, -1, 1).astype(nu.dtype)
    row, in_nu = _locate((lax.rsqrt(nu) - low) / (high - low), covers.terms[1])
    column, in_gamma = _locate(
        jnp.arcsinh(side * gamma / _GAMMA_SCALE) / (far or 1), covers.terms[2]
    )
    weights = (in_nu[:, :, None] * in_gamma[:, None, :]).reshape(len(nu), -1)
    blocks = jnp.asarray(table.coefficients)[row, column].astype(nu.dtype)
    series = jnp.einsum("gi,gik->gk", weights, blocks, precision="highest").T.reshape(
        2, -1, len(nu)
    )
    mirrored = (np.arange(covers.terms[0]) + np.array([[1], [0]])) % 2 == 1
    series = series * jnp.where(mirrored[..., None], side, 1)
    covered = (nu >= covers.nu_min) & (nu <= covers.nu_max) & (jnp.abs(gamma) <= covers.gamma_max)
    level, log_slope = jnp.where(covered, series, jnp.nan)
    return Curve(level, log_slope, gamma)


def quantile(
    curve: Curve, score: Float[Array, "..."], index: Array | None = None
) -> Float[Array, "..."]:
    """The quantile at u = Phi(score), for |score| <= 6.

    Shapes broadcast along the last axis. With `index`, column j has shape index[j].
    """
    position = score / SCORE_LIMIT
    growth = jnp.exp(chebyshev.evaluate(curve.growth, position, index))
    centre = curve.centre if index is None else curve.centre[index]
    return centre + chebyshev.evaluate(curve.level, position, index) * growth


def log_slope(curve: Curve, score: Float[Array, "..."], index: Array | None = None) -> Array:
    """log dx/dg. The log density at the quantile is log phi(score) minus this."""
    return chebyshev.evaluate(curve.log_slope, score / SCORE_LIMIT, index)


def to_score(
    curve: Curve, x: Float[Array, "..."], index: Array | None = None
) -> Float[Array, "..."]:
    """Phi^-1 of the CDF at x, clipped to the score limit: the inverse of `quantile`.

    With `index`, column j of x has shape index[j]. A rough inverse series, found by bisection once
    for each shape, leaves two Newton steps to each cell.
    """
    edge = jnp.full_like(curve.centre, SCORE_LIMIT)
    unit = jnp.exp(log_slope(curve, 0 * edge))
    ends = quantile(curve, jnp.stack([0 * edge, -edge, edge]))
    middle = ends[0]
    low, high = jnp.arcsinh((ends[1:] - ends[0]) / unit)
    wanted = low + (high - low) * (chebyshev.nodes(_INVERSE_TERMS)[:, None].astype(x.dtype) + 1) / 2

    def halve(step: Array, score: Array) -> Array:
        above = jnp.arcsinh((quantile(curve, score) - middle) / unit) > wanted
        return score + jnp.where(above, -edge, edge) * (0.5 ** (step + 1)).astype(x.dtype)

    inverse = chebyshev.fit(lax.fori_loop(0, 16, halve, jnp.zeros_like(wanted)))
    if index is not None:
        curve = curve.take(index)
        inverse, middle, unit, low, high = (
            part[..., index] for part in (inverse, middle, unit, low, high)
        )

    def newton(_: int, score: Array) -> Array:
        change = (x - quantile(curve, score)) * jnp.exp(-log_slope(curve, score))
        return jnp.clip(score + change, -SCORE_LIMIT, SCORE_LIMIT)

    position = jnp.clip(2 * (jnp.arcsinh((x - middle) / unit) - low) / (high - low) - 1, -1, 1)
    return lax.fori_loop(
        0, 2, newton, jnp.clip(chebyshev.evaluate(inverse, position), -SCORE_LIMIT, SCORE_LIMIT)
    )
