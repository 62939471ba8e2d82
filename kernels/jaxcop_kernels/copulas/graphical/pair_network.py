"""The pair-copula construction on a graph of factors, with stocks hung from it.

A graph is data, so one compiled function serves them all. Conditional scores live in slots: the
first ones are the factors' own, and then edge e writes F(left | right) to the next. Edges'
parameters and states are (edges, 1), and the stocks' (levels, stocks), with any window axis after
the first.

A CPU takes the edges one at a time. An accelerator takes them in rounds, of all whose arguments are
ready.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop_kernels.copulas.graphical import pairs
from jaxcop_kernels.copulas.graphical.pairs import Pairs, State
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, either

T = TypeVar("T")
S = TypeVar("S")


class Wiring(NamedTuple):
    """The slots that each edge reads, in the order of filtering.

    Edges from `count` on are padding.
    """

    left: Int[AnyArray, " edges"]
    right: Int[AnyArray, " edges"]
    backward: Int[AnyArray, " edges"]
    """The order of simulating: each factor in turn, from its last parent to its first."""
    residual: Int[AnyArray, " factors"]
    """The slot of each factor given its parents, in topological order."""
    count: Int[AnyArray, ""]
    rounds: Int[AnyArray, "rounds width"] = None
    """Rows of edges that can be filtered together, padded with different numbers beyond any
    edge's.
    """
    backward_rounds: Int[AnyArray, "rounds width"] = None
    """The same for simulating."""
    forward: Int[AnyArray, " edges"] = None
    """The order of filtering, where there are implied pairs. Those count as edges here."""
    paired: Int[AnyArray, ""] = None
    """Edges from this one on are implied pairs, which have no density and are never inverted."""
    bearing: Bool[AnyArray, "edges edges"] = None
    """The edges that each implied pair's parameters follow from."""


class Filtered(NamedTuple):
    """The (days, ...) log density and residual scores, and each pair's correlation path and last
    state.
    """

    log_density: Array
    residual: Array
    rho: Array
    state: State


class _Order(NamedTuple):
    """Each step's edge, or row of edges; how many steps there are; how many edges are not padding;
    and how many are not implied pairs either, if there are any.
    """

    edges: Array
    steps: Array
    real: Array
    paired: Array | None

    @classmethod
    def of(cls, wiring: Wiring, backward: bool = False) -> "_Order":
        rounds = wiring.backward_rounds if backward else wiring.rounds
        if rounds is not None and backend.accelerated():
            steps = (rounds[:, 0] < wiring.count).sum()
            return cls(jnp.asarray(rounds), steps, wiring.count, wiring.paired)
        edges = wiring.backward if backward else wiring.forward
        edges = jnp.arange(len(wiring.left)) if edges is None else jnp.asarray(edges)
        return cls(edges, wiring.count, wiring.count, wiring.paired)

    def counted(self, edge: Array, values: Array) -> Array:
        """A step's (days, 1) values, with 0 for any implied pair's."""
        if self.paired is None:
            return values
        return jnp.where((edge < self.paired)[..., None, None], values, 0)

    def each(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of one edge, for all those of a step."""
        return function if self.edges.ndim == 1 else jax.vmap(function)

    def total(self, edge: Array, values: Array) -> Array:
        """The sum of a step's (days, 1) values, without the padding's and the implied pairs'."""
        values = self.counted(edge, values)
        if not edge.ndim:
            return values
        return jnp.where((edge < self.real)[:, None, None], values, 0).sum(0)

    def place(self, edge: Array, slot: Array, slots: int) -> Array:
        """Where a step's edges write: the padding's places lie beyond the `slots`."""
        return jnp.where(edge < self.real, slot, slots + edge) if edge.ndim else slot


def _pick(tree: T, edge: Array) -> T:
    """Padding reads the last row."""
    if not edge.ndim:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[edge], tree)
    return jax.tree.map(lambda leaf: jnp.take(leaf, edge, 0, mode="clip"), tree)


def _put(tree: T, edge: Array, new: T) -> T:
    return jax.tree.map(
        lambda leaf, one: leaf.at[edge].set(one, unique_indices=True, mode="drop"), tree, new
    )


def _add(slots: Array, at: Array, values: Array) -> Array:
    """A round's edges can share a slot, where a scatter would need atomic adds."""
    if not at.ndim:
        return slots.at[at].add(values)
    chosen = jnp.arange(len(slots))[:, None] == at
    return slots + jnp.where(chosen[..., None, None], values, 0).sum(1)


