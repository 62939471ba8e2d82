"""A fitted dynamic-correlation copula: log scores, simulation and paths, over its parameter
draws.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxcop.copulas import pair_measures
from jaxcop.copulas.dcc import moments
from jaxcop.copulas.dcc.settings import MOST_FULL, Dcc
from jaxcop.copulas.dcc.structure import Equations
from jaxcop.copulas.fitted import (
    DailyCopula,
    days_seen,
    days_within,
    information_criteria,
    pair_weights,
)
from jaxcop.copulas.mixture import MixtureFit, elliptical
from jaxcop.core.precision import float64
from jaxcop.inference.component import Arrays, evenly, pending, rows
from jaxcop_kernels.copulas import rosenblatt
from jaxcop_kernels.copulas.conditional import Mixture
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.copulas.dcc import simulation as dcc_paths
from jaxcop_kernels.copulas.dcc.shrinkage import unit_diagonal
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers import execution

# The history is padded to a multiple of this many days, so that an update seldom needs a new
# compilation.
_BLOCK = 256
_TARGET_AGE = 10
"""A replay takes the target afresh after so many days. New days are filtered so many a call."""
_MATRIX_DRAWS = 50
_SPAN_BYTES = 2**30


class _History(NamedTuple):
    """The padded days, and what the targets are made of."""

    filled: Float[AnyArray, "rows series"]
    seen: Float[AnyArray, "rows series"]
    trained: Int[AnyArray, ""]
    shrinkage: Float[AnyArray, ""]


class _Draw(NamedTuple):
    """A draw's number, its parameters, and its own scores where the margins were sampled too."""

    number: Int[np.ndarray, "*draws"]
    values: Arrays
    scores: Float[np.ndarray, "*draws trained series"] | None


class _State(NamedTuple):
    """A day's Q, and the x of the days before it that the next news is made of."""

    q: Float[AnyArray, "*draws series series"]
    recent: Float[AnyArray, "*draws window series"]


def _nu(values: Arrays) -> AnyArray | None:
    return values["nu"][0] if "nu" in values else None


def _set_up(
    draw: _Draw, history: _History, equations: Equations
) -> tuple[Array, Array, dcc.Recursion]:
    """One draw's log Jacobians of the margins, its x, and its recursion."""
    filled, seen, trained, shrinkage = history
    if draw.scores is not None:
        days = len(draw.scores)
        filled = filled.at[:days].set(jnp.where(seen[:days] > 0, draw.scores, filled[:days]))
    x, margins = equations.quantiles(draw.values, filled)
    counted = (jnp.arange(len(x)) < trained) * seen.max(1)
    return (
        margins,
        x,
        equations.recursion(draw.values, equations.targets(draw.values, x, counted, shrinkage)),
    )


def _log_scores(
    draw: _Draw, history: _History, first: Array, equations: Equations, days: int
) -> Array:
    margins, x, recursion = _set_up(draw, history, equations)
    seen = history.seen
    joint = dcc.span_log_density(
        recursion, equations.window, x, seen, _nu(draw.values), first, days
    )
    return joint + lax.dynamic_slice_in_dim((seen * margins).sum(1), first, days)


_log_scores_at = jit(_log_scores, static_argnames=("equations", "days"))


@partial(jit, static_argnames="equations")
def _rosenblatt(draw: _Draw, history: _History, equations: Equations) -> Array:
    _, x, recursion = _set_up(draw, history, equations)

    def step(q: Array, day: tuple[dcc.News, Array]) -> tuple[Array, Array]:
        transformed = rosenblatt.elliptical(unit_diagonal(q), day[1], _nu(draw.values))
        return dcc.step(recursion, q, day[0]), transformed

    scores = jnp.where(history.seen > 0, history.filled, jnp.nan)
    return lax.scan(step, recursion.first, (dcc.news(recursion, x, equations.window), scores))[1]


def _after(
    draw: _Draw, history: _History, days: Array, equations: Equations
) -> tuple[dcc.Recursion, _State]:
    _, x, recursion = _set_up(draw, history, equations)
    recent = x[jnp.maximum(days - jnp.arange(max(equations.window, 1), 0, -1), 0)]
    q = dcc.state_after(recursion, dcc.news(recursion, x, equations.window), days)
    return recursion, _State(q, recent)


