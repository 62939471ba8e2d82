"""The series that cannot be bought at a forecast's origin."""

from collections.abc import Mapping

import numpy as np

from jaxcop.data import schedule
from jaxcop.data.checks import day_text
from jaxcop.model.history import History


def unpriced(history: History, weeks: np.ndarray | None = None) -> list[str]:
    """The series with no price on the last day on which any had one.

    A price is missing if the margins took it so, or if it is unchanged for the second time running.
    A series that never trades on that day of the week is judged by its own last trading day.
    Give the history's `weeks` if they are at hand.
    """
    returns = history.data.to_numpy()  # (days, series)
    trading = schedule.on_rows(history.weeks() if weeks is None else weeks, history.data.index)
    unjudged = np.ones(returns.shape[1], bool)
    lacking = unjudged.copy()
    for day in reversed(range(len(returns))):
        missing = np.isnan(history.filtered.scores[day])
        for column in np.flatnonzero(returns[day] == 0):
            earlier = returns[:day, column]
            missing[column] |= 0 in earlier[~np.isnan(earlier)][-1:]
        if missing.all():
            continue
        due = unjudged & trading[day]
        lacking[due] = missing[due]
        unjudged = unjudged & ~due
        if not unjudged.any():
            break
    return list(history.data.columns[lacking])


def with_unpriced(
    flagged: Mapping[str, tuple[str, ...]], history: History
) -> dict[str, tuple[str, ...]]:
    """The data checks' warnings by series, and one more for each series with no price at the
    origin.
    """
    day = day_text(history.data.index[-1])
    return dict(flagged) | {
        name: (*flagged.get(name, ()), f"{name} has no price at the origin ({day}).")
        for name in unpriced(history)
    }
