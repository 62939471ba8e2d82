"""Walking a fit through days: the forecast from each origin, made of what was known then.

Backtests walk `ahead` of a fit, and replays `back` over its last days. Measures through time stop
`at` any of its rows. All give `Span`s. Where the margins and the copula both filter many days at
once, and the horizon is a day, a span has many origins, and their forecasts are one map. Otherwise,
and where a volatility explodes, each origin is a span of its own.

A walk must be taken inside a function that has `precision.float64`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.copulas.fitted import DailyCopula, days_within
from jaxcop.core.errors import InputError
from jaxcop.margins.fitted import DailyMargins
from jaxcop.model import origins, past, simulators, updating
from jaxcop.model.fitted import FittedModel, flipped_scores, key_of, need_margins
from jaxcop.risk import measures
from jaxcop.risk.daily import DailySimulator, Origins
from jaxcop.risk.days import Day, Forecast, Forecaster, Kind, Market, Request, Risk, places
from jaxcop.risk.sample import Sample
from jaxcop.risk.simulator import Simulator, seed_of_row, signs
from jaxcop_samplers.execution.threads import serial_blas

# Rows this far apart, times the series squared, are quicker alone than with the days between them.
_FAR_APART = 100_000


class Settings(NamedTuple):
    """Each origin has `draws` scenarios of `horizon` days, with or without the observed `factors`.

    Their seed follows from `seed` and the row. Rows are counted from `offset` rows before the fit's
    first.
    """

    horizon: int
    draws: int
    seed: int
    factors: bool
    offset: int = 0

    def seed_at(self, row: int) -> int:
        """That of the scenarios whose target starts on one of the fit's rows."""
        return seed_of_row(self.seed, row + self.offset)


