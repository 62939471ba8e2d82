"""Filtering new days through a fitted model, and warning of what they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.fitted import CopulaFit, DailyCopula
from jaxcop.core.causes import worst_first
from jaxcop.core.errors import by_series, warn
from jaxcop.core.precision import float64
from jaxcop.data import checks, quality, trading
from jaxcop.data.covariates import Source
from jaxcop.data.timing import Timing
from jaxcop.margins.fitted import DailyMargins, Filtered, MarginFit
from jaxcop.model.fitted import FittedModel, key_of, need_margins
from jaxcop.model.history import over_spans, shocks, uniform_days
from jaxcop.model.specification import covariate_values
from jaxcop.risk.simulator import signs

Covariates: TypeAlias = Source | None


class _NewDays(NamedTuple):
    """New returns, every day's trades, what the margins take, and the timing after them."""

    frame: pd.DataFrame
    trades: trading.Trades
    shocks: np.ndarray
    timing: Timing | None


def _new_days(fit: FittedModel, frame: pd.DataFrame) -> _NewDays:
    """What the margins take of new days."""
    old = fit.history.data
    whole = pd.concat([old, frame])
    if fit.margins is None:
        return _NewDays(frame, trading.every_day(whole.shape), frame.to_numpy(), None)
    trades = fit.history.trades(whole, len(old))
    timing = fit.history.timing and fit.history.timing.through(whole.to_numpy(), trades)
    return _NewDays(frame, trades, shocks(whole, trades, timing)[len(old) :], timing)


def _warnings(fit: FittedModel, first: int, trades: trading.Trades | None = None) -> list[str]:
    """The warnings that the fit's days raise from row `first` on. Give `trades` if at hand."""
    history = fit.history
    new = history.data.iloc[first:]
    messages = quality.new_gaps(history.data.iloc[:first], new)
    if fit.margins is not None:
        trades = trades or history.trades(history.data, first)
        messages += quality.new_warnings(history.data, trades, history.trained, first)
    return messages + checks.clipped(history.filtered.scores[first:], new)


def _flagged_with(
    flagged: Mapping[str, Sequence[str]], messages: Sequence[str]
) -> dict[str, Sequence[str]]:
    return dict(flagged) | {
        name: list(dict.fromkeys([*flagged.get(name, ()), *about]))
        for name, about in by_series(messages).items()
    }


def info_with(fit: FittedModel, messages: Sequence[str]) -> dict[str, Any]:
    """The record of the run, with those of these warnings that it lacks."""
    flagged = _flagged_with(fit.info.get("flagged", {}), messages)
    warnings = worst_first([*fit.warnings, *messages])
    return {**fit.info, "warnings": warnings, "flagged": flagged}


def _for_copula(fit: FittedModel, filtered: Filtered) -> tuple[Array, np.ndarray, int]:
    """The key, the scores and the first row with which the copula filters new days."""
    scores = filtered.scores * signs(fit.copula.names, fit.model.flip)
    return key_of(fit, "copula filter"), scores, len(fit.history.data)


def _after(
    fit: FittedModel,
    new: _NewDays,
    margins: tuple[MarginFit | None, Filtered],
    copula: tuple[CopulaFit, np.ndarray],
) -> FittedModel:
    """The fit whose parts have advanced, with the new days."""
    filtered = over_spans(margins[1], new.trades.since(len(fit.history.data)))
    history = fit.history.extended(new.frame, filtered, copula[1], new.timing)
    return replace(fit, margins=margins[0], copula=copula[0], history=history)


def _through(fit: FittedModel, new: _NewDays, covariates: Covariates) -> FittedModel:
    extra = covariate_values(fit.model, new.frame, covariates)
    margins: tuple[MarginFit | None, Filtered]
    if fit.margins is None:
        margins = None, uniform_days(new.shocks)
    else:
        key = key_of(fit, "margins filter")
        margins = fit.margins.advance(key, new.shocks, len(fit.history.data), extra["margins"])
    copula = fit.copula.advance(*_for_copula(fit, margins[1]), extra["copula"])
    return _after(fit, new, margins, copula)


