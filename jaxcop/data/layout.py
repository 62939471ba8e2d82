"""Which columns of a table are which series: wide, one instrument's fields, stacked or long."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcop.data import checks, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import SAMPLE_ROWS, Sheet, edge_columns
from jaxcop.data.vocabulary import ADJUSTED, CLOSE, FIELDS, VALUE, key
from jaxcop.errors import listed, suggest

_FLATTENED = (
    re.compile(
        r"(?P<name>.+?)[._ ](?P<field>(?:adj[._ ]?)?close|adjusted|open|high|low|volume)",
        re.IGNORECASE,
    ),
    re.compile(
        r"(?P<field>(?:adj[._ ]?)?close|adjusted|open|high|low|volume)[._ ](?P<name>.+)",
        re.IGNORECASE,
    ),
)


@dataclass(frozen=True)
class Layout:
    """The columns of values and their series' names; in a long table, the column of names instead."""

    columns: list[int]
    names: list[str]
    name_column: int | None = None
    field: str = ""
    """The header of the values, where that is not the series' name."""


def _choose_field(titles: Sequence[str], settings: DataSettings, log: Log) -> str | None:
    """The field to read among an instrument's: the one asked for, else the adjusted close, else the close."""
    by_key = {key(title): title for title in reversed(titles)}
    if settings.value is not None:
        if key(settings.value) not in by_key:
            raise log.error(
                f"data.value names {settings.value!r}, which it lacks. {suggest(settings.value, titles)}"
            )
        return by_key[key(settings.value)]
    order = (
        VALUE + ADJUSTED + CLOSE
        if settings.kind in ("returns", "log-returns")
        else ADJUSTED + CLOSE + VALUE
    )
    chosen = next(
        (by_key[word] for word in order if word in by_key), titles[0] if len(by_key) == 1 else None
    )
    if chosen is not None and len(by_key) > 1:
        plain = [by_key[word] for word in CLOSE if word in by_key and key(chosen) in ADJUSTED]
        log.note(
            f"Read the {'adjusted close ' * bool(plain)}{chosen!r}{f', not {plain[0]!r}' if plain else ''} (data.value)"
        )
    return chosen


def _are_fields(titles: Sequence[str]) -> bool:
    """OPEN and LOW are also tickers, so fields must be the majority, and include a price."""
    keys = list(map(key, titles))
    return (
        any(word in ADJUSTED + CLOSE + VALUE for word in keys)
        and sum(word in FIELDS for word in keys) > len(keys) / 2
    )


def _filled(row: Sequence[str], columns: Sequence[int]) -> list[str]:
    """A header whose merged cells name only their first column."""
    return pd.Series([row[i] or None for i in columns], dtype=object).ffill().fillna("").tolist()


def _stacked(sheet: Sheet, columns: list[int]) -> tuple[list[str], list[str]] | None:
    """Each column's field and series, from two header rows or from headers such as AAPL.Close."""
    rows = [row for row in sheet.above[-4:] if any(row[i] for i in columns)]
    for two in [[row, rows[-1]] for row in rows[-2::-1]]:
        for fields, names in (two, two[::-1]):
            fields, names = _filled(fields, columns), _filled(names, columns)
            pairs = set(zip(fields, names, strict=True))
            if (
                _are_fields(fields)
                and all(names)
                and not _are_fields(names)
                and len(pairs) == len(columns)
            ):
                # A title line with a separator in it also has cells over the fields.
                whole = all(row[i] for row in two for i in columns)
                if whole or (
                    len(set(names)) > 1 and len(pairs) == len(set(fields)) * len(set(names))
                ):
                    return fields, names
    for pattern in _FLATTENED if rows else ():
        found = [match for i in columns if (match := pattern.fullmatch(rows[-1][i]))]
        if len(found) == len(columns) and not _are_fields([rows[-1][i] for i in columns]):
            return [match["field"] for match in found], [match["name"] for match in found]
    return None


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
    whole = (values % 1 == 0).all() and len(np.unique(values)) == len(values)
    return bool(whole and (not title or (np.abs(np.diff(values)) == 1).all()) and len(values) > 1)


