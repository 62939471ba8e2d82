"""Paths from a copula and margins together, through their two interfaces alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.errors import InputError, listed, suggest
from jaxcop.inference.component import evenly
from jaxcop.inference.job import purpose_key, purpose_number, stream
from jaxcop.margins.fitted import MarginFit
from jaxcop.risk import covariance
from jaxcop.risk.calendar import Calendar, on_trading_days
from jaxcop.risk.correlation_draws import CorrelationDraws
from jaxcop.risk.days import places
from jaxcop.risk.means import Means, on_own_days, with_answers
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers import execution

FORECAST = "forecast"
"""The purpose of a forecast's `stream`."""
# Paths are handed over in lots of about this many cells, on a CPU and on an accelerator, so that
# few are in memory twice.
_CELLS_IN_HAND = 8_000_000, 64_000_000
_PATHS_FOR_CONVEXITY = 2000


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


def forecast_keys(seed: Array, slots: int) -> Array:
    """Inside a compiled function: the `key_pairs` of a forecast with this seed."""
    return _split(purpose_key(seed, purpose_number(FORECAST)), np.arange(slots, dtype=np.uint32))


@cache
def _fixed_keys() -> np.ndarray:
    return key_pairs(stream(0, "means"))[0]


@dataclass(frozen=True, eq=False)
class Simulator:
    """Simulates the series that are still `assets`. `left_out` says why others are not."""

    margins: MarginFit | None
    copula: CopulaFit
    flip: Sequence[str]
    left_out: Mapping[str, str] = field(default_factory=dict)
    own_calendar: Calendar | None = None
    """The series' trading days and their answers to the day before, if those are known."""
    correlations: CorrelationDraws | None = None
    """Draws of the error in the copula's long-run correlations."""

    exact_means: ClassVar[bool] = True
    """Whether `means` has a row for each posterior draw, with no noise between the rows."""

    @cached_property
    def calendar(self) -> Calendar:
        """By default all series trade on every row."""
        return self.own_calendar or Calendar.plain(len(self.copula.names))

    @cached_property
    def assets(self) -> list[str]:
        """The series that are not left out."""
        return [name for name in self.copula.names if name not in self.left_out]

    @cached_property
    def draws(self) -> int:
        """The most posterior draws that any part has."""
        return max(part.draws for part in (self.margins, self.copula, self.correlations) if part)

    @cached_property
    def _kept(self) -> np.ndarray:
        return places(tuple(self.assets), self.copula.names)

    @cached_property
    def _signs(self) -> np.ndarray:
        return signs(self.copula.names, self.flip)

    def trading(self, days: int) -> np.ndarray:
        """(days, assets): whether each asset moves on each of the next rows."""
        return self.calendar.trading(days)[:, self._kept]

    def given_returns(self) -> np.ndarray | None:
        """Under stress, the (assets,) log returns that are given, and 0 for the rest."""
        return None

    def next_variance(self) -> np.ndarray | None:
        """The variance of each asset's next log return, where the margins know it exactly and
        every asset trades.
        """
        exact = None if self.margins is None else self.margins.next_variance()
        return None if exact is None or not self.trading(1).all() else exact[self._kept]

    def next_covariance(self) -> np.ndarray | None:
        """That of the assets' next log returns, where the copula and the margins state enough."""
        margins = self.margins
        law = self.copula.next_day_law(covariance.NORMALS) if self.draws == 1 else None
        if law is None or margins is None or (variance := margins.next_variance()) is None:
            return None
        variance = np.where(self.trading(1)[0], variance[self._kept], 0)
        scores = law.scores.reshape(1, -1, 1) * self._signs
        returns = np.asarray(margins.simulate(_fixed_keys()[1], 0, scores))[0]
        matrix = covariance.of_terms(covariance.hermite_terms(returns, law), law.correlation)
        return matrix[np.ix_(self._kept, self._kept)] * np.sqrt(np.outer(variance, variance))

    def means(self, days: int) -> Means:
        """The (draws, assets) mean returns over the next `days`. No seed of the user's enters."""
        if (margins := self.margins) is None:
            raise InputError("Uniforms have no mean return.")
        trading = self.calendar.trading(days)
        means = on_own_days(margins, _fixed_keys()[1], trading)
        if self.calendar.lags:
            shocks = None
            if days > 1:
                first = _fixed_keys()[None], np.zeros(1, int)
                shocks = np.asarray(self._shocks(*first, _PATHS_FOR_CONVEXITY, trading))[0]
            means = with_answers(means, margins, self.calendar, trading, shocks)
        own = np.arange(self.draws) * margins.draws // self.draws
        kept = np.stack(means)[:, own][..., self._kept]  # (kind, draws, assets)
        self._require_finite(kept, days)
        return Means(*kept)

    def spread(self, most: int) -> np.ndarray:
        """At most `most` posterior draws, evenly spaced."""
        return evenly(self.draws, most)

    def predictive(self, most: int) -> np.ndarray:
        """At most `most` posterior draws, among which a forecast shares its scenarios equally."""
        return self.spread(most)

    @cached_property
    def _last_scores(self) -> dict[tuple[bytes, int, int, int], AnyArray]:
        return {}

    def _shared_scores(self, key: np.ndarray, draw: np.ndarray, paths: int, days: int) -> AnyArray:
        """One run of the copula. The last is kept, since each lot of draws asks for it again."""
        if (run := (key.tobytes(), draw.item(), paths, days)) not in self._last_scores:
            self._last_scores.clear()
            self._last_scores[run] = self.copula.simulate_draws(key, draw, paths, days)[0]
        return self._last_scores[run]

    def _scores(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """The copula's (draws, days, paths, series) scores."""
        own = draws * self.copula.draws // self.draws
        if (correlations := self.correlations) is None:
            return self.copula.simulate_draws(keys, own, paths, days)
        if (keys == keys[0]).all() and (own == own[0]).all():  # the draws share their scores
            scores = [self._shared_scores(keys[:1], own[:1], paths, days)] * len(own)
        else:
            scores = self.copula.simulate_draws(keys, own, paths, days)
        each = zip(draws * correlations.draws // self.draws, scores, strict=True)
        return execution.stacked([correlations.applied(*one) for one in each])

    def _require_finite(self, values: AnyArray, days: int) -> None:
        """The assets are along their last axis."""
        if not (finite := namespace(values).isfinite(values)).all():
            names = listed(np.array(self.assets)[~finite.reshape(-1, len(self.assets)).all(0)])
            raise InputError(
                f"The volatility of {names} explodes within {days} days. Shorten the horizon."
            )

    def _lots(self, count: int, paths: int, days: int) -> list[np.ndarray]:
        """The numbers of `count` runs, in as few lots as memory allows."""
        lots = -(-count * days * paths * len(self._signs) // execution.by_device(*_CELLS_IN_HAND))
        return np.array_split(np.arange(count), min(lots, count))

    def scores(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """The copula's own (days, paths, series) normal scores, for each key and draw."""
        for lot in self._lots(len(draws), paths, days):
            yield from np.asarray(self._scores(keys[lot], draws[lot], paths, days))

    def _shocks(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, trading: np.ndarray
    ) -> AnyArray:
        """The margins' (draws, days, paths, series) returns, before any lagged answer."""
        scores = self._scores(keys[:, 0], draws, paths, len(trading))
        if (self._signs < 0).any():
            scores = scores * self._signs
        if (margins := self.margins) is None:
            return special.ndtr(scores)
        simulate = partial(margins.simulate_draws, keys[:, 1], draws * margins.draws // self.draws)
        return on_trading_days(simulate, scores, trading)

    def lots(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[AnyArray]:
        """The (runs, paths, days, assets) log returns, or uniforms where there are no margins, with
        a run for each pair of keys and posterior draw. An accelerator keeps them.
        """
        trading = self.calendar.trading(days)
        for lot in self._lots(len(draws), paths, days):
            shocks = self._shocks(keys[lot], draws[lot], paths, trading)
            returns = self.calendar.with_answers(shocks.swapaxes(0, 1), trading)
            returns = (returns[..., self._kept] if self.left_out else returns).transpose(1, 2, 0, 3)
            self._require_finite(returns, days)
            yield returns

    def runs(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> Iterator[np.ndarray]:
        """Each run of the `lots`, on the host."""
        for lot in self.lots(keys, draws, paths, days):
            yield from np.asarray(lot)

    def run(self, keys: np.ndarray, draw: int, paths: int, days: int) -> np.ndarray:
        """One of the `runs`."""
        return next(self.runs(keys[None], np.array([draw]), paths, days))


def signs(names: Sequence[str], flip: Sequence[str]) -> np.ndarray:
    """-1 for each flipped series, and 1 for the rest."""
    for name in flip:
        if name not in names:
            raise InputError(
                f"data.flip names {name!r}, which is not a series. {suggest(name, names)}"
            )
    return np.where([name in flip for name in names], -1.0, 1.0)
