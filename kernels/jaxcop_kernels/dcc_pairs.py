"""The pairwise composite likelihood of a dynamic-correlation recursion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop_kernels import circle
from jaxcop_kernels.arrays import log
from jaxcop_kernels.dcc import Recursion, entries, news, radial, radial_constants


def _pairs_at(
    offset: Array, shared: tuple[Any, ...], fixed: tuple[Array, ...], one: Any, other: Any
) -> Array:
    """Each day's sum over one offset's pairs. A side is its news, its 1 / sqrt(Q), and x."""
    (recursion, weights, filling, nu), (seen, other_seen) = shared, fixed
    own, x, y = jnp.arange(seen.shape[1]), one[2], other[2]
    at = own, (own + offset) % len(own)
    rho = entries(recursion, at, (one[0], other[0]), weights, filling) * one[1] * other[1]
    rest = 1 - rho**2
    terms = radial(log(rest), y**2 + (x - rho * y) ** 2 * (1 / rest), seen + other_seen, nu)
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


def log_density(
    recursion: Recursion, window: int, x: Array, seen: Array, nu: Array | None, offsets: Array
) -> Array:
    """Each day's sum of the log densities of pairs: each series with the one `offsets` further round a circle.

    An offset's partners are a slice, so nothing is gathered, and memory does not grow with the pairs.
    Differentiate only the sum over the days: its derivative is spread evenly over them.
    """
    (vectors, weights, filling), own = news(recursion, x, window), jnp.arange(x.shape[1])
    root = seen
    if not window:
        root *= jnp.sqrt(1 / entries(recursion, (own, own), (vectors, vectors), weights, filling))
    terms, both = _pair_sums(
        (recursion, weights, filling, nu), (vectors, root, x * seen), seen, offsets
    )
    constants = radial_constants(2, nu, x.dtype)
    alone = 2 * (circle.shares(offsets, len(own)).sum().astype(x.dtype) * seen.sum(1) - both)
    return terms + alone * constants[1] + both * constants[2]
