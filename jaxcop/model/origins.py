"""What a fit's history says at each of many origins: which series are assets, and which trade.

The rules are those of `History` and `halts`, which look at one origin. Here a few sums over all the
rows pick out the origins at which a rule could find anything, and only those are looked at.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcop.core.errors import InputError
from jaxcop.data import checks
from jaxcop.model import halts, simulators
from jaxcop.model.fitted import FittedModel, group_of, need_margins
from jaxcop.model.history import ROWS_FOR_WEEKS, History
from jaxcop.risk.calendar import Calendar
from jaxcop.risk.days import Market


class Origin(NamedTuple):
    """The series that have ended, have no price, or are too young to have been fitted by then."""

    ended: list[str]
    unpriced: list[str]
    young: list[str]
    weeks: Bool[np.ndarray, "7 series"]


def _counts_before(marks: np.ndarray) -> np.ndarray:
    """How many of the rows before each, and before the end, are marked."""
    counts = np.zeros((len(marks) + 1, *marks.shape[1:]), np.int32)
    np.cumsum(marks, 0, out=counts[1:])
    return counts


def _some_idle(moved: np.ndarray, rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """Whether some series stood still on each of the last busy days."""
    busy = np.asarray(moved.any(1))
    counts = _counts_before(moved[busy])
    ends = _counts_before(busy)[rows]
    return (counts[ends] == counts[np.maximum(ends - checks.DELISTED_AFTER, 0)]).any(1)


def _some_missing(history: History, rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """Whether some series has no score at the origin, or may be unchanged for a second day."""
    values = history.data.to_numpy()
    repeated = (values[rows - 1] == 0) & ~(np.abs(values[rows - 2]) > 0)
    return (repeated | np.isnan(history.filtered.scores[rows - 1])).any(1)


def _weeks_differ(index: pd.Index, moved: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether some series has of late moved far less often on one day of the week than another."""
    if not isinstance(index, pd.DatetimeIndex):
        return np.zeros(len(rows), bool)
    first = max(rows[0] - ROWS_FOR_WEEKS, 0)
    weekday = index.day_of_week.to_numpy()[first : rows[-1], None] == np.arange(7)
    starts, ends = np.maximum(rows - ROWS_FOR_WEEKS, 0) - first, rows - first
    days, moves = (
        counts[ends] - counts[starts]  # (rows, 7, 1 or series)
        for counts in (
            _counts_before(weekday[..., None]),
            _counts_before(weekday[..., None] & moved[first : rows[-1], None]),
        )
    )
    return ((days > 0) & (2 * moves <= moves.max(1, keepdims=True))).any((1, 2))


def before_rows(fit: FittedModel, rows: range, hindsight: bool) -> list[Origin]:
    """The origin before each row. In `hindsight`, a series may have been too young for a fit."""
    history = fit.history
    names = np.array(fit.copula.names, object)
    at = np.array(rows)
    moved = np.abs(history.data.to_numpy()) > 0
    young = np.zeros((len(rows), len(names)), bool)
    if hindsight:
        counts = _counts_before(~np.isnan(history.filtered.scores))[at]
        young = counts < need_margins(fit, "replay").spec.fewest_days
    screens = _some_idle(moved, at), _some_missing(history, at)
    differ = _weeks_differ(history.data.index, moved, at)
    every = np.ones((7, len(names)), bool)
    origins = []
    for row, idle, missing, own_weeks, new in zip(rows, *screens, differ, young, strict=True):
        then = history.until(row) if idle or missing or own_weeks else history
        weeks = then.weeks() if own_weeks else every
        origins.append(
            Origin(
                then.ended(weeks) if idle else [],
                halts.unpriced(then, weeks) if missing else [],
                names[new].tolist(),
                weeks,
            )
        )
    return origins


def markets(
    fit: FittedModel, origins: Sequence[Origin], factors: bool
) -> list[Market | InputError]:
    """What can be traded at each origin, with or without the observed `factors`; or why nothing."""
    groups = group_of(fit)

    @cache
    def market(*names: tuple[str, ...]) -> Market | InputError:
        ended, unpriced, young = names
        try:
            left_out = simulators.left_out(fit, factors, ended, young)
        except InputError as error:
            return error
        series = [name for name in fit.copula.names if name not in left_out]
        observed = [name for name in fit.model.copula.observed_factors if name not in left_out]
        return Market(series, observed, list(left_out), list(unpriced), groups)

    return [market(*map(tuple, origin[:3])) for origin in origins]


def next_days(
    history: History, rows: range, origins: Sequence[Origin]
) -> tuple[Bool[np.ndarray, "rows series"], Float[np.ndarray, "rows series"]]:
    """Whether each series is due to trade after each origin, and what it has yet to answer."""
    trading = np.ones((len(rows), history.data.shape[1]), bool)
    plain = Calendar.plain(trading.shape[1])
    for day, (row, origin) in enumerate(zip(rows, origins, strict=True)):
        if not origin.weeks.all():
            calendar = plain._replace(seen=history.data.index[:row], weeks=origin.weeks)
            trading[day] = calendar.trading(1)[0]
    pending = history.timing and history.timing.pending
    return trading, np.zeros(trading.shape) if pending is None else pending[np.array(rows) - 1]
