"""A fitted dcc copula with shrunk dynamics: filtering, log scores, simulation and paths."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from jaxcop.copulas import pair_measures
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import spans
from jaxcop.copulas.fitted import (
    DailyCopula,
    Elliptical,
    days_within,
    information_criteria,
    pair_weights,
)
from jaxcop.copulas.mixture import MixtureFit, elliptical
from jaxcop.core import limits, sizes
from jaxcop.core.precision import float64
from jaxcop.inference.component import in_float32, pending, rows
from jaxcop_kernels.copulas import rosenblatt
from jaxcop_kernels.copulas.conditional import Mixture
from jaxcop_kernels.copulas.dcc import shrinkage, shrunk
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit, quick_jit
from jaxcop_samplers import execution

# A CPU filters so many days a call, so that any number of them needs one compilation.
_BLOCK = 32
_MIXINGS = 12
# The news that some days' windows are cut from is padded to a multiple of so many more days.
_PADDING = 256
# From so many series on, a CPU makes slow matrices with NumPy.
_MANY_SERIES = 100

_filter = quick_jit(shrunk.run_filter)
_rosenblatt = quick_jit(rosenblatt.elliptical)


def _quick_parts(
    slow: Array, level: Array, bursts: Array, scores: Array, nu: Array | None
) -> tuple[AnyArray, AnyArray]:
    """A day's correlations, and the log density of its scores."""
    log_density = shrunk.log_density(slow, bursts, scores, shrunk.bent(level)[None], nu)[0, 0]
    return shrunk.matrix(slow, shrunk.bent(level), bursts), log_density


_compiled_quick_parts = quick_jit(_quick_parts)


def _one_day(
    first: Array,
    level: Array,
    bursts: Array,
    scores: Array,
    news: Float[Array, "rows series"],
    half_life: Array,
    nu: Array | None,
    window: int,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A day's slow matrix, from the `window` of news at row `first`, and its `_quick_parts`."""
    slow = shrinkage.correlation(lax.dynamic_slice_in_dim(news, first, window), half_life)
    return slow, *_quick_parts(slow, level, bursts, scores, nu)


@partial(jit, static_argnums=3)
def _next_day(key: Array, matrix: Array, nu: Array | None, paths: int) -> Array:
    return jnp.clip(shrunk.next_day(key, matrix, nu, paths), -SCORE_LIMIT, SCORE_LIMIT)


def _next_scores(nu: Array | None, key: Array, draw: Array, matrix: Array, paths: int) -> Array:
    """Shrinkage keeps the matrix far enough from singular for float32."""
    return _next_day(key, *in_float32((matrix, nu)), paths)


@quick_jit
def _matrix(slow: Array, level: Array, bursts: Array) -> Array:
    return shrunk.matrix(slow, shrunk.bent(level), bursts)


def _mean_correlation(slow: Array, level: Array, bursts: Array, pairs: Array) -> Array:
    return shrunk.mean_correlation(slow, shrunk.bent(level), bursts, pairs)


def _log_densities(
    slow: Array, level: Array, bursts: Array, scores: Array, nu: Array | None
) -> Array:
    def one(level: Array, bursts: Array, scores: Array) -> Array:
        return shrunk.log_density(slow, bursts, scores, shrunk.bent(level)[None], nu)[0, 0]

    return execution.lanes(one, level, bursts, scores)


_known_log_densities = quick_jit(_log_densities)


def _matrices(slow: Array, level: Array, bursts: Array, series: Array) -> Array:
    matrices = jax.vmap(shrunk.matrix, (None, 0, 0))(slow, shrunk.bent(level), bursts)
    return matrices[:, series][..., series].astype(jnp.float32)


@partial(jit, static_argnums=(5, 6))
def _simulate(
    key: Array,
    at: shrunk.Dynamics,
    slow: Array,
    state: shrunk.State,
    nu: Array | None,
    paths: int,
    days: int,
) -> Array:
    scores = shrunk.simulate(key, at, slow, state, nu, paths, days)
    return jnp.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)


