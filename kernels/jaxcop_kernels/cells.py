"""Quantiles of a fixed panel of scores under shapes that keep changing, as in a sampler.

The score axis is cut into short pieces, and each cell's piece is found once. For new shapes the
curve is evaluated at four nodes a piece, and each cell then costs one cubic. The transpose is one
scatter, so the gradient in the shapes is as cheap as the value. The log Jacobian, summed over
cells, is linear in the curve's coefficients and needs no pass over the panel at all.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels import chebyshev
from jaxcop_kernels.tabulated import SCORE_LIMIT, Curve

# The cubics add at most 2e-7 to the curve's relative error; the worst case is nu = 2.
_PIECES = 320
_LOCAL = (chebyshev.nodes(4) + 1) / 2
_POSITIONS = (2 * (np.arange(_PIECES)[:, None] + _LOCAL) / _PIECES - 1).ravel()
_TO_POWERS = np.linalg.inv(np.vander(_LOCAL, increasing=True)).T


class Cells(NamedTuple):
    """Where each score lies, and the sums over each shape's cells that no shape changes."""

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
    return Cells((piece.astype(jnp.int32) + _PIECES * shape).astype(jnp.int32), place - piece, moments)


def quantiles(curve: Curve, cells: Cells) -> Array:
    """Every cell's quantile."""
    basis = np.polynomial.chebyshev.chebvander(_POSITIONS, len(curve.level) - 1).T
    basis = basis.astype(curve.level.dtype)
    growth = jnp.exp(curve.growth.T @ basis[: len(curve.growth)])
    at_nodes = curve.centre[:, None] + curve.level.T @ basis * growth
    cubics = at_nodes.reshape(-1, 4) @ _TO_POWERS.astype(basis.dtype)
    return _cubic(len(cubics), cubics, cells.piece, cells.offset)


_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _cubic(count: int, cubics: Array, piece: Array, u: Array) -> Array:
    """Four scalar gathers fuse into one loop; a gather of rows would be written out first."""
    c = [column.at[piece].get(**_UNCHECKED) for column in cubics.T]
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


def _cubic_transpose(count: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, None, None]:
    piece, u = saved
    import os
    V=os.environ.get("V")
    if V=="1":
        rows = jnp.stack([cotangent, cotangent*u, cotangent*u**2, cotangent*u**3], -1)
    elif V=="2":
        return jnp.stack([jnp.zeros(count, u.dtype).at[piece].add(cotangent*u**k, **_UNCHECKED) for k in range(4)],-1), None, None
    else:
        rows = cotangent[..., None] * jnp.stack([jnp.ones_like(u), u, u**2, u**3], -1)
    return jnp.zeros((count, 4), u.dtype).at[piece].add(rows, **_UNCHECKED), None, None


_cubic.defvjp(lambda count, cubics, *at: (_cubic(count, cubics, *at), at), _cubic_transpose)


def log_jacobian(curve: Curve, cells: Cells) -> Array:
    """The sum of log dx/dg over each shape's observed cells."""
    return (curve.log_slope * cells.moments).sum(0)
