"""The calendar that a panel's rows follow: trading dates, the rows to come, and rows left out."""

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError

# The calendar is read from this many final rows. A backtest puts made-up days before a window.
_RECENT = 40
_DAY = pd.Timedelta(days=1)
_WEEKDAYS = np.arange(7) < 5
# A month's first or last trading day is within this many days of its edge.
_MONTH_EDGE = 6
# A series has a week of its own if it has so many moves, on so many days of the week.
_FEWEST_MOVES = 30
_SHORTEST_WEEK = 4


def _clock(index: pd.DatetimeIndex) -> np.ndarray:
    return (index if index.tz is None else index.tz_localize(None)).to_numpy()


def _days(index: pd.DatetimeIndex) -> np.ndarray:
    return _clock(index).astype("M8[D]")


def dates(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Each stamp's date, as it is written in its own zone."""
    return pd.DatetimeIndex(_days(index).astype("M8[us]"))


def times(index: pd.DatetimeIndex) -> np.ndarray:
    """Each stamp's time of day."""
    return _clock(index) - _days(index)


def in_zone(clock: pd.DatetimeIndex, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Wall-clock times in the zone and the unit of another index."""
    clock = clock.as_unit(like.unit)
    if like.tz is None:
        return clock
    summer = np.ones(len(clock), bool)
    return clock.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")


def is_dated(index: pd.Index) -> bool:
    """Whether ordered rows have dates, and no two the same one."""
    return isinstance(index, pd.DatetimeIndex) and bool(days_between(index).all())


def days_between(index: pd.DatetimeIndex) -> np.ndarray:
    """The calendar days from each row to the next."""
    return np.diff(_days(index)).astype(int)


def spacing(index: pd.DatetimeIndex) -> int:
    """The usual number of calendar days from one row to the next."""
    steps = np.sort(days_between(index[-_RECENT:]))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else 1


def months_apart(index: pd.DatetimeIndex) -> int:
    """The months from one row to the next, or 0 if rows do not go by months."""
    days = spacing(index)
    if days < 28:
        return 0
    by_weeks = days % 7 == 0 and (days_between(index[-_RECENT:]) == days).all() and len(index) > 2
    return 0 if by_weeks else round(days / 30.4)


def week(index: pd.DatetimeIndex) -> list[bool]:
    """Which days from Monday to Sunday the market trades on. A rare session does not count."""
    counts = np.bincount(index[-_RECENT:].day_of_week, minlength=7)
    usual = counts > counts.max() / 3
    return (usual if usual[5:].any() else _WEEKDAYS).tolist()  # as NumPy 2.0 wants a weekmask


def weeks(index: pd.Index, returns: np.ndarray) -> np.ndarray:
    """(7, series): the days from Monday to Sunday on which each series' value moves.

    Those are the days on which it has (days, series) `returns`. One that is priced on few days,
    such as Fridays, moves unseen on the days of the shortest week among the others too. Where the
    rows are not days, or a day has no rows, every series counts as moving.
    """
    every = np.ones((7, returns.shape[1]), bool)
    if not (isinstance(index, pd.DatetimeIndex) and is_dated(index) and spacing(index) == 1):
        return every
    rows = np.arange(7)[:, None] == index.day_of_week.to_numpy()
    counts = rows @ (np.abs(returns) > 0).astype(float)
    usual = counts > counts.max(0) / 10
    regular = (usual.sum(0) >= _SHORTEST_WEEK) & (counts.sum(0) >= _FEWEST_MOVES)
    if not regular.any():
        return every
    shortest = usual[:, np.where(regular, usual.sum(0), 8).argmin(), None]
    return np.where(regular, usual, usual | shortest) | ~rows.any(1, keepdims=True)


def on_rows(own_weeks: np.ndarray, index: pd.Index) -> np.ndarray:
    """(rows, series): whether each row is a day of each series' week, as `weeks` gives those."""
    if own_weeks.all():
        return np.ones((len(index), own_weeks.shape[1]), bool)
    return own_weeks[index.day_of_week]


def _next_months(recent: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    step = months_apart(recent)
    ahead = range(step, step * count + 1, step)
    months = pd.PeriodIndex([recent[-1].to_period("M") + number for number in ahead])
    firsts = months.to_timestamp()
    lasts = firsts + pd.offsets.MonthEnd(0)
    if recent.is_month_end.all():
        return lasts
    if recent.day.nunique() > 1:
        weekmask = week(recent)
        if (recent.days_in_month - recent.day < _MONTH_EDGE).all():
            return pd.DatetimeIndex(np.busday_offset(_days(lasts), 0, "backward", weekmask))
        if (recent.day <= _MONTH_EDGE).all():
            return pd.DatetimeIndex(np.busday_offset(_days(firsts), 0, "forward", weekmask))
    if recent[-1].is_month_end:
        return lasts
    return pd.DatetimeIndex([recent[-1] + pd.DateOffset(months=number) for number in ahead])


def _next_dates(recent: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    ahead = np.arange(1, count + 1)
    step = spacing(recent)
    if months_apart(recent):
        return _next_months(recent, count)
    if step == 1:
        return pd.DatetimeIndex(
            np.busday_offset(_days(recent)[-1], ahead, "backward", week(recent))
        )
    last = recent[-1]
    if step % 7 == 0:  # a holiday may have moved the last row off its weekday
        usual = np.bincount(recent.day_of_week).argmax()
        last += ((usual - last.day_of_week + 3) % 7 - 3) * _DAY
    return pd.date_range(last + step * _DAY, periods=count, freq=step * _DAY)


def following(index: pd.Index, count: int) -> pd.Index:
    """Labels for the next rows: trading days, weeks or months as the panel has them, or numbers."""
    if not isinstance(index, pd.DatetimeIndex):
        return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + count, name=index.name)
    recent = index[-_RECENT:]
    if not is_dated(recent):
        step = (recent[1:] - recent[:-1]).median()
        return pd.date_range(index[-1] + step, periods=count, freq=step, name=index.name)
    clock = _next_dates(dates(recent), count) + times(recent)[-1]
    return in_zone(clock, index).rename(index.name)


def skipped(index: pd.Index, like: pd.Index) -> np.ndarray:
    """How many rows of the calendar of `like` are absent after each row of `index`."""
    if not isinstance(index, pd.DatetimeIndex):
        return np.diff(index) // np.diff(like).min(initial=np.iinfo(int).max) - 1
    if not is_dated(like):
        return np.zeros(len(index) - 1, int)
    step = spacing(like)
    if step > 1:
        return np.round(days_between(index) / step).astype(int) - 1
    days = _days(index)
    return np.busday_count(days[:-1] + np.timedelta64(1, "D"), days[1:], week(like))


def periods(index: pd.Index, length: str) -> pd.PeriodIndex:
    """The calendar `week`, `month`, `quarter` or `year` of each row. Weeks start on Monday."""
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"Going by {length} needs dates, and these rows have none.")
    return index.tz_localize(None).to_period(length[0].upper())