class ShrunkFit(MixtureFit[Dcc]):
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
    """The log-likelihood, and the counts of parameters and days. With nothing to estimate the first
    is NaN, and is worked out only if it is asked for.
    """

    @classmethod
    def before_data(cls, spec: Dcc, names: Sequence[str], values: Mapping[str, float]) -> Self:
        """The model before its first day."""
        empty = np.zeros((0, len(names)))
        sums = np.array([shrunk.first_sums(len(names))])
        start: tuple[AnyArray, ...] = np.zeros(1), np.zeros((1, len(names))), sums
        given = {name: np.array([values[name]]) for name in spec.parameters}
        states = shrunk.State(*start)
        return cls(spec, tuple(names), scores=empty, news=empty, states=states, **given)

    @property
    def draws(self) -> int:
        """The point estimate alone is kept."""
        return 1

    @property
    def dynamics(self) -> shrunk.Dynamics:
        """The filter's coefficients."""
        decay = 0.5 ** (1 / self.spec.half_life)
        values = np.r_[self.a, self.b, self.g, self.spec.decoupling, decay]
        return shrunk.Dynamics(*values)

    def _quick(self, day: int | slice) -> tuple[AnyArray, AnyArray]:
        """The unbent level and the weighted bursts."""
        return self.states.level[day], self.spec.decoupling * self.states.bursts[day]

    def filter(self, scores: np.ndarray) -> tuple[Self, np.ndarray]:
        """The fit after some more days, and their shocks to the level."""
        padded = np.pad(scores, ((0, -len(scores) % _BLOCK), (0, 0)), constant_values=np.nan)
        state = rows(self.states, -1)
        blocks = []
        for block in np.split(padded, len(padded) // execution.piece(len(padded), _BLOCK)):
            blocks.append(jax.device_get(_filter(self.dynamics, state, block)))
            state = rows(blocks[-1][0], -1)
        states, news, shocks = jax.tree.map(
            lambda *all: np.concatenate(all)[: len(scores)], *blocks
        )
        before = self.states, self.news, self.scores
        longer = jax.tree.map(lambda *two: np.concatenate(two), before, (states, news, scores))
        return self.replace(states=longer[0], news=longer[1], scores=longer[2]), shocks

    @property
    def _on_host(self) -> bool:
        return bool(execution.by_device(len(self.names) >= _MANY_SERIES, False))

    def _slow_before(self, row: int) -> np.ndarray:
        """A row's slow matrix, by NumPy."""
        first = max(row - spans.window(self.spec.half_life), 0)
        return shrinkage.correlation(self.news[first:row], self.spec.half_life)

    def _day_on_host(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slow = self._slow_before(row)
        scores = spans.rows(self.scores, row, 1)[0]
        matrix, log_density = _compiled_quick_parts(slow, *self._quick(row), scores, self.nu)
        return slow, np.asarray(matrix), np.asarray(log_density)

    def _days(self, first: int, end: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`_one_day` of each of some rows, of which the last may be the next day's."""
        if self._on_host:
            return execution.on_host(self._day_on_host, range(first, end))
        count = end - first
        window = spans.window(self.spec.half_life)
        return execution.each(
            _one_day,
            (
                np.arange(count),
                *self._quick(slice(first, end)),
                spans.rows(self.scores, first, count),
            ),
            spans.rows(self.news[: end - 1], first - window, window + count + -count % _PADDING),
            self.spec.half_life,
            self.nu,
            bytes_each=8 * len(self.names) * (6 * window + 16 * len(self.names)),
            window=window,
        )

    @cached_property
    def _tomorrow(self) -> tuple[np.ndarray, np.ndarray]:
        """The next day's slow matrix and its correlations."""
        if self.known is not None:
            return self.known, np.asarray(_matrix(self.known, *self._quick(-1)))
        return next(self._days(len(self.news), len(self.news) + 1))[:2]

    def slow(self) -> np.ndarray:
        """The next day's slow matrix."""
        return self._tomorrow[0]

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Add the days, and score each under its own matrix. Nothing here is random."""
        fit = self.filter(scores)[0]
        if self.known is not None:
            quick = fit._quick(slice(day, -1))
            return fit, np.asarray(_known_log_densities(self.known, *quick, scores, self.nu))
        return fit, np.array([score for _, _, score in fit._days(day, len(fit.scores))])

    @property
    def days_at_once(self) -> int:
        """A day's state is its matrix. One whose slow matrix is given goes a day at a time."""
        return days_within(8 * len(self.names) ** 2) if self.known is None else 0

    @property
    def borrows_skew(self) -> bool:
        """It is symmetric, and the default for risk."""
        return True

    @property
    def targets_sample(self) -> bool:
        """The slow matrix is the sample's."""
        return True

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with each day's correlations."""
        fit = self.filter(scores)[0]
        matrices = np.empty((len(scores), len(self.names), len(self.names)))
        log_scores = np.empty(len(scores))
        for row, (_, matrix, score) in enumerate(fit._days(day, len(fit.scores))):
            matrices[row], log_scores[row] = matrix, score
        simulate = Partial(_next_scores, rows(self.nu, 0))
        return fit, log_scores, DailyCopula(1, matrices, simulate, partial(self._law, matrices))

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """In closed form, under each day's own matrix."""
        days = zip(self._days(0, len(scores)), scores, strict=True)
        return np.array([_rosenblatt(matrix, own, self.nu) for (_, matrix, _), own in days])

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
        return self._law(self._tomorrow[1], normals)

    def _law(self, correlation: np.ndarray, normals: np.ndarray) -> Elliptical:
        if self.nu is None:
            return Elliptical(
                correlation, normals[None].clip(-SCORE_LIMIT, SCORE_LIMIT), np.ones(1)
            )
        nodes, weights = hermegauss(_MIXINGS)
        x = normals * np.sqrt(self.nu / special.chdtri(self.nu, special.ndtr(nodes)))[:, None]
        depth = np.maximum(special.ndtri(special.stdtr(self.nu, -np.abs(x))), -SCORE_LIMIT)
        return Elliptical(correlation, -np.sign(x) * depth, weights / weights.sum())

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> AnyArray:
        """Future normal scores (days, paths, series), with the slow matrix held."""
        slow, matrix = self._tomorrow
        nu = rows(self.nu, 0)
        if days == 1:
            return execution.stacked([_next_day(key, matrix, nu, paths)])
        return _simulate(key, self.dynamics, slow, rows(self.states, -1), nu, paths, days)

    def next_mixture(self, key: Array, draw: int, paths: int) -> Mixture:
        """The copula on the next day."""
        return elliptical(self._tomorrow[1], self.nu)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the distinct pairs' correlations, with one slow matrix for each span."""
        weights = pair_weights(np.arange(len(self.names)), left, right)
        return self._by_span(_mean_correlation, weights)[None]

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """With one slow matrix for each span."""
        return self._by_span(_matrices, series)

    @cached_property
    def _slow_by_span(self) -> Float[np.ndarray, "spans series series"] | None:
        """Each span's slow matrix, which every path needs, where those are worth keeping."""
        series = len(self.names)
        firsts = range(0, len(self.news), spans.length(series))
        if not (self._on_host and firsts and limits.may_keep(8 * len(firsts) * series**2)):
            return None
        each = execution.on_host(self._slow_before, firsts)
        return np.fromiter(each, np.dtype((float, (series, series))), len(firsts))

    def _by_span(
        self, function: Callable[..., Array], shared: np.ndarray | None, *by_day: np.ndarray
    ) -> np.ndarray:
        """A function of each span's slow matrix and its days' quick states, by day."""
        if (slow := self._slow_by_span) is not None:
            return spans.given(function, slow, (*self._quick(slice(-1)), *by_day), shared)
        news = sizes.padded(self.news, np.nan)
        own = tuple(map(sizes.padded, (*self._quick(slice(-1)), *by_day)))
        lots = spans.each(execution.mapped, function, news, self.spec.half_life, own, shared)
        return spans.joined(lots, len(self.news))

    def _pair(self) -> pair_measures.Pair:
        nu = np.ones(1) if self.nu is None else self.nu
        return pair_measures.Pair(self.spec.family, {"nu": np.tile(nu, (1, 2))}, True)

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""
        return pair_measures.kendall_tau(self.correlation(left, right), self._pair())

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, which are equal."""
        return pair_measures.tail_dependence(self.correlation(left, right), self._pair(), quantile)

    @cached_property
    def _log_likelihood(self) -> float:
        """That of the days which the fit was made on."""
        value, _, days = self.criteria_values
        if np.isnan(value):
            trained = np.cumsum(~np.isnan(self.scores).all(1)) <= days
            value = self._by_span(_log_densities, self.nu, self.scores)[trained].sum()
        return float(value)

    @float64
    def criteria(self) -> dict[str, float]:
        """Every matrix is made of earlier days alone, so none counts as parameters."""
        return information_criteria(self._log_likelihood, *self.criteria_values[1:].tolist())
