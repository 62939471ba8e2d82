"""Placing the rows of an update against those that a fit has already seen."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.data import periods, schedule, units
from jaxcop.data.checks import day_text

# Vendors round adjusted prices afresh after each dividend, which moves old returns a little.
TOLERANCE = 1e-3
ROUNDING = 1e-12
"""Returns that are this close differ only in the order of their arithmetic."""
_NOTICED = 1e-6  # beyond what float32 or a few printed digits explain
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
        differ = bool((gaps > TOLERANCE).any())
        return differ, bool((gaps <= TOLERANCE).any()), shut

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


def dated(old: pd.DataFrame, new: pd.DataFrame) -> pd.DatetimeIndex:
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


def placed(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of `new` from the first of `old` on, labelled as it is. Both have its columns."""
    has_dates = isinstance(old.index, pd.DatetimeIndex)
    if has_dates != isinstance(new.index, pd.DatetimeIndex):
        raise InputError(
            "The fit's rows have dates, so the new rows need dates too."
            if has_dates
            else "The new rows have dates, but the fit's rows have none."
        )
    by_value = not has_dates and new.index[0] == 0
    new = periods.continuing(old, new, warn)
    if new.empty:
        return old.iloc[:0]
    new = new.set_axis(dated(old, new) if has_dates else _numbered(old, new))
    wanted = new.index > old.index[-1] if by_value else new.index >= old.index[0]
    return new[wanted].rename_axis(old.index.name)


class Merged(NamedTuple):
    """A fit's data with those of an update, and what that has changed."""

    data: pd.DataFrame
    first: int
    """The first row that is new or has changed, or else the number of rows."""
    added: int = 0
    """Days, at the end or before it."""
    late: int = 0
    """Values for cells that were empty, on days that the fit had."""
    revised: tuple[str, ...] = ()
    """The cells whose values were replaced."""
    close: int = 0
    """Values that were passed over, as they differ from the fit's by less than the tolerance."""

    @classmethod
    def unchanged(cls, data: pd.DataFrame) -> "Merged":
        """That of an update with no rows."""
        return cls(data, len(data))


def _after_late(seen: np.ndarray, given: np.ndarray, adds_up: bool) -> np.ndarray:
    """The cells whose old return spanned days that now have their own, and is the sum of them."""
    late = np.isnan(seen) & ~np.isnan(given)
    if not (adds_up and late.any()):
        return np.zeros(seen.shape, bool)

    def since_last_seen(values: np.ndarray) -> np.ndarray:
        totals = pd.DataFrame(np.cumsum(values, 0))
        return (totals - totals.where(~np.isnan(seen)).ffill().shift().fillna(0)).to_numpy()

    whole = given + since_last_seen(np.where(late, given, 0))
    return (since_last_seen(late) > 0) & (np.abs(whole - seen) <= TOLERANCE)


def _cells(frame: pd.DataFrame, where: np.ndarray) -> tuple[str, ...]:
    rows, columns = np.nonzero(where)
    return tuple(map("{} on {}".format, frame.columns[columns], map(day_text, frame.index[rows])))


def _difference(seen: pd.DataFrame, given: np.ndarray, where: np.ndarray) -> str:
    cells = _cells(seen, where)
    was, now = seen.to_numpy()[where][0], given[where][0]
    more = f" So do {listed(cells[1:], 3)}." if len(cells) > 2 else ""
    more = f" So does {cells[1]}." if len(cells) == 2 else more
    return (
        f"{cells[0]} differs: the new data make it {now:.4g}, and the fit has "
        f"{'no value' if np.isnan(was) else format(was, '.4g')}.{more}"
    )


def merged(
    old: pd.DataFrame, new: pd.DataFrame, fixed: int, revise: bool = False, adds_up: bool = True
) -> Merged:
    """The values of `old`, and those of the `placed` rows that it lacks or that `revise` it.

    The first `fixed` rows must stay as they are. `adds_up` says that the values are log returns.
    """
    end = old.index[fixed - 1]
    new = new[(new.index > end) | new.notna().any(axis=1)]
    if new.empty:
        return Merged.unchanged(old)
    start = int(old.index.searchsorted(new.index[0]))
    days = old.index[start:].append(new.index.difference(old.index)).sort_values()
    had = old.reindex(days)
    seen, given = had.to_numpy(), new.reindex(days).to_numpy()
    is_open = (days > end)[:, None]
    fresh = np.isnan(seen) & ~np.isnan(given)
    gaps = np.abs(given - seen)
    if (refused := ~is_open & (fresh | (gaps > TOLERANCE))).any():
        raise InputError(
            f"{_difference(had, given, refused)} The days up to {day_text(end)} were fitted, or "
            "added by an earlier release, and no update can change them, even with --revise. Fit "
            "again, or give only the later days (data.start)."
        )
    split = _after_late(seen, given, adds_up)
    differs = is_open & ~split & (gaps > ROUNDING)
    if not revise and (refused := differs & (gaps > TOLERANCE)).any():
        raise InputError(
            f"{_difference(had, given, refused)} If the new data are right, repeat the update "
            "with --revise (revise=True in Python)."
        )
    taken = fresh | (is_open & split) | (differs & revise)
    is_new = ~days.isin(old.index)
    changed = taken.any(1) | is_new
    close = 0 if revise else int((differs & (gaps > _NOTICED)).sum())
    if not changed.any():
        return Merged(old, len(old), close=close)
    first = int(changed.argmax())
    news = pd.DataFrame(np.where(taken, given, np.nan), days, old.columns)[changed]
    news.attrs = new.attrs
    units.check_new(old.iloc[: start + first], news)
    rows = pd.DataFrame(np.where(taken, given, seen), days, old.columns)
    data = pd.concat([old.iloc[: start + first], rows.iloc[first:]])
    late, revised = int(fresh[~is_new].sum()), _cells(had, differs & revise)
    return Merged(data, start + first, int(is_new.sum()), late, revised, close)


def warn_of_absent(names: Iterable[str]) -> None:
    """Say that an update's new days lack some series. A fit does not keep this: they may follow."""
    warn(f"The new data lack {listed(names)}, which count as missing until an update gives them.")
