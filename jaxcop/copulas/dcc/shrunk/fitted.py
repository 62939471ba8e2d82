"""A fitted dcc copula with shrunk dynamics: filtering, log scores, simulation and paths."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from jaxcop.copulas import factor, pair_measures
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import spans
from jaxcop.copulas.fitted import CopulaFit, Elliptical, information_criteria
from jaxcop.inference.component import pending
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit, quick_jit
from jaxcop_samplers.execution.draws import rows
from jaxcop_samplers.execution.threads import serial_blas

# A CPU filters so many days a call, so that any number of them needs one compilation.
_BLOCK = 32
_MIXINGS = 12

_filter = quick_jit(shrunk.run_filter)


@quick_jit
def _log_density(
    slow: Array, level: Array, bursts: Array, scores: Array, nu: Array | None
) -> Array:
    return shrunk.log_density(slow, bursts, scores, shrunk.bent(level)[None], nu)[0, 0]


@quick_jit
def _matrix(slow: Array, level: Array, bursts: Array) -> Array:
    return shrunk.matrix(slow, shrunk.bent(level), bursts)


@quick_jit
def _mean_correlation(slow: Array, level: Array, bursts: Array, pairs: Array) -> Array:
    return shrunk.mean_correlation(slow, shrunk.bent(level), bursts, pairs)


@quick_jit
def _matrices(slow: Array, level: Array, bursts: Array, series: Array) -> Array:
    found = jax.vmap(shrunk.matrix, (None, 0, 0))(slow, shrunk.bent(level), bursts)
    return found[:, series][..., series].astype(jnp.float32)


@partial(jit, static_argnums=3)
def _next_day(key: Array, matrix: Array, nu: Array | None, paths: int) -> Array:
    return jnp.clip(shrunk.next_day(key, matrix, nu, paths), -SCORE_LIMIT, SCORE_LIMIT)[None]


@partial(jit, static_argnums=(5, 6))
def _simulate(
    key: Array, at: PyTree, slow: Array, state: PyTree, nu: Array | None, paths: int, days: int
) -> Array:
    scores = shrunk.simulate(key, at, slow, state, nu, paths, days)
    return jnp.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)


class ShrunkFit(CopulaFit[Dcc]):
    """The point estimate, and what each day has left. Matrices are worked out when needed."""

    a: Float[np.ndarray, " 1"]
    b: Float[np.ndarray, " 1"]
    g: Float[np.ndarray, " 1"]
    scores: Float[np.ndarray, "days series"]
    news: Float[np.ndarray, "days series"]
    states: shrunk.State = pending()
    """The state before each day, and after the last."""
    nu: Float[np.ndarray, " 1"] | None = None
    known: Float[np.ndarray, "series series"] | None = None
    """The slow matrix of a simulation, where that is given."""
    criteria_values: Float[np.ndarray, " 3"] = pending()

    @classmethod
    def before_data(cls, spec: Dcc, names: Sequence[str], values: Mapping[str, float]) -> Self:
        """The model before its first day."""
        empty = np.zeros((0, len(names)))
        sums = np.array([shrunk.first_sums(len(names))])
        start: PyTree = np.zeros(1), np.zeros((1, len(names))), sums
        given: PyTree = {name: np.array([values[name]]) for name in spec.parameters}
        states = shrunk.State(*start)
        return cls(spec, tuple(names), scores=empty, news=empty, states=states, **given)

    @property
    def draws(self) -> int:
        """The point estimate alone is kept."""
        return 1

    @property
    def _dynamics(self) -> shrunk.Dynamics:
        decay = 0.5 ** (1 / self.spec.half_life)
        values: PyTree = np.r_[self.a, self.b, self.g, self.spec.decoupling, decay]
        return shrunk.Dynamics(*values)

    def _quick(self, day: int | slice) -> tuple[PyTree, PyTree]:
        """The unbent level and the weighted bursts."""
        return self.states.level[day], self.spec.decoupling * self.states.bursts[day]

    def filter(self, scores: np.ndarray) -> tuple[Self, np.ndarray]:
        """The fit after some more days, and their shocks to the level."""
        padded = np.pad(scores, ((0, -len(scores) % _BLOCK), (0, 0)), constant_values=np.nan)
        state = rows(self.states, -1)
        found = []
        for block in np.split(padded, 1 if backend.accelerated() else len(padded) // _BLOCK):
            found.append(jax.device_get(_filter(self._dynamics, state, block)))
            state = rows(found[-1][0], -1)
        states, news, shocks = jax.tree.map(lambda *all: np.concatenate(all)[: len(scores)], *found)
        before = self.states, self.news, self.scores
        longer = jax.tree.map(lambda *two: np.concatenate(two), before, (states, news, scores))
        return self.replace(states=longer[0], news=longer[1], scores=longer[2]), shocks

    @cached_property
    def _slow(self) -> PyTree:
        half_life = self.spec.half_life
        with serial_blas:
            window = spans.window(self.news, len(self.news), half_life)
            return np.asarray(spans.slow_matrix(window, half_life))

    def slow(self) -> np.ndarray:
        """The next day's slow matrix."""
        return self._slow if self.known is None else self.known

    @cached_property
    def _tomorrow(self) -> np.ndarray:
        return np.asarray(_matrix(self.slow(), *self._quick(-1)))

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Add the days, and score each under its own matrix. Nothing here is random."""
        fit = self.filter(scores)[0]

        def own(row: int) -> tuple[np.ndarray, ...]:
            return *fit._quick(row), fit.scores[row]

        if len(scores) == 1:
            with serial_blas:
                return fit, np.array([_log_density(self.slow(), *own(day), self.nu)])
        days = range(day, len(fit.scores))
        return fit, spans.each(_log_density, fit.news, self.spec.half_life, days, own, self.nu)

    def _until(self, day: int) -> Self:
        states = rows(self.states, slice(day + 1))
        return self.replace(scores=self.scores[:day], news=self.news[:day], states=states)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day."""
        return self._until(0)

    def before_each(
        self, key: Array, scores: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Every day's state is kept, so nothing is filtered again."""
        return map(self._until, days)

    def next_day_law(self, normals: np.ndarray) -> Elliptical:
        """The next day's matrix, and a rule for integrating over the t's mixing variable."""
        if self.nu is None:
            return Elliptical(
                self._tomorrow, normals[None].clip(-SCORE_LIMIT, SCORE_LIMIT), np.ones(1)
            )
        nodes, weights = hermegauss(_MIXINGS)
        x = normals * np.sqrt(self.nu / special.chdtri(self.nu, special.ndtr(nodes)))[:, None]
        depth = np.maximum(special.ndtri(special.stdtr(self.nu, -np.abs(x))), -SCORE_LIMIT)
        return Elliptical(self._tomorrow, -np.sign(x) * depth, weights / weights.sum())

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> PyTree:
        """Future normal scores (days, paths, series), with the slow matrix held."""
        nu = None if self.nu is None else self.nu[0]
        with serial_blas:
            if days == 1:
                return np.asarray(_next_day(key, self._tomorrow, nu, paths))
            state = rows(self.states, -1)
            return np.asarray(_simulate(key, self._dynamics, self.slow(), state, nu, paths, days))

    def market(self) -> None:
        """It is latent: the sum of the series' variables, which the level moves."""

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> Array:
        """The next day's scores given one series'. The Cholesky factor serves as loadings."""
        loadings = np.linalg.cholesky(self._tomorrow).T
        return factor.elliptical_given(key, loadings, self.nu, column, scores)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the distinct pairs' correlations, with one slow matrix for each span."""
        columns = np.arange(len(self.names))
        pairs = np.outer(np.isin(columns, left), np.isin(columns, right)) * (
            1 - np.eye(len(columns))
        )
        return self._by_span(_mean_correlation, pairs / pairs.sum())[None]

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """With one slow matrix for each span."""
        return self._by_span(_matrices, series)

    def _by_span(self, function: Callable[..., Array], shared: np.ndarray) -> np.ndarray:
        """A function of each span's slow matrix and its days' quick states, by day."""
        length = spans.length(len(self.names))
        quick = self._quick(slice(None))

        def own(first: int) -> tuple[np.ndarray, ...]:
            return tuple(spans.rows(part, first, length, 0) for part in quick)

        firsts = range(0, len(self.news), length)
        found = spans.each(function, self.news, self.spec.half_life, firsts, own, shared)
        return np.concatenate(found)[: len(self.news)]

    def _pair(self) -> pair_measures.Pair:
        nu = np.ones(1) if self.nu is None else self.nu
        return pair_measures.Pair(self.spec.family, {"nu": np.tile(nu, (1, 2))}, True)

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""
        return pair_measures.kendall_tau(self.correlation(left, right), self._pair())

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, which are equal."""
        return pair_measures.tail_dependence(self.correlation(left, right), self._pair(), quantile)

    def criteria(self) -> dict[str, float]:
        """Every matrix is made of earlier days alone, so none counts as parameters."""
        return information_criteria(*self.criteria_values.tolist())
