"""The returns that a simple model learns from, and what stands in for those that are missing."""

import numpy as np
import pandas as pd

from jaxcop.data import trading

FEWEST_DAYS = 20
"""With fewer returns than this, nothing is estimated of a series."""


class Past:
    """Daily log returns, which are missing on days without a trade, as they are for the margins.

    The fit ends before row `trained`. A later row is judged only by those up to it.
    """

    def __init__(self, data: pd.DataFrame, trained: int) -> None:
        values = data.to_numpy()
        self.names = list(data.columns)
        self._values = trading.find(values, trained).daily(values)  # (days, series)
        self._open = np.flatnonzero(~np.isnan(self._values).all(1))
        self._columns = {name: column for column, name in enumerate(self.names)}

    def between(self, first: int, end: int, names: list[str]) -> np.ndarray:
        """(days, names) returns from one row up to another, less days when no series had one."""
        rows = self._open[(self._open >= first) & (self._open < end)]
        return self._values[rows][:, [self._columns[name] for name in names]]


def estimable(returns: np.ndarray) -> np.ndarray:
    """Which series of (days, series) returns have enough days, and move."""
    seen = ~np.isnan(returns)
    highest = returns.max(0, where=seen, initial=-np.inf)
    lowest = returns.min(0, where=seen, initial=np.inf)
    return (seen.sum(0) >= min(FEWEST_DAYS, len(returns) // 2)) & (highest > lowest)


def average(returns: np.ndarray) -> np.ndarray:
    """The mean along the last axis of the returns that are not missing; 0 if all are."""
    return np.nansum(returns, -1) / np.maximum((~np.isnan(returns)).sum(-1), 1)


def slope(own: np.ndarray, market: np.ndarray) -> float:
    """A series' beta on the market, from the (days,) that both have; 1 if those are too few."""
    return (
        float(own @ market / (market @ market)) if len(own) >= FEWEST_DAYS and market.any() else 1.0
    )


def filled(returns: np.ndarray) -> np.ndarray:
    """(days, series) returns with no gaps.

    A missing return is the series' beta times that day's average, plus one of its own residuals,
    which are taken in turn. So a late listing keeps its variance and its share of past crashes.
    """
    missing = np.isnan(returns)
    if not missing.any():
        return returns
    market = average(returns)
    whole = returns.copy()
    for column in np.flatnonzero(missing.any(0)):
        gaps = missing[:, column]
        own = returns[~gaps, column]
        beta = slope(own, market[~gaps])
        residuals = own - beta * market[~gaps]
        whole[gaps, column] = beta * market[gaps] + np.resize(residuals, gaps.sum())
    return whole
