"""Quantiles of a fixed panel of scores under shapes that keep changing, as in a sampler.

The score axis is cut into short pieces, and each cell's piece is found once. For new shapes the
curve is evaluated at four nodes a piece, and each cell then costs one cubic. The log Jacobian,
summed over cells, is linear in the curve's coefficients and needs no pass over the panel at all.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels import chebyshev, tabulated
from jaxcop_kernels.tabulated import SCORE_LIMIT, Curve, Table

# The cubics add at most 2e-7 to the curve's relative error; the worst case is nu = 2.
_PIECES = 320
_LOCAL = (chebyshev.nodes(4) + 1) / 2
_POSITIONS = (2 * (np.arange(_PIECES)[:, None] + _LOCAL) / _PIECES - 1).ravel()
_TO_POWERS = np.linalg.inv(np.vander(_LOCAL, increasing=True))


class Cells(NamedTuple):
    """Where each score lies, and the sums over each shape's cells that no shape changes."""

    shape: Int[Array, " series"]
    piece: Int[Array, "days series"]
    offset: Float[Array, "days series"]
    moments: Float[Array, "terms shapes"]
    """The sum of each Chebyshev polynomial of the score."""


def locate(scores: Array, seen: Array, shape: Array, member: Array, terms: int) -> Cells:
    """Place finite (days, series) scores. Series j has shape `shape[j]`, one-hot in `member`."""
    x = scores / SCORE_LIMIT

    def next_term(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0].sum(0)

    moments = lax.scan(next_term, (seen, seen * x), length=terms)[1] @ member
    place = (x + 1) * (_PIECES / 2)
    piece = jnp.clip(jnp.floor(place), 0, _PIECES - 1)
    return Cells(shape, (piece.astype(jnp.int32) + _PIECES * shape).astype(jnp.int32), place - piece, moments)


def _at_nodes(curve: Curve) -> Array:
    """(shapes, pieces x 4) quantiles."""
    basis = np.polynomial.chebyshev.chebvander(_POSITIONS, len(curve.level) - 1).T
    basis = basis.astype(curve.level.dtype)
    growth = jnp.exp(curve.growth.T @ basis[: len(curve.growth)])
    return curve.centre[:, None] + curve.level.T @ basis * growth


def _interpolate(at_nodes: Array, cells: Cells) -> Array:
    """Four scalar gathers fuse into one loop, where a gather of rows would be written out."""
    cubics, u = _TO_POWERS.astype(at_nodes.dtype) @ at_nodes.reshape(-1, 4).T, cells.offset
    c = [row.at[cells.piece].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in cubics]
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


def _by_shape(table: Table, cells: Cells, nu: Array, gamma: Array) -> tuple[Array, Array]:
    curve = tabulated.curve(table, nu, gamma)
    return _at_nodes(curve), (curve.log_slope * cells.moments).sum(0)


@jax.custom_jvp
def quantiles(table: Table, cells: Cells, nu: Array, gamma: Array) -> tuple[Array, Array]:
    """Every cell's quantile, and the sum of log dx/dg over each shape's observed cells.

    Differentiable in `nu` and `gamma` only.
    """
    at_nodes, log_jacobian = _by_shape(table, cells, nu, gamma)
    return _interpolate(at_nodes, cells), log_jacobian


@quantiles.defjvp
def _quantiles_jvp(primals: Any, tangents: Any) -> Any:
    """A cell depends on two numbers, so its two partials are interpolated like its value. The
    transpose is then a sum over days, where autodiff would scatter."""
    table, cells, nu, gamma = primals
    one = jnp.ones_like(nu)
    partials = [jax.jvp(lambda nu: _by_shape(table, cells, nu, gamma), (nu,), (one,))[1]]
    if table.range.gamma_max:
        partials.append(jax.jvp(partial(_by_shape, table, cells, nu), (gamma,), (one,))[1])
    changes = [
        (_interpolate(at_nodes, cells) * tangent[cells.shape], log_jacobian * tangent)
        for (at_nodes, log_jacobian), tangent in zip(partials, tangents[2:], strict=False)
    ]
    return quantiles(*primals), tuple(map(sum, zip(*changes, strict=True)))
