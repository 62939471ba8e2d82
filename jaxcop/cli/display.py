"""Tables for stdout, and notes for stderr."""

import sys
from collections.abc import Iterable

import pandas as pd

from jaxcop.core.errors import counted
from jaxcop.data.markup import amount


def note(*lines: str) -> None:
    """Say something that is not a result."""
    for line in lines:
        print(line, file=sys.stderr)


def saved(out: object, warnings: list[str]) -> None:
    """Say where a result is."""
    more = f", with {counted(len(warnings), 'warning')}, which run.json repeats" if warnings else ""
    note(f"Saved {out}{more}.")


def table(title: str, rows: pd.DataFrame, money: Iterable[str] = ()) -> None:
    """Print a titled table, in which some columns may be `money`."""
    rows = rows.assign(**{name: rows[name].map(amount) for name in money})
    text = rows.to_string(index=False, na_rep="", float_format=lambda value: f"{value:.4g}")
    print(f"\n{title}\n{text}", flush=True)
