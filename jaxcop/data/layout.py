"""Which columns of a table are which series: wide, one instrument's fields, stacked or long."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import listed, plural
from jaxcop.data import checks, fields, long, numbers, previous, records, vocabulary
from jaxcop.data.body import Body
from jaxcop.data.records import Records
from jaxcop.data.sheet import SAMPLE_ROWS, Sheet
from jaxcop.data.vocabulary import key

# As in BTCUSDT-1d-2023-01, the name that Binance gives a month of candles.
_INTERVAL_AND_PERIOD = re.compile(r"-\d+(?:[smhdw]|mo)-\d{4}-\d\d(?:-\d\d)?$")


def _wide(
    body: Body, columns: list[int], names: list[str], field: str = "", offered: Sequence[str] = ()
) -> Records:
    """The records of the wanted series, which have a column each.

    `field` is the header of the values if that is not the series' name, among those `offered`.
    """
    wanted = np.flatnonzero(body.settings.wanted(names))
    chosen = pd.Index(names, object)[wanted]
    if chosen.has_duplicates:
        twice = chosen[chosen.duplicated()][0]
        raise body.log.error(f"two columns are called {twice!r}. Rename or remove one.")
    limits.check_size(0, len(chosen), body.log.name)
    only = field if len(names) == 1 else ""
    titles = [only] if only else list(chosen)
    entries = records.read(
        body, [columns[i] for i in wanted], titles, chosen.to_numpy()[None], field
    )
    return replace(entries, field=only, previous_field=previous.title(field, offered))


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


def _candles(body: Body, columns: list[int]) -> Records | None:
    """The records of columns with no header, if they are one instrument's candles."""
    top = body.cells.iloc[:SAMPLE_ROWS]
    cells = top.reindex(columns=[body.sheet.date_column, *columns[:7]]).to_numpy(object)
    mark = body.settings.decimal or body.sheet.decimal or numbers.proven_mark(cells.flat) or "."
    values = np.array([[(numbers.parse(c, mark) or [np.nan])[0] for c in row] for row in cells])
    # A time of day may come first, but prices in whole numbers may look like times too.
    for first in (2, 1) if fields.are_times(values[:, 1]) else (1,):
        if titles := fields.candle_titles(values[:, first:], values[:, 0]):
            body.log.note(f"Took its rows as candles, with the values {listed(titles)} first")
            field = fields.choose(titles, body.settings, body.log)
            column = columns[first - 1 + titles.index(field)]
            return _wide(body, [column], [_INTERVAL_AND_PERIOD.sub("", body.stem)], field)
    return None


def _other_columns(body: Body) -> tuple[list[int], list[str]]:
    """The columns that are not dates, row numbers or empty; and the titles of a date's parts."""
    sheet, cells, header, log = body.sheet, body.cells, body.header, body.log
    untitled = [i for i, title in enumerate(header) if not title]
    empty = {i for i in untitled if not cells[i].map(vocabulary.label).any()}
    named = body.settings.columns or ()
    parts = [i for i in sheet.date_parts if not vocabulary.find(header[i], named)]
    spent = {sheet.date_column, *parts, *empty}
    calendar = [header[i] for i in parts if header[i] and i != sheet.date_column]
    if calendar:
        log.note(f"Took {plural('column', len(calendar))} {listed(calendar)} as parts of the date")
    columns = [i for i in range(len(header)) if i not in spent]
    if (
        len(columns) > 1
        and (sheet.date_column is None or columns[0] < sheet.date_column)
        and _is_counter(cells[columns[0]], header[columns[0]], sheet.date_column is not None)
    ):
        log.note(f"Took column {header[columns[0]] or columns[0] + 1} as row numbers")
        columns = columns[1:]
    return columns, calendar


def _by_header(body: Body, columns: list[int], calendar: list[str]) -> Records:
    """A series for each column, named by the header if there is one."""
    names = [body.header[i] for i in columns]
    if not any(names) or (len(columns) > 2 and sum(map(bool, body.header)) == 1):
        body.log.note("It has no header, so the series were named for it")
        names = [body.stem] if len(columns) == 1 else checks.default_names(len(columns))
        return _wide(body, columns, names)
    if "" in names:
        column = columns[names.index("")]
        raise body.log.error(
            "it holds a value, but the column has no name. Does the row have a separator too many?",
            body.cells[column].map(vocabulary.label).astype(bool).idxmax(),
            column + 1,
        )
    return replace(_wide(body, columns, names), extras=calendar)


def read(body: Body) -> Records:
    """The records of a table, whichever layout it has."""
    header, settings, log = body.header, body.settings, body.log
    columns, calendar = _other_columns(body)
    if not columns:
        raise log.error(
            "it has no column of values. If its separator is unusual, set data.separator."
        )
    kinds = body.cells.dtypes.tolist()
    text = [i for i in columns if kinds[i].kind not in "fiu" and _is_text(body.cells[i])]
    if entries := long.read(body, columns, text):
        return entries

    valued = [i for i in columns if i not in text]
    stack = _stacked(body.sheet, columns)
    if not stack and text and valued and (stack := _stacked(body.sheet, valued)):
        columns = valued  # the others are remarks, under no series' name
    if stack:
        field = fields.choose(stack[0], settings, log)
        chosen = [i for i, title in enumerate(stack[0]) if title == field]
        names = [stack[1][i] for i in chosen]
        if lacking := [name for name in dict.fromkeys(stack[1]) if name not in set(names)]:
            log.warn(f"{listed(lacking)} have no {field!r}, and were left out (data.value).")
        return _wide(body, [columns[i] for i in chosen], names, field, stack[0])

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
        from_binance = "opentime" in map(key, header)
        name = _INTERVAL_AND_PERIOD.sub("", body.stem) if from_binance else body.stem
        entries = _wide(body, [columns[titles.index(field)]], [name], field, numeric)
        return replace(entries, extras=[*filter(None, numeric), *calendar])

    numbered = titles in ([str(i) for i in columns], checks.default_names(len(header))[1:])
    untitled = not any(titles) or (numbered and body.days is not None)
    if len(valued) >= 4 and untitled and (entries := _candles(body, valued)):
        return entries
    if text:
        log.warn(
            f"left out {plural('column', len(text))} {listed(header[i] or i + 1 for i in text)}, "
            "with only text."
        )
    return _by_header(body, valued, calendar)
