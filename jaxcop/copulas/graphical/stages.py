"""Estimating the pair copulas of one graph: the factors', and then the stocks'.

A stage is a list of parts. The factors' parts are single pairs, one for each of the graph's steps.
The stocks' are levels, which have a pair for each stock along a first axis.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.copulas.estimator import PureCopula
from jaxcop.copulas.graphical import filtering, mle, posterior, structure
from jaxcop.copulas.graphical.construction import UNUSED, Layout
from jaxcop.copulas.graphical.filtering import Block, States, Values
from jaxcop.copulas.graphical.mle import Optimum, Scores
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.structure import Limits
from jaxcop.inference.component import evenly
from jaxcop.inference.executors import Executor
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.graphical import implied, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains.runner import Sampled
from jaxcop_samplers.execution import light

R = TypeVar("R")
Draws = Float[AnyArray, "kept *stocks parts parameters"] | list[AnyArray]
"""A stage's draws to forecast with, or each part's `mle.DRAWS` to take them from."""


class _Panel(NamedTuple):
    """The scores, in the forms that the steps take."""

    by_factor: list[Scores]
    factors: Float[Array, "days factors"]
    stocks: Float[Array, "stocks days"]
    blocks: list[Block]


class _Part(NamedTuple):
    """The arguments of a pair or of a level, and its optimum."""

    left: Float[Array, "*stocks days"]
    limits: Limits
    right: Scores
    optimum: Optimum


class Stage(NamedTuple):
    """A stage has either the `covariances` of its sequential estimates, or `chains`."""

    optima: list[Optimum]
    covariances: list[Float[AnyArray, "*stocks parameters parameters"]]
    chains: Sampled | None
    log_likelihoods: list[Float[AnyArray, "*stocks"]]
    """Of the parts that have a density, at their estimates or posterior medians."""


class Result(NamedTuple):
    """Both stages, and the kept draws with their states after the last day."""

    factors: Stage
    stocks: Stage
    values: Values
    states: States


@light
def _apart(panel: Panel, columns: Int[Array, " series"], factors: int) -> _Panel:
    scores = panel.values[:, columns]
    own = scores[:, :factors]
    return _Panel(list(own.T), own, scores[:, factors:].T, filtering.blocks(scores))


@light
def _implied(values: list[Array], wiring: Wiring, step: Array) -> Limits:
    """Limits that hold an implied pair at the values which follow from the edges'."""
    own = implied.completed(wiring, jnp.stack(values))[step]
    return Limits(own, own)


@light
def _stock_scores(residuals: list[Scores], stocks: Array) -> Float[Array, "days slots stocks"]:
    shared = jnp.repeat(jnp.stack(residuals, 1)[..., None], len(stocks), -1)
    return jnp.concatenate([shared, stocks.T[:, None]], 1)


def _pooled(
    values: Float[Array, "chains draws ... parts parameters"], limits: Limits, rows: Array
) -> tuple[list[Array], Array]:
    """Each part's posterior median, and some `rows` of the chains end to end."""
    flat = jax.lax.collapse(limits.with_fixed(values), 0, 2)
    return list(jnp.moveaxis(jnp.median(flat, 0), -2, 0)), flat[rows]


@light
def _before_first_day(
    edges: Draws, stocks: Draws, rows: Int[Array, " kept"], wiring: Wiring, window: int
) -> tuple[Values, States]:
    """The kept draws as the filter takes them, and their first states."""

    def kept(draws: Draws) -> Array:
        return jnp.moveaxis(jnp.stack(draws, -2), -3, 0)[rows] if isinstance(draws, list) else draws

    own = kept(edges)
    _, count, size = own.shape
    padded = jnp.tile(UNUSED[:size], (len(own), len(wiring.left), 1)).at[:, :count].set(own)
    completed = jax.vmap(implied.completed, (None, 0))(wiring, padded)
    values = completed[:, :, None], kept(stocks).swapaxes(1, 2)
    return values, filtering.first_states(window, values)


def _spread(rows: Int[np.ndarray, " rows"], count: int) -> Int[np.ndarray, " count"]:
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


