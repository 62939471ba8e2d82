"""The pairwise composite likelihood of a dynamic-correlation recursion.

Each series is paired with the one `offset` further round a circle. A pair counts on the days when
both its series are seen.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.copulas.dcc.model import Recursion
from jaxcop_kernels.numerics import backend, linear
from jaxcop_kernels.numerics.arrays import log, materialised

MOST_OFFSETS = 13
"""The most in one call. The product of so many pairs' densities cannot overflow a float64."""


class _Side(NamedTuple):
    """One series of each pair, by (days, pairs)."""

    x: Array
    scale: Array
    """1 / sqrt of the window's sum of squares, or for Engle's dynamics of Q's diagonal."""
    seen: Array


class _Pairs(NamedTuple):
    """Each (day, pair)'s news, entry of Q, correlation, and squared Mahalanobis distance."""

    news: Array
    q: Array
    rho: Array
    precision: Array
    """1 / (1 - rho^2)."""
    square: Array


class _Slopes(NamedTuple):
    """Those of the total: by pair in the parameters, and by (day, series) in the rest."""

    recursion: Recursion
    nu: Array | None
    x: Array
    log_scale: Array


def bytes_an_offset(days: int, series: int) -> int:
    """Roughly what one offset adds to a gradient that takes them all at once."""
    return 200 * days * series


def _window_sums(values: Array, window: int, ahead: bool = False) -> Array:
    """Each day's sum with the `window` - 1 days before it, or after it."""
    ends = (0, window - 1) if ahead else (window - 1, 0)
    return functools.reduce(jnp.add, dcc.lags(jnp.pad(values, (ends, (0, 0))), window))


def _is_full(days: int, window: int) -> Array:
    return jnp.arange(days)[:, None] >= window - 1


def _joint_falls(one: _Side, other: _Side) -> Array:
    return jnp.minimum(one.x, 0) * jnp.minimum(other.x, 0)


def _is_pair(offset: Array, series: int) -> Array:
    """Which series an offset pairs. 0 is padding, and half way round would meet each pair twice."""
    return (offset > 0) & ((2 * offset < series) | (jnp.arange(series) < offset))


def _filtered(recursion: Recursion, window: int, one: _Side, other: _Side) -> _Pairs:
    """The recursion has one entry for each pair."""
    scale = one.scale * other.scale
    news = one.x * other.x
    if window:
        news = _window_sums(news, window) * scale
        news = materialised(jnp.where(_is_full(len(news), window), news, recursion.first))
    drive = recursion.intercept + recursion.weight * news
    if recursion.negative is not None:
        drive += recursion.negative * _joint_falls(one, other)
    q = linear.recur(recursion.persistence, drive, recursion.first)[1]
    rho = q if window else q * scale
    precision = 1 / (1 - rho**2)
    return _Pairs(news, q, rho, precision, other.x**2 + (one.x - rho * other.x) ** 2 * precision)


def _all_at_once(
    window: int, recursion: Recursion, nu: Array | None, side: _Side, offsets: Array
) -> Array:
    """Each day's sum of `radial` over the pairs, with every offset's side by side."""
    days, series = side.x.shape
    real = jnp.maximum(offsets, 1)  # padding would pair a series with itself
    one = _Side(*(jnp.tile(part, len(offsets)) for part in side))
    other = _Side(*(pair_offsets.turned(part, real).reshape(days, -1) for part in side))
    pairs = _filtered(recursion.of_entries(jnp.ravel), window, one, other)
    counted = one.seen * other.seen * _is_pair(offsets[:, None], series).ravel()
    return (counted * dcc.radial(-log(pairs.precision), pairs.square, 2, nu)).sum(1)


def _pulled_back(
    recursion: Recursion,
    window: int,
    nu: Array | None,
    sides: tuple[_Side, _Side],
    pairs: _Pairs,
    counted: Array,
) -> tuple[_Slopes, Array]:
    """The slopes of the `counted` pairs' total, and those in the second side's x.

    The slope in nu lacks its logarithms. Sums are matrix products, which a CPU vectorises.
    """
    one, other = sides
    news, q, rho, precision, square = pairs
    every_day = jnp.ones(len(q), q.dtype)
    scale = one.scale * other.scale
    weight = counted if nu is None else counted * (nu + 2) / (nu - 2 + square)
    in_rho = materialised((counted * rho + weight * (one.x * other.x - rho * square)) * precision)
    in_first, in_drive = linear.solve(
        recursion.persistence, in_rho if window else in_rho * scale, 0 * q[0], reverse=True
    )
    in_product = recursion.weight * in_drive
    in_log_scale = in_rho * rho
    if window:
        in_first += in_product[: window - 1].sum(0)
        in_news = in_product * _is_full(len(q), window)
        in_log_scale = in_news * news
        in_product = materialised(_window_sums(in_news * scale, window, ahead=True))

    def in_x(own: Array, partner: Array) -> Array:
        slope = in_product * partner - weight * precision * (own - rho * partner)
        if recursion.negative is None:
            return slope
        return slope + jnp.where(own < 0, recursion.negative * in_drive, 0) * partner.clip(max=0)

    in_recursion = Recursion(
        in_first,
        every_day @ in_drive,
        every_day @ (in_drive * news),
        every_day @ (in_drive * q),
        None if recursion.negative is None else every_day @ (in_drive * _joint_falls(one, other)),
    )
    in_nu = None if nu is None else every_day @ (weight * square) / (2 * (nu - 2))
    return _Slopes(in_recursion, in_nu, in_x(one.x, other.x), in_log_scale), in_x(other.x, one.x)