def _reads(wiring: Wiring, edge: Array) -> tuple[Array, Array]:
    return _pick((wiring.left, wiring.right), edge)


def _slots(wiring: Wiring, scores: Array) -> Array:
    return jnp.pad(scores.T[..., None], ((0, len(wiring.left)), (0, 0), (0, 0)))


def filter_factors(
    wiring: Wiring,
    values: Pairs,
    state: State,
    scores: Float[Array, "days factors"],
    days: Array | None = None,
) -> Filtered:
    """Filter (days, factors) scores. The residuals are (factors, days, 1), in topological order."""
    order = _Order.of(wiring)

    def one(step: Array, at: Filtered) -> Filtered:
        edge = order.edges[step]
        sides = (at.residual[slot] for slot in _reads(wiring, edge))
        run = order.each(partial(pairs.run, days=days))(*_pick((values, state), edge), *sides)
        slots = _put(at.residual, scores.shape[1] + edge, run.given)
        paths = _put((at.rho, at.state), edge, (run.rho, run.state))
        return Filtered(at.log_density + order.total(edge, run.log_density), slots, *paths)

    slots = _slots(wiring, scores)
    empty = jnp.zeros_like(slots)
    last = lax.fori_loop(
        0, order.steps, one, Filtered(empty[0], slots, empty[scores.shape[1] :], state)
    )
    return last._replace(residual=last.residual[wiring.residual])


def _edge(window: int, values: Pairs, left: Array, right: Array) -> tuple[Array, Array]:
    run = pairs.run(values, pairs.start(values, window), left, right)
    return run.log_density, run.given


