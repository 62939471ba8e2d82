"""Quantiles of a fixed panel of scores under shapes that keep changing, as in a sampler.

The score axis is cut into short pieces, and each cell's piece is found once. For new shapes the
curve is evaluated at four nodes a piece, and each cell then costs one cubic. The log Jacobian,
summed over cells, is linear in the curve's coefficients and needs no pass over the panel at all.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT, Table
from jaxcop_kernels.numerics import chebyshev

# The cubics add at most 2e-7 to the curve's relative error; the worst case is nu = 2.
_PIECES = 320
_LOCAL = (chebyshev.nodes(4) + 1) / 2
_POSITIONS = (2 * (np.arange(_PIECES)[:, None] + _LOCAL) / _PIECES - 1).ravel()
_TO_POWERS = np.linalg.inv(np.vander(_LOCAL, increasing=True))
# The least-squares lines through 1, t, t^2 and t^3 from 0 to 1.
_TO_LINE = np.array([[1, 0, -1 / 6, -1 / 5], [0, 1, 1, 9 / 10]])


class Cells(NamedTuple):
    """Where each score lies, and the sums over each shape's cells that no shape changes."""

    piece: Int[Array, "days series"]
    offset: Float[Array, "days series"]
    moments: Float[Array, "terms shapes"]
    """The sum of each Chebyshev polynomial of the score."""


def locate(
    scores: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    shape: Int[Array, " series"],
    member: Float[Array, "series shapes"],
    terms: int,
) -> Cells:
    """Place finite (days, series) scores. Series j has shape `shape[j]`, one-hot in `member`."""
    x = scores / SCORE_LIMIT

    def next_term(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0].sum(0)

    moments = lax.scan(next_term, (seen, seen * x), length=terms)[1] @ member
    place = (x + 1) * (_PIECES / 2)
    piece = jnp.clip(jnp.floor(place), 0, _PIECES - 1)
    return Cells(
        (piece.astype(jnp.int32) + _PIECES * shape).astype(jnp.int32), place - piece, moments
    )


class Pieces(NamedTuple):
    """The (4, shapes x pieces) cubics, and the sum of log dx/dg over each shape's observed
    cells.
    """

    cubics: Array
    log_jacobian: Array


def pieces(
    table: Table,
    moments: Float[Array, "terms shapes"],
    nu: Float[Array, " shapes"],
    gamma: Float[Array, " shapes"],
) -> Pieces:
    """The pieces for a vector of shapes."""
    curve = tabulated.curve(table, nu, gamma)
    basis = np.polynomial.chebyshev.chebvander(_POSITIONS, len(curve.level) - 1).T.astype(nu.dtype)
    growth = jnp.exp(curve.growth.T @ basis[: len(curve.growth)])
    at_nodes = curve.centre[:, None] + curve.level.T @ basis * growth
    cubics = _TO_POWERS.astype(nu.dtype) @ at_nodes.reshape(-1, 4).T
    return Pieces(cubics, (curve.log_slope * moments).sum(0))


def partials(
    table: Table,
    moments: Float[Array, "terms shapes"],
    nu: Float[Array, " shapes"],
    gamma: Float[Array, " shapes"],
) -> list[Pieces]:
    """The derivatives of `pieces` in nu and, if the table has skewness, in gamma.

    A cell's partials are then interpolated like its value. Reverse mode would scatter instead,
    which is slower, and on a GPU not reproducible. In float32 their pieces are the nearest straight
    lines, good to 1e-4 and half the cost. That moves a sampler's forces a little, and never its
    density.
    """
    one = jnp.ones_like(nu)
    slopes = [jax.jvp(lambda nu: pieces(table, moments, nu, gamma), (nu,), (one,))[1]]
    if table.range.gamma_max:
        slopes.append(jax.jvp(partial(pieces, table, moments, nu), (gamma,), (one,))[1])
    if nu.dtype == jnp.float32:
        return [part._replace(cubics=_TO_LINE.astype(nu.dtype) @ part.cubics) for part in slopes]
    return slopes


def interpolate(
    cubics: Float[Array, "powers pieces"],
    piece: Int[Array, "*cells"],
    offset: Float[Array, "*cells"],
) -> Float[Array, "*cells"]:
    """Each cell's value. Four scalar gathers fuse into one loop, where one of rows would not."""
    c = [row.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in cubics]
    return reduce(lambda higher, lower: lower + offset * higher, reversed(c))
