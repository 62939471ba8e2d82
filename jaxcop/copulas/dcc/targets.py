"""The long-run matrix of a dynamic-correlation recursion, from the sample's moments.

Taking means in Q' = (1 - a - b) target + a news + b Q gives

    target = E[Q] + k (E[Q] - E[news]),   k = a / (1 - a - b).

So the sample's second moments are the target only if the news has the mean of Q, and it has not.
Tse and Tsui's news is a correlation over a few days, which is on average nearer 0 than Q. Engle's
is x x', whose mean is that of Q scaled to a unit diagonal (Aielli, 2013).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

Nudge = Array | tuple[Array | float, Array | float]
"""What is added to the two sample moments, so that a gradient can be taken in them."""

# The target keeps this share of the sample's variance in every direction.
_LEAST = 0.01
# The width of that floor's corner. A direction with a third of the sample's variance moves by 2e-9.
_SOFTNESS = 0.02


class Targets(NamedTuple):
    """The (series, series) long-run matrix and mean of the asymmetry."""

    target: Array
    negative: Array
    correction: Array | float = 0.0
    """What was added to the sample's moments to give `target`."""
    lift: Array | float = 0.0
    """The part of that which only keeps the recursion positive definite."""


def implied(target: AnyArray) -> Targets:
    """The moments of x's negative parts are alike for the normal and a unit-variance t."""
    xp = namespace(target)
    unit = np.eye(target.shape[-1], dtype=bool)
    inner = xp.where(unit, 0, target)  # arcsin has no slope at 1
    both_fall = (inner * (np.pi / 2 + xp.arcsin(inner)) + xp.sqrt(1 - inner**2)) / (2 * np.pi)
    return Targets(target, xp.where(unit, 0.5, both_fall))


def sampled(x: Array, counted: Array, shrinkage: Array, window: int, nudge: Nudge) -> Targets:
    """The shrunk moments of the `counted` days of x (days, series), each with its `nudge` added."""
    target = _shrunk(_moment(x, counted) + nudge[0], shrinkage)
    negative = _shrunk(_moment(jnp.minimum(x, 0), counted) + nudge[1], shrinkage)
    return Targets(target / _scale(target) if window else target, negative)


def corrected(
    sample: Targets,
    recursion: dcc.Recursion,
    x: Array,
    counted: Array,
    shrinkage: Array,
    window: int,
    nudge: Nudge,
) -> Targets:
    """The target under which the `sample`'s own `recursion` would have the sample's moments.

    The nudge moves the estimate of E[Q] and not that of E[news]. A day's effect on the target is
    then a martingale difference, as the sandwich needs.
    """
    room = jnp.maximum(1 - recursion.weight - recursion.persistence, 1e-6)
    if window:
        vectors, full = dcc.windows(x, window)
        share = (counted * full).sum() / counted.sum()
        weights = jnp.repeat(counted * full, window) / counted.sum()
        flat = vectors.reshape(-1, x.shape[1])
        news = _shrunk((flat.T * weights) @ flat + (1 - share) * sample.target, shrinkage)
        gap = sample.target - news
        correction = recursion.weight / room * gap
    else:
        mean_q = _moment(x * jnp.sqrt(dcc.variances(recursion, x)), counted) + nudge[0]
        both = jnp.stack([mean_q, _moment(x, counted)])
        weights = jnp.stack([room + recursion.weight, -recursion.weight]) / room
        rho = (weights[:, None, None] * both / _scale(both)).sum(0)
        correction = _shrunk(rho, shrinkage) * _scale(sample.target) - sample.target
    correction = jnp.where(np.eye(x.shape[1], dtype=bool), 0, correction)
    spare = sample.target + correction
    if recursion.negative is not None:
        spare = spare - recursion.negative / room * sample.negative
    lift = _definite(spare, sample.target) - spare
    correction = correction + lift
    return Targets(sample.target + correction, sample.negative, correction, lift)


def _definite(matrix: Array, sample: Array) -> Array:
    """The matrix, raised in any direction where it has almost none of the `sample`'s variance."""
    raised = matrix + _shortfall(matrix, sample)
    diagonal = jnp.maximum(dcc.diagonal(matrix), _LEAST * dcc.diagonal(sample))
    root = jnp.sqrt(diagonal / dcc.diagonal(raised))
    return raised * root * root[:, None]


def _relative(matrix: Array, sample: Array) -> tuple[Array, Array, Array, Array]:
    """The eigenvalues of `matrix` relative to `sample`, what each lacks of the least, and the maps
    into their axes and back.
    """
    lower = lax.linalg.cholesky(sample, symmetrize_input=False)
    whiten = solve_triangular(lower, np.eye(len(lower), dtype=lower.dtype), lower=True)
    axes, sizes = lax.linalg.eigh(whiten @ matrix @ whiten.T, symmetrize_input=False)
    lack = _SOFTNESS * jax.nn.softplus((_LEAST - sizes) / _SOFTNESS)
    return sizes, lack, axes.T @ whiten, lower @ axes


@jax.custom_jvp
def _shortfall(matrix: Array, sample: Array) -> Array:
    """What `matrix` lacks of the least share of `sample`, in each direction."""
    _, lack, _, back = _relative(matrix, sample)
    return back * lack @ back.T


@_shortfall.defjvp
def _shortfall_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The formula of Daleckii and Krein. The gradient of `eigh` has atomic adds, and fails at equal
    eigenvalues.
    """
    sizes, lack, into, back = _relative(*primals)
    apart = sizes[:, None] - sizes
    close = jnp.abs(apart) < 1e-4
    tangent = -jax.nn.sigmoid((_LEAST - sizes - apart / 2) / _SOFTNESS)
    slope = jnp.where(close, tangent, (lack[:, None] - lack) / jnp.where(close, 1, apart))
    change = slope * (into @ tangents[0] @ into.T)
    change += (lack - sizes * slope) * (into @ tangents[1] @ into.T)
    return back * lack @ back.T, back @ change @ back.T


def _moment(x: Array, counted: Array) -> Array:
    return (x.T * counted) @ x / counted.sum()


def _scale(moment: Array) -> Array:
    root = jnp.sqrt(dcc.diagonal(moment))
    return root[..., None, :] * root[..., None]


def _shrunk(moment: Array, shrinkage: Array) -> Array:
    """Moved towards the matrix with the same diagonal and equal correlations."""
    size = len(moment)
    scale = _scale(moment)
    mean = ((moment / scale).sum() - size) / (size * (size - 1))
    return moment + shrinkage * (jnp.where(np.eye(size, dtype=bool), 1, mean) * scale - moment)
