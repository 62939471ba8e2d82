"""Long tables, which have a row for each series and date: reading their names and values."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, plural, suggest
from jaxcop.data import fields, previous, records, securities, vocabulary
from jaxcop.data.body import Body
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import edge_columns
from jaxcop.data.vocabulary import key

_SEGMENT = re.compile(r"[A-Z][A-Z\d]")
_CLOCK = re.compile(r"\d?\d:\d\d")
_MOST_FIELDS = 100


def _repeated(days: np.ndarray) -> bool:
    return len(pd.unique(days)) < 0.75 * len(days)


def _is_segment(column: pd.Series, keys: Sequence[str]) -> bool:
    """Whether a column called `series` is the National Stock Exchange of India's: EQ, BE, ..."""
    beside_prices = len(vocabulary.FIELDS.intersection(keys)) > 2
    usual = vocabulary.label(column.value_counts().index[0]).upper()
    return beside_prices and bool(_SEGMENT.fullmatch(usual))


def _name_column(
    body: pd.DataFrame, keys: Sequence[str], text: list[int], days: np.ndarray
) -> int | None:
    """The column that says whose each row is."""
    repeated = _repeated(days)
    segments = [i for i in text if keys[i] == "series" and _is_segment(body[i], keys)]
    titled = [
        i
        for word in vocabulary.NAME
        for i in edge_columns(len(keys))
        if keys[i] == word and (repeated or i in text or word in vocabulary.CODE)
        if i not in segments or (repeated and "EQ" not in set(body[i]))
    ]
    untitled = [i for i in text if repeated and i not in segments and body[i].nunique() > 1]
    untitled = [i for i in untitled if not _CLOCK.match(vocabulary.label(body[i].iloc[0]))]
    candidates = titled + untitled
    if repeated and len(candidates) > 1 and keys[candidates[0]] not in vocabulary.TICKER:
        return next((i for i in candidates if records.tells_apart(days, body[i])), candidates[0])
    return next(iter(candidates), None)


def _asked(header: Sequence[str], days: np.ndarray, settings: DataSettings, log: Log) -> int | None:
    """The column that `data.name` names. A wide table among long ones need not have it."""
    if settings.name is None:
        return None
    keys = list(map(key, header))
    if key(settings.name) in keys:
        return keys.index(key(settings.name))
    if settings.name.isdigit() and 0 < int(settings.name) <= len(header) and not any(header):
        return int(settings.name) - 1
    if _repeated(days):
        hint = suggest(settings.name, filter(None, header))
        raise log.error(f"data.name names {settings.name!r}, which it lacks. {hint}")
    return None


def _rows_of_one_field(body: Body, text: list[int]) -> tuple[Body, str, list[str]] | None:
    """The rows to read, their field and all fields, if a column says which field each row holds."""
    assert body.days is not None
    for i in text:
        cells = body.cells[i].dropna().unique()
        titles = [vocabulary.label(cell) for cell in cells[: _MOST_FIELDS + 1]]
        if 1 < len(titles) <= _MOST_FIELDS and fields.are_fields(titles):
            field = fields.choose(titles, body.settings, body.log)
            rows = (body.cells[i] == cells[titles.index(field)]).to_numpy(bool, na_value=False)
            return replace(body, cells=body.cells[rows], days=body.days[rows]), field, titles
    return None


def _value_field(titles: list[str], database: bool, settings: DataSettings, log: Log) -> str:
    if not titles:
        raise log.error("it is a long table with no column of numbers.")
    # These databases' prices are unadjusted, and their returns are not.
    returns = [word for word in vocabulary.TOTAL_RETURN if word in map(key, titles)]
    if database and returns and settings.value is None and settings.kind != "prices":
        field = fields.choose(titles, settings.replace(value=returns[0]), log)
        if len(titles) > 1:
            log.note(f"Read the returns in {field!r} (data.value)")
    else:
        field = fields.choose(titles, settings, log)
    if titles.count(field) > 1:
        what = f"called {field!r}" if field else "of numbers without a header"
        raise log.error(
            f"it is a long table with several columns {what}. "
            "Give each a header of its own, and name the one to read with data.value."
        )
    return field


def _row_names(cells: pd.Series, title: str) -> np.ndarray:
    """Each row's series. Spellings that differ only in case are one, under the first."""
    codes, labels = vocabulary.factorized(cells)
    if key(title) == "stkcd":
        labels = list(map(securities.csmar_code, labels))
    spelling: dict[str, str] = {}
    return np.array([spelling.setdefault(name.casefold(), name) for name in labels], object)[codes]


def _adjusted(body: Body, prices: np.ndarray, column: int) -> np.ndarray:
    """The (rows, 1) prices over a column of split factors."""
    factor, _ = records.read_numbers(body, [column], [str(column + 1)])
    if len(rows := body.cells.index[(~(factor > 0) & ~np.isnan(prices))[:, 0]]):
        body.log.warn(
            f"there is no split factor in {plural('row', len(rows))} {listed(rows)}, so those "
            "prices were taken as missing."
        )
    return prices / np.where(factor > 0, factor, np.nan)


def read(body: Body, columns: list[int], text: list[int]) -> records.Records | None:
    """The table's records if it is long. `text` lists those of `columns` that hold no number."""
    if body.days is None:
        return None
    header, settings, log = body.header, body.settings, body.log
    keys = list(map(key, header))
    permanent = securities.identifier(header)
    name = _asked(header, body.days, settings, log)
    identifier = permanent if name is None else None
    if name is None:
        name = (
            permanent.columns[0] if permanent else _name_column(body.cells, keys, text, body.days)
        )
    if name is None:
        return None
    naming = {name, *(permanent.columns if permanent else ())}
    # A short file of CRSP's may have nothing but letter codes for returns.
    values = [
        i
        for i in columns
        if i not in naming and (i not in text or (permanent and keys[i] in vocabulary.CRSP_RETURN))
    ]
    titles = [header[i] for i in values]
    one_column = len(values) == 1 and key(settings.value) != keys[values[0]]
    if one_column and (by_row := _rows_of_one_field(body, [i for i in text if i != name])):
        body, field, titles = by_row
        value = values[0]
    else:
        field = _value_field(titles, permanent is not None or "stkcd" in keys, settings, log)
        value = values[titles.index(field)]

    by = header[name] or name + 1
    if identifier is None or identifier.ticker is None:
        log.note(f"A long table, with names in column {by} (data.name)")
    else:
        log.note(f"A long table, with series by {by}, named by {header[identifier.ticker]}")
    if identifier:
        assert body.days is not None
        names, spells = securities.identify(body.cells, body.days, identifier)
    else:
        names, spells = _row_names(body.cells[name], header[name]), []

    factors = [i for i in values if keys[i] in vocabulary.SPLIT_FACTOR]
    if adjust := factors and keys[value] in vocabulary.CLOSE and settings.value is None:
        log.note(f"Adjusted {field!r} for splits by {header[factors[0]]!r}")
    entries = records.read(body, [value], [field], names[:, None], field)
    if adjust:
        entries.values = _adjusted(body, entries.values, factors[0])
    else:
        entries.previous_field = previous.title(field, titles)
    if (nameless := (names == "") & ~np.isnan(entries.values[:, 0])).any():
        raise log.error("it has a value but no series name.", entries.rows[nameless][0], name + 1)
    return replace(entries, field=field, names_header=header[name], spells=spells)
