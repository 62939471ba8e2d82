"""A fitted graphical copula: filtering, simulation and paths, over its draws of graphs and
parameters.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree
from scipy.special import logsumexp

from jaxcop.copulas import fitted, pair_measures
from jaxcop.copulas.fitted import CopulaFit, information_criteria, mean_products
from jaxcop.copulas.graphical import conditional, network
from jaxcop.copulas.graphical.construction import Layout, most_edges
from jaxcop.copulas.graphical.filtering import (
    Both,
    filter_draw,
    first_states,
    padded_days,
    run_filter,
)
from jaxcop.copulas.graphical.network import Search
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.structure import LIMITS, as_pairs
from jaxcop.core.errors import InputError, counted
from jaxcop.inference.component import evenly, pending
from jaxcop.inference.job import stream
from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.copulas.graphical.pairs import State
from jaxcop_kernels.numerics import backend, noise
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution import capacity, lanes
from jaxcop_samplers.execution.draws import at_once, each, rows, stacked
from jaxcop_samplers.execution.threads import first_then_all
from jaxcop_samplers.graphs import dags

# A CPU finds paths for this many stocks at a time.
_STOCKS_AT_ONCE = 16
# The equivalent t copula of a set of pairs is fitted to this many scenarios of this many of them.
_SCENARIOS = 20_000
_PAIRS = 20


@partial(jit, static_argnums=(4, 5))
def _simulate(
    key: Array, wiring: Wiring, values: Both, states: Both, paths: int, days: int
) -> Array:
    shape = paths, sum(values[1].shape[:2])
    both = as_pairs(values[0]), as_pairs(values[1])

    def one(states: Both, day: Array) -> tuple[Both, Array]:
        return pair_network.step(
            wiring, both, states, noise.normal(key, day, shape, values[1].dtype)
        )

    return lax.scan(one, pair_network.for_paths(states, paths), jnp.arange(days))[1]


def _paths(
    key: Array, wiring: Wiring, values: Both, states: Both, columns: Array, paths: int, days: int
) -> Array:
    return _simulate(key, wiring, values, states, paths, days)[..., columns]


@jit
def _profile(nu: Array, rho: Array, left: Array, right: Array) -> Array:
    return lanes(lambda one: pairs.log_density(one, rho, left, right).sum(), nu)


class GraphicalFit(CopulaFit[Graphical]):
    """Each draw has a graph, the `edges`' and `stocks`' parameters, and their states at the last
    day.
    """

    graphs: Bool[np.ndarray, "graphs factors factors"]
    """Adjacency matrices, the best first."""
    graph_of: Int[np.ndarray, " draws"]
    edges: Float[np.ndarray, "draws capacity 1 parameters"]
    stocks: Float[np.ndarray, "draws factors stocks parameters"]
    edge_states: State = pending()
    stock_states: State = pending()
    scores: Float[np.ndarray, "days series"] = pending()
    search: Search | None = None
    criteria_values: Float[np.ndarray, " 3"] = pending()

    lasting = ("_layouts",)

    @property
    def draws(self) -> int:
        """How many draws were kept."""
        return len(self.graph_of)

    @cached_property
    def _layouts(self) -> list[Layout]:
        factors = self.spec.factors
        spare = self.edges.shape[1] - most_edges(len(factors))
        used = {
            rank: Layout(self.names, factors, dags.from_adjacency(self.graphs[rank]), spare)
            for rank in set(self.graph_of)
        }
        return [used[rank] for rank in self.graph_of]

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.r_[self._layouts[0].factors, self._layouts[0].stocks]

    def _draw(self, draw: int | np.ndarray) -> tuple[Wiring, Both, Both]:
        """One draw, or several stacked."""
        if isinstance(draw, np.ndarray):
            wiring = stacked(self._layouts[one].wiring for one in draw)
        else:
            wiring = self._layouts[draw].wiring
        states = rows((self.edge_states, self.stock_states), draw)
        return wiring, (self.edges[draw], self.stocks[draw]), states

    def _filter_draws(self, own: PyTree, scores: np.ndarray, paths: bool) -> Iterator[PyTree]:
        """`filter_draw` of stacked draws, with as many at once as the device holds."""
        padded = padded_days(scores)
        factors = len(self.spec.factors)
        size = padded.size * (pairs.BYTES_A_CELL + 32 * factors * paths)
        size += 16 * len(padded) * factors**2 * (1 + factors * paths)
        return each(filter_draw, own, padded, np.int32(len(scores)), bytes_each=size, paths=paths)

    def _with_states(self, states: Both, scores: np.ndarray) -> Self:
        return self.moved_on(edge_states=states[0], stock_states=states[1], scores=scores)

    def started(self) -> Self:
        """The same draws before the first day."""
        values = self.edges, self.stocks
        return self._with_states(
            first_states(self.spec.window, values), np.zeros((0, len(self.names)))
        )

    def _by_day(self, scores: np.ndarray) -> tuple[Both, np.ndarray]:
        """The states after these days, and each draw's log densities."""
        ordered = scores[:, self._columns]

        def one(draw: int) -> PyTree:
            states, found = run_filter(*self._draw(draw), ordered)
            return states, found[0]

        if backend.accelerated():
            found = list(self._filter_draws(self._draw(np.arange(self.draws)), ordered, False))
        else:
            found = first_then_all(one, range(self.draws))
        states, terms = stacked(found)
        return states, terms[:, : len(scores)]

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """Stocks that were not sampled have draws from their estimates' approximation."""
        return self.started()._by_day(scores)[1]

    def filtered(self, scores: np.ndarray) -> tuple[Self, np.ndarray]:
        """The fit after these days, and their log densities averaged over the draws."""
        states, terms = self._by_day(scores)
        history = np.concatenate([self.scores, scores])
        return self._with_states(states, history), logsumexp(terms, 0) - np.log(self.draws)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Filter new days. Nothing here is random."""
        return self.filtered(scores)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self.replace(
            edges=self.edges[kept], stocks=self.stocks[kept], graph_of=self.graph_of[kept]
        ).started()

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> PyTree:
        """Future normal scores (days, paths, series) under one draw."""
        return np.asarray(_simulate(key, *self._draw(draw), paths, days))[
            ..., np.argsort(self._columns)
        ]

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        """`simulate` for many draws, as one program."""
        own = keys, *self._draw(np.asarray(draws))
        return at_once(_paths, own, np.argsort(self._columns), paths=paths, days=days)

    def path_bytes(self, days: int) -> int:
        """A path also carries every pair's correlation and window."""
        count = len(self.spec.factors) * len(self.names)
        return super().path_bytes(days) + 48 * count * self.spec.window

    def market(self) -> int:
        """The first of `copula.factors`."""
        return int(self._columns[0])

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> PyTree:
        """The next day's scores given one series'."""
        wiring, values, states = self._draw(draw)
        rank = np.argsort(self._layouts[draw].order)
        place = np.r_[rank, len(rank) : len(self.names)][self._columns == column][0]
        found = conditional.simulate(
            key, wiring, tuple(map(as_pairs, values)), states, place, rank, scores
        )
        return np.asarray(found)[:, np.argsort(self._columns)]

    def _loadings(self, draw: int, series: np.ndarray) -> np.ndarray:
        """The (days, series, factors) loadings on the factors' residuals."""
        wiring, (edges, stocks), _ = self._draw(draw)
        layout = self._layouts[draw]
        chosen = np.flatnonzero(np.isin(layout.stocks, series))
        factors = len(layout.factors)
        size = min(_STOCKS_AT_ONCE, len(layout.stocks))
        found = np.empty((len(self.scores), len(self.names), factors))
        for first in range(0, max(len(chosen), 1), _STOCKS_AT_ONCE):
            some = np.resize(chosen[first : first + size], size)
            values = edges, stocks[:, some]
            columns = np.r_[layout.factors, layout.stocks[some]]
            states = first_states(self.spec.window, values)
            found[:, columns] = run_filter(wiring, values, states, self.scores[:, columns], True)[
                1
            ][2]
        return found[:, series]

    def _all_loadings(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's `_loadings`, from one program."""
        layout = self._layouts[0]
        chosen = np.flatnonzero(np.isin(layout.stocks, series))
        size = max(-(-len(chosen) // _STOCKS_AT_ONCE), 1) * _STOCKS_AT_ONCE
        some = np.resize(chosen, min(size, len(layout.stocks)))
        columns = np.r_[layout.factors, layout.stocks[some]]
        wiring, (edges, stocks), _ = self._draw(np.arange(self.draws))
        values = edges, stocks[:, :, some]
        scores = self.scores[:, columns]
        own = wiring, values, first_states(self.spec.window, values)
        at = (series[:, None] == columns).argmax(1)
        return (found[: len(scores), at] for found in self._filter_draws(own, scores, True))

    def _by_draw(self, series: np.ndarray, path: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`path` of each draw's loadings of these series."""
        if backend.accelerated():
            return np.stack([path(found) for found in self._all_loadings(series)])
        return np.stack(
            first_then_all(lambda draw: path(self._loadings(draw, series)), range(self.draws))
        )

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean ordinary correlation that the partial ones imply."""
        series = np.union1d(left, right)
        first = np.isin(series, left)
        second = np.isin(series, right)

        def path(found: np.ndarray) -> np.ndarray:
            total = (found[:, first].sum(1) * found[:, second].sum(1)).sum(1)
            return total - (found[:, first & second] ** 2).sum((1, 2))

        return self._by_draw(series, path) / (len(left) * len(right) - (first & second).sum())

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """The ordinary correlations that the partial ones imply, over some of the draws."""
        return mean_products(self._loadings(draw, series) for draw in evenly(self.draws, 25))

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one of the observed factors."""
        if factor >= len(self.spec.factors):
            raise InputError(
                f"This copula has {counted(len(self.spec.factors), 'factor')}, not {factor + 1}."
            )

        def path(found: np.ndarray) -> np.ndarray:
            return (found[:, :-1] * found[:, -1:]).sum(-1)

        return self._by_draw(np.r_[series, self._columns[factor]], path)

    def _direct_nu(self, one: int, other: int) -> Iterator[float]:
        """The nu of each draw in which the two series have an unconditional pair copula."""
        for draw, layout in enumerate(self._layouts):
            for number, edge in enumerate(layout.edges):
                if not edge.given and {one, other} == set(
                    layout.factors[[edge.child, edge.parent]]
                ):
                    yield self.edges[draw, number, 0, 3]
            for stock in np.flatnonzero(np.isin(layout.stocks, (one, other))):
                if layout.factors[layout.order[0]] in (one, other):
                    yield self.stocks[draw, 0, stock, 3]

    @cached_property
    def _scenarios(self) -> np.ndarray:
        keys = jax.random.split(stream(0, "equivalent t"), self.draws)
        paths = -(-_SCENARIOS // self.draws)

        def batch(draws: np.ndarray) -> PyTree:
            own: PyTree = keys[draws]
            return self.simulate_draws(own, draws, paths, 1)

        if backend.accelerated():
            found = capacity.in_batches(batch, self.draws, paths * self.path_bytes(1))
            return np.concatenate(list(found)).reshape(-1, len(self.names))
        return np.concatenate(
            [self.simulate(key, draw, paths, 1)[0] for draw, key in enumerate(keys)]
        )

    def _pair(self, left: np.ndarray, right: np.ndarray) -> pair_measures.Pair:
        """The pairs' own t copula, or else the one nearest to tomorrow's scenarios of them."""
        nu = np.ones(self.draws)
        if self.spec.family == "t":
            nu = np.array(
                list(self._direct_nu(left[0], right[0])) if len(left) == len(right) == 1 else []
            )
        if len(nu) != self.draws:
            some = np.random.default_rng(0).choice(
                [(i, j) for i in left for j in right if i != j], _PAIRS
            )
            x = self._scenarios[:, some[:, 0]]
            y = self._scenarios[:, some[:, 1]]
            grid = np.geomspace(*LIMITS["nu"], 60)
            rho = (x * y).sum(0) / np.sqrt((x**2).sum(0) * (y**2).sum(0))
            nu = np.full(self.draws, grid[np.argmax(_profile(grid, rho, x, y))])
        return pair_measures.Pair(self.spec.family, {"nu": np.c_[nu, nu]}, True)

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The tau of an elliptical copula with the same correlation."""
        return 2 / np.pi * np.arcsin(self.correlation(left, right))

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, which are equal."""
        return pair_measures.tail_dependence(
            self.correlation(left, right), self._pair(left, right), quantile
        )

    def criteria(self) -> dict[str, float]:
        """Those of the best graph, at its point estimate."""
        return information_criteria(*self.criteria_values.tolist())

    def network(self) -> fitted.Network:
        """The factors' graph."""
        return network.describe(self.spec.factors, self.graphs, self.graph_of, self.search)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The likely edges."""
        edges = self.network().edges
        likely = edges[edges["best"] | (edges["probability"] >= 0.05)]
        return {"The factors' graph": likely} if len(likely) else {}
