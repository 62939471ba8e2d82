"""The pair-copula construction on a graph of factors, with stocks hung from it.

A graph is data, so one compiled function serves them all. Conditional scores live in slots: the first
ones are the factors' own, and then edge e writes F(left | right) to the next. Edges' parameters and
states are (edges, 1), and the stocks' (levels, stocks), with any window axis after the first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop_kernels import pairs
from jaxcop_kernels.pairs import Pairs, State
from jaxcop_kernels.tabulated import SCORE_LIMIT


class Wiring(NamedTuple):
    """The slots that each edge reads, in the order of filtering. Edges from `count` on are padding."""

    left: Any
    right: Any
    backward: Any
    """The order of simulating: each factor in turn, from its last parent to its first."""
    residual: Any
    """The slot of each factor given its parents, in topological order."""
    count: Any


class Filtered(NamedTuple):
    """The (days, ...) log density and residual scores, and each pair's correlation path and last state."""

    log_density: Array
    residual: Array
    rho: Array
    state: State


def start(values: Pairs, window: int) -> State:
    """Every pair's state before the first day."""
    return jax.vmap(lambda one: pairs.start(one, window))(values)


def _pick(tree: Any, edge: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[edge], tree)


def _put(tree: Any, edge: Array, new: Any) -> Any:
    return jax.tree.map(lambda leaf, one: leaf.at[edge].set(one), tree, new)


def _slots(wiring: Wiring, scores: Array) -> Array:
    return jnp.pad(scores.T[..., None], ((0, len(wiring.left)), (0, 0), (0, 0)))


def filter_factors(
    wiring: Wiring, values: Pairs, state: State, scores: Array, days: Array | None = None
) -> Filtered:
    """Filter (days, factors) scores. The residuals are (factors, days, 1), in topological order."""

    def one(edge: Array, at: Filtered) -> Filtered:
        sides = at.residual[wiring.left[edge]], at.residual[wiring.right[edge]]
        found = pairs.run(_pick(values, edge), _pick(state, edge), *sides, days)
        slots = at.residual.at[scores.shape[1] + edge].set(found.given)
        paths = _put((at.rho, at.state), edge, (found.rho, found.state))
        return Filtered(at.log_density + found.log_density, slots, *paths)

    slots = _slots(wiring, scores)
    empty = jnp.zeros_like(slots)
    found = lax.fori_loop(
        0, wiring.count, one, Filtered(empty[0], slots, empty[scores.shape[1] :], state)
    )
    return found._replace(residual=found.residual[wiring.residual])


def _edge(window: int, values: Pairs, left: Array, right: Array) -> tuple[Array, Array]:
    found = pairs.run(values, pairs.start(values, window), left, right)
    return found.log_density, found.given


