"""Dynamic correlation recursions, and the Gaussian and t densities along them.

Both kinds are Q' = intercept + a news + g asymmetry + b Q, starting at the target, with the
correlation matrix R = Q scaled to a unit diagonal. In Engle's (2002) DCC the news is x x', and the
asymmetry is the same for the negative parts of x. In Tse and Tsui's (2002) it is the correlation
matrix of the last few days' x. Here x has unit variance. Missing cells must be filled in x; `seen`
keeps them out of the density.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcop_kernels import circle, linear, mixing
from jaxcop_kernels.arrays import log
from jaxcop_kernels.small import Gaussian

FEW = 4
"""Up to this many series, the factorisation is written out and vectorised over the days."""


class Recursion(NamedTuple):
    """`weight` is a. `negative` is g for the asymmetric DCC, and None otherwise."""

    target: Array
    intercept: Array
    weight: Array
    persistence: Array
    negative: Array | None


def lags(x: Array, window: int) -> list[Array]:
    """The days of every full window, from the oldest to the newest."""
    return [x[lag : lag + len(x) - window + 1] for lag in range(window)]


def windows(x: Array, window: int) -> tuple[Array, Array]:
    """Tse and Tsui's news as vectors (days, window, series) whose outer products sum to it, and which days have a full window."""
    padded = jnp.pad(x, [(window - 1, 0)] + [(0, 0)] * (x.ndim - 1))
    recent = jnp.stack(lags(padded, window), 1)
    full = (jnp.arange(len(x)) >= window - 1).astype(x.dtype)
    return recent * jnp.sqrt(1 / ((recent**2).sum(1, keepdims=True) + 1e-30)), full


def news(recursion: Recursion, x: Array, window: int) -> tuple[Array, Array, Array]:
    """Each day's vectors, their weights in Q', and the target's weight while the first window fills.

    A `window` of 0 means DCC.
    """
    if window:
        vectors, full = windows(x, window)
        return (
            vectors,
            recursion.weight * full[:, None] * jnp.ones(window, x.dtype),
            recursion.weight * (1 - full),
        )
    parts = [(x, recursion.weight)] + (
        [] if recursion.negative is None else [(jnp.minimum(x, 0), recursion.negative)]
    )
    weights = jnp.stack([weight for _, weight in parts])
    return (
        jnp.stack([part for part, _ in parts], 1),
        jnp.broadcast_to(weights, (len(x), len(parts))),
        jnp.zeros(len(x), x.dtype),
    )


def step(recursion: Recursion, q: Array, today: tuple[Array, Array, Array]) -> Array:
    """Tomorrow's Q, from one day of `news`."""
    vectors, weights, filling = today
    fresh = sum(
        weight * vector[:, None] * vector for weight, vector in zip(weights, vectors, strict=True)
    )
    return recursion.intercept + filling * recursion.target + fresh + recursion.persistence * q


def _radial(log_det: Array, square: Array, count: Array, nu: Array | None) -> Array:
    """The log density of a unit-variance normal or t, less log(2 pi) / 2 a dimension and its gamma functions."""
    return (
        -(log_det + (square if nu is None else (nu + count) * log(1 + square * (1 / (nu - 2))))) / 2
    )


def _constants(size: int, nu: Array | None, dtype: Any) -> Array:
    """What `_radial` leaves out, for 0 to `size` dimensions."""
    count = jnp.arange(size + 1, dtype=dtype)
    if nu is None:
        return 0 * count
    normaliser = mixing.log_normaliser(nu + count)
    rest = (nu + count) * jnp.log1p(count / nu) - count * (1 + jnp.log1p(-2 / nu))
    return normaliser[0] - normaliser + rest / 2


