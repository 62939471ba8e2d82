"""A fitted graphical copula: filtering, simulation and paths, over its draws of graphs and
parameters.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from jaxcop.copulas import fitted, pair_measures
from jaxcop.copulas.factor import mean_correlation
from jaxcop.copulas.fitted import (
    CopulaFit,
    DailyCopula,
    days_within,
    information_criteria,
    mean_products,
)
from jaxcop.copulas.graphical import conditional, filtering, network
from jaxcop.copulas.graphical.construction import Layout, most_edges
from jaxcop.copulas.graphical.filtering import States, Values
from jaxcop.copulas.graphical.network import Search
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.structure import LIMITS, as_pairs
from jaxcop.copulas.shocks import Shocked, Shocks
from jaxcop.core.errors import InputError, counted
from jaxcop.inference.component import evenly, pending, rows
from jaxcop.inference.job import stream
from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.copulas.graphical.pairs import State
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_kernels.smc.tempering import FEWEST_PARTICLES
from jaxcop_samplers import execution
from jaxcop_samplers.graphs import dags

# A CPU finds paths for this many stocks at a time.
_STOCKS_AT_ONCE = 16
# States by day come for this many days a call, so that any number of them share a program.
_DAYS_A_CALL = 32
# The equivalent t copula of a set of pairs is fitted to this many scenarios of this many of them.
_SCENARIOS = 20_000
_PAIRS = 20

_residuals = jit(filtering.residuals, static_argnames="window")


def _paths(
    key: Array, wiring: Wiring, values: Values, states: States, places: Array, paths: int, days: int
) -> Float[Array, "days paths series"]:
    """Future scores. `places` is where each series is among the factors and then the stocks."""
    both = as_pairs(values[0]), as_pairs(values[1])

    def one_day(states: States, day: Array) -> tuple[States, Array]:
        shocks = noise.normal(key, day, (paths, len(places)), values[1].dtype)
        return pair_network.step(wiring, both, states, shocks)

    scores = lax.scan(one_day, pair_network.for_paths(states, paths), jnp.arange(days))[1]
    return scores[..., places]


def _next_scores(
    model: tuple[Wiring, Values], places: Array, key: Array, draw: Array, states: States, paths: int
) -> Array:
    return _paths(key, *rows((*model, states), draw), places, paths, 1)[0]


@jit
def _profile(nu: Array, rho: Array, left: Array, right: Array) -> Array:
    return execution.lanes(lambda one: pairs.log_density(one, rho, left, right).sum(), nu)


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

    lasting = ("_layouts", "_wirings")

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
    def _wirings(self) -> Wiring:
        return jax.tree.map(lambda *parts: np.stack(parts), *(one.wiring for one in self._layouts))

    @property
    def _columns(self) -> np.ndarray:
        return self._layouts[0].columns

    def _draw(self, draw: int | slice | np.ndarray = slice(None)) -> tuple[Wiring, Values, States]:
        """One draw, or several stacked."""
        states = self.edge_states, self.stock_states
        return rows((self._wirings, (self.edges, self.stocks), states), draw)

    def _with_states(self, states: States, scores: np.ndarray) -> Self:
        return self.moved_on(edge_states=states[0], stock_states=states[1], scores=scores)

    def started(self) -> Self:
        """The same draws before the first day."""
        states = filtering.first_states(self.spec.window, (self.edges, self.stocks))
        return self._with_states(states, np.zeros((0, len(self.names))))

    def _through(self, scores: np.ndarray) -> tuple[States, Float[np.ndarray, "draws days"]]:
        """The states after these days, and each draw's log densities."""
        blocks = filtering.blocks(scores[:, self._columns])
        states, terms = filtering.through(execution.mapped, *self._draw(), blocks)
        return states, np.concatenate([np.zeros((self.draws, 0)), *terms], 1)[:, : len(scores)]

    def _after(
        self, scores: np.ndarray, states: States, terms: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The fit with these days and `states`, and the log of the draws' mean density."""
        fit = self._with_states(states, np.concatenate([self.scores, scores]))
        return fit, np.logaddexp.reduce(terms) - np.log(self.draws)

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """Stocks that were not sampled have draws from their estimates' approximation."""
        return self.started()._through(scores)[1]

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Filter new days. Nothing here is random."""
        return self._after(scores, *self._through(scores))

    @property
    def days_at_once(self) -> int:
        """A day's state is every draw's correlations and windows."""
        return days_within(2 * sum(part.nbytes for part in (*self.edge_states, *self.stock_states)))

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with every draw's states before each day."""
        wiring, values, first = self._draw()
        count = len(scores)
        more = (0, -count % _DAYS_A_CALL), (0, 0)
        padded = np.pad(scores[:, self._columns], more, constant_values=np.nan)
        size = 2 * _DAYS_A_CALL * sum(part[0].nbytes for part in jax.tree.leaves(first))
        states = [rows(first, np.s_[:, None])]
        terms = []
        for block in padded.reshape(-1, _DAYS_A_CALL, len(self.names)):
            own = wiring, values, rows(states[-1], np.s_[:, -1])
            after, densities = execution.mapped(filtering.by_day, own, block, bytes_each=size)
            states.append(after)
            terms.append(densities)
        by_day = jax.tree.map(lambda *parts: np.concatenate(parts, 1).swapaxes(0, 1), *states)
        last = jax.tree.map(np.copy, rows(by_day, count))
        fit, log_scores = self._after(scores, last, np.concatenate(terms, 1)[:, :count])
        simulate = Partial(_next_scores, (wiring, values), np.argsort(self._columns))
        # A draw's graph sets the length of its loops, so draws gain nothing side by side.
        daily = DailyCopula(self.draws, rows(by_day, slice(count)), simulate, factorises=True)
        return fit, log_scores, daily

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """By the best graph's h-functions, at the medians of its draws.

        A missing factor leaves NaN for every series that is conditioned on it.
        """
        best = np.flatnonzero(self.graph_of == self.graph_of.min())
        layout = self._layouts[best[0]]
        values = np.median(self.edges[best], 0), np.median(self.stocks[best], 0)
        padded = filtering.padded(scores[:, layout.columns])
        by_turn = np.asarray(_residuals(layout.wiring, values, padded, window=self.spec.window))
        order = np.r_[layout.factors[layout.order], layout.stocks]
        return by_turn[: len(scores), np.argsort(order)]

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self.replace(
            edges=self.edges[kept], stocks=self.stocks[kept], graph_of=self.graph_of[kept]
        ).started()

    def simulate(self, key: AnyArray, draw: int, paths: int, days: int) -> AnyArray:
        """Future normal scores (days, paths, series) under one draw."""
        return self.simulate_draws(key[None], np.array([draw]), paths, days)[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """`simulate` for many draws, as one program."""
        return execution.mapped(
            _paths,
            (keys, *self._draw(draws)),
            np.argsort(self._columns),
            bytes_each=paths * self.path_bytes(days),
            stay=True,
            tuned=True,
            paths=paths,
            days=days,
        )

    def path_bytes(self, days: int) -> int:
        """A path also carries every pair's correlation and window."""
        count = len(self.spec.factors) * len(self.names)
        return super().path_bytes(days) + 48 * count * self.spec.window

    def market(self) -> int:
        """The first of `copula.factors`."""
        return int(self._columns[0])

    def _paired(self, draw: int) -> conditional.Draw:
        wiring, values, states = self._draw(draw)
        return wiring, (as_pairs(values[0]), as_pairs(values[1])), states

    def common_factor(self) -> None:
        """The mix of the factors' shocks that the average series loads on."""

    def simulate_given(
        self, key: AnyArray, draw: int, column: int | None, scores: np.ndarray
    ) -> AnyArray:
        """The next day's scores given the `common_factor`'s."""
        if column is not None:
            raise NotImplementedError("A series is given through simulate_shocked.")
        simulated = conditional.given_common_factor(key, self._paired(draw), scores)
        return np.asarray(simulated)[:, np.argsort(self._columns)]

    def simulate_shocked(self, key: AnyArray, draw: int, shocks: Shocks, paths: int) -> Shocked:
        """The next day under any number of shocks."""
        rank = np.argsort(self._layouts[draw].order)
        by_series = np.argsort(self._columns)
        places = np.r_[rank, len(rank) : len(self.names)][by_series[np.array(shocks.columns)]]
        every = conditional.Given(places, shocks.scores, shocks.sides)
        kinds = np.split(np.argsort(places), [np.count_nonzero(places < len(rank))])
        factors, stocks = (rows(every, kind) for kind in kinds)
        particles = max(paths, FEWEST_PARTICLES)
        scores, log_chance = conditional.given_series(
            key, self._paired(draw), rank, factors, stocks, paths=particles
        )
        return Shocked(np.asarray(scores)[np.ix_(evenly(particles, paths), by_series)], log_chance)

    def _loadings(self, draws: np.ndarray, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each of these draws' (days, series, factors) loadings on the factors' residuals."""
        layout = self._layouts[0]
        factors = len(layout.factors)
        chosen = np.flatnonzero(np.isin(layout.stocks, series))
        lots = max(-(-len(chosen) // _STOCKS_AT_ONCE), 1)
        width = min(execution.piece(lots, 1) * _STOCKS_AT_ONCE, len(layout.stocks))
        wiring, (edges, stocks), _ = self._draw(draws)
        columns, paths = [], []
        for first in range(0, max(len(chosen), 1), max(width, 1)):
            some = np.resize(chosen[first : first + width], width)
            columns.append(np.r_[layout.factors, layout.stocks[some]])
            scores = filtering.padded(self.scores[:, columns[-1]])
            size = scores.size * (pairs.BYTES_A_CELL + 32 * factors) + 16 * len(scores) * factors**3
            own = wiring, (edges, stocks[:, :, some])
            paths.append(
                execution.each(
                    filtering.loadings, own, scores, bytes_each=size, window=self.spec.window
                )
            )
        places = (series[:, None] == np.concatenate(columns)).argmax(1)
        for parts in zip(*paths, strict=True):
            yield np.concatenate(parts, 1)[: len(self.scores), places]

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean ordinary correlation that the partial ones imply."""
        by_draw = self._loadings(np.arange(self.draws), np.union1d(left, right))
        return mean_correlation((own.transpose(2, 0, 1) for own in by_draw), left, right)

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """The ordinary correlations that the partial ones imply, over some of the draws."""
        return mean_products(self._loadings(evenly(self.draws, 25), series))

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one of the observed factors."""
        if factor >= len(self.spec.factors):
            raise InputError(
                f"This copula has {counted(len(self.spec.factors), 'factor')}, not {factor + 1}."
            )
        by_draw = self._loadings(np.arange(self.draws), np.r_[series, self._columns[factor]])
        return np.stack([(own[:, :-1] * own[:, -1:]).sum(-1) for own in by_draw])

    def _direct_nu(self, one: int, other: int) -> Iterator[float]:
        """The nu of each draw in which the two series have an unconditional pair copula."""
        for draw, layout in enumerate(self._layouts):
            for number, edge in enumerate(layout.edges):
                ends = set(layout.factors[[edge.child, edge.parent]])
                if not edge.given and ends == {one, other}:
                    yield self.edges[draw, number, 0, 3]
            for stock in np.flatnonzero(np.isin(layout.stocks, (one, other))):
                if layout.factors[layout.order[0]] in (one, other):
                    yield self.stocks[draw, 0, stock, 3]

    @cached_property
    def _scenarios(self) -> np.ndarray:
        keys = jax.random.split(stream(0, "equivalent t"), self.draws)
        paths = -(-_SCENARIOS // self.draws)
        scores = np.asarray(self.simulate_draws(keys, np.arange(self.draws), paths, 1))
        return scores.reshape(-1, len(self.names))

    def _pair(self, left: np.ndarray, right: np.ndarray) -> pair_measures.Pair:
        """The pairs' own t copula, or else the one nearest to tomorrow's scenarios of them."""
        nu = np.ones(self.draws)
        if self.spec.family == "t":
            single = len(left) == len(right) == 1
            nu = np.fromiter(self._direct_nu(left[0], right[0]) if single else (), float)
        if len(nu) != self.draws:
            every = [(i, j) for i in left for j in right if i != j]
            some = np.random.default_rng(0).choice(every, _PAIRS)
            x, y = (self._scenarios[:, side] for side in some.T)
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
