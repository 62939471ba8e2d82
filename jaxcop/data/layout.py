"""Which columns of a table are which series: wide, one instrument's fields, stacked or long."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, plural
from jaxcop.data import checks, fields, long, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import SAMPLE_ROWS, Sheet
from jaxcop.data.vocabulary import key

# As in BTCUSDT-1d-2023-01, the name that Binance gives a month of candles.
_INTERVAL_AND_PERIOD = re.compile(r"-\d+(?:[smhdw]|mo)-\d{4}-\d\d(?:-\d\d)?$")


@dataclass(frozen=True)
class Layout:
    """The columns of values and their series' names."""

    columns: list[int]
    names: list[str]
    field: str = ""
    """The header of the values, where that is not the series' name."""
    extras: Sequence[str] = ()
    """The headers of numbers that are no series: an instrument's fields, and parts of the date."""
    offered: Sequence[str] = ()
    """All the fields that its series have."""


def _filled(row: Sequence[str], columns: Sequence[int]) -> list[str]:
    """A header whose merged cells name only their first column."""
    return pd.Series([row[i] or None for i in columns], dtype=object).ffill().fillna("").tolist()


def _stacked(sheet: Sheet, columns: list[int]) -> tuple[list[str], list[str]] | None:
    """Each column's field and series, from two header rows or from headers such as AAPL.Close."""
    rows = [row for row in sheet.above[-4:] if any(row[i] for i in columns)]
    for two in [[row, rows[-1]] for row in rows[-2::-1]]:
        for upper, lower in (two, two[::-1]):
            titles = _filled(upper, columns)
            names = _filled(lower, columns)
            pairs = set(zip(titles, names, strict=True))
            if (
                fields.are_fields(titles)
                and all(names)
                and not fields.are_fields(names)
                and len(pairs) == len(columns)
            ):
                # A title line with a separator in it also has cells over the fields.
                whole = all(row[i] for row in two for i in columns)
                # A row of units or descriptions names no series.
                units = len(set(titles)) == len(titles) and len(set(names)) > 1
                if units or not any(map(key, names)):
                    continue
                if whole or 1 < len(set(names)) == max(map(titles.count, set(titles))):
                    return titles, names
    return fields.flattened([rows[-1][i] for i in columns]) if rows else None


def _is_text(column: pd.Series) -> bool:
    if column.dtype.kind in "fiu":
        return False
    cells = [
        cell for cell in column.dropna().unique()[:SAMPLE_ROWS] if not numbers.is_missing(str(cell))
    ]
    return bool(cells) and not any(map(numbers.is_number, cells))


def _is_counter(column: pd.Series, title: str, dated: bool) -> bool:
    if key(title) not in vocabulary.COUNTER + (() if dated else vocabulary.DATE):
        return False
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    whole = all(value.is_integer() for value in values) and len(np.unique(values)) == len(values)
    return bool(whole and (not title or (np.abs(np.diff(values)) == 1).all()) and len(values) > 1)


def headers(sheet: Sheet, body: pd.DataFrame, dated: bool) -> list[str]:
    """The title of each column, from whichever row over the body is its header."""
    width = body.shape[1]
    named = [
        row
        for row in sheet.above[-3:]
        if any(cell for i, cell in enumerate(row) if i != sheet.date_column)
    ]
    header = (named[-1] if named else [""] * width)[:width]
    if len(named) > 1 and dated:
        # A row of units may follow the header, which is the one that names the dates.
        upper, lower = (key(row[sheet.date_column or 0]) in vocabulary.DATE for row in named[-2:])
        header = (
            named[-2][:width]
            if upper and not lower and all(named[-2][i] for i in range(width) if header[i])
            else header
        )
    # CSMAR puts descriptions and units under its own names.
    own = [row for row in named if key(row[sheet.date_column or 0]) in vocabulary.DATABASE_DATE]
    header = own[0][:width] if own else header
    # Datastream puts the names over rows of codes and currencies.
    header = next(
        (
            row[:width]
            for row in named
            if key(row[0]) == "name" and all(row[:width]) and not sheet.date_column
        ),
        header,
    )
    if (
        sheet.date_column == 0
        and header[0]
        and not header[-1]
        and not vocabulary.names_dates(header[0])
        and body[width - 1].map(vocabulary.label).astype(bool).mean() > 0.5
    ):
        header = ["", *header[:-1]]  # R writes no header over its row names
    return header


def _number(cell: object, mark: str) -> float:
    parsed = numbers.parse(str(cell), mark if isinstance(cell, str) else ".")
    return parsed[0] if parsed else np.nan


def _candles(
    sheet: Sheet,
    body: pd.DataFrame,
    columns: list[int],
    stem: str,
    settings: DataSettings,
    log: Log,
) -> Layout | None:
    """The layout of columns with no header, if they are one instrument's candles."""
    cells = (
        body.iloc[:SAMPLE_ROWS].reindex(columns=[sheet.date_column, *columns[:7]]).to_numpy(object)
    )
    texts = [cell for cell in cells.ravel() if isinstance(cell, str)]
    mark = settings.decimal or sheet.decimal or numbers.proven_mark(texts) or "."
    values = np.array([[_number(cell, mark) for cell in row] for row in cells])
    first = 2 if fields.are_times(values[:, 1]) else 1
    titles = fields.candle_titles(values[:, first:], values[:, 0])
    if titles is None and first == 2:  # prices in whole numbers may look like times
        first = 1
        titles = fields.candle_titles(values[:, first:], values[:, 0])
    if titles is None:
        return None
    columns = columns[first - 1 :]
    log.note(f"Took its rows as candles, with the values {listed(titles)} first")
    field = fields.choose(titles, settings, log)
    return Layout([columns[titles.index(field)]], [_INTERVAL_AND_PERIOD.sub("", stem)], field)


