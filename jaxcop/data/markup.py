"""Tables and lists as HTML, for reports and notebooks. Every name and message is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import pandas as pd

from jaxcop.core.errors import counted
from jaxcop.data.checks import day_text
from jaxcop.data.numbers import Cell

_MOST_WARNINGS = 3


def _cell(value: Cell) -> str:
    if isinstance(value, pd.Timestamp):
        return day_text(value)
    if not isinstance(value, float | np.floating):
        return escape(str(value))
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"


def percent(share: float) -> str:
    """A decimal as a percentage, or nothing for NaN."""
    return "" if np.isnan(share) else f"{share:.2%}"


def amount(money: float) -> str:
    """Money in whole units with thousands separators, or to four figures if it is under 1,000."""
    if np.isnan(money):
        return ""
    rounded = float(f"{money:.4g}") + 0.0
    return (
        f"{money:,.0f}" if abs(rounded) >= 1000 else np.format_float_positional(rounded, trim="-")
    )


def figure(value: float, money: bool) -> str:
    """A loss or a holding, as an `amount` of money or else in `percent`."""
    return amount(value) if money else percent(value)


def _is_number(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return True
    return bool(column.astype(str).str.fullmatch(r"([-+]?[\d.,]+%?)?").all())  # `figure`s


def table(rows: pd.DataFrame) -> str:
    """The columns without the index. Cells of numbers have the class `number`."""
    kinds = [' class="number"' if _is_number(column) else "" for _, column in rows.items()]

    def line(tag: str, values: Iterable[Cell]) -> str:
        cells = (f"<{tag}{k}>{_cell(v)}</{tag}>" for k, v in zip(kinds, values, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", values) for values in rows.itertuples(index=False, name=None))
    return f"<table><thead>{line('th', rows.columns)}</thead><tbody>{body}</tbody></table>"


def items(messages: Iterable[str]) -> str:
    """A list, or nothing if there are no messages."""
    lines = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f"<ul>{lines}</ul>" if lines else ""


def summary(title: str, words: str, rows: pd.DataFrame, warnings: Sequence[str]) -> str:
    """What a notebook shows for a result. The classes keep it from reading $ as mathematics."""
    heading = ""
    if warnings:
        first = f", of which the first {_MOST_WARNINGS}" if len(warnings) > _MOST_WARNINGS else ""
        heading = f"<p><b>{counted(len(warnings), 'warning')}{first}:</b></p>"
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}.</b> {escape(words)}</p>'
        f"{table(rows)}{heading}{items(warnings[:_MOST_WARNINGS])}</div>"
    )
