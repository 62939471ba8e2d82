"""Finding the table in a grid of cells: where it starts, and which column holds the dates."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data import dates, numbers, vocabulary
from jaxcop.data.files import Rows
from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell
from jaxcop.data.settings import DataSettings

SAMPLE_ROWS = 150
"""Titles and headers must end within this many rows."""
SAMPLE_COLUMNS = 12
"""Dates and names are looked for among this many first columns, and in the last."""
_HEADER_ROWS = 10
_WIDEST_DATABASE = 150


@dataclass
class Sheet:
    """A table as found. `body` has numbered columns, and the file's row numbers as its index."""

    above: list[list[str]]
    """The rows over the body that are not blank: titles, then headers."""
    body: pd.DataFrame
    date_column: int | None
    separator: str | None = None
    decimal: str | None = None
    date_parts: Sequence[int] = ()
    """The columns of years, months and the like, which are no series."""


class Start(NamedTuple):
    """The first row of data, counted from 0, and the column of dates if there is one."""

    row: int
    date_column: int | None


def edge_columns(width: int) -> list[int]:
    """The columns that are searched for dates and names."""
    return sorted({*range(min(width, SAMPLE_COLUMNS)), width - 1})


def blank(row: Sequence[Cell]) -> bool:
    """Whether a row has nothing in it."""
    return not any(vocabulary.label(cell) for cell in row)


def _at(row: Sequence[Cell], column: int) -> Cell:
    """A cell, which is empty past the end of a short row."""
    return row[column] if column < len(row) else ""


def _dated_rows(rows: Rows, column: int, form: str | None) -> list[int]:
    cells = [_at(row, column) for row in rows]
    titled = next(
        (i for i, cell in enumerate(cells[:30]) if vocabulary.names_dates(cell)), len(cells)
    )
    titled = -1 if column == 0 and dates.counts_time(cells) else titled
    dated = [i for i, cell in enumerate(cells) if dates.stamp(cell, form, serial=i > titled)]
    # A price can look like 201503, so a column of numbers must be dates nearly throughout.
    numeric = sum(map(numbers.is_number, cells))
    return dated if len(dated) >= 0.8 * numeric else []


def _holds_data(row: Sequence[Cell], skip: int | None) -> bool:
    cells = [
        cell
        for i, cell in enumerate(row[: 4 * SAMPLE_COLUMNS])
        if i != skip and not numbers.is_missing(vocabulary.label(cell))
    ]
    return sum(map(numbers.is_number, cells)) > len(cells) / 2


def _is_damaged(row: Sequence[Cell], column: int) -> bool:
    """Whether a row of numbers with no date is data. A row of codes such as 7203 is a header."""
    cells = [vocabulary.label(cell) for cell in row[: 4 * SAMPLE_COLUMNS]]
    fractions = any(numbers.is_number(cell) and not cell.isdecimal() for cell in cells)
    return fractions or any(c.isdigit() for c in str(_at(row, column)))


def _date_column(rows: Rows, form: str | None) -> tuple[int | None, list[int]]:
    """The column with the most dates, and the rows that have one."""
    width = max(map(len, rows), default=0)
    if not width:
        return None, []
    # A database's table has other dates, and codes that look like dates.
    columns = edge_columns(width)
    codes = set()
    for row in rows[:_HEADER_ROWS]:
        for i, cell in enumerate(row[:_WIDEST_DATABASE]):
            if not isinstance(cell, str) or not cell[-1:].isalpha():
                continue
            word = vocabulary.key(cell)
            if word in vocabulary.DATABASE_DATE and (rows_with_dates := _dated_rows(rows, i, form)):
                return i, rows_with_dates
            if word in vocabulary.CODE + vocabulary.PERMANENT:
                codes.add(i)
    dated = {i: _dated_rows(rows, i, form) for i in columns if i not in codes}
    column = max(dated, key=lambda i: len(dated[i]), default=None)
    return column, [] if column is None else dated[column]


def _refuse_unread_dates(rows: Rows, log: Log) -> None:
    """A header may promise dates where none were found. Small whole numbers count rows."""
    for number, (row, below) in enumerate(itertools.pairwise(rows), 2):
        words = [vocabulary.key(cell) for cell in row[:SAMPLE_COLUMNS]]
        if any(word in vocabulary.PLAIN_DATE for word in words):
            at = next(i for i, word in enumerate(words) if word in vocabulary.DATE)
            cell = str(_at(below, at))
            counts = cell.strip().removesuffix(".0").isdigit() and float(cell) < 10_000
            if counts or not cell.strip():
                return
            advice = "Give its format with data.date_format, such as '%d/%m/%Y'."
            raise log.error(f"cannot read {cell!r} as a date. {advice}", number, row[at])


def locate(rows: Rows, settings: DataSettings, log: Log) -> Start:
    """Where the data begin, from the first rows of a file."""
    column, dated = _date_column(rows, settings.date_format)
    numeric = [i for i, row in enumerate(rows) if _holds_data(row, None)]
    if column is not None and len(dated) > len(numeric) / 2:
        # A title can hold a date too ("As of, 2020-03-31"), but then the header is still to come.
        words = [vocabulary.key(_at(row, column)) for row in rows[: dated[-1]]]
        header = next((i for i, word in enumerate(words) if word in vocabulary.DATE), -1)
        early = [i for i in dated if i < header]
        first = next(i for i in dated if i > header or len(early) > 3)
        # A row of numbers just above, with a damaged date, is data and must not pass for a header.
        while (
            first - 1 > header >= 0
            and _holds_data(rows[first - 1], column)
            and _is_damaged(rows[first - 1], column)
        ):
            first -= 1
        return Start(first, column)
    _refuse_unread_dates(rows, log)
    if not numeric:
        raise log.no_table(
            "found no rows of numbers. If it is text with an unusual separator, set data.separator."
        )
    # Whole numbers over fractions are names, as when pandas numbers the columns.
    top, below = ([vocabulary.label(cell) for cell in rows[i]][1:] for i in (numeric * 2)[:2])
    named = (
        len(numeric) > 1
        and numeric[0] == 0
        and all(map(str.isdigit, top))
        and not any(map(str.isdigit, below))
    )
    return Start(numeric[bool(top) and named], None)


