"""Moves that are too large to believe: unadjusted splits, changes of unit and wrong prices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import SeriesWarning, listed
from jaxcop.data.checks import day_text

_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
# The price also moves on the day of a split, by up to about this much.
_SPLIT_TOLERANCE = 0.05
# A jump exceeds one of these log returns, and that many times the median move around it.
_LIMITS = ((np.log(_SPLIT_RATIOS[0]) - _SPLIT_TOLERANCE, 12), (0.15, 30))
_AROUND = 30
_MOST_NAMED = 12


class Jump(NamedTuple):
    """A series, a day and its log return."""

    name: str
    day: str
    size: float

    @property
    def split(self) -> float | None:
        """The round ratio that it is near, if any."""
        misses = np.abs(np.log(_SPLIT_RATIOS) - abs(self.size))
        return float(_SPLIT_RATIOS[misses.argmin()]) if misses.min() < _SPLIT_TOLERANCE else None

    def __str__(self) -> str:
        if self.split:
            kind = f"{self.split:g} for 1" if self.size < 0 else f"1 for {self.split:g}"
        elif abs(self.size) < 20:
            kind = f"price times {np.exp(self.size):.3g}"
        else:
            kind = f"a log return of {self.size:.3g}"
        return f"{self.name} on {self.day} ({kind})"


def _usual_moves(sizes: np.ndarray, at: np.ndarray, ahead: int) -> np.ndarray:
    """The median of the sizes around some of them, of which `ahead` come after."""
    padded = np.pad(sizes, (2 * _AROUND - ahead, ahead), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _AROUND + 1)
    return np.nanmedian(windows[at], axis=1)


def find(returns: pd.DataFrame, spans: np.ndarray, first: int = 0) -> list[Jump]:
    """The jumps from row `first` on, largest first. After row 0, no later day is looked at.

    `spans` is the (days, series) number of days that each return covers.
    """
    values = returns.to_numpy()
    least = min(size for size, _ in _LIMITS)
    jumps = []
    for column in np.flatnonzero((np.abs(values[first:]) > least).any(0)):
        rows = np.flatnonzero(np.abs(values[:, column]) > 0)
        sizes = np.abs(values[rows, column])
        daily = sizes / np.sqrt(spans[rows, column])
        large = np.flatnonzero((sizes > least) & (rows >= first))
        usual = _usual_moves(daily, large, 0 if first else _AROUND)
        beyond = [(sizes[large] > size) & (daily[large] > times * usual) for size, times in _LIMITS]
        jumps += [
            Jump(returns.columns[column], day_text(returns.index[row]), float(values[row, column]))
            for row in rows[large[np.any(beyond, 0)]]
        ]
    return sorted(jumps, key=lambda jump: -abs(jump.size))


def warnings(jumps: Sequence[Jump]) -> list[str]:
    """One warning about the jumps by a round ratio, and one about the rest."""
    splits = [jump for jump in jumps if jump.split]
    others = [jump for jump in jumps if not jump.split]
    kinds = (
        (splits, "Likely unadjusted splits: {}. Use adjusted prices if they are."),
        (
            others,
            "Jumps far beyond the series' usual move: {}. They are used as they are. If one is a "
            "split, a change of unit or a wrong price, correct the prices or blank that return.",
        ),
    )
    return [
        SeriesWarning(words.format(listed(some, _MOST_NAMED)), [jump.name for jump in some])
        for some, words in kinds
        if some
    ]
