"""CSV output in which users' text stays text."""

from collections.abc import Hashable

import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(value: Hashable) -> Hashable:
    """Put an apostrophe before text that a spreadsheet would run. jaxcop's readers take it off."""
    risky = isinstance(value, str) and value.lstrip("'").startswith(FORMULA_STARTS)
    return f"'{value}" if risky else value


def from_text(value: str) -> str:
    """The inverse of `as_text`."""
    return (
        value[1:]
        if value.startswith("'") and value.lstrip("'").startswith(FORMULA_STARTS)
        else value
    )


def csv_bytes(table: pd.DataFrame, index: bool = False) -> bytes:
    """A table as UTF-8 CSV. With `index`, its dates (or row numbers) are the first column."""
    safe = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = table[name].map(as_text)
    safe.columns = table.columns.map(as_text)
    label = "date" if isinstance(table.index, pd.DatetimeIndex) else "row"
    return safe.to_csv(index=index, index_label=label, lineterminator="\n").encode()
