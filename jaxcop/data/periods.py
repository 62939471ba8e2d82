"""Weekly, monthly, quarterly and yearly data: one row a period, however vendors date it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed
from jaxcop.data import schedule


class Period(NamedTuple):
    """A calendar period, and the days between its closes: the usual range, and the fewest."""

    name: str
    usual: tuple[float, float]
    shortest: int

    def of(self, index: pd.Index) -> pd.PeriodIndex:
        """The period of each row."""
        return schedule.periods(index, self.name)


PERIODS = {
    period.name: period
    for period in (
        Period("week", (6.5, 7.5), 6),
        Period("month", (29, 32), 26),
        Period("quarter", (88, 94), 85),
        Period("year", (360, 370), 358),
    )
}
_FEWEST_STEPS = 3
# A frame's `attrs` say up to which date its rows are known to be whole periods, so that a slice of
# it may end on a period that a holiday cut short.
_WHOLE_UNTIL = "whole_periods_until"
# Series move with their neighbours' next or last period if that rank correlation is this many
# standard errors from 0, and its square is this share of the one within the period.
_STANDARD_ERRORS = 4
_SHARE = 1 / 3


def _own_dates(frames: Sequence[pd.DataFrame]) -> Iterator[tuple[str, pd.DatetimeIndex]]:
    """Each series' name, and the dates on which it has a value."""
    for frame in frames:
        days = schedule.dates(frame.index)
        for name, values in frame.items():
            if (seen := values.notna().to_numpy()).any():
                yield name, days[seen]


def period_of(frames: Sequence[pd.DataFrame]) -> Period | None:
    """The period of the most frequent series, or None if that is daily, irregular or undated."""
    if not all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames):
        return None
    least = np.inf
    for _, days in _own_dates(frames):
        if len(steps := schedule.days_between(days)) >= _FEWEST_STEPS:
            least = min(least, float(np.median(steps)))
        if least < PERIODS["week"].usual[0]:
            return None
    return next((one for one in PERIODS.values() if one.usual[0] <= least <= one.usual[1]), None)


def _without_live_rows(
    frames: Sequence[pd.DataFrame],
    period: Period,
    say: Callable[[str], None],
    before: Mapping[str, pd.Timestamp],
) -> list[pd.DataFrame]:
    """The frames without last values that cover only part of a period, as on a download's day."""
    ends = [days[-1] for _, days in _own_dates(frames)]
    if not ends:
        return list(frames)
    latest = period.of(pd.DatetimeIndex(ends)).max()
    live: set[pd.Timestamp] = set()
    kept = []
    for frame in frames:
        dates = schedule.dates(frame.index)
        whole = pd.Timestamp(frame.attrs.get(_WHOLE_UNTIL, pd.Timestamp.min))
        partial = np.zeros(frame.shape, bool)
        for name, days in _own_dates([frame]):
            last = (
                days[-2:] if len(days) > 1 or name not in before else days.insert(0, before[name])
            )
            if len(last) < 2 or last[1] <= whole:
                continue
            first, second = period.of(last)
            repeated = first == second and len(days) > 1
            if repeated or (
                second == latest and 0 < schedule.days_between(last)[0] < period.shortest
            ):
                partial[dates == last[1], frame.columns.get_loc(name)] = True
                live.add(last[1])
        emptied = partial.any(1) & (partial | frame.isna().to_numpy()).all(1)
        kept.append(frame.mask(partial)[~emptied] if partial.any() else frame)
    if live:
        say(
            f"Left out the values of {listed(day.date() for day in sorted(live))}: the rows go by "
            f"{period.name}, and those cover only part of one."
        )
    return kept


def mark_whole(frame: pd.DataFrame) -> None:
    """Record that no row of the frame is a live one."""
    frame.attrs[_WHOLE_UNTIL] = str(frame.index[-1].date())


def _common_dates(stamps: pd.DataFrame, period: Period) -> pd.Series:
    """Each period's latest stamp, or its usual day if only series that date it early have it."""
    latest = stamps.max(axis=1)
    ends = pd.Series(stamps.index.end_time.normalize(), stamps.index)
    usual = (ends - latest).median().floor("D")
    early = ends - latest > usual + pd.Timedelta(days=period.shortest / 3)
    return latest.mask(early, ends - usual)


