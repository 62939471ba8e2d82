"""Any statistic of a forecast's scenarios, on each of a fit's days.

Each day is simulated in rounds of independent batches, until its figures are precise enough.
"""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.core.errors import InputError, collected, counted, warn, whole_number
from jaxcop.data.checks import day_text
from jaxcop.inference.job import stream
from jaxcop.model import fitted, origins, past, simulators, walk
from jaxcop.model.fitted import FittedModel, need_margins
from jaxcop.model.prices import last_prices
from jaxcop.risk import batch_means, correction, measures, optimum, systemic
from jaxcop.risk.bands import check_share
from jaxcop.risk.batch_means import BATCHES, FEWEST_ROUNDS, MOST_SCENARIOS, Estimate, Sums
from jaxcop.risk.days import Day, Kind, Market, places
from jaxcop.risk.means import LARGEST_LOG_GAIN
from jaxcop.risk.rare import JointDistress
from jaxcop.risk.sample import checked_kind
from jaxcop.risk.simulator import Simulator, key_pairs, seed_of_row
from jaxcop.risk.systemic import Batches
from jaxcop.risk.weights import Positions, Weights, as_positions
from jaxcop_samplers.execution.threads import serial_blas

Statistic = Callable[[Batches], Sums]
Rare = Callable[[Simulator, int], JointDistress]
"""The event to importance-sample, from an origin's simulator and a figure's column."""
# An importance sampler takes over the figures that so many plain rounds leave too rough.
_ROUNDS_BEFORE_RARE = 4
_PATHS_FOR_MOMENTS = 250
# Of the posterior. Thinning errs alike on every day, by the posterior sd over this number's root.
_DRAWS = 64
BAND_DRAWS = 16
# Draws share their shocks, so each needs only this share of the figure's own scenarios.
_SHARE_FOR_A_DRAW = 0.25


class Path(NamedTuple):
    """Figures by day, with the standard errors of their simulation and of their parameters."""

    value: Float[np.ndarray, "days measures columns"]
    error: Float[np.ndarray, "days measures columns"]
    sd: Float[np.ndarray, "days measures columns"] | None
    in_logs: bool = False
    """Whether `sd` is that of the figures' logs."""


class _Simulated(NamedTuple):
    day: Day
    rounds: list[Sums]
    """Empty if the day has no forecast."""


def _too_rough(estimate: Estimate, error: float) -> list[int]:
    """The flat places of the figures whose relative error is not under `error`."""
    return np.flatnonzero(estimate.relative_error >= error).tolist()


def _sd(figures: Float[np.ndarray, "draws *figures"], in_logs: bool) -> np.ndarray:
    """Over the draws. That of the logs is NaN if some draw never saw the event."""
    if in_logs:
        figures = np.log(np.where(figures > 0, figures, np.nan))
    return figures.std(0, ddof=int(len(figures) > 1))


def rows_of(fit: FittedModel, days: int | None, every: int, next_day: bool) -> range:
    """Every so many of the last `days` rows that have a forecast, counted back from the last."""
    margins = need_margins(fit, "risk through time")
    end = len(fit.history.data)
    rows = past.origins(fit, end if days is None else whole_number("days", days, 0), 1)
    rows = range(rows.start, end + next_day)[:: -whole_number("every", every)][::-1]
    if not rows:
        raise InputError(
            f"No day is left to forecast. The first {margins.spec.fewest_days} only start the "
            "filters, and days=0 needs next_day=True."
        )
    return rows


def positions_of(fit: FittedModel, system: Weights | int) -> Positions:
    """One size a series, from a series' name or holdings. The default leaves out any factors."""
    names = fit.copula.names
    is_name = isinstance(system, str) and (system in names or not os.path.isfile(system))
    if isinstance(system, int) or is_name:
        system = {str(system): 1.0}
    if system is None:
        assets = ~np.isin(names, fit.model.copula.observed_factors)
        return Positions(assets / assets.sum(), money=False)
    held = as_positions(optimum.read(system), names, prices=last_prices(fit))
    if not held.sizes.any():
        raise InputError("The weights are all 0, so there is nothing at risk.")
    return held