def _warned(fit: FittedModel, new: _NewDays) -> FittedModel:
    """The fit that has just filtered these days, with the warnings about them."""
    messages = _warnings(fit, len(fit.history.data) - len(new.frame), new.trades)
    for message in messages:
        warn(message)
    return replace(fit, info=info_with(fit, messages))


def filtered(fit: FittedModel, returns: pd.DataFrame, covariates: Covariates) -> FittedModel:
    """The fit after days that follow its own, have its columns, and have been checked."""
    return _through(fit, _new_days(fit, returns), covariates)


def checked_again(fit: FittedModel, first: int) -> FittedModel:
    """The fit with the warnings that its days raise from row `first` on, in place of any that
    their earlier values raised.

    `info["warned_rows"]` has the first and the last row of the update that raised each warning.
    """
    rows: Mapping[str, Sequence[int]] = fit.info.get("warned_rows", {})
    outdated = {message for message, (_, last) in rows.items() if last >= first}
    first = min([first, *(rows[message][0] for message in outdated)])
    messages = _warnings(fit, first)
    for message in messages:
        if message not in fit.warnings:
            warn(message)
    standing = [message for message in fit.warnings if message not in outdated]
    flagged = {
        name: kept
        for name, about in fit.flagged.items()
        if (kept := [message for message in about if message not in outdated])
    }
    span = [first, len(fit.history.data) - 1]
    rows = {message: old for message, old in rows.items() if message not in outdated} | {
        str(message): span for message in messages if message not in standing
    }
    info = {**fit.info, "warnings": standing, "flagged": flagged, "warned_rows": rows}
    return replace(fit, info=info_with(replace(fit, info=info), messages))


@float64
def advanced(fit: FittedModel, returns: pd.DataFrame, covariates: Covariates) -> FittedModel:
    """`filtered`, with the warnings about the days."""
    new = _new_days(fit, returns)
    return _warned(_through(fit, new, covariates), new)


def advanced_by_day(
    fit: FittedModel, returns: pd.DataFrame
) -> tuple[FittedModel, DailyMargins, DailyCopula]:
    """`advanced`, with the margins and the copula as they stood before each of the new days."""
    new = _new_days(fit, returns)
    margins = need_margins(fit, "forecasts").advance_by_day(new.shocks, len(fit.history.data))
    copula = fit.copula.advance_by_day(*_for_copula(fit, margins[1]))
    return _warned(_after(fit, new, margins[:2], copula[:2]), new), margins[2], copula[2]


def flagged_before(
    fit: FittedModel, later: FittedModel, rows: range
) -> list[Mapping[str, Sequence[str]]]:
    """The `flagged` that `fit` would have had before each row, had it reached `later` by days."""
    flagged: list[Mapping[str, Sequence[str]]] = [fit.flagged]
    if len(rows) == 1 or later.flagged == flagged[0]:
        return [flagged[0]] * len(rows)
    history = later.history
    trades = history.trades(history.data, rows.start)
    for row in rows[1:]:
        known = trading.Trades(trades.stale[:row], trades.spans[:row])
        messages = quality.new_warnings(history.data.iloc[:row], known, history.trained, row - 1)
        flagged.append(_flagged_with(flagged[-1], messages))
    return flagged


def scores_by_target(fit: FittedModel, firsts: range) -> dict[str, np.ndarray]:
    """The log scores of the targets that start on these rows and fill the fit's last, and how many
    values they are of.
    """
    history = fit.history
    shape = len(firsts), -1
    margins = history.filtered.log_density[firsts.start :].reshape(shape)
    copula = history.copula_scores[firsts.start - history.trained :].reshape(shape)
    name = "composite_log_score" if fit.copula.composite else "copula_log_score"
    return {
        name: copula.sum(1),
        "margins_log_score": np.nansum(margins, 1),
        "scored": (~np.isnan(margins)).sum(1),
    }