def _filter(
    draw: _Draw,
    recursion: dcc.Recursion,
    state: _State,
    filled: Float[Array, "room series"],
    seen: Float[Array, "room series"],
    days: Array,
    equations: Equations,
) -> tuple[_State, tuple[_State, Array]]:
    """The state after the first `days` rows, and each row's state and log density.

    The rest are padding, which costs no time.
    """
    x, margins = equations.quantiles(draw.values, filled)

    def step(
        day: Array, carry: tuple[_State, tuple[_State, Array]]
    ) -> tuple[_State, tuple[_State, Array]]:
        state, paths = carry
        recent = jnp.concatenate([state.recent[1:], x[day][None]])
        joint, q = dcc.next_day(
            recursion, equations.window, state.q, recent, seen[day], _nu(draw.values)
        )
        today = state, joint[0] + seen[day] @ margins[day]
        return _State(q, recent), jax.tree.map(
            lambda path, new: path.at[day].set(new), paths, today
        )

    blank = jax.tree.map(lambda part: jnp.zeros((len(x), *part.shape)), (state, x[0, 0]))
    return lax.fori_loop(0, days, step, (state, blank))


def _simulate(
    key: Array,
    values: Arrays,
    recursion: dcc.Recursion,
    state: _State,
    equations: Equations,
    paths: int,
    days: int,
) -> AnyArray:
    x = dcc_paths.simulate(key, recursion, equations.window, *state, _nu(values), paths, days)
    return equations.scores(values, x)


@dataclass(frozen=True)
class _NextScores:
    """Q can be too near singular for float32, so these scores are in float64."""

    equations: Equations

    def __call__(
        self,
        model: tuple[Arrays, dcc.Recursion],
        key: Array,
        draw: Array,
        states: _State,
        paths: int,
    ) -> Array:
        return _simulate(key, *rows((*model, states), draw), self.equations, paths, 1)[0]


def _among(
    draw: _Draw, history: _History, series: Array, equations: Equations
) -> tuple[dcc.Recursion, int, Array]:
    """The recursion, the window and the x of some series alone."""
    _, x, recursion = _set_up(draw, history, equations)
    return (
        recursion.of_entries(lambda matrix: matrix[series][:, series]),
        equations.window,
        x[:, series],
    )


def _correlation(
    draw: _Draw,
    history: _History,
    series: Array,
    weights: Array,
    first: Array,
    equations: Equations,
    days: int,
) -> Array:
    return dcc.mean_correlation(*_among(draw, history, series, equations), weights, first, days)


def _correlations(draw: _Draw, history: _History, series: Array, equations: Equations) -> Array:
    return dcc.correlations(*_among(draw, history, series, equations)).astype(jnp.float32)


