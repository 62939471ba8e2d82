"""The previous close in a table of quotes, which exchanges adjust for splits and dividends."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed
from jaxcop.data import vocabulary
from jaxcop.data.checks import day_text
from jaxcop.data.log import Log

# The previous close, from the close and from a column of changes in each unit that it may have.
_FROM_CHANGE: dict[str, Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]] = {
    "money": lambda close, change: close - change,
    "percent": lambda close, change: close / (1 + change / 100),
    "decimal": lambda close, change: close / (1 + change),
}
# A percentage with one decimal is rounded by less than this.
_ROUNDING = 6e-4
# Vendors' changes can be off by half a percent, so only one as far off as a bonus issue counts.
_LEAST_ADJUSTMENT = 0.02
# A column is believed if it gives the row before's close this often, over this many rows or more.
_AGREEMENT = 0.75
_FEWEST = 5
_LONGEST_WEEKEND = pd.Timedelta(days=4)


def title(field: str, titles: Sequence[str]) -> str | None:
    """The field that gives the close before each `field`, if that is an unadjusted close."""
    if vocabulary.key(field) not in vocabulary.CLOSE:
        return None
    by_key = {vocabulary.key(one): one for one in reversed(titles)}
    words = vocabulary.PREVIOUS_CLOSE + vocabulary.CHANGE
    return next((by_key[word] for word in words if word in by_key), None)


def _misses(close: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """The relative distances between previous closes and the closes of the rows before."""
    misses = (before / close.ffill().shift() - 1).abs().to_numpy()
    return misses[np.isfinite(misses)]


def closes(close: pd.DataFrame, given: pd.DataFrame, field: str, log: Log) -> pd.DataFrame | None:
    """The previous closes that `field`, whose values are `given`, shows to have been adjusted.

    None if they are not those of the rows before, as when a day's change stands in monthly rows.
    """
    close = close.where(close > 0)
    direct = vocabulary.key(field) in vocabulary.PREVIOUS_CLOSE
    forms = {"close": given} if direct else {u: f(close, given) for u, f in _FROM_CHANGE.items()}
    forms = {unit: one.where((one > 0) & np.isfinite(one + close)) for unit, one in forms.items()}
    misses = {unit: _misses(close, before) for unit, before in forms.items()}
    if min(map(len, misses.values())) >= _FEWEST:
        unit = min(misses, key=lambda unit: np.mean(np.minimum(misses[unit], _ROUNDING)))
        if np.mean(misses[unit] < _ROUNDING) < _AGREEMENT:
            return None
        log.settled["previous_close"] = unit
    elif log.settled.get("previous_close") in forms:
        unit = log.settled["previous_close"]
    elif direct and not close.index.diff().min() > _LONGEST_WEEKEND:
        unit = "close"
    else:
        return None
    # After a row whose close is blank, the return reaches back to the last price that there is.
    blank = (close.isna() & given.notna()).shift(fill_value=False)
    same = (forms[unit] / close.ffill().shift() - 1).abs() < (1e-9 if direct else _LEAST_ADJUSTMENT)
    return forms[unit].mask(blank | same)


def applied(
    returns: pd.DataFrame, prices: pd.DataFrame, before: pd.DataFrame, log: Log
) -> pd.DataFrame:
    """The log returns of `prices`, measured against the adjusted closes `before` where given."""
    adjusted = np.log(prices / before).reindex_like(returns)
    differ = (adjusted - returns).abs() > 1e-9
    if not differ.any(axis=None):
        return returns
    cells = (
        f"{returns.columns[j]} on {day_text(returns.index[i])}" for i, j in np.argwhere(differ)
    )
    log.note(
        f"Measured {listed(cells, 3)} against the previous close that the quotes give, which "
        "allows for splits and dividends (data.value)"
    )
    return returns.mask(differ, adjusted)