def _name_column(
    body: pd.DataFrame, header: Sequence[str], text: list[int], days: np.ndarray
) -> int | None:
    """In a long table, the column that says whose each row is."""
    repeated = len(np.unique(days)) < 0.75 * len(days)
    titled = [
        i for word in vocabulary.NAME for i in edge_columns(len(header)) if key(header[i]) == word
    ]
    untitled = [i for i in text if repeated and body[i].nunique() > 1]
    return next(iter([i for i in titled if repeated or i in text] + untitled), None)


def interpret(
    sheet: Sheet,
    body: pd.DataFrame,
    days: np.ndarray | None,
    stem: str,
    settings: DataSettings,
    log: Log,
) -> Layout:
    """The layout of a table. A series with no name of its own is called `stem`, after its file."""
    width = body.shape[1]
    named = [
        row
        for row in sheet.above[-3:]
        if any(cell for i, cell in enumerate(row) if i != sheet.date_column)
    ]
    header = (named[-1] if named else [""] * width)[:width]
    if len(named) > 1 and days is not None:
        # A row of units may follow the header, which is the one that names the dates.
        upper, lower = (key(row[sheet.date_column or 0]) in vocabulary.DATE for row in named[-2:])
        header = (
            named[-2][:width]
            if upper and not lower and all(named[-2][i] for i in range(width) if header[i])
            else header
        )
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
    untitled = [i for i in range(width) if not header[i]]
    empty = {i for i in untitled if not body[i].map(vocabulary.label).any()}
    columns = [i for i in range(width) if i != sheet.date_column and i not in empty]
    if (
        len(columns) > 1
        and (days is None or columns[0] < (sheet.date_column or 0))
        and _is_counter(body[columns[0]], header[columns[0]], days is not None)
    ):
        log.note(f"Took column {header[columns[0]] or columns[0] + 1} as row numbers")
        columns = columns[1:]
    text = [
        i
        for i, kind in enumerate(body.dtypes)
        if kind.kind not in "fiu" and i in columns and _is_text(body[i])
    ]
    if not columns:
        raise log.error(
            "it has no column of values. If its separator is unusual, set data.separator."
        )

    if days is not None and (name_column := _name_column(body, header, text, days)) is not None:
        columns = [i for i in columns if i != name_column and i not in text]
        titles = [header[i] for i in columns]
        # CRSP's prices are unadjusted, and its returns are not.
        crsp = "permno" in map(key, header) and "ret" in map(key, titles) and settings.value is None
        field = (
            _choose_field(titles, settings.replace(value="ret") if crsp else settings, log)
            if columns
            else None
        )
        if field is None or titles.count(field) > 1:
            raise log.error(
                f"it is a long table, but which column holds the values is not clear ({listed(titles)}). Name it with data.value."
            )
        log.note(f"A long table, with names in column {header[name_column] or name_column + 1}")
        return Layout([columns[titles.index(field)]], [], name_column, field)

    if stack := _stacked(sheet, columns):
        field = _choose_field(stack[0], settings, log) or ""
        chosen = [i for i, title in enumerate(stack[0]) if title == field]
        return Layout([columns[i] for i in chosen], [stack[1][i] for i in chosen], field=field)

    titles = [header[i] for i in columns]
    asked = settings.columns is not None and all(
        vocabulary.find(name, titles) for name in settings.columns
    )
    if (_are_fields(titles) and not asked) or (
        settings.value is not None and key(settings.value) in map(key, titles)
    ):
        field = _choose_field(titles, settings, log) or ""
        if titles.count(field) > 1:
            raise log.error(
                f"several columns are called {field!r}, and no row of names was found over them."
            )
        return Layout([columns[titles.index(field)]], [stem], field=field)

    if text:
        log.warn(
            f"column(s) {listed(header[i] or i + 1 for i in text)} hold only text, and were left out."
        )
        columns = [i for i in columns if i not in text]
    if not any(header[i] for i in columns) or (len(columns) > 2 and sum(map(bool, header)) == 1):
        log.note("It has no header, so the series were named for it")
        return Layout(columns, [stem] if len(columns) == 1 else checks.default_names(len(columns)))
    for i in columns:
        if not header[i]:
            row = body.index[np.argmax(body[i].map(vocabulary.label).astype(bool))]
            raise log.error(
                "it holds a value, but the column has no name. Does the row have a separator too many?",
                row,
                i + 1,
            )
    return Layout(columns, [header[i] for i in columns])
