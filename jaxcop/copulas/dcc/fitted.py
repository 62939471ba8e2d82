"""A fitted dynamic-correlation copula: log scores, simulation and paths, over its parameter
draws.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree
from scipy.special import logsumexp

from jaxcop.copulas import factor, pair_measures
from jaxcop.copulas.dcc import moments
from jaxcop.copulas.dcc.settings import MOST_FULL, Dcc
from jaxcop.copulas.dcc.structure import Form
from jaxcop.copulas.fitted import CopulaFit, days_seen, information_criteria
from jaxcop.core.precision import float64
from jaxcop.inference.component import evenly, pending
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.copulas.dcc import simulation as dcc_paths
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit, quick_jit, tuned_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.draws import at_once, rows, stacked
from jaxcop_samplers.execution.threads import first_then_all

# The history is padded to a multiple of this many days, so that an update seldom needs a new
# compilation.
_BLOCK = 256
_TARGET_AGE = 10
_MATRIX_DRAWS = 50


def _set_up(
    form: Form, values: dict[str, Array], history: dict[str, Array]
) -> tuple[Array, Array, dcc.Recursion]:
    x, margins = form.quantiles(values, history["filled"])
    counted = (jnp.arange(len(x)) < history["trained"]) * history["seen"].max(1)
    return (
        margins,
        x,
        form.recursion(values, form.targets(values, x, counted, history["shrinkage"])),
    )


@partial(jit, static_argnums=(0, 4))
def _log_scores(form: Form, values: PyTree, history: PyTree, first: Array, days: int) -> Array:
    margins, x, recursion = _set_up(form, values, history)
    seen = history["seen"]
    nu = values["nu"][0] if "nu" in values else None
    joint = dcc.span_log_density(recursion, form.window, x, seen, nu, first, days)
    return joint + jax.lax.dynamic_slice_in_dim((seen * margins).sum(1), first, days)


@partial(quick_jit, static_argnums=0)
def _tomorrow(
    form: Form, values: PyTree, history: PyTree, days: Array
) -> tuple[dcc.Recursion, Array, Array]:
    _, x, recursion = _set_up(form, values, history)
    recent = x[jnp.maximum(days - jnp.arange(max(form.window, 1), 0, -1), 0)]
    return (
        recursion,
        dcc.state_after(recursion, dcc.news(recursion, x, form.window), days),
        recent,
    )


@partial(jit, static_argnames="form")
def _one_day(
    values: PyTree, tomorrow: PyTree, filled: Array, seen: Array, form: Form
) -> tuple[Array, Array, Array]:
    recursion, q, recent = tomorrow
    x, margins = form.quantiles(values, filled)
    recent = jnp.concatenate([recent[1:], x[None]])
    nu = values["nu"][0] if "nu" in values else None
    joint, q = dcc.next_day(recursion, form.window, q, recent, seen, nu)
    return joint + seen @ margins, q, recent


@partial(tuned_jit, static_argnums=(0, 4, 5))
def _simulate(
    form: Form, key: Array, tomorrow: PyTree, values: PyTree, paths: int, days: int
) -> Array:
    recursion, q, recent = tomorrow
    nu = values["nu"][0] if "nu" in values else None
    return form.scores(
        values, dcc_paths.simulate(key, recursion, form.window, q, recent, nu, paths, days)
    )


def _paths(
    key: Array, tomorrow: PyTree, values: PyTree, form: Form, paths: int, days: int
) -> Array:
    return _simulate(form, key, tomorrow, values, paths, days)


@partial(jit, static_argnums=(0, 6))
def _correlation(
    form: Form,
    values: PyTree,
    history: PyTree,
    series: Array,
    weights: Array,
    first: Array,
    days: int,
) -> Array:
    _, x, recursion = _set_up(form, values, history)
    some = recursion.of_entries(lambda matrix: matrix[series][:, series])
    return dcc.mean_correlation(some, form.window, x[:, series], weights, first, days)


@partial(jit, static_argnums=0)
def _correlations(form: Form, values: PyTree, history: PyTree, series: Array) -> Array:
    _, x, recursion = _set_up(form, values, history)
    some = recursion.of_entries(lambda matrix: matrix[series][:, series])
    return dcc.correlations(some, form.window, x[:, series]).astype(jnp.float32)


def _under_draw(
    values: PyTree,
    filled: Array | None,
    history: PyTree,
    *more: PyTree,
    call: Callable[..., PyTree],
    form: Form,
    sizes: tuple[int, ...],
) -> PyTree:
    own = history if filled is None else history | {"filled": filled}
    return call(form, values, own, *more, *sizes)


class DccFit(CopulaFit[Dcc]):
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
    def _states(self) -> dict[int | None, PyTree]:
        """Tomorrow's state under each draw, and under None all of them stacked."""
        return {}

    @cached_property
    def _form(self) -> Form:
        return Form.of(self.spec)

    @property
    def draws(self) -> int:
        """How many parameter draws were kept."""
        return max(map(len, jax.tree.leaves((self.parameter_draws(), self.own_scores))), default=1)

    @cached_property
    def _history(self) -> dict[str, Array]:
        padding = (0, -len(self.filled) % _BLOCK + _BLOCK), (0, 0)
        history = {
            "filled": np.pad(self.filled, padding),
            "seen": np.pad(~np.isnan(self.scores), padding).astype(float),
            "trained": self.trained,
            "shrinkage": self.shrinkage,
        }
        return jax.device_put(history)

    def _own_filled(self, draw: int | np.ndarray) -> np.ndarray | None:
        """The history under one draw or several, where the margins were sampled too."""
        if self.own_scores is None:
            return None
        shared = np.asarray(self._history["filled"])
        own = self.own_scores[draw, : len(self.filled)]
        days = own.shape[-2]
        filled = np.broadcast_to(shared, (*own.shape[:-2], *shared.shape)).copy()
        filled[..., :days, :] = np.where(np.isnan(self.scores[:days]), shared[:days], own)
        return filled

    def _draw(self, draw: int) -> tuple[Form, dict[str, np.ndarray], dict[str, PyTree]]:
        filled = self._own_filled(draw)
        history = self._history if filled is None else self._history | {"filled": filled}
        return self._form, self.parameter_draws(draw), history

    def _at_once(
        self,
        call: Callable[..., PyTree],
        *more: PyTree,
        sizes: tuple[int, ...] = (),
        extra: int = 0,
    ) -> PyTree:
        """`call` under every draw, stacked, with as many at once as the device holds.

        Each takes `extra` bytes.
        """
        form = self._form
        static: dict[str, PyTree] = {"call": call, "form": form, "sizes": sizes}

        def batch(draws: np.ndarray) -> PyTree:
            own: PyTree = self.parameter_draws(draws), self._own_filled(draws)
            if not jax.tree.leaves(own):  # nothing was estimated, so no array has an axis of draws
                return rows(_under_draw(*own, self._history, *more, **static), None)
            return at_once(_under_draw, own, self._history, *more, **static)

        size = self._history["filled"].nbytes * (6 + 2 * form.window)
        size += dcc.bytes_a_day(len(self.names)) + extra
        found = capacity.in_batches(batch, self.draws, size)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def _by_span(
        self, call: Callable[..., PyTree], first: int, days: int, series: int, *more: PyTree
    ) -> np.ndarray:
        """The (draws, days) values of `call` from `first` on, in as few spans as the device's
        memory allows.
        """
        size = dcc.bytes_a_day(series)
        span = -(-days // -(-days // capacity.width(size)))
        found = []
        for start in range(first, first + days, span):
            at = min(start, len(self._history["filled"]) - span)
            values = self._at_once(call, *more, at, sizes=(span,), extra=span * size)
            found.append(values[:, start - at :])
        return np.concatenate(found, 1)[:, :days]

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Add the days, and score them under every draw.

        The targets stay those of the training sample.
        """
        fit = self
        if day == len(self.scores):  # otherwise the fit was rewound, and has these days already
            filled = moments.filled(scores, self.precision, day)
            fit = self.replace(scores=np.r_[self.scores, scores], filled=np.r_[self.filled, filled])
        form = self._form
        days = max(len(scores), 32)  # short updates share a compilation
        goes_on = len(scores) == 1 and fit is not self and day >= form.window
        today = fit.filled[-1], 1.0 * ~np.isnan(fit.scores[-1])

        def score(draw: int) -> np.ndarray:
            """A single new day goes on from the cached state, and leaves the next one.

            Others replay the history.
            """
            if not goes_on:
                return np.asarray(_log_scores(*fit._draw(draw), day, days))
            state = self._state(draw)
            value, *following = _one_day(self.parameter_draws(draw), state, *today, form=form)
            fit._states[draw] = state[0], *following
            return np.asarray(value)

        if backend.accelerated():
            each: PyTree = fit._by_span(
                _log_scores, day, days if len(scores) > 1 else 1, len(self.names)
            )
        elif goes_on and self.batches_on_cpu(1):
            states = self._all_states()
            own = self.parameter_draws(), states
            each, *following = jax.device_get(at_once(_one_day, own, *today, form=form))
            fit._states[None] = states[0], *following
        else:
            each = first_then_all(score, range(fit.draws))
        return fit, logsumexp(each, 0)[: len(scores)] - np.log(fit.draws)

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """In a joint fit, each draw has the scores of its own margins."""
        days = len(scores)
        if backend.accelerated():
            return self._by_span(_log_scores, 0, days, len(self.names))
        return np.stack(
            first_then_all(lambda draw: _log_scores(*self._draw(draw), 0, days), range(self.draws))
        )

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

    def _all_states(self) -> PyTree:
        if None not in self._states:
            self._states[None] = (
                self._at_once(_tomorrow, len(self.filled))
                if backend.accelerated()
                else stacked(first_then_all(self._state, range(self.draws)))
            )
        return self._states[None]

    def _state(self, draw: int) -> PyTree:
        if backend.accelerated() or None in self._states:
            return rows(self._all_states(), draw)
        if draw not in self._states:
            self._states[draw] = _tomorrow(*self._draw(draw), len(self.filled))
        return self._states[draw]

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores (days, paths, series) under one draw."""
        return _simulate(
            self._form, key, self._state(draw), self.parameter_draws(draw), paths, days
        )

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        """`simulate` for many draws, as one program."""
        own = keys, rows(self._all_states(), draws), self.parameter_draws(draws)
        return at_once(_paths, own, form=self._form, paths=paths, days=days)

    def path_bytes(self, days: int) -> int:
        """A path also carries its own matrix, or the news that makes it."""
        vectors = max(self._form.window, 2)
        return super().path_bytes(days) + dcc_paths.path_bytes(len(self.names), vectors, days)

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> Array:
        """The next day's scores given one series'. The Cholesky factor serves as loadings."""
        q = np.asarray(self._state(draw)[1])
        loadings = np.linalg.cholesky(q).T / np.sqrt(np.diag(q))
        return factor.elliptical_given(key, loadings, rows(self.nu, draw), column, scores)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the distinct pairs' entries of R."""
        series = np.union1d(left, right)
        weights = np.outer(np.isin(series, left), np.isin(series, right)) * (
            1 - np.eye(len(series))
        )
        more = series, weights / weights.sum()
        days = len(self._history["filled"])
        if backend.accelerated():
            paths: PyTree = self._by_span(_correlation, 0, days, len(series), *more)
        else:
            paths = [_correlation(*self._draw(draw), *more, 0, days) for draw in range(self.draws)]
        return np.stack(paths)[:, : len(self.filled)]

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """The mean of R over some of the draws."""
        draws = evenly(self.draws, _MATRIX_DRAWS)
        total = sum(np.asarray(_correlations(*self._draw(draw), series)) for draw in draws)
        return np.asarray(total)[: len(self.filled)] / len(draws)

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

    def with_criteria(self, value: float, count: int, composite: bool) -> Self:
        """Record the log-likelihood at the point estimate."""
        return self.replace(criteria_values=np.array([value, count, composite]))

    @float64
    def criteria(self) -> dict[str, float]:
        """A composite likelihood is named as one, and gives no AIC or BIC.

        Where it was only the default and the full one is quick, that is taken at the median draw.
        """
        value, count, composite = self.criteria_values.tolist()
        if composite and self.spec.likelihood is None and len(self.names) <= MOST_FULL:
            point = {name: np.median(draws, 0) for name, draws in self.parameter_draws().items()}
            value = float(
                np.sum(_log_scores(self._form, point, self._history, 0, int(self.trained)))
            )
        elif composite:
            return {"composite_log_likelihood_per_pair": value, "parameters": count}
        return information_criteria(value, count, days_seen(self.scores[: self.trained]))
