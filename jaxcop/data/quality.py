"""What to know about any panel of log returns: gaps, jumps, stale prices, units."""

import numpy as np
import pandas as pd

from jaxcop.core.errors import SeriesWarning, counted, listed
from jaxcop.data import checks, jumps, schedule, trading, units

_MOST_NAMED = 12
# Stale days that are further apart than this belong to different spells.
_SPELL = 20
# An update may skip this many trading days as holidays, even if the fit's days have none.
_HOLIDAYS = 2


def _longest_runs(mask: np.ndarray) -> np.ndarray:
    total = np.cumsum(mask, 0, dtype=np.int32)
    return (total - np.maximum.accumulate(np.where(mask, 0, total), 0)).max(0, initial=0)


def _closed_days(returns: pd.DataFrame) -> list[str]:
    values = returns.to_numpy()
    seen = (~np.isnan(values)).sum(1)
    closed = ((values == 0).sum(1) == seen) & (seen > 2)
    if not closed.any():
        return []
    days = listed(map(checks.day_text, returns.index[closed]), 3)
    return [
        f"No series moved on {counted(closed.sum(), 'day')} ({days}). If those are holidays "
        "with prices carried forward, remove those rows."
    ]


def _stale(returns: pd.DataFrame, untraded: np.ndarray) -> list[str]:
    """A warning about prices that stand still for long."""
    counts = pd.Series(untraded.sum(0)).sort_values(ascending=False, kind="stable")
    counts = counts[counts > 0]
    if counts.empty:
        return []

    def spell(column: int) -> str:
        first, last = map(checks.day_text, returns.index[untraded[:, column]][[0, -1]])
        share = counts[column] / returns.iloc[:, column].count()
        run = _longest_runs(untraded[:, [column]])[0]
        return (
            f"{returns.columns[column]} ({share:.0%} of days, up to {run} in a row) "
            f"from {first} to {last}"
        )

    words = (
        f"Stale prices: {listed(map(spell, counts.index), _MOST_NAMED)}. In a fit, these days "
        "without a trade count as missing."
    )
    return [SeriesWarning(words, returns.columns[counts.index])]


def _valued_days(returns: pd.DataFrame) -> pd.Index:
    """The rows' labels, without the empty rows that a backtest puts in front."""
    return returns.index[np.isnan(returns.to_numpy()).all(1).argmin() :]


def _is_daily(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and schedule.spacing(index) == 1


def _left_out(days: pd.Index, like: pd.Index, most: int) -> list[str]:
    """Each stretch of more than `most` rows that the calendar of `like` has and `days` lacks."""
    counts = schedule.skipped(days, like)
    unit = "trading day" if _is_daily(like) else "row"
    return [
        f"{counted(counts[at], unit)} between {checks.day_text(days[at])} and "
        f"{checks.day_text(days[at + 1])}"
        for at in np.flatnonzero(counts > most)
    ]


def date_gaps(panel: pd.DataFrame) -> list[str]:
    """A warning about stretches with no row that are longer than any holiday."""
    days = _valued_days(panel)
    if not isinstance(days, pd.DatetimeIndex):
        return []
    if stretches := _left_out(days, days, checks.DELISTED_AFTER - 1):
        return [
            f"The data leave out {listed(stretches, 3)}. The rows on either side count as adjacent."
        ]
    return []


def warnings(returns: pd.DataFrame) -> list[str]:
    """Every warning about a whole panel of returns. Nothing is changed."""
    trades = trading.find(returns.to_numpy())
    still = _stale(returns, trades.stale) + _closed_days(returns)
    splits = jumps.warnings(jumps.find(returns, trades.spans))
    return units.mixed(returns) + still + splits + date_gaps(returns)


def new_gaps(old: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    """A warning for each gap before or among new rows that is longer than the old holidays."""
    known = _valued_days(old)
    days = known[-1:].append(new.index)
    longest = schedule.skipped(known, known).max(initial=_HOLIDAYS if _is_daily(known) else 0)
    return [
        f"The update leaves out {gap}, so volatility and dependence miss what happened then. "
        "Unless the market was shut, give those days to update too."
        for gap in _left_out(days, known, min(longest, checks.DELISTED_AFTER - 1))
    ]


def _new_spells(returns: pd.DataFrame, untraded: np.ndarray, trained: int, first: int) -> list[str]:
    """A warning for each spell of stale days that reaches row `first`, named by its start."""
    messages: list[str] = []
    for column in np.flatnonzero(untraded[first:].any(0)):
        name = returns.columns[column]
        rows = trained + np.flatnonzero(untraded[trained:, column])
        for spell in np.split(rows, np.flatnonzero(np.diff(rows) > _SPELL) + 1):
            if spell[-1] >= first:
                day = checks.day_text(returns.index[spell[0]])
                words = f"from {day}, the days without a trade in {name} count as missing"
                messages.append(SeriesWarning(f"Stale prices: {words}.", [name]))
    return messages


def new_warnings(
    returns: pd.DataFrame, trades: trading.Trades, trained: int, first: int
) -> list[str]:
    """Every warning about the returns from row `first` on, which update a fit of `trained` rows.

    Stale days and jumps are judged by the rows before them.
    """
    new = returns.iloc[first:]
    changed = units.changed(returns.iloc[:first], new)
    explained = {name for message in changed for name in message.series}
    by_day: dict[str, list[jumps.Jump]] = {}
    for jump in jumps.find(returns, trades.spans, first):
        if jump.name not in explained:
            by_day.setdefault(jump.day, []).append(jump)
    return [
        *changed,
        *_new_spells(returns, trades.stale, trained, first),
        *(message for some in by_day.values() for message in jumps.warnings(some)),
        *_closed_days(new),
    ]


def gaps(panel: pd.DataFrame) -> list[str]:
    """Notes on late listings, delistings, and days that only some series have."""
    notes: list[str] = []
    ended = checks.delisted(panel)
    panel = panel.loc[:, np.isnan(panel.to_numpy()).any(0)]
    seen = panel.notna().to_numpy()
    if seen.all():
        return notes
    started = np.logical_or.accumulate(seen, 0)
    going = np.logical_or.accumulate(seen[::-1], 0)[::-1]
    late = started[-1] & ~started[min(checks.DELISTED_AFTER, len(seen)) - 1]
    if late.any():
        starts = (
            f"{panel.columns[i]} ({checks.day_text(panel.index[seen[:, i].argmax()])})"
            for i in np.flatnonzero(late)
        )
        notes.append(f"Listed late: {listed(starts)}.")
    if ended := [name for name in ended if panel[name].notna().any()]:
        ends = (f"{name} ({checks.day_text(panel[name].last_valid_index())})" for name in ended)
        notes.append(f"Delisted, and so left out of forecasts: {listed(ends)}.")
    if (holes := started & going & ~seen).any():
        notes.append(
            f"On {counted(holes.any(1).sum(), 'day')} some series have no value "
            f"({counted(holes.sum(), 'cell')}, the longest gap "
            f"{counted(_longest_runs(holes[:, holes.any(0)]).max(), 'day')}). These stay "
            "missing; nothing is filled in."
        )
    return notes


def describe(panel: pd.DataFrame) -> pd.DataFrame:
    """Each series' span, count and size of moves."""
    seen = panel.notna()
    ends = pd.DataFrame({"first": seen.idxmax(), "last": seen[::-1].idxmax()})
    spans = ends.map(checks.day_text).where(seen.any(), "", axis=0)
    sizes = {"mean": panel.mean(), "sd": panel.std(), "min": panel.min(), "max": panel.max()}
    return spans.assign(days=panel.count(), **sizes).rename_axis("series").reset_index()
