"""The prices that a run knows, and the returns of new prices among or after them.

A price belongs to two returns: its own day's, and that of the series' next day with a price.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.core.errors import listed
from jaxcop.data import kinds
from jaxcop.data.log import Log
from jaxcop.data.overlap import ROUNDING, TOLERANCE

# A log return this large is sooner a split or a wrong price than a day's move.
_JUMP = 0.15
# A dividend seldom takes back the day before's rise, if that was as large as this.
_RISE = 0.04


def recorded(last_prices: Mapping[str, float], returns: pd.DataFrame) -> pd.DataFrame | None:
    """A run's last prices, each on the day of its series' last return."""
    last = pd.Series(last_prices, dtype=float).reindex(returns.columns)
    if last.isna().all():
        return None
    rows = len(returns) - 1 - returns.notna().to_numpy()[::-1].argmax(0)
    table = np.where(np.unique(rows)[:, None] == rows, last, np.nan)
    return pd.DataFrame(table, returns.index[np.unique(rows)], returns.columns)


def implied(prices: pd.DataFrame, returns: pd.DataFrame) -> pd.DataFrame:
    """A price for each return: the one in `prices`, or else what the returns make of the next one
    there, or of the last.
    """
    given = prices.reindex_like(returns)
    growth = returns.cumsum()
    return given.fillna(np.exp((np.log(given) - growth).bfill().ffill() + growth))


def last(prices: pd.DataFrame, returns: pd.DataFrame) -> dict[str, float]:
    """Each series' latest price."""
    return implied(prices, returns.loc[prices.index[0] :]).ffill().iloc[-1].dropna().to_dict()


class _Series(NamedTuple):
    """One series on the days on which the run or the new files have its price."""

    given: Float[np.ndarray, " days"]
    own: Float[np.ndarray, " days"]
    """The returns between the `given` prices."""
    known: Float[np.ndarray, " days"]
    seen: Float[np.ndarray, " days"]
    """The run's returns, which led to its `known` prices."""


def _adjustment(series: _Series, revise: bool) -> float:
    """The log of the factor by which a dividend or a split has rescaled the given prices.

    It is 0 if the first price that both have is the same, or seems to be a correction.
    """
    shared = np.flatnonzero(~np.isnan(series.given + series.known))
    if not len(shared):
        return 0.0
    first, *later = shared
    factors = np.log(series.given[shared] / series.known[shared])
    factor, move = float(factors[0]), series.seen[first]
    if abs(factor) < ROUNDING or abs(move) > max(_JUMP, 2 * abs(move + factor)):
        return 0.0
    if not later:
        goes_on = np.isnan(series.known[-1])
        undone = move > max(_RISE, 2 * abs(move + factor))
        dividend = factor < 0 and not (revise or undone)  # it lowers the prices before it
        return factor if goes_on and (dividend or abs(factor) > _JUMP) else 0.0
    misses = np.r_[factors[1:] - factor, series.own[later[0]] - series.seen[later[0]]]
    return factor if (np.abs(misses) <= min(TOLERANCE, abs(factor) / 2)).any() else 0.0


def _spliced(series: _Series, adjustment: float) -> Float[np.ndarray, " days"]:
    """The return of each given price, and of the known one after each stretch of those."""
    given, own, known, seen = series
    is_given = ~np.isnan(given)
    returns = np.where(is_given, own, np.nan)
    start = 0
    for day in (1 + np.flatnonzero(np.diff(is_given))).tolist():
        if is_given[day] and np.isnan(known[day]):
            start, returns[day] = day, np.log(given[day] / known[day - 1]) - adjustment
        elif is_given[day]:
            correction = 0.0 if adjustment else np.log(given[day] / known[day])
            start, returns[day] = day, seen[day] + correction
        else:
            before = known[:day][~np.isnan(known[:day])]
            # One that was measured against an adjusted or a quoted previous close stands as it is.
            if len(before) and abs(np.log(known[day] / before[-1]) - seen[day]) < ROUNDING:
                now = np.where(np.isnan(returns), seen, returns)[start:day]
                returns[day] = seen[day] + (np.nansum(seen[start:day]) - np.nansum(now))
    returns[0] = seen[0] if is_given[0] else np.nan
    return np.where(np.abs(returns) < ROUNDING, 0, returns)  # an unchanged price gives exactly 0


def continued(
    given: pd.DataFrame, prices: pd.DataFrame, returns: pd.DataFrame, revise: bool, log: Log
) -> pd.DataFrame:
    """The log returns that `given` prices make or change, in a run of these prices and returns.

    The rows of all three are dated alike. With `revise`, the given prices are corrections.
    """
    days = returns.index.union(given.index)
    tables = given, kinds.log_returns(given), implied(prices, returns), returns
    values = np.stack([table.reindex(index=days, columns=given.columns) for table in tables])
    spliced = np.full(values.shape[1:], np.nan)
    adjusted, following = [], []
    for column, name in enumerate(given.columns):
        rows = np.flatnonzero(~np.isnan(values[[0, 2], :, column]).all(0))
        if not len(rows):
            continue
        series = _Series(*values[:, rows, column])
        adjustment = _adjustment(series, revise)
        spliced[rows, column] = _spliced(series, adjustment)
        if abs(adjustment) > TOLERANCE:
            adjusted.append(name)
        if np.isnan(series.given + series.known).all() and not np.isnan(series.known).all():
            following.append(name)
    if following:
        log.note(f"The first new returns of {listed(following, 3)} are against the run's prices")
    if adjusted:
        log.note(
            f"The prices of {listed(adjusted, 3)} start at another level than the run's, which was "
            "taken as an adjustment for a dividend or a split. To correct a price instead, give it "
            "alone or with the day before, and --revise"
        )
    table = pd.DataFrame(spliced, days.rename(given.index.name), given.columns)
    return table[table.notna().any(axis=1) | table.index.isin(given.index[1:])]


def unmeasured(
    given: pd.DataFrame, prices: pd.DataFrame | None, returns: pd.DataFrame
) -> list[str]:
    """The series whose first given price follows their last return in a run that has no price of
    theirs, so that its own return is unknown.
    """
    names = given.columns.intersection(returns.columns, sort=False)
    if prices is not None:
        names = names[prices[names].isna().all()]
    return [
        name
        for name in names
        if given[name].count()
        and given[name].first_valid_index() > returns[name].last_valid_index()
    ]


def undated(given: pd.DataFrame, last_prices: Mapping[str, float], log: Log) -> pd.DataFrame:
    """The log returns of prices that have no dates, from a run's last prices on.

    Those prices are looked for among the rows. If no row has them, they come before the first.
    """
    before = pd.Series(last_prices, dtype=float).reindex(given.columns)
    known = before.notna().to_numpy()
    if not known.any():
        return kinds.log_returns(given)
    same = np.isclose(given.ffill().fillna(before), before, rtol=ROUNDING, atol=0)[:, known].all(1)
    if same.any():
        given = given.iloc[same.argmax() + 1 :]
    else:
        log.note("The first new returns are against the run's last prices")
    levels = pd.DataFrame(np.vstack([before, given]), columns=given.columns)
    return kinds.log_returns(levels).reset_index(drop=True)
