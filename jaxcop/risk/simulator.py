"""Paths from a copula and margins together, through their two interfaces alone."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import chain, islice
from typing import Self

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import special

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.errors import InputError, listed, suggest, whole_number
from jaxcop.inference.component import evenly
from jaxcop.inference.job import stream
from jaxcop.margins.fitted import MarginFit
from jaxcop.risk import covariance
from jaxcop.risk.calendar import Calendar, on_trading_days
from jaxcop.risk.correlation_draws import CorrelationDraws
from jaxcop.risk.means import Means, on_own_days, with_answers
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.draws import equal_batches
from jaxcop_samplers.execution.threads import cores, in_lots

# A CPU hands over paths in lots of about this many cells, so that they are never all in memory
# twice.
_CELLS_IN_HAND = 4_000_000
_CELLS_A_CALL = 100_000
_PATHS_FOR_CONVEXITY = 2000


def seeded(seed: int, purpose: str) -> Array:
    """The key of a seed that a user gave."""
    if whole_number("seed", seed, 0) >= 2**32:
        raise InputError(f"seed must be under 2**32, not {seed}.")
    return stream(seed, purpose)


def seed_of_row(seed: int, row: int) -> int:
    """The seed of the scenarios whose target starts on a row."""
    return int(np.random.SeedSequence([seed, row]).generate_state(1)[0])


@quick_jit
def _split(key: Array, slots: Array | None) -> Array:
    keys = key[None] if slots is None else jax.vmap(jax.random.fold_in, (None, 0))(key, slots)
    return jax.random.key_data(jax.vmap(jax.random.split)(keys))


def key_pairs(key: Array, slots: int | None = None) -> np.ndarray:
    """Keys for the copula and the margins, for each slot or else one.

    As plain arrays they cost no JAX call to hand out.
    """
    return np.asarray(_split(key, None if slots is None else np.arange(slots, dtype=np.uint32)))


@cache
def _fixed_keys() -> np.ndarray:
    return key_pairs(seeded(0, "means"))[0]


class Simulator:
    """Simulates the series that are still `assets`. `leave_out` says why others are not."""

    exact_means = True
    """Whether `means` has a row for each posterior draw, with no noise between the rows."""
    _correlations: CorrelationDraws | None = None

    def __init__(
        self,
        margins: MarginFit | None,
        copula: CopulaFit,
        flip: Sequence[str],
        leave_out: Mapping[str, str] | None = None,
    ) -> None:
        self._margins = margins
        self._copula = copula
        self._signs = signs(copula.names, flip)
        self.left_out = dict(leave_out or {})
        self._kept = [i for i, name in enumerate(copula.names) if name not in self.left_out]
        self.assets = [copula.names[i] for i in self._kept]
        self.draws = max(copula.draws, margins.draws if margins else 1)
        self.calendar = Calendar.plain(len(copula.names))

    def with_calendar(self, calendar: Calendar) -> Self:
        """The same simulator, with the series' trading days and their answers to the day before."""
        other = copy.copy(self)
        other.calendar = calendar
        return other

    def trading(self, days: int) -> np.ndarray:
        """(days, assets): whether each asset moves on each of the next rows."""
        return self.calendar.trading(days)[:, self._kept]

    def with_margins(self, margins: MarginFit) -> Self:
        """The same simulator with other margins."""
        other = copy.copy(self)
        other._margins = margins
        other.draws = max(self._copula.draws, margins.draws)
        return other

    def given_returns(self) -> np.ndarray | None:
        """Under stress, the (assets,) log returns that are given, and 0 for the rest."""
        return None

    def next_variance(self) -> np.ndarray | None:
        """The variance of each asset's next log return, where the margins know it exactly and
        every asset trades.
        """
        found = None if self._margins is None else self._margins.next_variance()
        return None if found is None or not self.trading(1).all() else found[self._kept]

    def next_covariance(self) -> np.ndarray | None:
        """That of the assets' next log returns, where the copula and the margins state enough."""
        margins = self._margins
        law = self._copula.next_day_law(covariance.NORMALS) if self.draws == 1 else None
        if law is None or margins is None or (variance := margins.next_variance()) is None:
            return None
        variance = np.where(self.trading(1)[0], variance[self._kept], 0)
        matrix = covariance.correlation(margins, _fixed_keys()[1], law, self._signs)
        return matrix[np.ix_(self._kept, self._kept)] * np.sqrt(np.outer(variance, variance))

    def means(self, days: int) -> Means:
        """The (draws, assets) mean returns over the next `days`. No seed of the user's enters."""
        if (margins := self._margins) is None:
            raise InputError("Uniforms have no mean return.")
        trading = self.calendar.trading(days)
        means = on_own_days(margins, _fixed_keys()[1], trading)
        if self.calendar.lags:
            shocks = None
            if days > 1:
                shocks = self._shocks(_fixed_keys(), 0, _PATHS_FOR_CONVEXITY, trading)
            means = with_answers(means, margins, self.calendar, trading, shocks)
        found = np.stack(means)
        own = np.arange(self.draws) * margins.draws // self.draws
        found = found[:, own][..., self._kept]  # (kind, draws, assets)
        self._require_finite(found, days)
        return Means(*found)

    def with_correlations(self, correlations: CorrelationDraws) -> Self:
        """The same simulator, with draws of the error in the copula's long-run correlations."""
        other = copy.copy(self)
        other._correlations = correlations
        other.draws = max(self.draws, correlations.draws)
        return other

    def spread(self, most: int) -> np.ndarray:
        """At most `most` posterior draws, evenly spaced."""
        return evenly(self.draws, most)

    def _scores(self, key: PyTree, draw: int, paths: int, days: int) -> PyTree:
        scores = self._copula.simulate(key, draw * self._copula.draws // self.draws, paths, days)
        return self._recorrelated(draw, scores)

    def _recorrelated(self, draw: int, scores: AnyArray) -> PyTree:
        if (correlations := self._correlations) is None:
            return scores
        return correlations.applied(draw * correlations.draws // self.draws, scores)

    def _scores_of_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        own = draws * self._copula.draws // self.draws
        scores = self._copula.simulate_draws(keys, own, paths, days)
        if self._correlations is None:
            return scores
        return np.stack([self._recorrelated(*one) for one in zip(draws, scores, strict=True)])

    def _signed(self, scores: AnyArray) -> PyTree:
        return np.asarray(scores) * self._signs if (self._signs < 0).any() else scores

    def _checked(self, values: np.ndarray) -> np.ndarray:
        """(days, paths, series) values as finite (paths, days, assets) ones."""
        values = (values[..., self._kept] if self.left_out else values).swapaxes(0, 1)
        self._require_finite(values, values.shape[1])
        return values

    def _require_finite(self, values: np.ndarray, days: int) -> None:
        if not (finite := np.isfinite(values)).all():
            names = listed(np.array(self.assets)[~finite.all((0, 1))])
            raise InputError(
                f"The volatility of {names} explodes within {days} days. Shorten the horizon."
            )

    def scores(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """The copula's own (days, paths, series) normal scores, for each key and draw."""

        def batch(slots: np.ndarray) -> PyTree:
            return self._scores_of_draws(keys[slots], draws[slots], paths, days)

        def one(slot: int) -> np.ndarray:
            return np.asarray(self._scores(keys[slot], draws[slot], paths, days))

        return self._each(one, batch, len(draws), paths, days)

    def _shocks(self, keys: AnyArray, draw: int, paths: int, trading: np.ndarray) -> np.ndarray:
        """The margins' (days, paths, series) returns, before any answer to the day before."""
        scores = self._signed(self._scores(keys[0], draw, paths, len(trading)))
        if (margins := self._margins) is None:
            return special.ndtr(np.asarray(scores))
        simulate = partial(margins.simulate, keys[1], draw * margins.draws // self.draws)
        return np.asarray(on_trading_days(simulate, scores, trading))

    def run(self, keys: AnyArray, draw: int, paths: int, days: int) -> np.ndarray:
        """(paths, days, assets) log returns under one posterior draw, or uniforms where there are
        no margins.
        """
        trading = self.calendar.trading(days)
        shocks = self._shocks(keys, draw, paths, trading)
        return self._checked(self.calendar.with_answers(shocks, trading))

    def runs(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """`run` for each pair of keys and draw: in threads on a CPU, and all at once on an
        accelerator.
        """
        trading = self.calendar.trading(days)

        def one(slot: int) -> np.ndarray:
            return self._shocks(keys[slot], draws[slot], paths, trading)

        def batch(slots: np.ndarray) -> PyTree:
            scores = self._signed(self._scores_of_draws(keys[slots, 0], draws[slots], paths, days))
            if (margins := self._margins) is None:
                return special.ndtr(np.asarray(scores))
            own = draws[slots] * margins.draws // self.draws
            return on_trading_days(
                partial(margins.simulate_draws, keys[slots, 1], own), scores, trading
            )

        found = self._each(one, batch, len(draws), paths, days)
        return (self._checked(self.calendar.with_answers(shocks, trading)) for shocks in found)

    def _each(
        self,
        one: Callable[[int], np.ndarray],
        batch: Callable[[np.ndarray], PyTree],
        count: int,
        paths: int,
        days: int,
    ) -> Iterator[np.ndarray]:
        if backend.accelerated():
            for found in capacity.in_batches(batch, count, paths * self._copula.path_bytes(days)):
                yield from found
            return
        cells = days * paths * len(self._signs)
        # A call for each draw would cost more than its few paths.
        size = _CELLS_A_CALL // cells if self._copula.batches_on_cpu(days) else 1
        if size <= 1:
            yield from in_lots(one, count, max(_CELLS_IN_HAND // cells, 4 * cores()))
            return
        slots = equal_batches(count, size)
        lot = max(_CELLS_IN_HAND // _CELLS_A_CALL, 4 * cores())
        batches = in_lots(lambda at: np.asarray(batch(slots[at])), len(slots), lot)
        yield from islice(chain.from_iterable(batches), count)


def signs(names: Sequence[str], flip: Sequence[str]) -> np.ndarray:
    """-1 for each flipped series, and 1 for the rest."""
    for name in flip:
        if name not in names:
            raise InputError(
                f"data.flip names {name!r}, which is not a series. {suggest(name, names)}"
            )
    return np.where([name in flip for name in names], -1.0, 1.0)
