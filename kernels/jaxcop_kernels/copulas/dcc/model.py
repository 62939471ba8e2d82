"""Dynamic correlation recursions, and the Gaussian and t densities along them.

Both kinds are Q' = intercept + a news + g asymmetry + b Q, starting at `first`, with the
correlation matrix R = Q scaled to a unit diagonal. In Engle's (2002) DCC the news is x x', and the
asymmetry is the same for the negative parts of x. In Tse and Tsui's (2002) it is the correlation
matrix of the last few days' x. Here x has unit variance. Missing cells must be filled in x; `seen`
keeps them out of the density.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Float, Shaped

from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.numerics import backend, linear
from jaxcop_kernels.numerics.arrays import gather, log
from jaxcop_kernels.numerics.frozen import Frozen
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian

R = TypeVar("R")
News = tuple[Array, ...]
"""What `news` gives, for some days or one."""
FEW = 4
"""Up to this many series, the factorisation is written out and vectorised over the days."""


class Recursion(Frozen):
    """`weight` is a. `negative` is g for the asymmetric DCC, and None otherwise."""

    first: Float[Array, "*entries"]
    intercept: Float[Array, "*entries"]
    weight: Float[Array, "*draws"]
    persistence: Float[Array, "*draws"]
    negative: Array | None

    def of_entries(self, pick: Callable[[Array], Array]) -> "Recursion":
        """The recursion of the entries that `pick` takes from a matrix."""
        return self.replace(first=pick(self.first), intercept=pick(self.intercept))


def diagonal(matrix: Float[Array, "*batch series series"]) -> Float[Array, "*batch series"]:
    """As a slice, whose gradient needs no scatter."""
    flat = jnp.reshape(matrix, (*matrix.shape[:-2], -1))
    return lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, -1)


def bytes_a_day(series: int) -> int:
    """Roughly what each day's matrices take while all the days are filtered at once.

    A gradient doubles it.
    """
    return 48 * series**2


def lags(x: Shaped[Array, "days ..."], window: int) -> list[Array]:
    """The days of every full window, from the oldest to the newest."""
    return [x[lag : lag + len(x) - window + 1] for lag in range(window)]


def windows(
    x: Float[Array, "days *paths series"], window: int
) -> tuple[Float[Array, "days window *paths series"], Float[Array, " days"]]:
    """Tse and Tsui's news as vectors (days, window, series) whose outer products sum to it, and
    which days have a full window.
    """
    padded = jnp.pad(x, [(window - 1, 0)] + [(0, 0)] * (x.ndim - 1))
    recent = jnp.stack(lags(padded, window), 1)
    full = (jnp.arange(len(x)) >= window - 1).astype(x.dtype)
    return recent * jnp.sqrt(1 / ((recent**2).sum(1, keepdims=True) + 1e-30)), full


def news(
    recursion: Recursion, x: Float[Array, "days *paths series"], window: int
) -> tuple[
    Float[Array, "days vectors *paths series"], Float[Array, "days vectors"], Float[Array, " days"]
]:
    """Each day's vectors, their weights in Q', and the first Q's weight while the first window
    fills.

    A `window` of 0 means DCC.
    """
    if window:
        vectors, full = windows(x, window)
        weights = recursion.weight * full[:, None] * jnp.ones(window, x.dtype)
        return vectors, weights, recursion.weight * (1 - full)
    vectors, weights = x[:, None], jnp.stack([recursion.weight])
    if recursion.negative is not None:
        vectors = jnp.stack([x, jnp.minimum(x, 0)], 1)
        weights = jnp.stack([recursion.weight, recursion.negative])
    return vectors, jnp.broadcast_to(weights, vectors.shape[:2]), jnp.zeros(len(x), x.dtype)


def step(
    recursion: Recursion, q: Float[Array, "series series"], today: News
) -> Float[Array, "series series"]:
    """Tomorrow's Q, from one day of `news`."""
    vectors, weights, filling = today
    fresh = sum(
        weight * vector[:, None] * vector for weight, vector in zip(weights, vectors, strict=True)
    )
    return recursion.intercept + filling * recursion.first + fresh + recursion.persistence * q