def _forward(
    window: int, wiring: Wiring, values: Pairs, scores: Array
) -> tuple[Array, tuple[Wiring, Pairs, Array]]:
    order = _Order.of(wiring)

    def one(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, slots = carry
        edge = order.edges[step]
        sides = (slots[slot] for slot in _reads(wiring, edge))
        terms, given = order.each(partial(_edge, window))(_pick(values, edge), *sides)
        return total + order.total(edge, terms), _put(slots, scores.shape[1] + edge, given)

    slots = _slots(wiring, scores)
    total, slots = lax.fori_loop(0, order.steps, one, (jnp.zeros_like(slots[0]), slots))
    return total.sum(), (wiring, values, slots)


def _backward(
    window: int, saved: tuple[Wiring, Pairs, Array], weight: Array
) -> tuple[None, Pairs, None]:
    """Each edge is evaluated again from its slots: stacking its intermediates costs far more."""
    wiring, values, slots = saved
    factors = len(slots) - len(wiring.left)
    order = _Order.of(wiring)

    def one(step: Array, carry: tuple[Pairs, Array]) -> tuple[Pairs, Array]:
        gradient, slopes = carry
        edge = order.edges[order.steps - 1 - step]
        reads = _reads(wiring, edge)
        run = order.each(partial(_edge, window))
        pull = jax.vjp(run, _pick(values, edge), *(slots[slot] for slot in reads))[1]
        in_given = _pick(slopes, factors + edge)
        in_terms = order.counted(edge, jnp.full_like(in_given, weight))
        own, *sides = lax.optimization_barrier(pull((in_terms, in_given)))
        for slot, side in zip(reads, sides, strict=True):
            slopes = _add(slopes, order.place(edge, slot, len(slots)), side)
        return _put(gradient, edge, own), slopes

    nothing = jax.tree.map(jnp.zeros_like, (values, slots))
    return None, lax.fori_loop(0, order.steps, one, nothing)[0], None


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_likelihood(
    window: int, wiring: Wiring, values: Pairs, scores: Float[Array, "days slots"]
) -> Float[Array, ""]:
    """The sum of the edges' log densities. It is differentiable in `values` alone."""
    return _forward(window, wiring, values, scores)[0]


log_likelihood.defvjp(_forward, _backward)


def filter_stocks(
    values: Pairs,
    state: State,
    residuals: Float[Array, "factors days 1"],
    scores: Float[Array, "days stocks"],
    days: Array | None = None,
) -> Filtered:
    """Filter (days, stocks) scores through each factor's residual in turn."""

    def one(
        carry: tuple[Array, Array], level: tuple[Pairs, State, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, State]]:
        values, state, residual = level
        run = pairs.run(values, state, carry[1], residual, days)
        return (carry[0] + run.log_density, run.given), (run.rho, run.state)

    ends, paths = lax.scan(one, (jnp.zeros_like(scores), scores), (values, state, residuals))
    return Filtered(*ends, *paths)


def _from_residuals(
    wiring: Wiring, residuals: Array, invert: Callable[..., tuple[Array, S]], values: T, state: S
) -> tuple[Array, S]:
    """The factors' slots from their residuals; `invert(values, state, given, right)` undoes one
    edge. Where there are implied pairs, it is also told whether to take an implied pair's step
    instead.
    """
    factors = len(residuals)
    order = _Order.of(wiring, backward=True)

    def one(step: Array, carry: tuple[Array, S]) -> tuple[Array, S]:
        slots, state = carry
        edge = order.edges[step]
        left, right = _reads(wiring, edge)
        source, target = factors + edge, left
        is_implied = () if wiring.paired is None else (edge >= wiring.paired,)
        if is_implied:
            source, target = either(*is_implied, (target, source), (source, target))
        sides = _pick(slots, source), slots[right]
        scores, after = order.each(invert)(*_pick((values, state), edge), *sides, *is_implied)
        return _put(slots, order.place(edge, target, len(slots)), scores), _put(state, edge, after)

    slots = jnp.zeros((factors + len(wiring.left), *residuals.shape[1:]), residuals.dtype)
    first = _put(slots, wiring.residual, residuals), state
    slots, state = lax.fori_loop(0, order.steps, one, first)
    return slots[:factors], state


def factors_from(
    wiring: Wiring, values: Pairs, state: State, shocks: Float[Array, "paths factors"]
) -> Float[Array, "paths factors"]:
    """One day of the (paths, factors) scores alone."""

    def undo_edge(own: tuple[Pairs, State], _: None, *sides: Array) -> tuple[Array, None]:
        return pairs.invert(own[0], own[1], *sides)[0], None

    residuals = jnp.clip(shocks, -SCORE_LIMIT, SCORE_LIMIT).T[..., None]
    fixed = values, for_paths(state, len(shocks))
    return _from_residuals(wiring, residuals, undo_edge, fixed, None)[0][..., 0].T


def step(
    wiring: Wiring,
    values: tuple[Pairs, Pairs],
    states: tuple[State, State],
    shocks: Float[Array, "paths series"],
) -> tuple[tuple[State, State], Float[Array, "paths series"]]:
    """One day of (paths, factors + stocks) scores from as many normal shocks.

    The states have a paths axis.
    """
    factors = len(wiring.residual)
    shocks = jnp.clip(shocks, -SCORE_LIMIT, SCORE_LIMIT)
    residuals = shocks[:, :factors].T[..., None]

    def undo_level(given: Array, level: tuple[Pairs, State, Array]) -> tuple[Array, State]:
        return pairs.invert(level[0], level[1], given, level[2])

    own, first = _from_residuals(wiring, residuals, pairs.invert, values[0], states[0])
    stocks, second = lax.scan(
        undo_level, shocks[:, factors:], (values[1], states[1], residuals), reverse=True
    )
    return (first, second), jnp.concatenate([own[..., 0].T, stocks], 1)


def for_paths(state: T, paths: int) -> T:
    """States with a paths axis before their last."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None, :], paths, -2), state)


def loadings(
    wiring: Wiring,
    edge_rho: Float[Array, "edges days 1"],
    stock_rho: Float[Array, "factors days stocks"],
) -> Float[Array, "days factors+stocks factors"]:
    """Partial correlations as (days, factors + stocks, factors) loadings on the factors' residuals.

    Two series' ordinary correlation is the product of their rows. That solves the recursion for
    partial correlations (Yule, 1907) for all pairs at once.
    """
    factors, days = stock_rho.shape[:2]

    def undo_edge(
        rho: Array, _: None, given: Array, right: Array, is_implied: Array | None = None
    ) -> tuple[Array, None]:
        left = rho * right + jnp.sqrt(1 - rho**2) * given
        if is_implied is None:
            return left, None
        rest = given - (given * right).sum(-1, keepdims=True) * right
        return jnp.where(is_implied, rest * lax.rsqrt((rest**2).sum(-1, keepdims=True)), left), None

    def level(left: Array, rho: Array) -> tuple[Array, Array]:
        return left * jnp.sqrt(1 - rho**2), left * rho

    unit = jnp.eye(factors, dtype=stock_rho.dtype)[:, None].repeat(days, 1)
    own = _from_residuals(wiring, unit, undo_edge, edge_rho, None)[0]
    stocks = lax.scan(level, jnp.ones_like(stock_rho[0]), stock_rho)[1]
    return jnp.concatenate([own.swapaxes(0, 1), stocks.transpose(1, 2, 0)], 1)
