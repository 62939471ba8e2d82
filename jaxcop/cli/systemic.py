"""What `jaxcop systemic` does."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import pandas as pd

from jaxcop.cli import actions, display
from jaxcop.core.errors import InputError
from jaxcop.data.checks import day_text
from jaxcop.risk.days import Kind
from jaxcop.risk.systemic import OF_THE_SYSTEM
from jaxcop.risk.weights import is_money
from jaxcop.storage.names import SYSTEMIC
from jaxcop.storage.ownership import Inventory
from jaxcop.storage.text import csv_bytes

_MOST_SHOWN = 20
_PARTS = {"value": "", "mcse": "_mcse", "lower": "_lower", "upper": "_upper"}


class Sampling(TypedDict):
    """What every measure through time takes."""

    days: int | None
    every: int
    next_day: bool
    intervals: bool
    error: float
    seed: int


def _long(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each day, measure and column that has a figure."""
    kind = table.columns.names[1]
    each = []
    for name in (name for name in table.columns.unique(0) if f"{name}_mcse" in table):
        for column in table[name]:
            parts = {
                part: table[name + end, column]
                for part, end in _PARTS.items()
                if name + end in table
            }
            measure = f"distress_of_{column}" if kind == "k" else name
            labels = {"measure": measure, "series": column if kind == "series" else ""}
            money = is_money(table) and name in OF_THE_SYSTEM
            unit = {"unit": "money" if money or name == "srisk" else "decimal"}
            each.append(pd.DataFrame(labels | parts | unit).dropna(subset="value"))
    rows = pd.concat(each)
    return rows.assign(approximate=True) if "approximate" in table.attrs else rows


def _show(rows: pd.DataFrame) -> None:
    """The last day's figures."""
    last = rows.loc[rows.index == rows.index[-1]]
    day = day_text(rows.index[-1])
    whole = last["series"] == ""
    for unit, own in last[whole].groupby("unit", sort=False):
        display.table(
            f"The system, forecast for {day}{', in money' if unit == 'money' else ''}",
            own.drop(columns=["series", "unit"]),
            own.columns.intersection(list(_PARTS)) if unit == "money" else (),
        )
    wide = last[~whole].pivot_table("value", "series", "measure", sort=False)
    if len(wide):
        display.table(
            f"The series that add most to its risk ({SYSTEMIC} has every series and day)",
            wide.nlargest(_MOST_SHOWN, "delta_covar").reset_index(),
            wide.columns.intersection(last.loc[last["unit"] == "money", "measure"]),
        )


def run(
    path: Path,
    system: str | None,
    tail: tuple[float, int, Kind, int | None],
    distress: Sequence[int],
    crash: tuple[Path | None, Path | None, float],
    sampling: Sampling,
) -> None:
    """Print the next day's figures, and write every day's.

    `tail` is the level, horizon, kind and replay. `crash` is the files of equity and of debt, and
    the system's fall.
    """
    equity, debt, fall = crash
    if (equity is None) != (debt is None):
        raise InputError("SRISK needs both --equity and --debt.")
    fit = actions.open_fit(path, SYSTEMIC)
    tables = []
    if equity and debt:  # first, so that a wrong file is refused at once
        tables.append(fit.srisk(equity, debt, system, fall, **sampling))
    if distress:
        tables.append(fit.joint_distress(distress, *tail[:2], **sampling))
    tables += [fit.systemic(system, *tail, **sampling), fit.risk_path(system, *tail, **sampling)]
    rows = pd.concat(map(_long, tables[::-1])).sort_index(kind="stable")
    _show(rows)
    if not is_money(tables[-1]):
        rows = rows.drop(columns="unit")
    Inventory(path).write(SYSTEMIC, csv_bytes(rows, index=True))
