"""The mass matrix of NUTS: a scale for every coordinate, and dense blocks for a chosen few.

Estimates use gradients as well as draws. For a Gaussian target the variance of a gradient is the
conditional precision, so the geometric mean of var(x) and 1 / var(gradient) settles within a few
dozen draws, where var(x) alone needs hundreds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_PRIOR_DRAWS = 3.0
_DRAWS_A_DIRECTION = 8
_LEAST_WIDTH = 1.5
_OVERSHOOT = 1.2
_STIFFEST = 2.2


class Metric(NamedTuple):
    """The map from whitened coordinates to the target's.

    `members` (blocks, size) lists each block's coordinates, padded with the dimension; `factor` is
    (blocks, size, size). Other coordinates are multiplied by `scale`.
    """

    scale: Array
    members: Array
    factor: Array
    soft: Array | None = None
    """(directions, size) orthogonal rows. Each widens its direction by its squared length."""

    def apply(self, white: Array) -> Array:
        """A whitened vector in the target's coordinates."""
        if self.soft is not None:
            white += (self.soft * (self.soft * white).sum(1, keepdims=True)).sum(0)
        if not self.members.size:
            return self.scale * white
        blocks = (self.factor * _blocks(white, self.members)[:, None, :]).sum(-1)
        places = _distinct(self.members, len(white))
        return (self.scale * white).at[places].set(blocks, mode="drop", unique_indices=True)

    def undo(self, vector: Array) -> Array:
        """The inverse of `apply`, for a metric with no blocks."""
        white = vector / self.scale
        if self.soft is None:
            return white
        along = (self.soft * white).sum(1) / (1 + (self.soft**2).sum(1))
        return white - (self.soft * along[:, None]).sum(0)


class Moments(NamedTuple):
    """Welford's running moments of whitened positions (row 0) and gradients (row 1)."""

    count_: Array
    mean: Array
    squares: Array
    products: Array

    def add(self, position: Array, gradient: Array, index: Array) -> "Moments":
        """The moments with one more draw."""
        count = self.count_ + 1
        change = jnp.stack([position, gradient]) - self.mean
        weight = self.count_ / count
        blocks = _blocks(change, index)
        return Moments(
            count,
            self.mean + change / count,
            self.squares + weight * change**2,
            self.products + weight * blocks[..., :, None] * blocks[..., None, :],
        )


def _distinct(index: Array, size: int) -> Array:
    """The same members, with padding that never repeats. A GPU then needs no atomic adds."""
    beyond = size + jnp.arange(index.size, dtype=index.dtype).reshape(index.shape)
    return jnp.where(index < size, index, beyond)


def _blocks(vector: Array, index: Array) -> Array:
    places = _distinct(index, vector.shape[-1])
    return jnp.take(vector, places, axis=-1, mode="fill", fill_value=0, unique_indices=True)


def diagonal(scale: np.ndarray, index: np.ndarray) -> Metric:
    """A metric with no correlation yet inside its blocks. `scale` may have leading axes."""
    padded = np.concatenate([scale, np.ones_like(scale[..., :1])], -1)
    factor = padded[..., index, None] * np.eye(index.shape[1], dtype=scale.dtype)
    everywhere = np.broadcast_to(index.astype(np.int32), factor.shape[:-1])
    return Metric(scale, everywhere, factor)  # type: ignore[arg-type]


def no_moments(metric: Metric) -> Moments:
    """Empty moments to go with a metric."""
    lead = metric.scale.shape[:-1]
    dtype = metric.scale.dtype
    flat = (*lead, 2, metric.scale.shape[-1])
    shapes = lead, flat, flat, (*lead, 2, *metric.factor.shape[-3:])
    return Moments(*(np.zeros(shape, dtype) for shape in shapes))  # type: ignore[arg-type]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


def leading_scales(old: Metric, moments: Moments, count: int) -> Metric:
    """For a target that is nearly standard normal: new scales for the first `count` coordinates.

    Each gets a little more than its marginal standard deviation, unless that would make it much
    stiffer than the rest.
    """
    squares = np.nan_to_num(np.asarray(moments.squares[..., :count], float), posinf=0).sum(0)
    draws = np.maximum(np.asarray(moments.count_) - 1, 0).sum()
    position, gradient = np.sqrt((squares + _PRIOR_DRAWS) / (draws + _PRIOR_DRAWS))
    scale = np.array(old.scale)
    scale[:, :count] *= (
        np.minimum(_OVERSHOOT * np.maximum(position * gradient, 1), _STIFFEST) / gradient
    )
    return old._replace(scale=scale)  # type: ignore[arg-type]


def soft_directions(old: Metric, recent: np.ndarray, held: np.ndarray) -> Metric:
    """For the same kind of target: widen the few directions in which it is far wider than that.

    `recent` is (draws, 2, size) whitened positions and gradients. Their sum is 0 wherever the
    target is standard normal, so a few dozen draws show where it is not. The coordinates in `held`
    are left out.
    """
    soft = np.zeros_like(old.soft)
    position, gradient = np.nan_to_num(recent.astype(float), posinf=0, neginf=0).swapaxes(0, 1)
    if len(position) > _DRAWS_A_DIRECTION * soft.shape[1]:
        misfit = position + gradient
        misfit[:, held] = 0
        misfit -= misfit.mean(0)
        squares, mixtures = np.linalg.eigh(misfit @ misfit.T)
        tried = slice(-2 * soft.shape[1], None)
        directions = (
            mixtures[:, tried].T @ misfit / np.sqrt(np.maximum(squares[tried, None], 1e-12))
        )
        spread, slope = ((part @ directions.T).std(0) for part in (position, gradient))
        widths = np.minimum(spread, _STIFFEST / np.maximum(slope, 1e-6))
        widest = np.argsort(-widths)[: soft.shape[1]]
        growth = np.where(widths > _LEAST_WIDTH, widths - 1, 0)
        soft[:] = (np.sqrt(growth)[:, None] * directions)[widest]
    return old._replace(soft=soft)  # type: ignore[arg-type]


def estimate(old: Metric, moments: Moments, marginal: float) -> Metric:
    """One metric for all chains (the first axis), from their within-chain moments.

    Blocks lie a fraction `marginal` of the way from the conditional covariance to the marginal one
    (on a log scale, so a fraction above 1 goes beyond it).
    The old metric counts as a few draws, which keeps the estimate positive definite.
    """
    size = old.factor.shape[-1]
    count, squares, products = (
        np.nan_to_num(np.asarray(part, float), nan=0, posinf=0, neginf=0).sum(0)
        for part in (np.maximum(moments.count_ - 1, 0), moments.squares, moments.products)
    )
    squares = squares + _PRIOR_DRAWS
    scale = np.asarray(old.scale[0]) * (squares[..., 0, :] / squares[..., 1, :]) ** 0.25

    weight = _PRIOR_DRAWS + size
    products = (products + weight * np.eye(size)) / (count[..., None, None, None, None] + weight)
    draws, gradients = np.moveaxis(products, -4, 0)
    root = _power(gradients, 0.5)
    change = _power(gradients, -0.5) @ _power(root @ draws @ root, marginal / 2)
    factor = np.asarray(old.factor[0]) @ change

    def spread(value: np.ndarray, like: Array) -> Array:
        return np.broadcast_to(value.astype(like.dtype), like.shape)  # type: ignore[return-value]

    return Metric(spread(scale, old.scale), old.members, spread(factor, old.factor))
