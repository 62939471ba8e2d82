"""The mass matrix of NUTS: a scale for every coordinate, and dense blocks for a chosen few.

Estimates use gradients as well as draws. For a Gaussian target the variance of a gradient is the
conditional precision, so the geometric mean of var(x) and 1 / var(gradient) settles within a few
dozen draws, where var(x) alone needs hundreds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.factorisations import in_turn, spectral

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


def diagonal(scale: AnyArray, index: AnyArray) -> Metric:
    """A metric with no correlation yet inside its blocks. `scale` may have leading axes."""
    padded = jnp.concatenate([scale, jnp.ones_like(scale[..., :1])], -1)
    factor = padded[..., index, None] * jnp.eye(index.shape[1], dtype=scale.dtype)
    everywhere = jnp.broadcast_to(index.astype(jnp.int32), factor.shape[:-1])
    return Metric(jnp.asarray(scale), everywhere, factor)


def no_moments(metric: Metric) -> Moments:
    """Empty moments to go with a metric."""
    lead = metric.scale.shape[:-1]
    flat = (*lead, 2, metric.scale.shape[-1])
    shapes = lead, flat, flat, (*lead, 2, *metric.factor.shape[-3:])
    return Moments(*(jnp.zeros(shape, metric.scale.dtype) for shape in shapes))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def leading_scales(old: Metric, moments: Moments, count: int) -> Metric:
    """For a target that is nearly standard normal: new scales for the first `count` coordinates.

    Each gets a little more than its marginal standard deviation, unless that would make it much
    stiffer than the rest.
    """
    squares = _finite(moments.squares[..., :count]).sum(0)
    draws = jnp.maximum(moments.count_ - 1, 0).sum()
    position, gradient = jnp.sqrt((squares + _PRIOR_DRAWS) / (draws + _PRIOR_DRAWS))
    growth = jnp.minimum(_OVERSHOOT * jnp.maximum(position * gradient, 1), _STIFFEST) / gradient
    rest = old.scale.shape[-1] - count
    return old._replace(scale=old.scale * jnp.pad(growth, (0, rest), constant_values=1))


def soft_directions(
    recent: Float[Array, "draws 2 size"],
    drawn: Bool[Array, " draws"],
    held: Bool[Array, " size"],
    count: int,
) -> Float[Array, "count size"]:
    """For the same kind of target: the few directions in which it is far wider, as `Metric.soft`.

    `recent` holds whitened positions and gradients, in the rows that were `drawn`. Their sum is 0
    wherever the target is standard normal, so a few dozen draws show where it is not. The `held`
    coordinates are left out.
    """
    draws = jnp.maximum(drawn.sum(), 1)
    recent = jnp.where(drawn[:, None, None], _finite(recent), 0)
    position, gradient = jnp.where(
        drawn[:, None, None], recent - recent.sum(0) / draws, 0
    ).swapaxes(0, 1)
    misfit = jnp.where(held, 0, position + gradient)
    squares, mixtures = in_turn(jnp.linalg.eigh, misfit @ misfit.T)
    tried = slice(-2 * count, None)
    directions = mixtures[:, tried].T @ misfit / jnp.sqrt(jnp.maximum(squares[tried, None], 1e-12))
    spread, slope = (
        jnp.sqrt(((part @ directions.T) ** 2).sum(0) / draws) for part in (position, gradient)
    )
    widths = jnp.minimum(spread, _STIFFEST / jnp.maximum(slope, 1e-6))
    growth = jnp.where(
        (widths > _LEAST_WIDTH) & (draws > _DRAWS_A_DIRECTION * count), widths - 1, 0
    )
    return (jnp.sqrt(growth)[:, None] * directions)[jnp.argsort(-widths)[:count]]


def estimate(old: Metric, moments: Moments, marginal: float) -> Metric:
    """One metric for all chains (the first axis), from their within-chain moments.

    Blocks lie a fraction `marginal` of the way from the conditional covariance to the marginal one
    (on a log scale, so a fraction above 1 goes beyond it).
    The old metric counts as a few draws, which keeps the estimate positive definite.
    """
    size = old.factor.shape[-1]
    count, squares, products = (
        _finite(part).sum(0)
        for part in (jnp.maximum(moments.count_ - 1, 0), moments.squares, moments.products)
    )
    squares = squares + _PRIOR_DRAWS
    scale = old.scale * (squares[..., 0, :] / squares[..., 1, :]) ** 0.25

    def power(matrix: Array, exponent: float) -> Array:
        """Rounding may leave the least eigenvalues under 0."""
        tiny = jnp.finfo(matrix.dtype).eps
        return spectral(matrix, lambda v: jnp.maximum(v, tiny * v[..., -1:]) ** exponent)

    weight = _PRIOR_DRAWS + size
    products = (products + weight * jnp.eye(size)) / (count[..., None, None, None, None] + weight)
    draws, gradients = jnp.moveaxis(products, -4, 0)
    root = power(gradients, 0.5)
    change = power(gradients, -0.5) @ power(root @ draws @ root, marginal / 2)
    return Metric(scale, old.members, old.factor @ change)
