"""The days of a horizon: which series trade on each, and what they answer a day late."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcop.data import schedule
from jaxcop.data.markets import Response
from jaxcop_kernels.numerics.arrays import AnyArray, namespace


class Calendar(NamedTuple):
    """What a simulation needs to know at its origin, besides the margins and the copula."""

    seen: pd.Index
    """The rows up to the origin."""
    weeks: Bool[np.ndarray, "7 series"]
    """The days from Monday to Sunday on which each series moves."""
    lagged: Response
    pending: Float[np.ndarray, " series"]
    """What each series has yet to answer."""
    live: Bool[np.ndarray, " series"]
    """The series that are not delisted, and so count in their markets' moves."""

    @classmethod
    def plain(cls, series: int) -> "Calendar":
        """That of series that all trade on every row, at the same time."""
        every = np.ones((7, series), bool)
        return cls(pd.RangeIndex(1), every, Response.none(series), np.zeros(series), every[0])

    def all_open(self) -> "Calendar":
        """The same, with each series' own next trading day as the next row."""
        return self._replace(weeks=np.ones_like(self.weeks))

    @property
    def lags(self) -> bool:
        """Whether some series answers the day before."""
        return bool(len(self.lagged.weights))

    def trading(self, days: int) -> Bool[np.ndarray, "days series"]:
        """Whether each series moves on each of the next rows."""
        if self.weeks.all():  # a replay asks often, and dates are slow
            return np.ones((days, self.weeks.shape[1]), bool)
        return schedule.on_rows(self.weeks, schedule.following(self.seen, days))

    def with_answers(
        self, shocks: Float[AnyArray, "days *paths series"], trading: np.ndarray
    ) -> Float[AnyArray, "days *paths series"]:
        """The returns that shocks give. An answer waits for its series' next `trading` day."""
        if not self.lags:
            return shocks
        xp = namespace(shocks)
        returns = []
        pending = self.pending
        for day, trades in enumerate(trading):
            returns.append(shocks[day] + xp.where(trades, pending, 0))
            if day + 1 < len(trading):
                news = self.lagged.to(shocks[day], trades & self.live)
                pending = xp.where(trades, 0, pending) + news
        return xp.stack(returns)


def by_week(trading: Bool[np.ndarray, "days series"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The days on which some series trade, and the columns of those series."""
    patterns, which = np.unique(trading, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        if pattern.any():
            yield np.flatnonzero(pattern), np.flatnonzero(which == number)


def on_trading_days(
    simulate: Callable[[AnyArray], AnyArray],
    scores: AnyArray,
    trading: Bool[np.ndarray, "days series"],
) -> AnyArray:
    """The margins' shocks from (..., days, paths, series) scores, and 0 where a series is shut.

    Each series is run over its own days alone, so its volatility stands still on the others, as in
    the filter. Every run is padded to the horizon, so that one compiled program serves.
    """
    if trading.all():
        return simulate(scores)
    shocks = namespace(scores).zeros(scores.shape)
    for days, columns in by_week(trading):
        own = simulate(scores.take(np.resize(days, len(trading)), -3))
        steps = (trading[:, columns[0]].cumsum() - 1).clip(0)
        moving = trading & np.isin(np.arange(trading.shape[1]), columns)
        shocks = namespace(own).where(moving[:, None], own.take(steps, -3), shocks)
    return shocks
