"""An exponentially weighted correlation matrix, with its eigenvalues shrunk.

Each eigenvalue is replaced by an estimate of the true variance along its eigenvector, as in Ledoit
and Wolf (2022). Their formula is for days of equal weight. With t(z) = mean(l / (z - l)) over the
sample's eigenvalues l, and tau(z) = trace(truth (z - sample)^-1) / series, the weights w give

    series t = sum over days of w series tau / (1 - w series tau).

For exponential weights the sum is an integral that can be solved for tau, and the variance along
the eigenvector at z is then z Im(tau) / Im(t). It tends to theirs as the half-life grows.

Given NumPy arrays, `correlation` runs uncompiled. The host's BLAS then does its symmetric products,
in a third of the time that XLA takes on a CPU.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_kernels.numerics.compilation import quick_jit

# The days that the prior counts for: in a series' loading, and in the identity's share of all.
_LOADING_PRIOR = 10.0
_IDENTITY_PRIOR = 1.0
_LEAST_WIDTH = 4.0  # over the effective days
_TINY = 1e-12


def unit_diagonal(matrix: Float[AnyArray, "series series"]) -> Float[AnyArray, "series series"]:
    """The correlations of a covariance matrix."""
    xp = namespace(matrix)
    scale = lax.rsqrt(jnp.diag(matrix)) if xp is jnp else xp.diag(matrix) ** -0.5
    return matrix * xp.outer(scale, scale)


def _rising(values: Array) -> Array:
    """The nearest sequence that never falls, by the max-min formula of isotonic regression."""
    sums = jnp.concatenate([jnp.zeros(1, values.dtype), jnp.cumsum(values)])
    first = jnp.arange(len(values))[:, None]
    last = jnp.arange(len(values))
    means = (sums[last + 1] - sums[first]) / jnp.maximum(last + 1 - first, 1)
    least = lax.cummin(jnp.where(last >= first, means, jnp.inf), 1, reverse=True)
    return jnp.where(last >= first, least, -jnp.inf).max(0)


def eigenvalues(
    sample: Float[Array, " series"], days: Float[Array, ""], rate: Float[Array, ""]
) -> Float[Array, " series"]:
    """Shrink the rising `sample` eigenvalues of `days` that have the weights exp(-rate age)."""
    series = len(sample)
    rank = jnp.arange(series)
    empty = jnp.maximum(series - days, 0)  # so many directions had no day
    positive = rank >= empty
    sample = jnp.maximum(sample, _TINY)
    lost = -jnp.expm1(-rate * days)  # the share of its weight that the oldest day has lost
    ratio = series * rate * (2 - lost) / (2 * lost)  # series over the effective days
    bandwidth = (jnp.minimum(ratio, 1 / ratio) ** 2 / series) ** 0.35
    # With far fewer days than series, a narrower kernel would shrink a lone eigenvalue to nothing.
    bandwidth = jnp.maximum(bandwidth, _LEAST_WIDTH * ratio / series)
    smoothed = sample[:, None] / (sample[:, None] * (1 - 1j * bandwidth) - sample)
    t = (positive * (smoothed - 1)).sum(1) / series
    # With y = exp(-rate series t), tau is a multiple of (1 - y) / (1 - (1 - lost) y).
    exponent = rate * series * t
    slope = jnp.sin(exponent.imag) / exponent.imag * jnp.exp(-exponent.real)
    shrunk = sample * lost**2 * slope / jnp.abs(jnp.expm1(-exponent - rate * days)) ** 2
    inverse = (positive / sample).sum()
    null = lost**2 / ((1 - lost) * rate**2 * jnp.maximum(empty, 1) * inverse)
    shrunk = jnp.where(positive, shrunk, null)
    # With about as many days as series, the least eigenvalues are too near 0 to say anything.
    square = jnp.abs(days - series) < max(series / 10, 5)
    trusted = jnp.minimum(empty + max(series // 10, 2), series - 1).astype(int)
    shrunk = _rising(jnp.where(square & (rank < trusted), shrunk[trusted], jnp.maximum(shrunk, 0)))
    return shrunk * sample.sum() / shrunk.sum()


_compiled_eigenvalues = quick_jit(eigenvalues)


def _filled(
    news: Float[AnyArray, "days series"], weights: Float[AnyArray, " days"]
) -> tuple[Float[AnyArray, "days series"], Float[AnyArray, " series"]]:
    """The news with its NaN filled in, and the weighted squares of the noise that it still lacks.

    A missing cell is its series' loading times the mean of that day's others. The series' residuals
    on its other days are scaled up to make good its variance, and where those days are few, noise
    of its own does that. So the moments stay positive definite, with the same error in every entry.
    """
    xp = namespace(news)
    seen = ~xp.isnan(news)
    x = xp.where(seen, news, 0)
    others = (x.sum(1, keepdims=True) - x) / xp.maximum(seen.sum(1, keepdims=True) - seen, 1)

    counts = weights @ seen.astype(x.dtype)

    def mean(cells: AnyArray) -> AnyArray:
        totals = weights @ (seen * cells)
        overall = totals.sum() / (counts.sum() + _TINY)
        return (totals + _LOADING_PRIOR * overall) / (counts + _LOADING_PRIOR)

    loading = mean(x * others) / (mean(others**2) + _TINY)
    common = loading * others
    residuals = seen * (x - common)
    lacking = xp.maximum(weights.sum() - counts, 0) / (counts + _LOADING_PRIOR)
    filled = common + residuals * xp.sqrt(1 + lacking)
    return filled, mean(residuals**2) * lacking * _LOADING_PRIOR


def second_moments(
    news: Float[AnyArray, "days series"], weights: Float[AnyArray, " days"]
) -> Float[AnyArray, "series series"]:
    """The weighted sum of the days' outer products, expected over the cells that are NaN."""
    xp = namespace(news)
    missing = xp.isnan(news)
    has_gaps = weights @ missing.any(1).astype(weights.dtype) > 0

    def with_gaps() -> tuple[AnyArray, AnyArray]:
        return _filled(news, weights)

    def whole() -> tuple[AnyArray, AnyArray]:
        return xp.where(missing, 0, news), xp.zeros(news.shape[1], news.dtype)

    if xp is jnp:
        filled, noise = lax.cond(has_gaps, with_gaps, whole)
    else:
        filled, noise = with_gaps() if has_gaps else whole()
    weighted = filled * xp.sqrt(weights)[:, None]
    return weighted.T @ weighted + xp.diag(noise)


def correlation(
    news: Float[AnyArray, "days series"], half_life: Float[AnyArray, ""] | float
) -> Float[AnyArray, "series series"]:
    """The shrunk correlation of `news`, whose last row is the latest. Empty rows do not count."""
    xp = namespace(news)
    identity = xp.eye(news.shape[1], dtype=news.dtype)
    rate = xp.log(2) / half_life
    counted = ~xp.isnan(news).all(1)
    days = counted.sum().astype(news.dtype)
    weights = counted * xp.exp(-rate * (days - xp.cumsum(counted)))
    sample, axes = xp.linalg.eigh(unit_diagonal(second_moments(news, weights) + _TINY * identity))
    shrink = eigenvalues if xp is jnp else _compiled_eigenvalues
    sizes = xp.asarray(shrink(sample, xp.maximum(days, 1), rate))
    share = _IDENTITY_PRIOR / (_IDENTITY_PRIOR + days)
    root = axes * xp.sqrt((1 - share) * sizes + share)
    return unit_diagonal(root @ root.T)