@jax.custom_jvp
def _quadratic(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """log det, and vector' matrix^-1 vector."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return 2 * jnp.log(jnp.diag(lower)).sum(), (
        solve_triangular(lower, vector, lower=True) ** 2
    ).sum()


@_quadratic.defjvp
def _quadratic_jvp(primals: Any, tangents: Any) -> Any:
    """One inverse serves every derivative; autodiff through the factorisation costs several."""
    (matrix, vector), (in_matrix, in_vector) = primals, tangents
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(vector), dtype=vector.dtype), lower=True)
    inverse, solved = root.T @ root, (root @ vector) @ root
    change = (inverse * in_matrix).sum(), 2 * solved @ in_vector - solved @ in_matrix @ solved
    return (2 * jnp.log(jnp.diag(lower)).sum(), solved @ vector), change


def _dense_log_density(
    recursion: Recursion,
    start: Array,
    days: tuple[Array, ...],
    x: Array,
    seen: Array,
    nu: Array | None,
) -> Array:
    """Each day's log density from Q = `start` on, a day at a time; `days` is the `news` of the same days."""

    def one(q: Array, today: Any) -> tuple[Array, tuple[Array, Array]]:
        *fresh, x, seen = today
        variance = jnp.diag(q)
        # An unseen series gets a row of the identity, which integrates it out.
        log_det, square = _quadratic(
            q * seen * seen[:, None] + jnp.diag(1 - seen), seen * x * jnp.sqrt(variance)
        )
        return step(recursion, q, tuple(fresh)), (log_det - seen @ jnp.log(variance), square)

    count = seen.sum(1)
    return (
        _radial(*lax.scan(one, start, (*days, x, seen))[1], count, nu)
        + _constants(x.shape[1], nu, x.dtype)[count.astype(int)]
    )


def _entries(
    recursion: Recursion,
    at: tuple[Any, Any],
    sides: tuple[Array, Array],
    weights: Array,
    filling: Array,
) -> Array:
    """The (days, entries) path of Q[at], from the (days, vectors, entries) news of its rows and columns."""
    target, (left, right) = recursion.target[at], sides
    fresh = sum(weights[:, k, None] * left[:, k] * right[:, k] for k in range(weights.shape[1]))
    drive = recursion.intercept[at] + filling[:, None] * target + fresh
    return linear.recur(recursion.persistence, drive, target)[1]


def _small_log_density(
    recursion: Recursion, window: int, x: Array, seen: Array, nu: Array | None
) -> Array:
    """Each day's term of `_radial`, with the days side by side."""
    size, (vectors, weights, filling) = x.shape[1], news(recursion, x, window)

    def path(i: int, j: int) -> Array:
        sides = vectors[:, :, i, None], vectors[:, :, j, None]
        return _entries(recursion, (i, j), sides, weights, filling)[:, 0]

    root = [seen[:, i] if window else jnp.sqrt(1 / path(i, i)) * seen[:, i] for i in range(size)]
    matrix = [
        [path(i, j) * root[i] * root[j] if j < i else jnp.ones_like(root[i]) for j in range(i + 1)]
        for i in range(size)
    ]
    factor = Gaussian.of(matrix, [x[:, i] * seen[:, i] for i in range(size)])
    determinant = math.prod(row[-1] ** 2 for row in factor.lower)
    return _radial(
        log(jnp.asarray(determinant)),
        jnp.asarray(sum(part**2 for part in factor.whitened)),
        seen.sum(1),
        nu,
    )


def log_density(
    recursion: Recursion, window: int, x: Array, seen: Array, nu: Array | None
) -> Array:
    """Each day's log density of x, less log(2 pi) / 2 a series."""
    if x.shape[1] > FEW:
        return _dense_log_density(
            recursion, recursion.target, news(recursion, x, window), x, seen, nu
        )
    terms = _small_log_density(recursion, window, x, seen, nu)
    return terms + _constants(x.shape[1], nu, x.dtype)[seen.sum(1).astype(int)]


def span_log_density(
    recursion: Recursion,
    window: int,
    x: Array,
    seen: Array,
    nu: Array | None,
    first: Array,
    days: int,
) -> Array:
    """The same for `days` days from `first` on, with no factorisation of the days before."""
    fresh = news(recursion, x, window)
    *part, x, seen = (lax.dynamic_slice_in_dim(v, first, days) for v in (*fresh, x, seen))
    return _dense_log_density(
        recursion, state_after(recursion, fresh, first), tuple(part), x, seen, nu
    )


def next_day(
    recursion: Recursion, window: int, q: Array, recent: Array, seen: Array, nu: Array | None
) -> tuple[Array, Array]:
    """The log density of the last of the `recent` days, whose Q is `q`, and the next day's Q."""
    today = tuple(part[-1:] for part in news(recursion, recent, window))
    following = step(recursion, q, (today[0][0], today[1][0], today[2][0]))
    return _dense_log_density(recursion, q, today, recent[-1:], seen[None], nu), following


def _pairs_at(
    offset: Array, shared: tuple[Any, ...], fixed: tuple[Array, ...], one: Any, other: Any
) -> Array:
    """Each day's sum over one offset's pairs. A side is its news, its 1 / sqrt(Q), and x."""
    (recursion, weights, filling, nu), (seen, other_seen) = shared, fixed
    own, x, y = jnp.arange(seen.shape[1]), one[2], other[2]
    at = own, (own + offset) % len(own)
    rho = _entries(recursion, at, (one[0], other[0]), weights, filling) * one[1] * other[1]
    rest = 1 - rho**2
    terms = _radial(log(rest), y**2 + (x - rho * y) ** 2 * (1 / rest), seen + other_seen, nu)
    return terms @ jnp.ones_like(seen[0])


def _round_the_circle(
    slopes: bool, shared: tuple[Any, ...], side: Any, seen: Array, offsets: Array
) -> Any:
    """The days' sums over the offsets, and if asked their total's slopes in `shared` and `side`."""
    series = seen.shape[1]

    def turned(part: Array, by: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([part, part], -1), by, series, -1)

    def add(index: Array, sums: Any) -> Any:
        offset = offsets[index]
        other_seen, other = jax.tree.map(lambda part: turned(part, offset), (seen, side))
        share = circle.shares(offset, series).astype(seen.dtype)

        def days(shared: Any, *sides: Any) -> Array:
            return share * _pairs_at(offset, shared, (seen, other_seen), *sides)

        if slopes:
            terms, pull = jax.vjp(days, shared, side, other)
            in_shared, *in_sides = pull(jnp.ones_like(terms))
            in_side = jax.tree.map(lambda a, b: a + turned(b, series - offset), *in_sides)
        else:
            terms, in_shared, in_side = days(shared, side, other), None, None
        pairs = share * (seen * other_seen) @ jnp.ones_like(seen[0])
        return jax.tree.map(jnp.add, sums, (terms, pairs, in_shared, in_side))

    nothing = seen[:, 0], seen[:, 0], *((shared, side) if slopes else (None, None))
    return lax.fori_loop(0, (offsets > 0).sum(), add, jax.tree.map(jnp.zeros_like, nothing))


_pair_sums = jax.custom_jvp(lambda *arguments: _round_the_circle(False, *arguments)[:2])


@_pair_sums.defjvp
def _pair_sums_jvp(primals: Any, tangents: Any) -> Any:
    """Each offset is pulled back as it is met, so none is stored or worked out twice."""
    terms, pairs, *slopes = _round_the_circle(True, *primals)
    change = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, tuple(slopes), tangents[:2])))
    return (terms, pairs), (jnp.full_like(terms, change / len(terms)), jnp.zeros_like(pairs))