class DccFit(MixtureFit[Dcc]):
    """Draws of the parameters, and the scores so far.

    Matrices are worked out from these when needed.
    """

    scores: Float[np.ndarray, "days series"]
    filled: Float[np.ndarray, "days series"]
    """The scores with a draw in each gap, to drive the recursion."""
    trained: Int[np.ndarray, ""]
    """How many of the days the targets come from."""
    shrinkage: Float[np.ndarray, ""]
    precision: Float[np.ndarray, "series series"]
    """That of the static Gaussian copula from which gaps are drawn."""
    a: Float[np.ndarray, "draws 1"] | None = None
    b: Float[np.ndarray, "draws 1"] | None = None
    g: Float[np.ndarray, "draws 1"] | None = None
    nu: Float[np.ndarray, "draws 1"] | None = None
    rho: Float[np.ndarray, "draws pairs"] | None = None
    own_scores: Float[np.ndarray, "draws trained series"] | None = None
    """Each draw's scores, where the margins were sampled too."""
    criteria_values: Float[np.ndarray, " 3"] = pending()

    @cached_property
    def _equations(self) -> Equations:
        return Equations.of(self.spec)

    @property
    def draws(self) -> int:
        """How many parameter draws were kept."""
        return max(map(len, jax.tree.leaves((self.parameter_draws(), self.own_scores))), default=1)

    @property
    def targets_sample(self) -> bool:
        """It does under correlation targeting."""
        return bool(self.spec.settled(len(self.names), "mle").targeting)

    @cached_property
    def _history(self) -> _History:
        padding = (0, -len(self.filled) % _BLOCK + _BLOCK), (0, 0)
        seen = np.pad(~np.isnan(self.scores), padding).astype(float)
        return jax.device_put(
            _History(np.pad(self.filled, padding), seen, self.trained, self.shrinkage)
        )

    @property
    def _draws(self) -> _Draw:
        own = rows(self.own_scores, np.s_[:, : len(self._history.filled)])
        return _Draw(np.arange(self.draws), self.parameter_draws(), own)

    @property
    def _median(self) -> _Draw:
        point = {name: np.median(draws, 0) for name, draws in self.parameter_draws().items()}
        return _Draw(np.array(0), point, None)

    def _bytes(self, days: int, series: int) -> int:
        """Roughly what a draw takes to go over the history, with some days' matrices at once."""
        panels = self._history.filled.nbytes * (6 + 2 * self._equations.window)
        return panels + dcc.bytes_a_day(len(self.names)) + days * dcc.bytes_a_day(series)

    def _by_span(
        self, function: Callable[..., Array], first: int, days: int, series: int, *more: np.ndarray
    ) -> np.ndarray:
        """The (draws, days) values of a function of some series from row `first` on, in as few
        spans as memory allows.
        """
        spans = -(-days * dcc.bytes_a_day(series) // _SPAN_BYTES)
        span = min(-(-days // spans), len(self._history.filled))
        parts = []
        for start in range(first, first + days, span):
            at = min(start, len(self._history.filled) - span)
            values = execution.mapped(
                function,
                (self._draws,),
                self._history,
                *more,
                at,
                bytes_each=self._bytes(span, series),
                equations=self._equations,
                days=span,
            )
            parts.append(values[:, start - at :])
        return np.concatenate(parts, 1)[:, :days]

    @cached_property
    def _tomorrow(self) -> tuple[dcc.Recursion, _State]:
        """Every draw's recursion, and its state for the next day."""
        shared = self._history, len(self.filled)
        size = self._bytes(0, 0)
        return execution.mapped(
            _after, (self._draws,), *shared, bytes_each=size, equations=self._equations
        )

    def _with_days(self, scores: np.ndarray) -> Self:
        filled = moments.filled(scores, self.precision, len(self.scores))
        return self.replace(scores=np.r_[self.scores, scores], filled=np.r_[self.filled, filled])

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Add the days, and score them under every draw. The targets stay the training sample's.

        A few new days go on from tomorrow's state. Others are filtered from the first day.
        """
        new = day == len(self.scores)  # otherwise the fit was rewound, and has these days already
        if new and len(scores) <= self.days_at_once and day >= self._equations.window:
            return self.advance_by_day(key, scores, day)[:2]
        fit = self._with_days(scores) if new else self
        days = max(len(scores), 32)  # short updates share a compilation
        by_draw = fit._by_span(_log_scores, day, days, len(self.names))[:, : len(scores)]
        return fit, logsumexp(by_draw, 0) - np.log(self.draws)

    @property
    def days_at_once(self) -> int:
        """A divisor of `_TARGET_AGE`, so that a replay's targets do not depend on it."""
        most = days_within(16 * self.draws * len(self.names) ** 2)
        return max(days for days in range(1, min(most, _TARGET_AGE) + 1) if not _TARGET_AGE % days)

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with every draw's Q on each day."""
        fit = self._with_days(scores)
        recursion, state = self._tomorrow
        room = (0, self.days_at_once - len(scores)), (0, 0)
        state, by_day = execution.mapped(
            _filter,
            (self._draws._replace(scores=None), recursion, state),
            np.pad(fit.filled[day:], room),
            np.pad(1.0 * ~np.isnan(scores), room),
            len(scores),
            bytes_each=self.days_at_once * dcc.bytes_a_day(len(self.names)),
            equations=self._equations,
        )
        vars(fit)["_tomorrow"] = recursion, state  # nothing else has seen the new fit yet
        states, by_draw = jax.tree.map(lambda path: path.swapaxes(0, 1)[: len(scores)], by_day)
        simulate = Partial(_NextScores(self._equations), (self.parameter_draws(), recursion))
        copula = DailyCopula(self.draws, states, simulate, factorises=True)
        return fit, logsumexp(by_draw, 1) - np.log(self.draws), copula

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """In a joint fit, each draw has the scores of its own margins."""
        return self._by_span(_log_scores, 0, len(scores), len(self.names))

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """In closed form, at the parameters' medians."""
        padded = _rosenblatt(self._median, self._history, equations=self._equations)
        return np.asarray(padded)[: len(scores)]

    def rewind(self, draws: int) -> Self:
        """The same estimates, thinned to at most `draws` draws.

        The history stays, since the targets come from it.
        """
        kept = evenly(self.draws, draws)
        return self.replace(**self.parameter_draws(kept), own_scores=rows(self.own_scores, kept))

    def before_each(
        self, key: Array, scores: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """A target is taken afresh every so often, from the earlier days alone."""
        fit = self.rewind(draws).replace(
            scores=self.scores[: days[0]],
            filled=self.filled[: days[0]],
            trained=np.minimum(self.trained, days[0]),
        )
        for day in days:
            if day > len(fit.scores):
                fit = fit.advance(key, scores[len(fit.scores) : day], len(fit.scores), None)[0]
            if min(self.trained, day) >= fit.trained + _TARGET_AGE:
                fit = fit.replace(trained=np.minimum(self.trained, day))
            yield fit

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> np.ndarray:
        """Future normal scores (days, paths, series) under one draw."""
        return self.simulate_draws(key[None], np.array([draw]), paths, days)[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """`simulate` for many draws, as one program."""
        return execution.mapped(
            _simulate,
            (keys, *rows((self.parameter_draws(), *self._tomorrow), draws)),
            bytes_each=paths * self.path_bytes(days),
            stay=True,
            tuned=True,
            equations=self._equations,
            paths=paths,
            days=days,
        )

    def path_bytes(self, days: int) -> int:
        """A path also carries its own matrix, or the news that makes it."""
        vectors = max(self._equations.window, 2)
        return super().path_bytes(days) + dcc_paths.path_bytes(len(self.names), vectors, days)

    def next_mixture(self, key: Array, draw: int, paths: int) -> Mixture:
        """One draw's copula on the next day."""
        q = self._tomorrow[1].q[draw]
        return elliptical(q / np.sqrt(np.outer(np.diag(q), np.diag(q))), rows(self.nu, draw))

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the distinct pairs' entries of R."""
        series = np.union1d(left, right)
        weights = pair_weights(series, left, right)
        days = len(self._history.filled)
        paths = self._by_span(_correlation, 0, days, len(series), series, weights)
        return paths[:, : len(self.filled)]

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """The mean of R over some of the draws."""
        draws = evenly(self.draws, _MATRIX_DRAWS)
        by_draw = execution.each(
            _correlations,
            (rows(self._draws, draws),),
            self._history,
            series,
            bytes_each=self._bytes(len(self._history.filled), len(series)),
            equations=self._equations,
        )
        return np.asarray(sum(by_draw))[: len(self.filled)] / len(draws)

    def _pair(self) -> pair_measures.Pair:
        return pair_measures.Pair(
            self.spec.family,
            {"nu": np.tile(np.ones((self.draws, 1)) if self.nu is None else self.nu, 2)},
            True,
        )

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""
        return pair_measures.kendall_tau(self.correlation(left, right), self._pair())

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, which are equal."""
        return pair_measures.tail_dependence(self.correlation(left, right), self._pair(), quantile)

    @float64
    def criteria(self) -> dict[str, float]:
        """A composite likelihood is named as one, and gives no AIC or BIC.

        Where it was only the default and the full one is quick, that is taken at the median draw.
        """
        value, count, composite = self.criteria_values.tolist()
        if composite and self.spec.likelihood is None and len(self.names) <= MOST_FULL:
            draw = self._median
            days = int(self.trained)
            value = float(
                np.sum(_log_scores_at(draw, self._history, 0, equations=self._equations, days=days))
            )
        elif composite:
            return {"composite_log_likelihood_per_pair": value, "parameters": count}
        return information_criteria(value, count, days_seen(self.scores[: self.trained]))
