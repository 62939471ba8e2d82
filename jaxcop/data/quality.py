"""What to know about a panel of log returns before fitting it: gaps, splits and stale prices."""

import numpy as np
import pandas as pd

from jaxcop.data import checks
from jaxcop.errors import listed

_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
# The price also moves on the day of a split, by up to about this much.
_SPLIT_TOLERANCE = 0.05
_STALE_RUN, _STALE_SHARE = 5, 0.2


def _longest_runs(mask: np.ndarray) -> np.ndarray:
    total = np.cumsum(mask, 0, dtype=np.int32)
    return (total - np.maximum.accumulate(np.where(mask, 0, total), 0)).max(0, initial=0)


def splits(returns: pd.DataFrame) -> list[str]:
    """A warning about jumps by a round ratio, in series that otherwise move little."""
    values, found = returns.to_numpy(), []
    edge = np.log(_SPLIT_RATIOS[0]) - _SPLIT_TOLERANCE
    wild = np.flatnonzero((np.fmax.reduce(values) > edge) | (np.fmin.reduce(values) < -edge))
    for row, column in zip(*np.nonzero(np.abs(values[:, wild]) > edge), strict=True):
        column = wild[column]
        jump, near = values[row, column], values[max(row - 30, 0) : row + 30, column]
        ratio = _SPLIT_RATIOS[np.argmin(np.abs(np.log(_SPLIT_RATIOS) - abs(jump)))]
        if abs(np.log(ratio) - abs(jump)) < _SPLIT_TOLERANCE and abs(jump) > 12 * np.nanmedian(
            np.abs(near)
        ):
            kind = f"{ratio:g} for 1" if jump < 0 else f"1 for {ratio:g}"
            found.append(
                f"{returns.columns[column]} on {checks.day_text(returns.index[row])} ({kind})"
            )
    return (
        [f"Likely unadjusted splits: {listed(found)}. Use adjusted prices if they are."]
        if found
        else []
    )


def stale(returns: pd.DataFrame) -> list[str]:
    """Warnings about prices that stand still: in one series for long, or in all on some days."""
    zero, found = returns.to_numpy() == 0, list[str]()
    if not zero.any():
        return found
    seen, some = ~np.isnan(returns.to_numpy()), np.flatnonzero(zero.sum(0) >= _STALE_RUN)
    runs, share = _longest_runs(zero[:, some]), zero[:, some].sum(0) / seen[:, some].sum(0)
    bad = np.flatnonzero((runs >= _STALE_RUN) | (share > _STALE_SHARE))
    if len(bad):
        named = listed(
            f"{returns.columns[some[i]]} ({share[i]:.0%} of days, up to {runs[i]} in a row)"
            for i in bad[np.argsort(-runs[bad])]
        )
        found.append(
            f"Stale prices, unchanged from the day before: {named}. They understate volatility and dependence."
        )
    if (closed := (zero.sum(1) == seen.sum(1)) & (seen.sum(1) > 2)).any():
        days = listed(map(checks.day_text, returns.index[closed]), 3)
        found.append(
            f"No series moved on {closed.sum()} day(s) ({days}). If they are holidays with prices carried forward, remove those rows."
        )
    return found


def gaps(panel: pd.DataFrame) -> list[str]:
    """Notes on late listings, delistings, and days that only some series have."""
    notes: list[str] = []
    ended = checks.delisted(panel)
    panel = panel.loc[:, np.isnan(panel.to_numpy()).any(0)]
    seen = panel.notna().to_numpy()
    if seen.all():
        return notes
    started, going = (
        np.logical_or.accumulate(seen, 0),
        np.logical_or.accumulate(seen[::-1], 0)[::-1],
    )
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
            f"On {holes.any(1).sum()} day(s) some series have no value ({holes.sum()} cells, the longest "
            f"gap {_longest_runs(holes[:, holes.any(0)]).max()} days). These stay missing; nothing is filled in."
        )
    return notes


def describe(panel: pd.DataFrame) -> pd.DataFrame:
    """Each series' span, count and size of moves."""
    first, last = (
        panel.apply(find) for find in (pd.Series.first_valid_index, pd.Series.last_valid_index)
    )
    spans = {
        name: days.map(lambda day: "" if pd.isna(day) else checks.day_text(day))
        for name, days in (("first", first), ("last", last))
    }
    sizes = {
        "days": panel.count(),
        "mean": panel.mean(),
        "sd": panel.std(),
        "min": panel.min(),
        "max": panel.max(),
    }
    return pd.DataFrame(spans | sizes).rename_axis("series").reset_index()