class Stages(PureCopula[Result]):
    """The steps for one graph, which keep so many draws. `suffix` tells its chains from others'."""

    def __init__(self, spec: Graphical, layout: Layout, kept: int, suffix: str) -> None:
        self.spec = spec
        self.layout = layout
        self.kept = kept
        self.suffix = suffix
        self.limits, self._priors = structure.limits(spec, layout.labels)
        self._unused = UNUSED[: len(spec.parameters)]
        count = len(layout.edges)
        self._levels = np.arange(count, len(layout.labels)).reshape(len(layout.order), -1)

    def kept_draws(self, chains: int, length: int) -> Int[np.ndarray, " draws"] | None:
        """The draws that are kept of each chain, if they can be the same in all."""
        return None if self.kept % chains else evenly(length, self.kept // chains)

    def _padded(self, parts: Sequence[AnyArray], unused: np.ndarray) -> list[AnyArray]:
        """The edges' parts with room for any graph's, so that all share their programs."""
        return [*parts, *[unused] * (self.layout.capacity - len(parts))]

    def _each_pair(
        self,
        run: Executor,
        step: Callable[..., R],
        own: tuple[AnyArray, ...],
        *rest: object,
        size: int,
    ) -> R:
        """A `step` of one pair, or of each of a level's. Its `own` arguments start with `left`."""
        rows, rest = (own, rest) if len(own[0].shape) == 2 else ((), own + rest)
        return run.map(step, rows, *rest, bytes_each=size, window=self.spec.window)

    def _maximise(
        self, run: Executor, left: Array, limits: Limits, right: Scores, starts: np.ndarray
    ) -> tuple[_Part, Array]:
        """One part, and the scores of its h-functions."""
        size = mle.BYTES_A_DAY * right.size
        optimum, given = self._each_pair(
            run, mle.maximise, (left, limits), right, starts, size=size
        )
        return _Part(left, limits, right, optimum), given

    def _along_edges(
        self, run: Executor, panel: _Panel, limits: list[Limits], starts: np.ndarray
    ) -> tuple[list[_Part], list[Scores]]:
        """Each step's part, and the factors' residuals in topological order.

        The edges that an implied pair follows from all come before it.
        """
        layout = self.layout
        slots = dict(enumerate(panel.by_factor))
        parts: dict[int, _Part] = {}
        values: list[Array] = []
        for step in layout.construction.forward:
            is_edge = step < len(limits)
            if is_edge:
                own = limits[step]
            else:
                known = self._padded(values, self._unused)
                own = run.call(_implied, known, layout.wiring, np.array(step))
            left, right = (slots[side[step]] for side in layout.wiring[:2])
            parts[step], slots[len(layout.order) + step] = self._maximise(
                run, left, own, right, starts if is_edge else mle.FIRST_START
            )
            if is_edge:
                values.append(parts[step].optimum.values)
        return [parts[step] for step in sorted(parts)], [slots[at] for at in layout.wiring.residual]

    def _along_levels(
        self,
        run: Executor,
        given: Array,
        residuals: list[Scores],
        limits: list[Limits],
        starts: np.ndarray,
    ) -> list[_Part]:
        """The stocks meet each factor's residual in turn."""
        parts = []
        for own, residual in zip(limits, residuals, strict=True):
            part, given = self._maximise(run, given, own, residual, starts)
            parts.append(part)
        return parts

    def _sequential(
        self, run: Executor, parts: list[_Part], numbers: np.ndarray
    ) -> tuple[Stage, list[Array]]:
        """A stage whose optima are its estimates, and its draws. The first parts are the pairs that
        have these `numbers`.
        """
        key = run.key(f"pairs{self.suffix}")
        errors = []
        for number, (left, limits, right, optimum) in zip(numbers, parts, strict=False):
            own = left, limits, optimum, np.asarray(number)
            size = mle.DRAWS * pairs.BYTES_A_CELL * right.size
            errors.append(self._each_pair(run, mle.uncertainty, own, right, key, size=size))
        optima = [part.optimum for part in parts]
        heights = [optimum.log_likelihood for optimum in optima[: len(numbers)]]
        stage = Stage(optima, [one.covariance for one in errors], None, heights)
        return stage, [one.draws for one in errors]

    def _medians(
        self, run: Executor, chains: Sampled, limits: Limits
    ) -> tuple[list[Limits], Array]:
        """Limits that hold each part at its posterior median, and the draws to forecast with."""
        values = chains.thinned["values"]
        count, length = values.shape[:2]
        rows = np.arange(count * length).reshape(count, length)
        if (same := self.kept_draws(count, length)) is not None:
            rows = rows[:, same]
        medians, draws = run.call(_pooled, values, limits, _spread(rows.ravel(), self.kept))
        return [Limits(median, median) for median in medians], draws

    def _factors(self, run: Executor, panel: _Panel) -> tuple[Stage, Draws, list[Scores]]:
        """The factors' stage, its draws, and their residuals at its estimates."""
        layout = self.layout
        edges = np.arange(len(layout.edges))
        each = [self.limits.take(edge) for edge in edges]
        parts, residuals = self._along_edges(run, panel, each, mle.BOTH_STARTS)
        if run.inference.method == "mle" or not self.limits.take(edges).is_free.any():
            stage, draws = self._sequential(run, parts, edges)
            return stage, self._padded(draws, np.tile(self._unused, (mle.DRAWS, 1))), residuals
        # Learnt graphs are padded, so that they all share one compilation.
        size = layout.capacity if self.spec.learns else len(parts)
        limits = Limits(*(layout.padded(end)[:size] for end in self.limits))
        wiring = layout.wiring
        wiring = wiring._replace(left=wiring.left[:size], right=wiring.right[:size])
        optima = [part.optimum for part in parts]
        start = self._padded([one.values for one in optima[: len(edges)]], self._unused)[:size]
        data = posterior.Data(panel.factors, limits, self._priors, wiring)
        chains = posterior.sample(run, f"copula{self.suffix}", self.spec.window, data, start)
        held, kept = self._medians(run, chains, limits)
        parts, residuals = self._along_edges(run, panel, held[: len(edges)], mle.FIRST_START)
        heights = [part.optimum.log_likelihood for part in parts[: len(edges)]]
        return Stage(optima, [], chains, heights), kept, residuals

    def _stocks(
        self, run: Executor, panel: _Panel, residuals: list[Scores], earlier: Sampled | None
    ) -> tuple[Stage, Draws]:
        """The stocks' stage and its draws. Any chains are as long as the `earlier` stage's, since
        both go in one posterior.
        """
        if not self._levels.size:
            no_draws = np.zeros((self.kept, 0, len(residuals), len(self._unused)))
            return Stage([], [], None, []), no_draws
        each = [self.limits.take(level) for level in self._levels]
        parts = self._along_levels(run, panel.stocks, residuals, each, mle.BOTH_STARTS)
        if self.spec.stocks != "mcmc":
            return self._sequential(run, parts, self._levels)
        limits = self.limits.take(self._levels.T)
        optima = [part.optimum for part in parts]
        scores = run.call(_stock_scores, residuals, panel.stocks)
        data = posterior.Data(scores, limits, self._priors, None)
        start = [one.values for one in optima]
        chains = posterior.sample(
            run, f"stocks{self.suffix}", self.spec.window, data, start, earlier
        )
        held, kept = self._medians(run, chains, limits)
        parts = self._along_levels(run, panel.stocks, residuals, held, mle.FIRST_START)
        return Stage(optima, [], chains, [part.optimum.log_likelihood for part in parts]), kept

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Estimate every pair, and filter the days under each kept draw."""
        layout = self.layout
        scores = run.call(_apart, panel, layout.columns, factors=len(layout.order))
        with run.timed("factor copulas"):
            factors, edge_draws, residuals = self._factors(run, scores)
        with run.timed("stock copulas"):
            stocks, stock_draws = self._stocks(run, scores, residuals, factors.chains)
        rows = _spread(np.arange(mle.DRAWS), self.kept)
        values, states = run.call(
            _before_first_day, edge_draws, stock_draws, rows, layout.wiring, window=self.spec.window
        )
        wiring = jax.tree.map(lambda part: np.stack([part] * self.kept), layout.wiring)
        last = filtering.through(run.map, wiring, values, states, scores.blocks)[0]
        return Result(factors, stocks, values, last)
