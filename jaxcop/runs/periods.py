"""A backtest's figures over the whole of it, or by sub-period."""

import datetime
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import get_args

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, shown
from jaxcop.core.schema import Calendar
from jaxcop.data import schedule
from jaxcop.data.checks import day_text
from jaxcop.portfolio import wealth
from jaxcop.risk.measures import var_and_cvar

Day = str | int | datetime.date
By = Calendar | Day | Sequence[Day] | Mapping[str, tuple[Day | None, Day | None]] | None


def _label(day: Day, index: pd.Index) -> pd.Timestamp | int:
    """A day as the rows are labelled."""
    if not isinstance(index, pd.DatetimeIndex):
        if isinstance(day, int | np.integer):
            return day
        raise InputError(f"These rows have no dates, so give their numbers, not {shown(day)}.")
    try:
        stamp = pd.Timestamp(day if isinstance(day, datetime.date) else str(day))
    except ValueError:
        raise InputError(
            f"{shown(day)} is not a date, nor one of {listed(get_args(Calendar))}."
        ) from None
    return stamp.tz_localize(None).normalize()


def _last_label(day: Day, index: pd.Index) -> pd.Timestamp | int:
    """A year or a month stands for its last day."""
    first = _label(day, index)
    if isinstance(day, datetime.date) or not isinstance(first, pd.Timestamp):
        return first
    return pd.Period(str(day)).end_time.normalize()


def split(index: pd.Index, by: By) -> dict[str, pd.Index]:
    """The days of each period, by its name."""
    if by is None:
        return {"all": index}
    if isinstance(by, str) and by in get_args(Calendar):
        each = schedule.periods(index, by)
        return {str(period): index[each == period] for period in each.unique()}
    days = index.tz_localize(None).normalize() if isinstance(index, pd.DatetimeIndex) else index
    if isinstance(by, Mapping):
        named = {}
        for name, ends in by.items():
            if np.array(ends, object).shape != (2,):
                raise InputError(f"The period {name!r} needs a first and a last day.")
            first = None if ends[0] is None else _label(ends[0], index)
            last = None if ends[1] is None else _last_label(ends[1], index)
            named[str(name)] = index[days.slice_indexer(first, last)]
        if empty := [name for name, own in named.items() if own.empty]:
            raise InputError(f"The backtest has no day in {listed(map(repr, empty))}.")
        return named
    breaks = [_label(day, index) for day in np.ravel(np.array(by, object))]
    if outside := [day_text(day) for day in breaks if not days[0] < day <= days[-1]]:
        raise InputError(
            f"No period can start on {listed(outside)}: the backtest runs from "
            f"{day_text(days[0])} to {day_text(days[-1])}."
        )
    cuts = np.unique([0, *days.searchsorted(breaks), len(days)])
    parts = (index[first:end] for first, end in pairwise(cuts))
    return {f"{day_text(part[0])} to {day_text(part[-1])}": part for part in parts}


def _risk(rows: pd.DataFrame, level: float) -> dict[str, float]:
    losses = -rows["realized"].to_numpy()
    var, cvar = var_and_cvar(losses, level)
    return {
        "forecasts": len(rows),
        **{f"mean_{name}": rows[name].mean() for name in ("var", "cvar", "sd")},
        "realized_var": float(var),
        "realized_cvar": float(cvar),
        "realized_sd": losses.std(ddof=min(1, len(losses) - 1)),
        "violations": int((losses > rows["var"]).sum()),
    }


def table(forecasts: pd.DataFrame, path: pd.DataFrame, by: By) -> pd.DataFrame:
    """A row for each period and level. A forecast belongs to the period of its target."""
    a_year = path.attrs.get("rows_a_year") or wealth.rows_a_year(path.index)
    figures = []
    for name, days in split(path.index, by).items():
        results = wealth.performance(wealth.over(path, days), a_year)
        own = forecasts[forecasts["target"].isin(days)]
        for level in forecasts["level"].unique():
            rows = own[own["level"] == level]
            risk = _risk(rows, level) if len(rows) else {"forecasts": 0}
            figures.append({"period": name, "level": level, **risk, **results})
    return pd.DataFrame(figures)