def _matrices(recursion: Recursion, start: Array, days: News) -> Array:
    """Each day's Q, from `start` on and all at once; `days` is their `news`."""
    drive = jax.vmap(lambda *today: step(recursion, jnp.zeros_like(start), today))(*days)
    return linear.recur(recursion.persistence, drive, start)[1]


def _along(
    function: Callable[..., R], recursion: Recursion, start: Array, days: News, *more: Array
) -> R:
    """`function` of each day's Q and its rows of `more`.

    A CPU keeps one matrix at a time, in its cache.
    """
    if backend.accelerated():
        return jax.vmap(function)(_matrices(recursion, start, days), *more)

    def one(q: Array, today: tuple[News, tuple[Array, ...]]) -> tuple[Array, R]:
        return step(recursion, q, today[0]), function(q, *today[1])

    return lax.scan(one, start, (days, more))[1]


def radial(
    log_det: Float[Array, "..."], square: Float[Array, "..."], count: Array | int, nu: Array | None
) -> Float[Array, "..."]:
    """The log density of a unit-variance normal or t, less log(2 pi) / 2 a dimension and its gamma
    functions.
    """
    distance = square if nu is None else (nu + count) * log(1 + square * (1 / (nu - 2)))
    return -(log_det + distance) / 2


def _constants(seen: Float[Array, "days series"], nu: Array | None, dtype: DTypeLike) -> Array:
    """What `radial` leaves out of each day, from a table by the count of dimensions."""
    if nu is None:
        return jnp.zeros(len(seen), dtype)
    count = jnp.arange(seen.shape[1] + 1, dtype=dtype)
    normaliser = mixing.log_normaliser(nu + count)
    rest = (nu + count) * jnp.log1p(count / nu) - count * (1 + jnp.log1p(-2 / nu))
    return gather(normaliser[0] - normaliser + rest / 2, seen.sum(1).astype(int))