def _other_columns(
    sheet: Sheet,
    body: pd.DataFrame,
    header: list[str],
    days: np.ndarray | None,
    settings: DataSettings,
    log: Log,
) -> tuple[list[int], list[str]]:
    """The columns that are not dates, row numbers or empty; and the titles of a date's parts."""
    width = body.shape[1]
    untitled = [i for i in range(width) if not header[i]]
    empty = {i for i in untitled if not body[i].map(vocabulary.label).any()}
    named = settings.columns or ()
    parts = [i for i in sheet.date_parts if not vocabulary.find(header[i], named)]
    spent = {sheet.date_column, *parts, *empty}
    calendar = [header[i] for i in parts if header[i] and i != sheet.date_column]
    if calendar:
        log.note(f"Took {plural('column', len(calendar))} {listed(calendar)} as parts of the date")
    columns = [i for i in range(width) if i not in spent]
    if (
        len(columns) > 1
        and (days is None or columns[0] < (sheet.date_column or 0))
        and _is_counter(body[columns[0]], header[columns[0]], days is not None)
    ):
        log.note(f"Took column {header[columns[0]] or columns[0] + 1} as row numbers")
        columns = columns[1:]
    return columns, calendar


def _by_header(
    body: pd.DataFrame,
    header: list[str],
    columns: list[int],
    calendar: list[str],
    stem: str,
    log: Log,
) -> Layout:
    """A series for each column, named by the header if there is one."""
    if not any(header[i] for i in columns) or (len(columns) > 2 and sum(map(bool, header)) == 1):
        log.note("It has no header, so the series were named for it")
        return Layout(columns, [stem] if len(columns) == 1 else checks.default_names(len(columns)))
    for i in columns:
        if not header[i]:
            row = body.index[np.argmax(body[i].map(vocabulary.label).astype(bool))]
            raise log.error(
                "it holds a value, but the column has no name. Does the row have a separator too "
                "many?",
                row,
                i + 1,
            )
    return Layout(columns, [header[i] for i in columns], extras=calendar)


def interpret(
    sheet: Sheet,
    body: pd.DataFrame,
    header: list[str],
    days: np.ndarray | None,
    stem: str,
    settings: DataSettings,
    log: Log,
) -> Layout | long.Long:
    """The layout of a table. A series with no name of its own is called `stem`, after its file."""
    width = body.shape[1]
    columns, calendar = _other_columns(sheet, body, header, days, settings, log)
    text = [
        i
        for i, kind in enumerate(body.dtypes)
        if kind.kind not in "fiu" and i in columns and _is_text(body[i])
    ]
    if not columns:
        raise log.error(
            "it has no column of values. If its separator is unusual, set data.separator."
        )

    if days is not None and (
        long_form := long.find(body, header, columns, text, days, settings, log)
    ):
        return long_form

    valued = [i for i in columns if i not in text]
    stack = _stacked(sheet, columns)
    if not stack and text and valued and (stack := _stacked(sheet, valued)):
        columns = valued  # the others are remarks, under no series' name
    if stack:
        field = fields.choose(stack[0], settings, log)
        chosen = [i for i, title in enumerate(stack[0]) if title == field]
        names = [stack[1][i] for i in chosen]
        if lacking := [name for name in dict.fromkeys(stack[1]) if name not in set(names)]:
            log.warn(f"{listed(lacking)} have no {field!r}, and were left out (data.value).")
        return Layout([columns[i] for i in chosen], names, field, offered=stack[0])

    titles = [header[i] for i in columns]
    numeric = [header[i] for i in valued]
    asked = settings.columns is not None and all(
        vocabulary.find(name, titles) for name in settings.columns
    )
    price_and_text = len(numeric) == 1 and key(numeric[0]) in vocabulary.PRICES
    if ((price_and_text or fields.are_fields(titles)) and not asked) or (
        settings.value is not None and key(settings.value) in map(key, titles)
    ):
        field = fields.choose(titles, settings, log)
        if titles.count(field) > 1:
            raise log.error(
                f"several columns are called {field!r}, and no row of names was found over them. "
                "Head each with the name of its series, and remove the other fields."
            )
        stem = _INTERVAL_AND_PERIOD.sub("", stem) if "opentime" in map(key, header) else stem
        extras = [*filter(None, numeric), *calendar]
        return Layout([columns[titles.index(field)]], [stem], field, extras, numeric)

    numbered = titles == [str(i) for i in columns] or titles == checks.default_names(width)[1:]
    if len(valued) >= 4 and (not any(titles) or (numbered and days is not None)):
        candles = _candles(sheet, body, valued, stem, settings, log)
        if candles:
            return candles

    if text:
        log.warn(
            f"left out {plural('column', len(text))} {listed(header[i] or i + 1 for i in text)}, "
            "with only text."
        )
        columns = valued
    return _by_header(body, header, columns, calendar, stem, log)