def pairwise_log_density(
    recursion: Recursion, window: int, x: Array, seen: Array, nu: Array | None, offsets: Array
) -> Array:
    """Each day's sum of the log densities of pairs: each series with the one `offsets` further round a circle.

    An offset's partners are a slice, so nothing is gathered, and memory does not grow with the pairs.
    Differentiate only the sum over the days: its derivative is spread evenly over them.
    """
    (vectors, weights, filling), own = news(recursion, x, window), jnp.arange(x.shape[1])
    root = seen
    if not window:
        root *= jnp.sqrt(1 / _entries(recursion, (own, own), (vectors, vectors), weights, filling))
    terms, both = _pair_sums(
        (recursion, weights, filling, nu), (vectors, root, x * seen), seen, offsets
    )
    constants = _constants(2, nu, x.dtype)
    alone = 2 * (circle.shares(offsets, len(own)).sum().astype(x.dtype) * seen.sum(1) - both)
    return terms + alone * constants[1] + both * constants[2]


def mean_correlation(recursion: Recursion, window: int, x: Array, weights: Array) -> Array:
    """Each day's sum of R times `weights`, elementwise."""

    def one(q: Array, today: Any) -> tuple[Array, Array]:
        root = jnp.sqrt(1 / jnp.diag(q))
        return step(recursion, q, today), root @ (q * weights) @ root

    return lax.scan(one, recursion.target, news(recursion, x, window))[1]


def state_after(recursion: Recursion, days: tuple[Array, ...], count: Array) -> Array:
    """Q after the first `count` days of `news`, as one weighted product rather than a recursion."""
    vectors, weights, filling = days
    age = count - 1 - jnp.arange(len(vectors))
    decay = jnp.where(age >= 0, recursion.persistence ** jnp.maximum(age, 0), 0)
    flat = vectors.reshape(-1, vectors.shape[-1])
    fresh = flat.T @ ((decay[:, None] * weights).reshape(-1, 1) * flat)
    return (
        fresh
        + decay.sum() * recursion.intercept
        + (decay @ filling + recursion.persistence**count) * recursion.target
    )
