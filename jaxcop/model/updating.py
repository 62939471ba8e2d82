"""Filtering new days through a fitted model, and scoring days under it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import by_series, collected, warn
from jaxcop.core.precision import float64
from jaxcop.data import checks, frames, quality, relabel, trading
from jaxcop.data.timing import Timing
from jaxcop.model.fitted import AnyFit, FittedModel, untraded
from jaxcop.model.history import over_spans, shocks, uniform_days
from jaxcop.model.specification import covariate_values
from jaxcop.risk.simulator import seeded, signs

_IN_SAMPLE_DRAWS = 16


class _NewDays(NamedTuple):
    """New returns, their trades, what the margins take of them, and the timing after them."""

    frame: pd.DataFrame
    trades: trading.Trades
    shocks: np.ndarray
    timing: Timing | None


def _screened(fit: FittedModel, new_returns: Any) -> tuple[_NewDays, list[str]]:
    """The days that are new, and the doubts about them."""
    old = fit.history.data
    given = frames.to_pandas(new_returns)
    named = isinstance(given, pd.DataFrame) or isinstance(new_returns, pd.Series)
    frame = checks.as_frame(new_returns, one_day=True)
    frame = relabel.as_known(frame, fit.info["source"].get("labels", {}))
    wider = bool(untraded(fit)) and set(frame) == {*old, *untraded(fit)}  # as first given
    with collected() as doubts:
        frame = fit.history.new_days(frame, named or wider)
    checks.check_values(frame, uniforms=fit.margins is None)
    doubts += quality.new_gaps(old, frame)
    if fit.margins is None:
        return _NewDays(frame, trading.every_day(frame.shape), frame.to_numpy(), None), doubts
    whole = pd.concat([old, frame])
    trades = fit.history.trades(whole, len(old))
    doubts += quality.new_doubts(whole, trades, fit.history.trained, len(old))
    timing = fit.history.timing and fit.history.timing.through(whole.to_numpy(), trades)
    values = shocks(whole, trades, timing)[len(old) :]
    return _NewDays(frame, trades.since(len(old)), values, timing), doubts


def info_with(fit: FittedModel, doubts: Sequence[str]) -> dict[str, Any]:
    """The record of the run, with those of these warnings that it lacks."""
    flagged = {name: list(about) for name, about in fit.flagged.items()}
    for name, about in by_series(doubts).items():
        flagged[name] = list(dict.fromkeys([*flagged.get(name, ()), *about]))
    warnings = list(dict.fromkeys([*fit.warnings, *map(str, doubts)]))
    return {**fit.info, "warnings": warnings, "flagged": flagged}


@float64
def update(fit: AnyFit, new_returns: Any, *, covariates: Any = None) -> AnyFit:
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
    (frame, trades, values, timing), doubts = _screened(fit, new_returns)
    day = len(fit.history.data)
    seed = fit.info["seed"]
    extra = covariate_values(fit.model, frame, covariates)
    if fit.margins is None:
        margins = None
        filtered = uniform_days(values)
    else:
        margins, filtered = fit.margins.advance(
            seeded(seed, "margins filter"), values, day, extra["margins"]
        )
    doubts += checks.clipped(filtered.scores, frame)
    for message in doubts:
        warn(message)
    scores = filtered.scores * signs(fit.copula.names, fit.model.flip)
    copula, log_scores = fit.copula.advance(
        seeded(seed, "copula filter"), scores, day, extra["copula"]
    )
    history = fit.history.extended(frame, over_spans(filtered, trades), log_scores, timing)
    info = info_with(fit, doubts)
    return replace(fit, margins=margins, copula=copula, history=history, info=info)


@float64
def log_score(fit: FittedModel, new_returns: Any = None, *, covariates: Any = None) -> pd.DataFrame:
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
        scores = history.filtered.scores[:training] * signs(fit.copula.names, fit.model.flip)
        key = seeded(fit.info["seed"], "copula filter")
        copula = np.r_[
            fit.copula.rewind(_IN_SAMPLE_DRAWS).advance(key, scores, 0, None)[1],
            history.copula_scores,
        ]
    margins = np.nansum(history.filtered.log_density[-len(copula) :], 1)
    columns = {"copula": copula, "margins": margins, "total": copula + margins}
    if fit.copula.composite:
        columns = {"composite_per_pair": copula, "margins": margins}
    return pd.DataFrame(columns, history.data.index[-len(copula) :])
