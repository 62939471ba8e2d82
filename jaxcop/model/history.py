"""The days that a fit has seen, and the checks on days that are to follow them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.data import checks, schedule, trading
from jaxcop.data.timing import Timing
from jaxcop.margins.fitted import Filtered

ROWS_FOR_WEEKS = 150


def uniform_days(uniforms: np.ndarray) -> Filtered:
    """What stands in for the margins' output when the data are already uniforms."""
    scores = np.clip(special.ndtri(uniforms), -checks.SCORE_LIMIT, checks.SCORE_LIMIT)
    return Filtered(scores, np.full_like(scores, np.nan), scores, 0 * scores)


def shocks(data: pd.DataFrame, trades: trading.Trades, timing: Timing | None) -> np.ndarray:
    """The (days, series) one-day returns that margins filter, less any answer to the day before."""
    values = data.to_numpy()
    return trades.daily(values) if timing is None else timing.shocks(values, trades)


def over_spans(filtered: Filtered, trades: trading.Trades) -> Filtered:
    """The margins' output with the density of each whole return, not of one day's part."""
    return filtered._replace(log_density=filtered.log_density - np.log(trades.spans) / 2)


@dataclass(frozen=True)
class History:
    """The data, the margins' view of them, and the copula's log score of each day since the fit."""

    data: pd.DataFrame
    filtered: Filtered
    copula_scores: np.ndarray
    timing: Timing | None = None
    """None for uniforms, and for a run that was saved without it."""

    @property
    def trained(self) -> int:
        """How many of the days were fitted. Updates added the rest."""
        return len(self.data) - len(self.copula_scores)

    def ended(self, weeks: np.ndarray | None = None) -> list[str]:
        """The series that are delisted, or whose price has stood still for as long.

        Only its own trading days count. One that is seldom priced must also have missed two prices.
        Give its `weeks` if they are at hand.
        """
        values = self.data.to_numpy()
        moved = np.abs(values) > 0
        busy = moved.any(1)
        ended = ~moved[np.flatnonzero(busy)[-checks.DELISTED_AFTER :]].any(0)
        if not ended.any():
            return []
        weeks = self.weeks() if weeks is None else weeks
        due = busy[:, None] & schedule.on_rows(weeks, self.data.index)
        for column in np.flatnonzero(ended):
            counts = np.cumsum(due[:, column])
            moves = counts[moved[:, column]][-checks.DELISTED_AFTER :]
            if len(moves) == checks.DELISTED_AFTER:
                longest = max(checks.DELISTED_AFTER, 2 * np.median(np.diff(moves)))
                ended[column] = counts[-1] - moves[-1] >= longest
        return list(self.data.columns[ended])

    def trades(self, data: pd.DataFrame, first: int = 0) -> trading.Trades:
        """Those of its own data, or of those and later days. Rows from `first` on are wanted."""
        if self.timing is not None and self.timing.looks_back:
            first = 0
        trades = trading.find(data.to_numpy(), self.trained, first)
        return trades if self.timing is None else trading.with_blanks(trades, data, self.trained)

    @cached_property
    def shocks(self) -> np.ndarray:
        """The (days, series) one-day returns that the margins have filtered."""
        return shocks(self.data, self.trades(self.data), self.timing)

    def weeks(self) -> np.ndarray:
        """(7, series): the days from Monday to Sunday on which each series has moved of late."""
        recent = self.data.iloc[-ROWS_FOR_WEEKS:]
        return schedule.weeks(recent.index, recent.to_numpy())

    def until(self, row: int) -> "History":
        """The history before a row."""
        filtered = Filtered(*(part[:row] for part in self.filtered))
        scores = self.copula_scores[: max(row - self.trained, 0)]
        return History(
            self.data.iloc[:row], filtered, scores, self.timing and self.timing.until(row)
        )

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """A (days, series) array with its dates and names."""
        return pd.DataFrame(values, self.data.index, self.data.columns, copy=True)

    def extended(
        self, data: pd.DataFrame, filtered: Filtered, scores: np.ndarray, timing: Timing | None
    ) -> "History":
        """The history with new days after it, and the `timing` that has seen them."""
        longer = Filtered(
            *(np.concatenate(pair) for pair in zip(self.filtered, filtered, strict=True))
        )
        return History(
            pd.concat([self.data, data]), longer, np.r_[self.copula_scores, scores], timing
        )

    def with_its_columns(self, frame: pd.DataFrame, named: bool) -> pd.DataFrame:
        """New data with the history's columns in its order, by name or else by position."""
        names = self.data.columns
        if not named:
            if frame.shape[1] != len(names):
                raise InputError(
                    f"The new data have {frame.shape[1]} columns, and the fit has {len(names)}."
                )
            return frame.set_axis(names, axis=1)
        absent = names.difference(frame.columns)
        extra = frame.columns.difference(names)
        if len(absent) == len(names):
            raise InputError(f"The new data have none of the fit's series ({listed(names)}).")
        if len(extra):
            warn(f"The fit has no {listed(extra)}, which are left out. Fit again to add series.")
        return frame.reindex(columns=names)