def _round_the_circle(
    window: int, recursion: Recursion, nu: Array | None, side: _Side, offsets: Array
) -> tuple[Array, _Slopes]:
    """What `_all_at_once` gives, an offset at a time, and its total's slopes.

    Each series' factors are multiplied up, so that only their products need a logarithm.
    """
    series = side.x.shape[1]

    def turned(values: Array, by: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([values, values], 1), by, series, 1)

    def add(index: Array, sums: tuple[Array, Array, _Slopes]) -> tuple[Array, Array, _Slopes]:
        precision, distance, total = sums
        offset = offsets[index]
        other = _Side(*(turned(part, offset) for part in side))
        counted = side.seen * other.seen * _is_pair(offset, series)
        own = recursion.of_entries(lambda entries: entries[index])
        pairs = _filtered(own, window, side, other)
        slopes, in_other = _pulled_back(own, window, nu, (side, other), pairs, counted)
        row = (jnp.arange(len(offsets)) == index)[:, None]
        slopes = slopes._replace(
            recursion=slopes.recursion.of_entries(lambda entries: jnp.where(row, entries, 0)),
            x=slopes.x + turned(in_other, series - offset),
            log_scale=slopes.log_scale + turned(slopes.log_scale, series - offset),
        )
        factor = jnp.where(pairs.precision > 0, pairs.precision, jnp.nan)
        square = counted * pairs.square
        return (
            precision * jnp.where(counted > 0, factor, 1),
            distance + (square if nu is None else (1 + distance) * square * (1 / (nu - 2))),
            jax.tree.map(jnp.add, total, slopes),
        )

    in_recursion, in_nu = jax.tree.map(lambda leaf: leaf * side.x[0], (recursion, nu))
    zero = jax.tree.map(jnp.zeros_like, _Slopes(in_recursion, in_nu, side.x, side.x))
    precision, distance, slopes = lax.fori_loop(
        0, (offsets > 0).sum(), add, (zero.x + 1, zero.x, zero)
    )
    if nu is not None:
        tails = log(1 + distance)
        slopes = slopes._replace(nu=slopes.nu - jnp.ones_like(tails[:, 0]) @ tails / 2)
        distance = (nu + 2) * tails
    return (log(precision) - distance) @ jnp.full(series, 0.5, distance.dtype), slopes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_turn(
    window: int, recursion: Recursion, nu: Array | None, side: _Side, offsets: Array
) -> Array:
    return _round_the_circle(window, recursion, nu, side, offsets)[0]


_Arguments = tuple[Recursion, Array | None, _Side, Array]


@_in_turn.defjvp
def _in_turn_jvp(window: int, primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """Each offset is pulled back as it is met, so none is stored or worked out twice."""
    terms, slopes = _round_the_circle(window, *primals)
    recursion, nu, side, _ = tangents
    moves = _Slopes(recursion, nu, side.x, side.scale / primals[2].scale)
    changes = jax.tree.map(lambda slope, move: (slope * move).sum(), slopes, moves)
    return terms, jnp.full_like(terms, sum(jax.tree.leaves(changes)) / len(terms))


def _skewed(matrix: Array) -> Array:
    """Row i from its diagonal on, and round again: entry (i, d) is the matrix's (i, i + d)."""
    size = len(matrix)
    return jnp.pad(jnp.tile(matrix, 2).ravel(), (0, size)).reshape(size, -1)[:, :size]


def partners(
    seen: Float[Array, "days series"], offsets: Int[Array, " offsets"]
) -> Float[Array, "days series"]:
    """How many pairs each cell counts in."""
    own = np.arange(seen.shape[1])
    apart = np.minimum((own - own[:, None]) % len(own), (own[:, None] - own) % len(own))
    paired = (apart[..., None] == offsets).any(-1) & (apart > 0)
    return seen * (seen @ paired.astype(seen.dtype))


def log_density(
    recursion: Recursion,
    window: int,
    x: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    nu: Array | None,
    offsets: Int[Array, " offsets"],
) -> Float[Array, " days"]:
    """Each day's sum of its pairs' log densities, less log(2 pi) a pair.

    Zeros after the offsets are padding. On a CPU the offsets take turns, so memory does not grow
    with the pairs. Differentiate only the sum over the days: there its derivative is spread evenly
    over them.
    """
    if len(offsets) > MOST_OFFSETS:
        raise ValueError(f"One call takes at most {MOST_OFFSETS} offsets, not {len(offsets)}.")
    squares = _window_sums(x**2, window) + 1e-30 if window else dcc.variances(recursion, x)
    chosen = (jnp.maximum(offsets, 1)[:, None] == jnp.arange(x.shape[1])).astype(x.dtype)
    by_pair = recursion.of_entries(lambda matrix: chosen @ _skewed(matrix).T)
    sums = _all_at_once if backend.accelerated() else _in_turn
    terms = sums(window, by_pair, nu, _Side(x, 1 / jnp.sqrt(squares), seen), offsets)
    if nu is None:
        return terms
    return terms - partners(seen, offsets) @ jnp.full_like(seen[0], jnp.log1p(-2 / nu) / 2)