@jax.custom_jvp
def _quadratic(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """log det, and vector' matrix^-1 vector."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    whitened = solve_triangular(lower, vector, lower=True)
    return 2 * jnp.log(jnp.diag(lower)).sum(), (whitened**2).sum()


@_quadratic.defjvp
def _quadratic_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """One inverse serves every derivative; autodiff through the factorisation costs several."""
    matrix, vector = primals
    in_matrix, in_vector = tangents
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(vector), dtype=vector.dtype), lower=True)
    inverse = root.T @ root
    solved = (root @ vector) @ root
    change = (inverse * in_matrix).sum(), 2 * solved @ in_vector - solved @ in_matrix @ solved
    return (2 * jnp.log(jnp.diag(lower)).sum(), solved @ vector), change


def _dense_log_density(
    recursion: Recursion, start: Array, days: News, x: Array, seen: Array, nu: Array | None
) -> Array:
    """Each day's log density from Q = `start` on; `days` is the `news` of the same days."""

    def one(q: Array, x: Array, seen: Array) -> tuple[Array, Array]:
        variance = diagonal(q)
        # An unseen series gets a row of the identity, which integrates it out.
        log_det, square = _quadratic(
            q * seen * seen[:, None] + jnp.diag(1 - seen), seen * x * jnp.sqrt(variance)
        )
        return log_det - seen @ jnp.log(variance), square

    log_det, square = _along(one, recursion, start, days, x, seen)
    return radial(log_det, square, seen.sum(1), nu) + _constants(seen, nu, x.dtype)


def variances(recursion: Recursion, x: Float[Array, "days series"]) -> Float[Array, "days series"]:
    """The diagonal of each day's Q, under Engle's dynamics."""
    own = recursion.of_entries(diagonal)
    drive = own.intercept + own.weight * x**2
    if own.negative is not None:
        drive += own.negative * jnp.minimum(x, 0) ** 2
    return linear.recur(own.persistence, drive, own.first)[1]


def _small_log_density(
    recursion: Recursion, window: int, x: Array, seen: Array, nu: Array | None
) -> Array:
    """Each day's term of `radial`, with the days side by side."""
    size = x.shape[1]
    vectors, weights, filling = news(recursion, x, window)

    # On an accelerator one recursion serves every entry.
    days = vectors, weights, filling
    every = _matrices(recursion, recursion.first, days) if backend.accelerated() else None

    def path(i: int, j: int) -> Array:
        if every is not None:
            return every[:, i, j]
        own = recursion.of_entries(lambda matrix: matrix[i, j])
        left, right = vectors[:, :, i, None], vectors[:, :, j, None]
        fresh = sum(weights[:, k, None] * left[:, k] * right[:, k] for k in range(weights.shape[1]))
        drive = own.intercept + filling[:, None] * own.first + fresh
        return linear.recur(own.persistence, drive, own.first)[1][:, 0]

    root = [seen[:, i] if window else jnp.sqrt(1 / path(i, i)) * seen[:, i] for i in range(size)]
    matrix = [
        [path(i, j) * root[i] * root[j] if j < i else jnp.ones_like(root[i]) for j in range(i + 1)]
        for i in range(size)
    ]
    factor = Gaussian.of(matrix, [x[:, i] * seen[:, i] for i in range(size)])
    determinant = jnp.asarray(math.prod(row[-1] ** 2 for row in factor.lower))
    square = jnp.asarray(sum(part**2 for part in factor.whitened))
    return radial(log(determinant), square, seen.sum(1), nu)


def log_density(
    recursion: Recursion,
    window: int,
    x: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    nu: Array | None,
) -> Float[Array, " days"]:
    """Each day's log density of x, less log(2 pi) / 2 a series."""
    if x.shape[1] > FEW:
        return _dense_log_density(
            recursion, recursion.first, news(recursion, x, window), x, seen, nu
        )
    return _small_log_density(recursion, window, x, seen, nu) + _constants(seen, nu, x.dtype)


def span_log_density(
    recursion: Recursion,
    window: int,
    x: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    nu: Array | None,
    first: Array,
    days: int,
) -> Float[Array, " span"]:
    """The same for `days` days from `first` on, with no factorisation of the days before."""
    fresh = news(recursion, x, window)
    *part, x, seen = (lax.dynamic_slice_in_dim(v, first, days) for v in (*fresh, x, seen))
    return _dense_log_density(
        recursion, state_after(recursion, fresh, first), tuple(part), x, seen, nu
    )


def next_day(
    recursion: Recursion,
    window: int,
    q: Float[Array, "series series"],
    recent: Float[Array, "window series"],
    seen: Float[Array, " series"],
    nu: Array | None,
) -> tuple[Float[Array, "1"], Float[Array, "series series"]]:
    """The log density of the last of the `recent` days, whose Q is `q`, and the next day's Q."""
    today = tuple(part[-1:] for part in news(recursion, recent, window))
    following = step(recursion, q, (today[0][0], today[1][0], today[2][0]))
    return _dense_log_density(recursion, q, today, recent[-1:], seen[None], nu), following


def correlations(
    recursion: Recursion, window: int, x: Float[Array, "days series"]
) -> Float[Array, "days series series"]:
    """Each day's R."""

    def one(q: Array) -> Array:
        root = jnp.sqrt(1 / diagonal(q))
        return q * root * root[:, None]

    return _along(one, recursion, recursion.first, news(recursion, x, window))


def mean_correlation(
    recursion: Recursion,
    window: int,
    x: Float[Array, "days series"],
    weights: Float[Array, "series series"],
    first: Array,
    days: int,
) -> Float[Array, " span"]:
    """The sum of R times `weights`, elementwise, on each of `days` days from `first` on."""

    def one(q: Array) -> Array:
        root = jnp.sqrt(1 / jnp.diag(q))
        return root @ (q * weights) @ root

    fresh = news(recursion, x, window)
    if days == len(x):
        return _along(one, recursion, recursion.first, fresh)
    part = tuple(lax.dynamic_slice_in_dim(v, first, days) for v in fresh)
    return _along(one, recursion, state_after(recursion, fresh, first), part)


def state_after(recursion: Recursion, days: News, count: Array) -> Float[Array, "series series"]:
    """Q after the first `count` days of `news`, as one weighted product rather than a recursion."""
    vectors, weights, filling = days
    age = count - 1 - jnp.arange(len(vectors))
    decay = jnp.where(age >= 0, recursion.persistence ** jnp.maximum(age, 0), 0)
    flat = vectors.reshape(-1, vectors.shape[-1])
    fresh = flat.T @ ((decay[:, None] * weights).reshape(-1, 1) * flat)
    start = decay @ filling + recursion.persistence**count
    return fresh + decay.sum() * recursion.intercept + start * recursion.first