def in_batches(
    paths: Float[np.ndarray, "paths days assets"], simulator: Simulator, count: int
) -> Float[np.ndarray, "batches series draws"]:
    """A simulator's paths, as `Span.batches` gives them."""
    names = simulator.copula.names
    logs = np.zeros((count, len(names), len(paths) // count), np.float32)
    totals = paths.sum(1).reshape(count, -1, paths.shape[-1])
    logs[:, places(tuple(simulator.assets), names)] = totals.swapaxes(1, 2)
    return logs


class Span(ABC):
    """The origins before some `rows` of a `fit` that has seen their targets too."""

    def __init__(
        self, fit: FittedModel, rows: range, settings: Settings, before: FittedModel | None
    ) -> None:
        """`before` is the fit at the first origin, or None if the origins were fitted days."""
        self.fit = fit
        self.rows = rows
        self._origins = origins.before_rows(fit, rows, hindsight=before is None)
        names = fit.copula.names
        markets = origins.markets(fit, self._origins, settings.factors)
        values = fit.history.data.to_numpy()
        flagged: Sequence[Mapping[str, Sequence[str]]] = [{}] * len(rows)
        if before is not None:
            flagged = updating.flagged_before(before, fit, rows)
        self.days = [
            Day(
                row - 1 + settings.offset,
                market,
                names,
                values[row : row + settings.horizon],
                own,
            )
            for row, market, own in zip(rows, markets, flagged, strict=True)
        ]

    @abstractmethod
    def forecasts(self, requests: Sequence[Request]) -> Iterator[tuple[Day, Forecaster]]:
        """Each of `days`, with what answers these requests."""

    @abstractmethod
    def risk(
        self,
        weights: Float[np.ndarray, "days portfolios series"],
        kinds: Sequence[Kind],
        levels: Sequence[float],
    ) -> Risk:
        """That of each day's portfolios, each of which weighs its own kind of returns."""

    @abstractmethod
    def batches(
        self, days: Sequence[int], turn: int, count: int
    ) -> Iterator[Float[np.ndarray, "batches series draws"]]:
        """`count` batches of log returns over the horizon, for each of some `days` with a market.

        Each `turn` gives fresh ones. A series that is no asset has 0.
        """

    def own_returns(self, day: int, assets: list[str]) -> np.ndarray:
        """`past.own_returns` at one of `days`."""
        return past.own_returns(self.fit, self.rows[day], self._origins[day].weeks, assets)

    def log_scores(self) -> dict[str, np.ndarray]:
        """The log scores of each target of a walk `ahead`, and how many returns they are of."""
        return updating.scores_by_target(self.fit, self.rows)


class _OneOrigin(Span):
    """The forecast of any fit, as it stood `then`."""

    def __init__(
        self, fit: FittedModel, then: FittedModel, settings: Settings, hindsight: bool
    ) -> None:
        row = len(then.history.data)
        super().__init__(fit, range(row, row + 1), settings, None if hindsight else then)
        if isinstance(self.days[0].market, Market):  # no other day is asked for a forecast
            simulator = simulators.of(then, settings.factors, self._origins[0].young)
            size = settings.horizon, settings.draws, settings.seed_at(row)
            self._sample = Sample(simulator, *size)

    def forecasts(self, requests: Sequence[Request]) -> Iterator[tuple[Day, Forecaster]]:
        """The day loses its market if it cannot answer, as when a volatility explodes."""
        answers: dict[Request, Forecast] = {}
        try:
            for request in requests if isinstance(self.days[0].market, Market) else ():
                answers[request] = self._sample.forecast(request)
        except InputError as error:
            self.days[0] = self.days[0]._replace(market=error)
        yield self.days[0], answers.__getitem__

    def risk(self, weights: np.ndarray, kinds: Sequence[Kind], levels: Sequence[float]) -> Risk:
        columns = places(tuple(self._sample.simulator.assets), self.fit.copula.names)
        each = [
            measures.risk_of(*self._sample.losses(held[columns], kind), levels)
            for held, kind in zip(weights[0], kinds, strict=True)
        ]
        return Risk(*(np.array([part]) for part in zip(*each, strict=True)))

    def batches(self, days: Sequence[int], turn: int, count: int) -> Iterator[np.ndarray]:
        one = self._sample
        sample = replace(one, draws=count * one.draws, seed=seed_of_row(one.seed, turn))
        yield in_batches(np.asarray(sample.paths), one.simulator, count)


class _ManyOrigins(Span):
    """One-day forecasts from the states that one pass of each filter gave."""

    def __init__(
        self,
        fit: FittedModel,
        rows: range,
        settings: Settings,
        before: FittedModel | None,
        states: tuple[DailyMargins, DailyCopula],
    ) -> None:
        super().__init__(fit, rows, settings, before)
        names = fit.copula.names
        known = Origins(
            np.array([settings.seed_at(row) for row in rows], np.uint32),
            [day.market.series if isinstance(day.market, Market) else [] for day in self.days],
            *origins.next_days(fit.history, rows, self._origins),
        )
        flips = signs(names, fit.model.flip)
        self._simulator = DailySimulator(names, flips, *states, known, settings.draws)
        self.tame = self._simulator.tame

    def forecasts(self, requests: Sequence[Request]) -> Iterator[tuple[Day, Forecaster]]:
        answers = self._simulator.forecasts(requests) if requests else [{}] * len(self.days)
        for day, own in zip(self.days, answers, strict=True):
            yield day, own.__getitem__

    def risk(self, weights: np.ndarray, kinds: Sequence[Kind], levels: Sequence[float]) -> Risk:
        return self._simulator.risk(weights, kinds, levels)

    def batches(self, days: Sequence[int], turn: int, count: int) -> Iterator[np.ndarray]:
        return self._simulator.batches(days, turn, count)


def _days_at_once(fit: FittedModel, horizon: int) -> int:
    """The most origins in a span, or 0 if this fit must go an origin at a time."""
    margins = need_margins(fit, "forecasts")
    if horizon > 1 or not margins.batches_days:
        return 0
    return min(fit.copula.days_at_once, days_within(64 * margins.draws * len(margins.names)))


def ahead(
    fit: FittedModel, returns: pd.DataFrame, covariates: pd.DataFrame | None, settings: Settings
) -> Iterator[Span]:
    """The origins of new, checked `returns`, a horizon apart. The first is the fit's last day."""
    at_once = _days_at_once(fit, settings.horizon)
    step = at_once or settings.horizon
    for first in range(0, len(returns), step):
        new = returns.iloc[first : first + step]
        if at_once:
            later, margins, copula = updating.advanced_by_day(fit, new)
            rows = range(len(fit.history.data), len(later.history.data))
            if (span := _ManyOrigins(later, rows, settings, fit, (margins, copula))).tame:
                yield span
                fit = later
                continue
        for row in range(0, len(new), settings.horizon):
            later = updating.advanced(fit, new.iloc[row : row + settings.horizon], covariates)
            yield _OneOrigin(later, fit, settings, hindsight=False)
            fit = later


def back(fit: FittedModel, days: int, settings: Settings) -> Iterator[Span]:
    """The origins, a horizon apart, whose targets fill the fit's last `days`."""
    return at(fit, past.origins(fit, days, settings.horizon), settings)


def at(
    fit: FittedModel,
    rows: range,
    settings: Settings,
    draws: int = past.DRAWS,
    batches_only: bool = False,
) -> Iterator[Span]:
    """The origins before some rows, of which the last may be the next day's.

    Each has today's estimates, with at most so many posterior `draws`, and the filter that it then
    had. With `batches_only`, a span serves for nothing else. It then stays whole where a volatility
    explodes, and may hold the origins between the rows too.
    """

    def singly(rows: range) -> Iterator[Span]:
        for then in past.before_each(fit, rows, draws):
            yield _OneOrigin(fit, then, settings, hindsight=True)

    at_once = _days_at_once(fit, settings.horizon)
    if not at_once or (rows.step > 1 and not batches_only):
        yield from singly(rows)
        return
    end = len(fit.history.data)
    seen = range(rows.start, min(rows.stop, end))
    returns = fit.history.shocks
    scores = flipped_scores(fit)
    key = key_of(fit, "copula filter")
    alone = rows.step > 1 and rows.step * len(fit.copula.names) ** 2 >= _FAR_APART
    firsts = seen[:: rows.step if alone else at_once]
    for first, then in zip(firsts, past.before_each(fit, firsts, draws), strict=True):
        own = range(first, min(first + (1 if alone else at_once), seen.stop))
        margins = need_margins(then, "replay").advance_by_day(returns[first : own.stop], first)[2]
        copula = then.copula.advance_by_day(key, scores[first : own.stop], first)[2]
        span = _ManyOrigins(fit, own, settings, None, (margins, copula))
        yield from [span] if batches_only or span.tame else singly(own)
    if end in rows:
        yield from singly(rows[-1:])


def forecasts(
    spans: Iterator[Span], requests: Sequence[Request]
) -> Iterator[tuple[Day, Forecaster]]:
    """`Span.forecasts` of a whole walk."""
    with serial_blas:  # whose idle threads would spin on the cores that XLA needs
        for span in spans:
            yield from span.forecasts(requests)
