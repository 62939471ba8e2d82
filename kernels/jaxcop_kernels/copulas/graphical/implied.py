"""The pair copulas that a graph implies, where an edge needs one that the graph lacks.

An edge needs its parent's distribution given the child's earlier parents. In some graphs only
integration gives that (Chan, Chu and So's equation 20). An implied pair stands in for it: the
h-function of a t pair between two conditional scores, whose parameters follow from the edges'.

With Gaussian pairs every slot is a unit vector of loadings on the factors' residuals, and an
implied pair's `rho` is the product of two of them. That is exact for static Gaussian pairs. A
change in one edge's correlation moves the implied pair's by some s, and that edge's news enters the
implied pair's own by the same s. So its `a`, and likewise its 1 / `nu`, are the edges' weighted by
s squared.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.copulas.graphical.pair_network import Wiring

_UNDER_ONE = 0.9999
_MOST_NU = 1000.0


def _vectors(wiring: Wiring, rho: Array) -> Array:
    """The (slots, factors) loadings. Products pick the rows, so the gradient has no scatter."""
    factors = len(wiring.residual)
    slots = factors + len(rho)

    def row(slot: Array, size: int = slots) -> Array:
        return jax.nn.one_hot(slot, size, dtype=rho.dtype)

    def one(vectors: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        step, real = turn
        is_implied = step >= wiring.paired
        ends = jnp.stack([jnp.asarray(wiring.left)[step], factors + step])
        source, target = row(jnp.where(is_implied, ends, ends[::-1]))
        known = source @ vectors
        right = row(jnp.asarray(wiring.right)[step]) @ vectors
        own = jnp.where(is_implied, known @ right, row(step, len(rho)) @ rho)
        own = own.clip(-_UNDER_ONE, _UNDER_ONE)
        root = jnp.sqrt(1 - own**2)
        vector = jnp.where(is_implied, (known - own * right) / root, own * right + root * known)
        return vectors + real * jnp.outer(target, vector), None

    turns = wiring.backward, jnp.arange(len(wiring.backward)) < wiring.count
    return lax.scan(one, row(jnp.asarray(wiring.residual)).T, turns)[0]


def completed(
    wiring: Wiring, values: Float[Array, "steps parameters"]
) -> Float[Array, "steps parameters"]:
    """The edges' a, b, rho and any nu, with the implied pairs' in the rows after them."""
    if wiring.bearing is None:
        return values
    steps = len(values)
    vectors = _vectors(wiring, values[:, 2])
    own = vectors[-steps:]
    left, right = (
        jax.nn.one_hot(side, len(vectors), dtype=values.dtype) @ vectors for side in wiring[:2]
    )
    moved = (own @ own.T) * (right @ right.T) + (own @ right.T) * (right @ own.T)
    weights = moved**2 * wiring.bearing[:steps, :steps]
    total = weights.sum(1) + 1e-12
    derived = [
        weights @ values[:, 0] / jnp.maximum(total, 1),
        weights @ values[:, 1] / total,
        (left * right).sum(1).clip(-_UNDER_ONE, _UNDER_ONE),
        *(
            1 / jnp.maximum(weights @ (1 / nu) / jnp.maximum(total, 1), 1 / _MOST_NU)
            for nu in values.T[3:]
        ),
    ]
    is_implied = (jnp.arange(steps) >= wiring.paired) & (jnp.arange(steps) < wiring.count)
    return jnp.where(is_implied[:, None], jnp.stack(derived, 1), values)
