"""A fitted graphical copula: filtering, simulation and paths, over its draws of graphs and parameters."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import logsumexp

from jaxcop.component import evenly
from jaxcop.copulas import pair_measures
from jaxcop.copulas.base import CopulaFit, information_criteria
from jaxcop.copulas.graphical import conditional, network
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.parameters import LIMITS, as_pairs
from jaxcop.copulas.graphical.spec import Graphical
from jaxcop.errors import InputError
from jaxcop.job import stream
from jaxcop_kernels import backend, noise, pair_network, pairs
from jaxcop_kernels.compilation import jit, tuned_jit
from jaxcop_kernels.pair_network import Wiring
from jaxcop_kernels.pairs import State
from jaxcop_samplers import capacity, dags
from jaxcop_samplers.draws import at_once, each, lanes
from jaxcop_samplers.threads import first_then_all

# A CPU filters days in blocks of one length, and finds paths for this many stocks at a time.
# An accelerator takes them all, padded to a multiple.
_BLOCK, _STOCKS_AT_ONCE = 128, 16
_PARTS = ("edges", "stocks")
# The equivalent t copula of a set of pairs is fitted to this many scenarios of this many of them.
_SCENARIOS, _PAIRS = 20_000, 20
Both = tuple[Any, Any]


@partial(tuned_jit, static_argnums=0)
def _filter(
    paths: bool, wiring: Wiring, values: Both, states: Both, scores: Array, days: Array
) -> Any:
    """The states after `days` days, the log densities, the factors' residuals, and with `paths` the loadings."""
    factors = len(wiring.residual)
    first = pair_network.filter_factors(
        wiring, as_pairs(values[0]), states[0], scores[:, :factors], days
    )
    second = pair_network.filter_stocks(
        as_pairs(values[1]), states[1], first.residual, scores[:, factors:], days
    )
    loadings = pair_network.loadings(wiring, first.rho, second.rho) if paths else None
    terms = first.log_density[:, 0] + second.log_density.sum(1)
    return (first.state, second.state), (terms, first.residual[..., 0].T, loadings)


def _first_states(window: int, values: Both) -> Both:
    def start(part: Any) -> State:
        unknown: Any = np.full((*part.shape[:-2], window - 1, part.shape[-2]), np.nan)
        return State(part[..., 2], unknown, unknown)

    return start(values[0]), start(values[1])


def _filter_draw(
    wiring: Wiring, values: Both, states: Both, scores: Array, days: Array, paths: bool
) -> Any:
    """The states and the log densities, or with `paths` the loadings."""
    states, (terms, _, loadings) = _filter(paths, wiring, values, states, scores, days)
    return loadings if paths else (states, terms)


def _padded(scores: np.ndarray) -> np.ndarray:
    more = 0 if len(scores) == 1 else -len(scores) % _BLOCK
    return np.pad(scores, ((0, more), (0, 0)), constant_values=np.nan)


def _run(
    wiring: Wiring, values: Both, states: Both, scores: np.ndarray, paths: bool = False
) -> Any:
    """`_filter` over any number of days. `scores` has the factors first."""
    padded = _padded(scores)
    size = len(padded) if backend.accelerated() else min(len(padded), _BLOCK)
    blocks = []
    for first in range(0, len(scores), size):
        days = np.int32(min(size, len(scores) - first))
        states, found = jax.device_get(
            _filter(paths, wiring, values, states, padded[first : first + size], days)
        )
        blocks.append(found)
    return states, jax.tree.map(lambda *parts: np.concatenate(parts)[: len(scores)], *blocks)