def aligned(
    frames: Sequence[pd.DataFrame],
    period: Period,
    say: Callable[[str], None],
    earlier: pd.DataFrame | None = None,
) -> tuple[list[pd.DataFrame], dict[str, float]]:
    """The frames with one date for each whole period, and the days that each series was moved.

    If the frames continue a fit, its `earlier` returns give the date before a series' only value.
    """
    before = {name: days[-1] for name, days in _own_dates([] if earlier is None else [earlier])}
    frames = _without_live_rows(frames, period, say, before)
    own = list(_own_dates(frames))
    if not own:
        return frames, {}
    by_period = [pd.Series(days, period.of(days)) for _, days in own]
    stamps = pd.concat([one.groupby(level=0).last() for one in by_period], axis=1, sort=True)
    split = stamps.min(axis=1) < stamps.max(axis=1)
    twice = [
        (name, one[one.index.duplicated()].iloc[0].date())
        for (name, _), one in zip(own, by_period, strict=True)
        if one.index.has_duplicates
    ]
    if twice and split.mean() > 0.5:
        name, day = twice[0]
        raise InputError(
            f"The series date each {period.name} differently, and {name} has two values in the "
            f"{period.name} of {day}, so they cannot be matched. Keep one of the two."
        )
    if twice or not split.any():
        return frames, {}
    dates = _common_dates(stamps, period)
    moves = {
        name: float(np.median((pd.DatetimeIndex(dates[one.index]) - days).days))
        for (name, days), one in zip(own, by_period, strict=True)
    }
    merged = []
    for frame in frames:
        rows = frame.groupby(period.of(frame.index)).last().dropna(how="all")
        index = schedule.in_zone(pd.DatetimeIndex(dates[rows.index]), frame.index)
        merged.append(rows.set_axis(index.rename(frame.index.name)))
        merged[-1].attrs = frame.attrs
    say(f"The series date some {period.name}s differently, so rows were matched by {period.name}.")
    return merged, moves


def dated_like(frame: pd.DataFrame, like: pd.DataFrame, period: Period | None) -> pd.DataFrame:
    """The rows of a frame under the dates that `aligned` gave another field of the same table."""
    if period is None or like.index.isin(frame.index).all():
        return frame
    spans = period.of(frame.index)
    first = frame.set_axis(spans)[~spans.duplicated()]
    return first.reindex(period.of(like.index)).set_axis(like.index)


def _association(first: pd.DataFrame, second: pd.DataFrame) -> tuple[float, float]:
    """The mean squared correlation between two sets of standardised series, and its mean count."""
    counts = first.notna().to_numpy(float).T @ second.notna().to_numpy(float)
    products = first.fillna(0).to_numpy().T @ second.fillna(0).to_numpy()
    return float(np.mean((products / np.maximum(counts, 1)) ** 2)), float(counts.mean())


def check_same_days(returns: pd.DataFrame, moves: dict[str, float], period: Period) -> None:
    """Refuse series that were matched by period, but move with the others' next or last one.

    A row dated on the 1st may hold that month's close, or the price on that day.
    """
    sevenths = (7 * pd.Series(moves, dtype=float) / period.usual[1]).round()
    sevenths = sevenths[sevenths.index.isin(returns.columns)]
    if sevenths.nunique() < 2:
        return
    ranks = returns.rank()
    scores = (ranks - ranks.mean()) / ranks.std()
    latest, *others = (scores[names.index] for _, names in sevenths.groupby(sevenths))
    for earlier in others:
        within, _ = _association(earlier, latest)
        for shift, word in ((1, "before"), (-1, "after")):
            across, count = _association(earlier, latest.shift(shift))
            if across * count > _STANDARD_ERRORS**2 and across > _SHARE * within:
                raise InputError(
                    f"{listed(earlier.columns, 3)} are dated earlier in each {period.name} than "
                    f"{listed(latest.columns, 3)}, and move with their {period.name} {word}, so "
                    "they cover other days. Use prices of the same days, and date them alike."
                )


def one_row_each(returns: pd.DataFrame, say: Callable[[str], None]) -> pd.DataFrame:
    """Returns with one row for each whole period. Daily and irregular ones are unchanged."""
    if (period := period_of([returns])) is None:
        return returns
    (returns,), moves = aligned([returns], period, say)
    check_same_days(returns, moves, period)
    mark_whole(returns)
    return returns


def continuing(old: pd.DataFrame, new: pd.DataFrame, say: Callable[[str], None]) -> pd.DataFrame:
    """New returns with one row for each whole period of the old ones, if those go by one."""
    if (period := period_of([old])) is None:
        return new
    steps = [
        schedule.days_between(days) for _, days in _own_dates([new]) if len(days) >= _FEWEST_STEPS
    ]
    if any(np.percentile(own, 75) < period.shortest / 2 for own in steps):
        raise InputError(
            f"The fit's rows go by {period.name}, but the new rows are more frequent. Give one "
            f"return a {period.name}."
        )
    (whole,), _ = aligned([new], period, say, old)
    return whole
