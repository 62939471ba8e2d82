"""Days without a trade, which reach a panel as returns of exactly 0 or as blanks.

A likelihood rewards such zeros without limit, so the margins are given them as missing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data import schedule

SHORTEST_HALT = 5
"""So many zeros running are a halt. Fewer may be holidays, or an unchanged close."""
# (days, zeros): in a stretch of so many days with so many zeros or more, every zero is stale.
_STRETCHES = ((SHORTEST_HALT, SHORTEST_HALT), (20, 10), (100, 25))
# The log-likelihood by which a series must show that its moves do not make up for stale days.
_EVIDENCE = 2.0


class Trades(NamedTuple):
    """Which cells of a panel had no trade, and how many days each return covers."""

    stale: np.ndarray  # (days, series)
    spans: np.ndarray  # (days, series)

    def daily(self, returns: np.ndarray) -> np.ndarray:
        """The returns at the size of one day's, and NaN where there was no trade."""
        return np.where(self.stale, np.nan, returns / np.sqrt(self.spans))

    def since(self, row: int) -> "Trades":
        """The part from a row on."""
        return Trades(self.stale[row:], self.spans[row:])


def every_day(shape: tuple[int, ...]) -> Trades:
    """The trades of a panel that has no stale day."""
    return Trades(np.zeros(shape, bool), np.ones(shape))


def _trailing_counts(marks: np.ndarray, days: int) -> np.ndarray:
    counts = np.cumsum(marks)
    counts[days:] = counts[days:] - counts[:-days]
    return counts


def _crowded(marks: np.ndarray, trained: int) -> np.ndarray:
    """The days in stretches with many marks. The first `trained` are judged together, the rest by
    their past.
    """
    crowded = np.zeros(len(marks), bool)
    for days, least in _STRETCHES:
        ends = _trailing_counts(marks, days) >= least
        crowded |= ends
        crowded[:trained] |= _trailing_counts(ends[:trained][::-1], days)[::-1] > 0
    return crowded


def _stale(zero: np.ndarray, trained: int) -> np.ndarray:
    """One series' stale days."""
    unlisted = min(int(np.argmin(np.r_[zero, False])), trained)
    unlisted *= unlisted >= SHORTEST_HALT
    counted = zero.copy()
    counted[:unlisted] = False  # a first price that was filled back says nothing of later trading
    return zero & ((np.arange(len(zero)) < unlisted) | _crowded(counted, trained))


def _makes_up(sizes: np.ndarray, spans: np.ndarray) -> bool:
    """Whether moves grow with the days that they follow, by the likelihood of a Laplace law.

    They do if a price was carried forward, and do not if a missing return was written as 0.
    """
    if not len(sizes):
        return True
    growing = -len(sizes) * np.log(np.mean(sizes / np.sqrt(spans))) - np.log(spans).sum() / 2
    level = -len(sizes) * np.log(np.mean(sizes))
    return bool(level < growing + _EVIDENCE)


def _spans(returns: np.ndarray, stale: np.ndarray, trained: int) -> np.ndarray:
    """The days that each of one series' returns covers. Its first move covers one."""
    moves = np.flatnonzero(returns)
    spans = np.ones(len(returns))
    spans[moves[1:]] = np.where(stale[moves[1:] - 1], np.diff(moves), 1)
    known = moves[moves < trained]
    return spans if _makes_up(np.abs(returns[known]), spans[known]) else np.ones(len(returns))


def find(returns: np.ndarray, trained: int | None = None, first: int = 0) -> Trades:
    """The trades of (days, series) returns, of which the first `trained` rows were fitted.

    A later row is judged by the rows up to it, so it does not matter how updates are batched.
    To save time, a series that moves on every row from `first - 1` on is passed over.
    """
    trading = every_day(returns.shape)
    zero = returns == 0
    still = ~(np.abs(returns[max(first - 1, 0) :]) > 0)
    for column in np.flatnonzero((zero.sum(0) >= SHORTEST_HALT) & still.any(0)):
        rows = np.flatnonzero(~np.isnan(returns[:, column]))
        known = len(rows) if trained is None else int(np.searchsorted(rows, trained))
        stale = _stale(zero[rows, column], known)
        if stale.any():
            trading.stale[rows, column] = stale
            trading.spans[rows, column] = _spans(returns[rows, column], stale, known)
    return trading


def _blank_spans(
    returns: np.ndarray, due: np.ndarray, spans: np.ndarray, trained: int
) -> np.ndarray:
    """One series' `spans`, with the blank days before each return added where those are frequent.

    `due` marks its trading days. A holiday or a single halt is not frequent, by the rule for zeros.
    """
    rows = np.flatnonzero(~np.isnan(returns))
    blanks = np.diff(np.cumsum(due & np.isnan(returns))[rows])
    blanks = np.r_[blanks[:1], blanks]  # the first return's are taken to be like the second's
    known = int(np.searchsorted(rows, trained))
    longer = spans.copy()
    longer[rows] += np.where(_crowded(blanks > 0, known), blanks, 0)
    moves = rows[:known][returns[rows[:known]] != 0]
    sizes = np.abs(returns[moves]) / np.sqrt(spans[moves])
    return longer if _makes_up(sizes, longer[moves] / spans[moves]) else spans


def with_blanks(trades: Trades, frame: pd.DataFrame, trained: int) -> Trades:
    """The trades of a panel whose returns may cover blank days too, as a weekly price's do."""
    returns = frame.to_numpy()
    seen = ~np.isnan(returns)
    gappy = np.flatnonzero((seen[1:] & ~seen[:-1]).sum(0) >= SHORTEST_HALT)
    if not len(gappy):
        return trades
    weeks = schedule.weeks(frame.index[:trained], returns[:trained])
    due = seen.any(1, keepdims=True) & schedule.on_rows(weeks, frame.index)
    spans = trades.spans.copy()
    for column in gappy:
        own = returns[:, column], due[:, column], spans[:, column]
        spans[:, column] = _blank_spans(*own, trained)
    return Trades(trades.stale, spans)
