"""Placing the rows of an update against those that a fit has already seen."""

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, counted, listed, warn
from jaxcop.data import periods, schedule, units
from jaxcop.data.checks import day_text

# Vendors round adjusted prices afresh after each dividend, which moves old returns a little.
_REVISION_TOLERANCE = 1e-3
# Rows with no labels are known by their values: this many at the fit's end, or anywhere in it.
_VALUES_AT_END = 2
_VALUES_WITHIN = 6


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether rows are equal, to the precision of float32."""
    return np.isclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True).all(-1)


def _repeats(first: np.ndarray, second: np.ndarray, fewest: int) -> bool:
    """Whether two blocks are equal, in enough values that are neither 0 nor missing."""
    return bool(_alike(first, second).all() and (np.abs(first) > 0).sum() >= fewest)


def _rows_seen(old: np.ndarray, new: np.ndarray) -> int:
    """How many of the first new rows come no later than the last old one."""
    for end in np.flatnonzero(_alike(new, old[-1]))[::-1] + 1:
        shared = min(end, len(old))
        if _repeats(new[end - shared : end], old[-shared:], _VALUES_AT_END):
            return int(end)
    for start in np.flatnonzero(_alike(old[: max(len(old) - len(new), 0)], new[0])):
        if _repeats(new, old[start : start + len(new)], _VALUES_WITHIN if start else 1):
            return len(new)
    return 0


def _differences(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    return np.abs(new.to_numpy() - old.reindex(new.index).to_numpy())


def _numbered(old: pd.DataFrame, new: pd.DataFrame) -> pd.Index:
    """Rows counted from 0 are new days, except for any that repeat the days already seen."""
    if new.index[0] != 0:
        return new.index
    first = old.index[-1] + 1 - _rows_seen(old.to_numpy(), new.to_numpy())
    return pd.Index(first + np.arange(len(new)))


def _trading_dates(old: pd.DataFrame, new: pd.DataFrame) -> pd.DatetimeIndex:
    """The dates as written, unless the hour, the shared days or the week show another zone's."""
    stamps = new.index
    if stamps.tz is not None and old.index.tz is not None:
        converted = stamps.tz_convert(old.index.tz)
        if np.isin(schedule.times(converted), schedule.times(old.index)).all():
            return schedule.dates(converted)
    written = schedule.dates(stamps)
    if not schedule.times(stamps).any() and not schedule.times(old.index).any():
        return written
    known = old.set_axis(schedule.dates(old.index))
    open_days = np.array(schedule.week(old.index))

    def evidence(days: pd.DatetimeIndex) -> tuple[bool, bool, bool]:
        """Whether shared days differ, whether any agree, and whether the market is ever shut."""
        gaps = _differences(known, new.set_axis(days))
        shut = schedule.spacing(old.index) == 1 and not open_days[days.day_of_week].all()
        differ = bool((gaps > _REVISION_TOLERANCE).any())
        return differ, bool((gaps <= _REVISION_TOLERANCE).any()), shut

    differ, agree, shut = evidence(written)
    if not differ and (agree or not shut):
        return written
    for shift, word in ((1, "later"), (-1, "earlier")):
        moved = written + pd.Timedelta(days=shift)
        differ, agree, still_shut = evidence(moved)
        if not differ and not still_shut and (agree or (shut and len(new) > 1)):
            warn(
                f"The new rows were dated a day {word} than they are stamped, which fits the days "
                "already seen: they seem to be in another zone. Give plain dates to be sure."
            )
            return moved
    return written


def _dated(old: pd.DataFrame, new: pd.DataFrame) -> pd.DatetimeIndex:
    """The new rows' stamps as the fit writes them. Rows within a day go by the instant."""
    if not schedule.is_dated(old.index):
        if new.index.tz is not None and old.index.tz is not None:
            return new.index.tz_convert(old.index.tz)
        return schedule.in_zone(new.index.tz_localize(None), old.index)
    days = _trading_dates(old, new)
    if days.has_duplicates:
        raise InputError(
            f"The new data have two rows on {day_text(days[days.duplicated()][0])}, and the fit "
            "has one a day. Keep one row for each date."
        )
    known = schedule.dates(old.index)
    clock = days + schedule.times(old.index[-1:])[0]
    rows = known.get_indexer(days)
    period = periods.PERIODS["month"] if schedule.months_apart(old.index) else None
    if period := periods.period_of([old]) or period:  # the 26th or the 28th may close a February
        spans = period.of(known), period.of(days)
        rows = spans[0].get_indexer(spans[1]) if all(one.is_unique for one in spans) else rows
    stamps = schedule.in_zone(clock, old.index)
    return stamps if (rows < 0).all() else stamps.where(rows < 0, old.index[rows])


def _check_past(old: pd.DataFrame, again: pd.DataFrame) -> None:
    changed = _differences(old, again) > _REVISION_TOLERANCE
    if changed.any():
        row, column = np.argwhere(changed)[0]
        raise InputError(
            f"The new data differ from the fit's on {day_text(again.index[row])} for "
            f"{again.columns[column]}. An update cannot change the past: fit again, or pass only "
            "the days after the fit's last (data.start)."
        )
    late = (again.index > old.index[0]) & ~again.index.isin(old.index) & again.notna().any(axis=1)
    if late.any():
        warn(
            f"The new data have {counted(late.sum(), 'earlier day')} that the fit lacks "
            f"({listed(map(day_text, again.index[late]), 3)}), and so leaves out. Fit again to "
            "use all the days."
        )


def unseen(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of `new` that follow `old`, labelled as it is. Both have the same columns."""
    dated = isinstance(old.index, pd.DatetimeIndex)
    if dated != isinstance(new.index, pd.DatetimeIndex):
        raise InputError(
            "The fit's rows have dates, so the new rows need dates too."
            if dated
            else "The new rows have dates, but the fit's rows have none."
        )
    by_value = not dated and new.index[0] == 0
    new = periods.continuing(old, new, warn)
    if len(new):
        new = new.set_axis(_dated(old, new) if dated else _numbered(old, new))
    known = new.index <= old.index[-1] if len(new) else np.zeros(0, bool)
    if known.any() and not by_value:
        _check_past(old, new[known])
    if known.all():
        raise InputError(f"There is no new day: the fit already runs to {day_text(old.index[-1])}.")
    units.check_new(old, new[~known])
    return new[~known].rename_axis(old.index.name)
