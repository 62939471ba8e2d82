"""The days that a fit has seen, and the checks on days that are to follow them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.data import checks
from jaxcop.errors import InputError, listed, suggest, warn
from jaxcop.margins.base import Filtered

# Vendors round adjusted prices afresh after each dividend, which moves old returns a little.
_REVISION_TOLERANCE = 1e-3


def signs(names: Sequence[str], flip: Sequence[str]) -> np.ndarray:
    """-1 for each flipped series, and 1 for the rest."""
    for name in flip:
        if name not in names:
            raise InputError(
                f"data.flip names {name!r}, which is not a series. {suggest(name, names)}"
            )
    return np.where([name in flip for name in names], -1.0, 1.0)


def uniform_days(uniforms: np.ndarray) -> Filtered:
    """What stands in for the margins' output when the data are already uniforms."""
    scores = np.clip(special.ndtri(uniforms), -checks.SCORE_LIMIT, checks.SCORE_LIMIT)
    return Filtered(scores, np.full_like(scores, np.nan), scores, 0 * scores)


@dataclass(frozen=True)
class History:
    """The data, the margins' view of them, and the copula's log score of each day since the fit."""

    data: pd.DataFrame
    filtered: Filtered
    copula_scores: np.ndarray

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """A (days, series) array with its dates and names."""
        return pd.DataFrame(values, self.data.index, self.data.columns, copy=True)

    def extended(self, data: pd.DataFrame, filtered: Filtered, scores: np.ndarray) -> "History":
        """The history with new days after it."""
        longer = Filtered(
            *(np.concatenate(pair) for pair in zip(self.filtered, filtered, strict=True))
        )
        return History(pd.concat([self.data, data]), longer, np.r_[self.copula_scores, scores])

    def new_days(self, frame: pd.DataFrame, named: bool) -> pd.DataFrame:
        """The rows of `frame` that follow the history, with its columns in its order."""
        old = self.data
        frame = self._same_columns(frame, named)
        if not isinstance(old.index, pd.DatetimeIndex):
            if isinstance(frame.index, pd.DatetimeIndex):
                raise InputError("The new rows have dates, but the fit's rows have none.")
            # Rows counted from 0 are new days, unless they begin with the very days already seen.
            shared = min(len(frame), len(old))
            repeats = np.array_equal(frame.iloc[:shared], old.iloc[:shared], equal_nan=True)
            if frame.index[0] == 0 and repeats:
                frame = frame.set_axis(old.index[0] + np.arange(len(frame)))
            elif frame.index[0] == 0:
                return frame.set_axis(old.index[-1] + 1 + np.arange(len(frame)))
        elif not isinstance(frame.index, pd.DatetimeIndex):
            raise InputError("The fit's rows have dates, so the new rows need dates too.")
        elif (frame.index.tz is None) != (old.index.tz is None):
            frame = frame.tz_localize(None).tz_localize(old.index.tz)
        elif old.index.tz is not None:
            frame = frame.tz_convert(old.index.tz)
        known = frame.index <= old.index[-1]
        if known.any():
            self._check_overlap(frame[known])
        if known.all():
            raise InputError(
                f"There is no new day: the fit already runs to {checks.day_text(old.index[-1])}."
            )
        return frame[~known].rename_axis(old.index.name)

    def _same_columns(self, frame: pd.DataFrame, named: bool) -> pd.DataFrame:
        names = self.data.columns
        if not named:
            if frame.shape[1] != len(names):
                raise InputError(
                    f"The new data have {frame.shape[1]} columns, and the fit has {len(names)}."
                )
            return frame.set_axis(names, axis=1)
        absent, extra = names.difference(frame.columns), frame.columns.difference(names)
        if len(absent) == len(names):
            raise InputError(f"The new data have none of the fit's series ({listed(names)}).")
        if len(absent):
            warn(f"The new data lack {listed(absent)}, which are taken as missing on these days.")
        if len(extra):
            warn(f"The fit has no {listed(extra)}, which are left out. Fit again to add series.")
        return frame.reindex(columns=names)

    def _check_overlap(self, again: pd.DataFrame) -> None:
        gap = (again - self.data.reindex(again.index)).abs().to_numpy()
        if (gap > _REVISION_TOLERANCE).any():
            row, column = np.argwhere(gap > _REVISION_TOLERANCE)[0]
            raise InputError(
                f"The new data differ from the fit's on {checks.day_text(again.index[row])} for "
                f"{again.columns[column]}. An update cannot change the past: fit again, or pass only "
                "the days after the fit's last (data.start)."
            )
