"""Filtering new days through a fitted model, and scoring days under it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.fitted import CopulaFit, DailyCopula
from jaxcop.core.causes import worst_first
from jaxcop.core.errors import by_series, collected, warn
from jaxcop.core.precision import float64
from jaxcop.data import checks, frames, quality, relabel, trading
from jaxcop.data.covariates import Source
from jaxcop.data.timing import Timing
from jaxcop.margins.fitted import DailyMargins, Filtered, MarginFit
from jaxcop.model.fitted import AnyFit, FittedModel, flipped_scores, key_of, need_margins, untraded
from jaxcop.model.history import over_spans, shocks, uniform_days
from jaxcop.model.specification import covariate_values
from jaxcop.risk.simulator import signs

NewReturns: TypeAlias = pd.DataFrame | pd.Series | np.ndarray
Covariates: TypeAlias = Source | None
_IN_SAMPLE_DRAWS = 16


class _NewDays(NamedTuple):
    """New returns, their trades, what the margins take of them, and the timing after them."""

    frame: pd.DataFrame
    trades: trading.Trades
    shocks: np.ndarray
    timing: Timing | None


def _checked(fit: FittedModel, new_returns: NewReturns) -> tuple[pd.DataFrame, list[str]]:
    """The days that are new, and the warnings about them."""
    old = fit.history.data
    given = frames.to_pandas(new_returns)
    named = isinstance(given, pd.DataFrame) or isinstance(new_returns, pd.Series)
    frame = checks.as_frame(new_returns, one_day=True)
    frame = relabel.as_known(frame, fit.info["source"].get("labels", {}))
    wider = bool(untraded(fit)) and set(frame) == {*old, *untraded(fit)}  # as first given
    with collected() as messages:
        frame = fit.history.new_days(frame, named or wider)
    checks.check_values(frame, uniforms=fit.margins is None)
    return frame, messages


def _screened(fit: FittedModel, frame: pd.DataFrame) -> tuple[_NewDays, list[str]]:
    """What the margins take of new days, and the warnings that their values raise."""
    old = fit.history.data
    messages = quality.new_gaps(old, frame)
    if fit.margins is None:
        return _NewDays(frame, trading.every_day(frame.shape), frame.to_numpy(), None), messages
    whole = pd.concat([old, frame])
    trades = fit.history.trades(whole, len(old))
    messages += quality.new_warnings(whole, trades, fit.history.trained, len(old))
    timing = fit.history.timing and fit.history.timing.through(whole.to_numpy(), trades)
    values = shocks(whole, trades, timing)[len(old) :]
    return _NewDays(frame, trades.since(len(old)), values, timing), messages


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
    messages: Sequence[str],
    margins: tuple[MarginFit | None, Filtered],
    copula: tuple[CopulaFit, np.ndarray],
) -> FittedModel:
    """The fit whose parts have advanced, with the new days and the warnings about them."""
    filtered = margins[1]
    messages = [*messages, *checks.clipped(filtered.scores, new.frame)]
    for message in messages:
        warn(message)
    history = fit.history.extended(
        new.frame, over_spans(filtered, new.trades), copula[1], new.timing
    )
    info = info_with(fit, messages)
    return replace(fit, margins=margins[0], copula=copula[0], history=history, info=info)


@float64
def update(fit: AnyFit, new_returns: NewReturns, *, covariates: Covariates = None) -> AnyFit:
    """Check and filter the days after the fit's last.

    Volatilities and correlations move on through the new days, but nothing is re-estimated.

    Parameters
    ----------
    new_returns : DataFrame, Series or array
        Decimal log returns of the fit's series (uniforms, for a fit without margins). A Series or a
        vector is one day. Dates that the fit has already seen are skipped, and a series that is
        absent is taken as missing, with a warning.
    covariates : DataFrame or path, optional
        The covariates of the new days, by date, if the margins or the copula name any.

    Returns
    -------
    Fit
        A new fit that has seen these days too, and keeps any warnings about them.

    Examples
    --------
    >>> later = fit.update(returns.iloc[500:])
    >>> len(fit.returns), len(later.returns)
    (500, 520)
    """
    frame, messages = _checked(fit, new_returns)
    return cast(AnyFit, advanced(fit, frame, covariates, messages))


@float64
def advanced(
    fit: FittedModel, returns: pd.DataFrame, covariates: Covariates, messages: Sequence[str] = ()
) -> FittedModel:
    """`update` by days that follow the fit's, have its columns, and have been checked."""
    new, more = _screened(fit, returns)
    extra = covariate_values(fit.model, returns, covariates)
    margins: tuple[MarginFit | None, Filtered]
    if fit.margins is None:
        margins = None, uniform_days(new.shocks)
    else:
        key = key_of(fit, "margins filter")
        margins = fit.margins.advance(key, new.shocks, len(fit.history.data), extra["margins"])
    copula = fit.copula.advance(*_for_copula(fit, margins[1]), extra["copula"])
    return _after(fit, new, [*messages, *more], margins, copula)


def advanced_by_day(
    fit: FittedModel, returns: pd.DataFrame
) -> tuple[FittedModel, DailyMargins, DailyCopula]:
    """`advanced`, with the margins and the copula as they stood before each of the new days."""
    new, messages = _screened(fit, returns)
    margins = need_margins(fit, "forecasts").advance_by_day(new.shocks, len(fit.history.data))
    copula = fit.copula.advance_by_day(*_for_copula(fit, margins[1]))
    return _after(fit, new, messages, margins[:2], copula[:2]), margins[2], copula[2]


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


@float64
def log_score(
    fit: FittedModel, new_returns: NewReturns | None = None, *, covariates: Covariates = None
) -> pd.DataFrame:
    """Each day's log score: the log of its predictive density, given the days before.

    Parameters
    ----------
    new_returns : DataFrame, Series or array, optional
        Days after the fit's last, which are scored out of sample. By default the fit's own days are
        scored: the training sample by filtering it again, and later days as `update` scored them.
    covariates : DataFrame or path, optional
        The covariates of the new days, by date, if the margins or the copula name any.

    Returns
    -------
    DataFrame
        The scores of the `copula` and the `margins`, and their `total`, by date. More is better. A
        copula with no full density gives `composite_per_pair`, the mean score of pairs of series,
        and `margins` instead.

    Examples
    --------
    >>> scores = fit.log_score(returns.iloc[500:])
    >>> scores.shape, list(scores.columns)
    ((20, 3), ['copula', 'margins', 'total'])
    """
    if new_returns is not None:
        history = update(fit, new_returns, covariates=covariates).history
        copula = history.copula_scores[len(fit.history.copula_scores) :]
    else:
        history = fit.history
        training = history.trained
        scores = flipped_scores(fit)[:training]
        key = key_of(fit, "copula filter")
        copula = np.r_[
            fit.copula.rewind(_IN_SAMPLE_DRAWS).advance(key, scores, 0, None)[1],
            history.copula_scores,
        ]
    margins = np.nansum(history.filtered.log_density[-len(copula) :], 1)
    columns = {"copula": copula, "margins": margins, "total": copula + margins}
    if fit.copula.composite:
        columns = {"composite_per_pair": copula, "margins": margins}
    return pd.DataFrame(columns, history.data.index[-len(copula) :])
