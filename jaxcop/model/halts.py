"""The series that cannot be bought at a forecast's origin."""

from collections.abc import Mapping

import numpy as np

from jaxcop.data.checks import day_text
from jaxcop.model.history import History


def unpriced(history: History) -> list[str]:
    """The series with no price on the last day on which any had one.

    A price is missing if the margins took it so, or if it is unchanged for the second time running.
    """
    returns = history.data.to_numpy()  # (days, series)
    for day in reversed(range(len(returns))):
        missing = np.isnan(history.filtered.scores[day])
        for column in np.flatnonzero(returns[day] == 0):
            earlier = returns[:day, column]
            missing[column] |= 0 in earlier[~np.isnan(earlier)][-1:]
        if not missing.all():
            break
    return list(history.data.columns[missing])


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
