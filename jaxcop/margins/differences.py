"""A likelihood's derivatives by central differences, for which its filter is compiled once.

Differentiating a filter twice would compile for far longer than these few more passes run.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

P = TypeVar("P")
Brief = TypeVar("Brief")
Bulky = TypeVar("Bulky")


def nudges(size: int) -> Float[np.ndarray, "nudges size"]:
    """Each pair of parameters apart, and apart the other way; each up; each down; and none.

    Ridges, such as that of an ARMA's phi + theta, run where one rises and the other falls. Steps
    along them measure their slight curvature directly, and not as a difference of large ones.
    """
    unit = np.eye(size)
    first, second = np.triu_indices(size, 1)
    pairs = unit[first] - unit[second]
    return np.vstack([pairs, -pairs, unit, -unit, np.zeros(size)])


def slopes(
    values: Float[Array, "nudges days"], steps: Float[Array, " size"]
) -> Float[Array, "size days"]:
    """The derivatives of daily terms, from their values at the `nudges`, or at the last ones."""
    size = len(steps)
    return (values[-2 * size - 1 : -size - 1] - values[-size - 1 : -1]) / (2 * steps[:, None])


def hessian(
    values: Float[Array, " nudges"], steps: Float[Array, " size"]
) -> Float[Array, "size size"]:
    """A function's second derivatives, from its values at the `nudges` times the steps."""
    size = len(steps)
    count = size * (size - 1) // 2
    apart, reverse, up, down = jnp.split(values[:-1] - values[-1], np.cumsum([count, count, size]))
    bends = up + down
    pair = np.zeros((size, size), int)
    pair[np.triu_indices(size, 1)] = np.arange(count)
    mixed = (bends + bends[:, None] - (apart + reverse)[pair + pair.T]) / 2
    return jnp.where(np.eye(size, dtype=bool), bends, mixed) / jnp.outer(steps, steps)


def sweep(
    evaluate: Callable[[P], tuple[Brief, Bulky]], points: P, kept: int
) -> tuple[Brief, Bulky]:
    """`evaluate` at each of the stacked points in turn. Its second result is kept only for the last
    `kept` of them.
    """
    evaluate = jax.jit(evaluate)  # so that it is traced once
    count = len(jax.tree.leaves(points)[0])
    # The earlier points share the first row, which is then written over.
    slots = jnp.asarray(np.maximum(np.arange(count) - (count - kept), 0))

    def one_point(rows: Bulky, point_and_slot: tuple[P, Array]) -> tuple[Bulky, Brief]:
        point, slot = point_and_slot
        brief, bulky = evaluate(point)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0), rows, bulky
        ), brief

    like = jax.eval_shape(evaluate, jax.tree.map(lambda leaf: leaf[0], points))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((kept, *leaf.shape), leaf.dtype), like)
    bulky, brief = lax.scan(one_point, blank, (points, slots))
    return brief, bulky