def _forward(window: int, wiring: Wiring, values: Pairs, scores: Array) -> tuple[Array, Any]:
    def one(edge: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, slots = carry
        terms, given = _edge(
            window, _pick(values, edge), slots[wiring.left[edge]], slots[wiring.right[edge]]
        )
        return total + terms, slots.at[scores.shape[1] + edge].set(given)

    slots = _slots(wiring, scores)
    total, slots = lax.fori_loop(0, wiring.count, one, (jnp.zeros_like(slots[0]), slots))
    return total.sum(), (wiring, values, slots)


def _backward(window: int, saved: Any, weight: Array) -> tuple[None, Pairs, None]:
    """Each edge is evaluated again from its slots: stacking its intermediates costs far more."""
    wiring, values, slots = saved
    factors = len(slots) - len(wiring.left)

    def one(step: Array, carry: tuple[Pairs, Array]) -> tuple[Pairs, Array]:
        edge, (gradient, slopes) = wiring.count - 1 - step, carry
        left, right = wiring.left[edge], wiring.right[edge]
        pull = jax.vjp(partial(_edge, window), _pick(values, edge), slots[left], slots[right])[1]
        own, *sides = lax.optimization_barrier(
            pull((jnp.full_like(slots[0], weight), slopes[factors + edge]))
        )
        return _put(gradient, edge, own), slopes.at[left].add(sides[0]).at[right].add(sides[1])

    nothing = jax.tree.map(jnp.zeros_like, (values, slots))
    return None, lax.fori_loop(0, wiring.count, one, nothing)[0], None


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_likelihood(window: int, wiring: Wiring, values: Pairs, scores: Array) -> Array:
    """The sum of the edges' log densities. It is differentiable in `values` alone."""
    return _forward(window, wiring, values, scores)[0]


log_likelihood.defvjp(_forward, _backward)


def filter_stocks(
    values: Pairs, state: State, residuals: Array, scores: Array, days: Array | None = None
) -> Filtered:
    """Filter (days, stocks) scores through each factor's residual in turn."""

    def one(carry: tuple[Array, Array], level: Any) -> tuple[tuple[Array, Array], Any]:
        values, state, residual = level
        found = pairs.run(values, state, carry[1], residual, days)
        return (carry[0] + found.log_density, found.given), (found.rho, found.state)

    ends, paths = lax.scan(one, (jnp.zeros_like(scores), scores), (values, state, residuals))
    return Filtered(*ends, *paths)


def _from_residuals(wiring: Wiring, residuals: Array, invert: Any, state: Any) -> tuple[Array, Any]:
    """The factors' slots from their residuals; `invert(edge, state, given, right)` undoes one edge."""
    factors = len(residuals)

    def one(step: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (slots, state), edge = carry, wiring.backward[step]
        left, state = invert(edge, state, slots[factors + edge], slots[wiring.right[edge]])
        return slots.at[wiring.left[edge]].set(left), state

    slots = jnp.zeros((factors + len(wiring.left), *residuals.shape[1:]), residuals.dtype)
    slots, state = lax.fori_loop(
        0, wiring.count, one, (slots.at[wiring.residual].set(residuals), state)
    )
    return slots[:factors], state


def factors_from(wiring: Wiring, values: Pairs, state: State, shocks: Array) -> Array:
    """One day of the (paths, factors) scores alone."""
    spread = for_paths(state, len(shocks))

    def undo_edge(edge: Array, _: None, given: Array, right: Array) -> tuple[Array, None]:
        return pairs.invert(_pick(values, edge), _pick(spread, edge), given, right)[0], None

    return _from_residuals(
        wiring, jnp.clip(shocks, -SCORE_LIMIT, SCORE_LIMIT).T[..., None], undo_edge, None
    )[0][..., 0].T


def step(
    wiring: Wiring, values: tuple[Pairs, Pairs], states: tuple[State, State], shocks: Array
) -> tuple[tuple[State, State], Array]:
    """One day of (paths, factors + stocks) scores from as many normal shocks. The states have a paths axis."""
    factors, shocks = len(wiring.residual), jnp.clip(shocks, -SCORE_LIMIT, SCORE_LIMIT)
    residuals = shocks[:, :factors].T[..., None]

    def undo_edge(edge: Array, state: State, given: Array, right: Array) -> tuple[Array, State]:
        left, after = pairs.invert(_pick(values[0], edge), _pick(state, edge), given, right)
        return left, _put(state, edge, after)

    def undo_level(given: Array, level: Any) -> tuple[Array, State]:
        return pairs.invert(level[0], level[1], given, level[2])

    own, first = _from_residuals(wiring, residuals, undo_edge, states[0])
    stocks, second = lax.scan(
        undo_level, shocks[:, factors:], (values[1], states[1], residuals), reverse=True
    )
    return (first, second), jnp.concatenate([own[..., 0].T, stocks], 1)


def for_paths(state: Any, paths: int) -> Any:
    """States with a paths axis before their last."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None, :], paths, -2), state)


def loadings(wiring: Wiring, edge_rho: Array, stock_rho: Array) -> Array:
    """Partial correlations as (days, factors + stocks, factors) loadings on the factors' residuals.

    Two series' ordinary correlation is the product of their rows. That solves the recursion for
    partial correlations (Yule, 1907) for all pairs at once.
    """
    factors, days = stock_rho.shape[:2]

    def undo_edge(edge: Array, _: None, given: Array, right: Array) -> tuple[Array, None]:
        return edge_rho[edge] * right + jnp.sqrt(1 - edge_rho[edge] ** 2) * given, None

    unit = jnp.broadcast_to(
        jnp.eye(factors, dtype=stock_rho.dtype)[:, None], (factors, days, factors)
    )
    own = _from_residuals(wiring, unit, undo_edge, None)[0]
    stocks = lax.scan(
        lambda left, rho: (left * jnp.sqrt(1 - rho**2), left * rho),
        jnp.ones_like(stock_rho[0]),
        stock_rho,
    )[1]
    return jnp.concatenate([own.swapaxes(0, 1), stocks.transpose(1, 2, 0)], 1)
