"""The directions in which the likelihood says little about the extra factors: rotations, and
ridges.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_kernels.numerics.factorisations import in_turn

# A combination that the prior holds near 0 has this sd, about that of one loading after a thousand
# days.
_HELD = 0.03
# Ridges are bent, and known only from the static estimate, so they are shortened by at most this
# factor.
_RIDGES = 24
_MOST_SHORTENING = 4.0
_ORDINARY_INFORMATION = 0.3
MOST_LOADINGS = 4000
"""Beyond this many, the information matrix costs more than it saves."""


def upright(w: Float[AnyArray, "factors series"]) -> Float[AnyArray, "factors series"]:
    """The rotation of (factors, series) loadings with orthogonal rows, the strongest first, each
    skewed upwards.
    """
    xp = namespace(w)
    axes = (np.linalg.eigh(w @ w.T) if xp is np else in_turn(jnp.linalg.eigh, w @ w.T))[1]
    rows = axes[:, ::-1].T @ w
    return rows * xp.copysign(1, (rows**3).sum(1))[:, None]


def typical(factors: int, series: int) -> np.ndarray:
    """Loadings to simulate from, with root mean squares of 0.5, 0.4 and so on down."""
    rows = np.random.default_rng(0).gamma(4, size=(series, factors))
    rows = np.linalg.qr(rows - rows.mean(0))[0].T
    return upright(0.5 * 0.8 ** np.arange(factors)[:, None] * np.sqrt(series) * rows)


def anchors(w: Array, market: Array) -> Array:
    """Combinations of the flat loadings that the prior makes standard normal.

    They are each factor's sum by the signs of the `market` loadings, which a turn towards the
    market would change, and each pair's turn away from `w`.
    """
    unit = jnp.eye(len(w))
    rows = [jnp.outer(row, jnp.copysign(1, market)) for row in unit]
    rows += [
        jnp.outer(unit[j], w[k]) - jnp.outer(unit[k], w[j])
        for j, k in itertools.combinations(range(len(w)), 2)
    ]
    flat = jnp.stack(rows).reshape((len(rows), -1))
    return flat / (_HELD * jnp.linalg.norm(flat, axis=1, keepdims=True) + 1e-12)


def information(h: Array, w: Array, group: Array) -> Array:
    """One day's Fisher information about each series' h and then the flat w, given the market
    factor.
    """
    q = jnp.sqrt(1 + (w**2).sum(0))
    own = jnp.tanh(h / 2)
    same = group[:, None] == group
    series = np.tile(np.arange(len(h)), 1 + len(w))
    shared = (jnp.where(same, jnp.outer(own, own), 0) + w.T @ w) / jnp.outer(q, q)
    shared = jnp.fill_diagonal(shared, 0, inplace=False)
    # Column j holds the slopes of the correlations with parameter j's series.
    in_h = jnp.where(same, jnp.outer(own / q, (1 - own**2) / (2 * q)), 0)
    slopes = jnp.hstack([in_h, *(jnp.outer(row / q, 1 / q) - shared * row / q**2 for row in w)])
    slopes = jnp.where(jnp.arange(len(h))[:, None] == series, 0, slopes)
    precision = in_turn(jnp.linalg.inv, shared + jnp.eye(len(h)))
    weighted = precision @ slopes
    return (
        precision[np.ix_(series, series)] * (slopes.T @ weighted)
        + weighted[series] * weighted[series].T
    )


def ridges(precision: Array) -> tuple[Array, Array]:
    """`left` and `right` such that x + left right x reaches further along the longest ridges of a
    normal.

    An extra factor and a group's own can trade places within that group, with little change in the
    likelihood.
    """
    scale = jnp.diag(precision) ** -0.5
    values, vectors = in_turn(jnp.linalg.eigh, precision * jnp.outer(scale, scale))
    values, vectors = values[:_RIDGES], vectors[:, :_RIDGES]
    amount = jnp.sqrt(_ORDINARY_INFORMATION / values.clip(1e-9)).clip(1, _MOST_SHORTENING)
    return scale[:, None] * vectors * (amount - 1), vectors.T / scale