def _at_point(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> Any:
    values = layout.split(point)
    return _run(
        layout.wiring,
        values,
        _first_states(window, values),
        scores[:, np.r_[layout.factors, layout.stocks]],
    )[1]


def residuals(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The (factors, days) scores of each factor given its parents, in topological order."""
    return _at_point(window, layout, point, scores)[1].T


def log_likelihood(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> float:
    """The copula's log-likelihood at (pairs, parameter) values."""
    return float(_at_point(window, layout, point, scores)[0].sum())


@partial(jit, static_argnums=(4, 5))
def _simulate(
    key: Array, wiring: Wiring, values: Both, states: Both, paths: int, days: int
) -> Array:
    shape, both = (paths, sum(values[1].shape[:2])), (as_pairs(values[0]), as_pairs(values[1]))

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
    """Each draw has a graph, the `edges`' and `stocks`' parameters, and their states at the last day."""

    @property
    def draws(self) -> int:
        """How many draws were kept."""
        return len(self.arrays["graph_of"])

    @cached_property
    def _layouts(self) -> list[Layout]:
        used = {
            rank: Layout(
                self.names, self.spec.factors, dags.from_adjacency(self.arrays["graphs"][rank])
            )
            for rank in set(self.arrays["graph_of"])
        }
        return [used[rank] for rank in self.arrays["graph_of"]]

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.r_[self._layouts[0].factors, self._layouts[0].stocks]

    def _draw(self, draw: int | np.ndarray) -> tuple[Wiring, Both, Both]:
        """One draw, or several stacked."""
        at = self.arrays
        first, second = (
            State(*(at[f"{part}_{name}"][draw] for name in State._fields)) for part in _PARTS
        )
        if isinstance(draw, np.ndarray):
            wirings = (self._layouts[one].wiring for one in draw)
            wiring = jax.tree.map(lambda *parts: np.stack(parts), *wirings)
        else:
            wiring = self._layouts[draw].wiring
        return wiring, (at["edges"][draw], at["stocks"][draw]), (first, second)

    def _filter_draws(self, own: Any, scores: np.ndarray, paths: bool) -> Iterator[Any]:
        """`_filter_draw` of stacked draws, with as many at once as the device holds."""
        padded = _padded(scores)
        factors = len(self.spec.factors)
        size = padded.size * (pairs.BYTES_A_CELL + 32 * factors * paths)
        size += 16 * len(padded) * factors**2 * (1 + factors * paths)
        return each(_filter_draw, own, padded, np.int32(len(scores)), bytes_each=size, paths=paths)

    def _with_states(self, states: Both, scores: np.ndarray) -> Self:
        named = {
            f"{part}_{name}": value
            for part, state in zip(_PARTS, states, strict=True)
            for name, value in state._asdict().items()
        }
        fit = self.with_arrays(scores=scores, **named)
        fit.__dict__["_layouts"] = self._layouts
        return fit

    def started(self) -> Self:
        """The same draws before the first day."""
        values = self.arrays["edges"], self.arrays["stocks"]
        return self._with_states(
            _first_states(self.spec.window, values), np.zeros((0, len(self.names)))
        )

    def filtered(self, scores: np.ndarray) -> tuple[Self, np.ndarray]:
        """The fit after these days, and their log densities averaged over the draws."""
        ordered = scores[:, self._columns]

        def one(draw: int) -> Any:
            states, found = _run(*self._draw(draw), ordered)
            return states, found[0]

        if backend.accelerated():
            found = list(self._filter_draws(self._draw(np.arange(self.draws)), ordered, False))
        else:
            found = first_then_all(one, range(self.draws))
        states, terms = jax.tree.map(lambda *parts: np.stack(parts), *found)
        terms = terms[:, : len(scores)]
        history = np.concatenate([self.arrays["scores"], scores])
        return self._with_states(states, history), logsumexp(terms, 0) - np.log(self.draws)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Filter new days. Nothing here is random."""
        return self.filtered(scores)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self.with_arrays(
            **{name: self.arrays[name][kept] for name in (*_PARTS, "graph_of")}
        ).started()

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Any:
        """Future normal scores (days, paths, series) under one draw."""
        return np.asarray(_simulate(key, *self._draw(draw), paths, days))[
            ..., np.argsort(self._columns)
        ]

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> Any:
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

    def simulate_given(self, key: Array, draw: int, column: int | None, scores: np.ndarray) -> Any:
        """The next day's scores given one series'."""
        (wiring, values, states), rank = self._draw(draw), np.argsort(self._layouts[draw].order)
        place = np.r_[rank, len(rank) : len(self.names)][self._columns == column][0]
        found = conditional.simulate(
            key, wiring, tuple(map(as_pairs, values)), states, place, rank, scores
        )
        return np.asarray(found)[:, np.argsort(self._columns)]

    def _loadings(self, draw: int, series: np.ndarray) -> np.ndarray:
        """The (days, series, factors) loadings on the factors' residuals."""
        (wiring, (edges, stocks), _), layout = self._draw(draw), self._layouts[draw]
        chosen, factors = np.flatnonzero(np.isin(layout.stocks, series)), len(layout.factors)
        size = min(_STOCKS_AT_ONCE, len(layout.stocks))
        found = np.empty((len(self.arrays["scores"]), len(self.names), factors))
        for first in range(0, max(len(chosen), 1), _STOCKS_AT_ONCE):
            some = np.resize(chosen[first : first + size], size)
            values, columns = (edges, stocks[:, some]), np.r_[layout.factors, layout.stocks[some]]
            states = _first_states(self.spec.window, values)
            found[:, columns] = _run(
                wiring, values, states, self.arrays["scores"][:, columns], True
            )[1][2]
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
        scores = self.arrays["scores"][:, columns]
        own = wiring, values, _first_states(self.spec.window, values)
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
        first, second = np.isin(series, left), np.isin(series, right)

        def path(found: np.ndarray) -> np.ndarray:
            total = (found[:, first].sum(1) * found[:, second].sum(1)).sum(1)
            return total - (found[:, first & second] ** 2).sum((1, 2))

        return self._by_draw(series, path) / (len(left) * len(right) - (first & second).sum())

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one of the observed factors."""
        if factor >= len(self.spec.factors):
            raise InputError(
                f"This copula has {len(self.spec.factors)} factor(s), not {factor + 1}."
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
                    yield self.arrays["edges"][draw, number, 0, 3]
            for stock in np.flatnonzero(np.isin(layout.stocks, (one, other))):
                if layout.factors[layout.order[0]] in (one, other):
                    yield self.arrays["stocks"][draw, 0, stock, 3]

    @cached_property
    def _scenarios(self) -> np.ndarray:
        keys, paths = (
            jax.random.split(stream(0, "equivalent t"), self.draws),
            -(-_SCENARIOS // self.draws),
        )

        def batch(draws: np.ndarray) -> Any:
            own: Any = keys[draws]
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
            x, y, grid = (
                self._scenarios[:, some[:, 0]],
                self._scenarios[:, some[:, 1]],
                np.geomspace(*LIMITS["nu"], 60),
            )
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
        return information_criteria(*self.arrays["criteria"].tolist())

    def network(self) -> network.Network:
        """The factors' graph."""
        return network.describe(self.spec.factors, self.arrays)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The likely edges."""
        edges = self.network().edges
        likely = edges[edges["best"] | (edges["probability"] >= 0.05)]
        return {"The factors' graph": likely} if len(likely) else {}
