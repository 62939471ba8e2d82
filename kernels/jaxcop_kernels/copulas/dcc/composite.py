"""The pairwise composite likelihood of a dynamic-correlation recursion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc.model import (
    Recursion,
    diagonal,
    entries,
    news,
    radial,
    radial_constants,
    take,
)
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, gather, log


def bytes_an_offset(days: int, series: int, window: int) -> int:
    """Roughly what one offset adds to a gradient that takes them all at once."""
    return 8 * days * series * (16 + 3 * max(window, 2))


def _terms(
    pick: Callable[[Array], Array],
    shared: tuple[PyTree, ...],
    count: Array,
    one: PyTree,
    other: PyTree,
) -> Array:
    """The (days, pairs) terms of the entries that `pick` takes.

    A side is its news, its 1 / sqrt(Q), and x.
    """
    recursion, weights, filling, nu = shared
    x = one[2]
    y = other[2]
    moment = entries(recursion.of_entries(pick), (one[0], other[0]), weights, filling)
    rho = moment * one[1] * other[1]
    rest = 1 - rho**2
    return radial(log(rest), y**2 + (x - rho * y) ** 2 * (1 / rest), count, nu)


def _pairs_at(
    offset: Array, shared: tuple[PyTree, ...], fixed: tuple[Array, ...], one: PyTree, other: PyTree
) -> Array:
    """Each day's sum over one offset's pairs."""
    seen, other_seen = fixed
    own = jnp.arange(seen.shape[1])
    at = own, (own + offset) % len(own)
    terms = _terms(lambda matrix: matrix[at], shared, seen + other_seen, one, other)
    return terms @ jnp.ones_like(seen[0])


def _all_at_once(
    shared: tuple[PyTree, ...], side: PyTree, seen: Array, offsets: Array
) -> tuple[Array, Array]:
    """What `_pair_sums` gives, with every offset's pairs side by side."""
    own = jnp.arange(seen.shape[1])
    share = jnp.repeat(pair_offsets.shares(offsets, len(own)).astype(seen.dtype), len(own))
    offsets = jnp.maximum(offsets, 1)  # padding would pair a series with itself

    def pick(matrix: Array) -> Array:
        by_offset = take(matrix, own[:, None], (own[:, None] + own) % len(own))
        return gather(by_offset, offsets).T.ravel()

    def partners(part: Array) -> Array:
        return pair_offsets.turned(part, offsets).reshape(*part.shape[:-1], -1)

    own_seen, one = jax.tree.map(lambda part: jnp.tile(part, len(offsets)), (seen, side))
    other_seen, other = jax.tree.map(partners, (seen, side))
    terms = _terms(pick, shared, own_seen + other_seen, one, other)
    return (terms * share).sum(1), (own_seen * other_seen * share).sum(1)


def _round_the_circle(
    slopes: bool, shared: tuple[PyTree, ...], side: PyTree, seen: Array, offsets: Array
) -> PyTree:
    """The days' sums over the offsets, and if asked their total's slopes in `shared` and `side`."""
    series = seen.shape[1]

    def turned(part: Array, by: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([part, part], -1), by, series, -1)

    def add(index: Array, sums: PyTree) -> PyTree:
        offset = offsets[index]
        other_seen, other = jax.tree.map(lambda part: turned(part, offset), (seen, side))
        share = pair_offsets.shares(offset, series).astype(seen.dtype)

        def days(shared: PyTree, *sides: AnyArray) -> Array:
            return share * _pairs_at(offset, shared, (seen, other_seen), *sides)

        if slopes:
            terms, pull = jax.vjp(days, shared, side, other)
            in_shared, *in_sides = pull(jnp.ones_like(terms))
            in_side = jax.tree.map(lambda a, b: a + turned(b, series - offset), *in_sides)
        else:
            terms = days(shared, side, other)
            in_shared = None
            in_side = None
        pairs = share * (seen * other_seen) @ jnp.ones_like(seen[0])
        return jax.tree.map(jnp.add, sums, (terms, pairs, in_shared, in_side))

    nothing = seen[:, 0], seen[:, 0], *((shared, side) if slopes else (None, None))
    return lax.fori_loop(0, (offsets > 0).sum(), add, jax.tree.map(jnp.zeros_like, nothing))


_pair_sums = jax.custom_jvp(lambda *arguments: _round_the_circle(False, *arguments)[:2])


@_pair_sums.defjvp
def _pair_sums_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """Each offset is pulled back as it is met, so none is stored or worked out twice."""
    terms, pairs, *slopes = _round_the_circle(True, *primals)
    change = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, tuple(slopes), tangents[:2])))
    return (terms, pairs), (jnp.full_like(terms, change / len(terms)), jnp.zeros_like(pairs))


def log_density(
    recursion: Recursion,
    window: int,
    x: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    nu: Array | None,
    offsets: Int[Array, " offsets"],
) -> Float[Array, " days"]:
    """Each day's sum of the log densities of pairs: each series with the one `offsets` further
    round a circle.

    On a CPU the offsets take turns, so nothing is gathered, and memory does not grow with the
    pairs. Differentiate only the sum over the days: there its derivative is spread evenly over
    them.
    """
    vectors, weights, filling = news(recursion, x, window)
    own = jnp.arange(x.shape[1])
    root = seen
    if not window:
        variance = entries(recursion.of_entries(diagonal), (vectors, vectors), weights, filling)
        root *= jnp.sqrt(1 / variance)
    sums = _all_at_once if backend.accelerated() else _pair_sums
    terms, both = sums((recursion, weights, filling, nu), (vectors, root, x * seen), seen, offsets)
    constants = radial_constants(2, nu, x.dtype)
    alone = 2 * (pair_offsets.shares(offsets, len(own)).sum().astype(x.dtype) * seen.sum(1) - both)
    return terms + alone * constants[1] + both * constants[2]