def headings(rows: Rows, width: int) -> list[list[str]]:
    """The rows that are not blank, as text, padded to the body's width."""
    return [
        [vocabulary.label(cell) for cell in row] + [""] * (width - len(row))
        for row in rows
        if not blank(row)
    ]


def _is_date(cell: Cell, settings: DataSettings, digits: int | None = None) -> bool:
    """Whether a cell is a date and no number, unless it is one of so many `digits`."""
    written = len(vocabulary.label(cell)) == digits or not numbers.is_number(cell)
    return written and bool(dates.stamp(cell, settings.date_format))


def dates_run_across(rows: Rows, settings: DataSettings) -> bool:
    """Whether a first row is nearly all dates, as when each series is a row."""
    for row in rows[:10]:
        cells = row[1 : 4 * SAMPLE_COLUMNS]
        dated = sum(_is_date(cell, settings, digits=8) for cell in cells)
        if len(cells) > 3 and dated > 0.8 * len(cells):
            return True
    return False


def side_by_side(sheet: Sheet, settings: DataSettings) -> list[tuple[Sheet, str]]:
    """The tables in a sheet where each has its own dates, as Bloomberg lays them out, with any name
    over them.
    """
    body = sheet.body
    first = sheet.date_column
    if first is None or body[first].dropna().astype(str).duplicated().mean() > 0.25:
        return [(sheet, "")]
    words = {vocabulary.key(cell) for row in sheet.above[-3:] for cell in row[:_WIDEST_DATABASE]}
    if words.intersection((*vocabulary.PERMANENT, "stkcd")):
        return [(sheet, "")]
    texts = [i for i, kind in enumerate(body.dtypes) if i > first and kind.kind not in "fiu"]
    tops = {
        i: [cell for cell in body[i].iloc[:5] if vocabulary.label(cell)]
        for i in texts[: 10 * SAMPLE_ROWS]
    }
    others = [i for i, top in tops.items() if top and all(_is_date(c, settings) for c in top)]
    edges = [first, *others, body.shape[1]]
    if not others or min(np.diff(edges)) < 2:
        return [(sheet, "")]
    parts = []
    for start, end in itertools.pairwise(edges):
        above = [row[start:end] for row in sheet.above if any(row[start:end])]
        part = body.iloc[:, start:end].set_axis(range(end - start), axis=1)
        name = next(filter(None, above[-2]), "") if len(above) > 1 else ""
        parts.append((replace(sheet, above=above[-1:], body=part, date_column=0), name))
    return parts


def from_rows(rows: Rows, settings: DataSettings, log: Log) -> Sheet:
    """The table in rows of cells."""
    width = max(map(len, rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    if dates_run_across(rows, settings):
        log.note("The dates run across, so rows were read as series")
        filled = [row for row in rows if sum(map(bool, map(vocabulary.label, row))) > 1]
        rows = [list(column) for column in zip(*filled, strict=True)]
    start = locate(rows[:SAMPLE_ROWS], settings, log)
    body = pd.DataFrame(rows[start.row :], np.arange(start.row, len(rows)) + 1, dtype=object)
    return Sheet(headings(rows[: start.row], body.shape[1]), body, start.date_column)


def from_frame(frame: pd.DataFrame, settings: DataSettings, log: Log) -> Sheet:
    """A DataFrame as a table: its index becomes the first columns, and its column labels the
    header.
    """
    if frame.empty:
        raise log.no_table("it has no data.")
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    counted = pd.api.types.is_integer_dtype(index) and not dates.stamp(
        index[0], serial=vocabulary.names_dates(index.name)
    )
    lead = pd.DataFrame(index=range(len(frame))) if counted else index.to_frame(index=False)
    body = pd.concat([lead, frame.reset_index(drop=True)], axis=1, ignore_index=True).set_axis(
        np.arange(len(frame)) + 1
    )
    levels = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    above = [[""] * lead.shape[1] + labels for labels in levels]
    above[-1][: lead.shape[1]] = list(index.names)[: lead.shape[1]]
    for i, kind in enumerate(body.dtypes):
        if isinstance(kind, pd.CategoricalDtype):
            body[i] = body[i].astype(object)
        elif kind.kind == "O" and not all(map(pd.api.types.is_hashable, body[i].dropna().iloc[:1])):
            raise log.error("it holds lists or records. Leave it out.", column=above[-1][i])
    columns = sorted({*range(min(body.shape[1], _WIDEST_DATABASE)), body.shape[1] - 1})
    sample = [
        [above[-1][column] for column in columns],
        *body.iloc[:SAMPLE_ROWS, columns].to_numpy(object).tolist(),
    ]
    at, dated = _date_column(sample, settings.date_format)
    column = columns[at] if at is not None and len(dated) > (len(sample) - 1) / 2 else None
    return Sheet(headings(above, body.shape[1]), body, column)