@dataclass(frozen=True, eq=False)
class ThroughTime:
    """The forecasts of `horizon` days that start on some `rows` of a fit, for a system's weights.

    Its methods must be called inside a function that has `precision.float64`.
    """

    fit: FittedModel
    rows: range
    weights: Float[np.ndarray, " series"]
    horizon: int
    kind: Kind
    seed: int

    def __post_init__(self) -> None:
        whole_number("horizon", self.horizon)
        whole_number("seed", self.seed, 0)
        checked_kind(self.kind)

    @cached_property
    def index(self) -> pd.Index:
        """The label of each forecast's first day."""
        return fitted.days(self.fit, self.rows[-1] == len(self.fit.history.data))[list(self.rows)]

    def _held(self, market: Market) -> np.ndarray:
        """The weights of the series that have a forecast, grown to make up for the others."""
        held = np.zeros_like(self.weights)
        live = places(tuple(market.series), self.fit.copula.names)
        held[live] = self.weights[live]
        return held * (np.abs(self.weights).sum() / (np.abs(held).sum() or 1))

    def _batches(self, logs: Float[np.ndarray, "batches series paths"], day: Day) -> Batches:
        """Returns count within their `measures.bounds`, as in a stress test."""
        assert isinstance(day.market, Market)
        moving = np.ptp(logs[0], axis=-1) > 0
        moving &= places(day.names, tuple(day.market.series)) >= 0
        if ends := measures.bounds(logs[0].T, self.kind):
            low, high = np.minimum(ends, LARGEST_LOG_GAIN, dtype=logs.dtype)[..., None]
            logs = logs.clip(low, high)
        returns = logs if self.kind == "log" else np.expm1(logs)
        return Batches(returns, self._held(day.market).astype(logs.dtype) @ returns, moving)

    def _simulated(
        self, statistic: Statistic, paths: int, error: float, most: int
    ) -> Iterator[_Simulated]:
        """Each day's rounds, of which there are at `most` so many."""
        settings = walk.Settings(self.horizon, paths, self.seed, factors=True)
        for span in walk.at(self.fit, self.rows, settings, _DRAWS, batches_only=True):
            rounds: dict[int, list[Sums]] = {
                i: [] for i, row in enumerate(span.rows) if row in self.rows
            }
            waiting = [i for i in rounds if isinstance(span.days[i].market, Market)]
            while waiting:
                done = len(rounds[waiting[0]])
                try:
                    for i, logs in zip(waiting, span.batches(waiting, done, BATCHES), strict=True):
                        rounds[i].append(statistic(self._batches(logs, span.days[i])))
                except InputError as reason:  # a volatility explodes, in a span of one day
                    span.days[0], rounds[0] = span.days[0]._replace(market=reason), []
                    break
                if done + 1 == most:
                    break
                if done + 1 >= FEWEST_ROUNDS:
                    waiting = [i for i in waiting if batch_means.needs_more(rounds[i], error, most)]
            yield from (_Simulated(span.days[i], own) for i, own in rounds.items())

    def _rounds_of_draw(
        self, statistic: Statistic, paths: int, day: Day, simulator: Simulator, draw: int
    ) -> Iterator[Sums]:
        """Without end, and with the same random numbers for every draw."""
        for turn in count():
            keys = key_pairs(stream(seed_of_row(self.seed, turn), "bands"))[0]
            run = simulator.run(keys, draw, BATCHES * paths, self.horizon)
            yield statistic(self._batches(walk.in_batches(run, simulator, BATCHES), day))

    def _by_draw(
        self,
        statistic: Statistic,
        paths: int,
        error: float,
        days: list[_Simulated],
        rare: Rare | None,
    ) -> Iterator[Float[np.ndarray, "draws measures columns"] | None]:
        """Each day's figures under draws of the parameters, sampled as the day's own were."""
        fit = self.fit
        uncertain = simulators.with_uncertain_margins(fit, simulators.of(fit), BAND_DRAWS)
        fits = past.before_each(replace(fit, margins=uncertain.margins), self.rows, BAND_DRAWS)
        for row, then, (day, rounds) in zip(self.rows, fits, days, strict=True):
            if not rounds:
                yield None
                continue
            simulator = replace(self._simulator(then, row), correlations=uncertain.correlations)
            draws = simulator.spread(BAND_DRAWS)
            fewest = math.ceil(_SHARE_FOR_A_DRAW * len(rounds))
            rough = _too_rough(batch_means.pooled(rounds), error)
            # A draw goes on until it has seen the event, unless that is left to `rare` or hopeless.
            most = fewest if rare or rough else batch_means.most_rounds(BATCHES * paths)
            each = (self._rounds_of_draw(statistic, paths, day, simulator, i) for i in draws)
            figures = np.array(
                [batch_means.until_precise(islice(one, most), np.inf, fewest).value for one in each]
            )
            if rare:
                for column in {*rough, *np.flatnonzero((figures == 0).any(0)).tolist()}:
                    weighted = rare(simulator, column).rounds_by_draw(simulator, draws, self.seed)
                    better = batch_means.until_precise(weighted, error / _SHARE_FOR_A_DRAW**0.5)
                    figures[:, 0, column] = better.value
            yield figures

    def _warn(self, days: list[_Simulated], estimates: list[Estimate], error: float) -> None:
        if failed := [i for i, day in enumerate(days) if not day.rounds]:
            warn(
                f"There is no forecast for {counted(len(failed), 'day')}, from "
                f"{day_text(self.index[failed[0]])}. {days[failed[0]].day.market}"
            )
        if rough := [i for i, one in enumerate(estimates) if _too_rough(one, error)]:
            warn(
                f"On {counted(len(rough), 'day')}, from {day_text(self.index[rough[0]])}, the "
                f"event is too rare, or a series too volatile, for {MOST_SCENARIOS:,} scenarios to "
                f"bring the error under {100 * error:g}%. The _mcse columns have the error, or NaN "
                "if the event was hardly ever seen."
            )

    def _estimates(self, days: list[_Simulated]) -> list[Estimate]:
        """With NaN for the days that have no forecast."""
        known = [day.rounds[0].floor for day in days if day.rounds]
        if not known:
            raise InputError(f"No day has a forecast. {days[0].day.market}")
        blank = np.full(known[0].shape, np.nan)
        return [
            batch_means.pooled(own) if own else Estimate(blank, blank, np.zeros_like(blank))
            for _, own in days
        ]

    def _simulator(self, then: FittedModel, row: int) -> Simulator:
        """That of the fit as it stood before a row."""
        young = origins.before_rows(self.fit, range(row, row + 1), hindsight=True)[0].young
        return simulators.of(then, young=young)

    def _refine(self, estimates: list[Estimate], rare: Rare, error: float) -> None:
        """Replace the figures that are too rough, of a statistic with one measure."""
        rough = [i for i, one in enumerate(estimates) if _too_rough(one, error)]
        rows = [self.rows[i] for i in rough]
        for i, row, then in zip(rough, rows, past.before_each(self.fit, rows, _DRAWS), strict=True):
            simulator = self._simulator(then, row)
            for column in _too_rough(estimates[i], error):
                rounds = rare(simulator, column).rounds(simulator, seed_of_row(self.seed, row))
                better = batch_means.until_precise(rounds, error)
                for figures, figure in zip(estimates[i], better, strict=True):
                    figures[0, column] = figure

    def path(
        self,
        statistic: Statistic,
        paths: int,
        error: float,
        intervals: bool,
        rare: Rare | None = None,
        in_logs: bool = False,
    ) -> Path:
        """A statistic of batches of so many `paths`, to within a relative standard `error`."""
        check_share("error", error)
        most = _ROUNDS_BEFORE_RARE if rare else batch_means.most_rounds(BATCHES * paths)
        with collected(), serial_blas:  # those days' warnings are not today's
            days = list(self._simulated(statistic, paths, error, most))
            estimates = self._estimates(days)
            if rare:
                self._refine(estimates, rare, error)
            drawn = list(self._by_draw(statistic, paths, error, days, rare)) if intervals else None
        self._warn(days, estimates, error)
        value = np.array([one.value for one in estimates])
        errors = np.array([one.error for one in estimates])
        if drawn is None:
            return Path(value, errors, None)
        blank = np.full(value.shape[1:], np.nan)
        sds = [blank if figures is None else _sd(figures, in_logs) for figures in drawn]
        return Path(value, errors, np.array(sds), in_logs)

    def _standardised(self, day: Day, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The returns of the system and of each series, or NaN where they are no evidence."""
        if not isinstance(day.market, Market):
            return mean
        held = self._held(day.market)
        gains = day.realized[0] if self.kind == "log" else np.expm1(day.realized[0])
        moved = (np.abs(gains) > 0) & ~np.isin(day.names, day.market.unpriced)
        evidence = np.r_[correction.is_evidence(held, ~moved), moved]
        return correction.standardised(
            np.r_[held @ np.nan_to_num(gains), gains] - mean, sd, evidence
        )

    def risk_ratios(self, replay: int) -> Float[np.ndarray, "days 1+series"]:
        """Those of the system and of each series, from the `replay` days before each row."""
        ratios = np.ones((len(self.rows), 1 + len(self.weights)))
        end = len(self.fit.history.data)
        before = range(past.origins(self.fit, end - self.rows[0] + replay, 1).start, self.rows[-1])
        if not (replay and before):
            return ratios
        daily = replace(self, rows=before, horizon=1)
        with collected(), serial_blas:
            days = list(daily._simulated(systemic.moments, _PATHS_FOR_MOMENTS, 0, most=1))
        each = zip(days, self._estimates(days), strict=True)
        tracks = np.transpose([self._standardised(own.day, *one.value) for own, one in each])
        for i, row in enumerate(self.rows):
            seen = tracks[:, max(row - replay - before.start, 0) : row - before.start]
            ratios[i] = [correction.of(track).risk_ratio for track in seen]
        return ratios
