"""Long tables, which have a row for each series and date: where their names and values are."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import suggest
from jaxcop.data import fields, securities, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import SAMPLE_COLUMNS, edge_columns
from jaxcop.data.vocabulary import key

_SEGMENT = re.compile(r"[A-Z][A-Z\d]")
_CLOCK = re.compile(r"\d?\d:\d\d")
_MOST_FIELDS = 100


class Long(NamedTuple):
    """The columns of a long table."""

    name: int
    title: str
    """The header of the names."""
    value: int
    field: str
    identifier: securities.Identifier | None
    split_factor: int | None
    rows: np.ndarray | None
    """Where each field has rows of its own, those of the field to read."""
    offered: Sequence[str]
    """All the fields that it has."""


def _repeated(days: np.ndarray) -> bool:
    return len(pd.unique(days)) < 0.75 * len(days)


def _tells_apart(days: np.ndarray, *columns: pd.Series | np.ndarray) -> bool:
    """Whether these columns and the date are nearly never the same in two rows."""
    rows = pd.DataFrame(dict(enumerate([days, *map(np.asarray, columns)])))
    return bool(rows.duplicated().mean() < 0.05)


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
        return next((i for i in candidates if _tells_apart(days, body[i])), candidates[0])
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


def _field_rows(
    body: pd.DataFrame, text: list[int], settings: DataSettings, log: Log
) -> tuple[str, np.ndarray, list[str]] | None:
    """The field to read, its rows and all fields, if a column says which field each row holds."""
    for i in text:
        cells = body[i].dropna().unique()
        titles = [vocabulary.label(cell) for cell in cells[: _MOST_FIELDS + 1]]
        if 1 < len(titles) <= _MOST_FIELDS and fields.are_fields(titles):
            field = fields.choose(titles, settings, log)
            rows = (body[i] == cells[titles.index(field)]).to_numpy(bool, na_value=False)
            return field, rows, titles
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


def find(
    body: pd.DataFrame,
    header: Sequence[str],
    columns: list[int],
    text: list[int],
    days: np.ndarray,
    settings: DataSettings,
    log: Log,
) -> Long | None:
    """The table's columns if it is long. `text` lists those of `columns` that hold no number."""
    keys = list(map(key, header))
    permanent = securities.identifier(header)
    name = _asked(header, days, settings, log)
    identifier = permanent if name is None else None
    if name is None:
        name = permanent.columns[0] if permanent else _name_column(body, keys, text, days)
    if name is None:
        return None
    names = {name, *(permanent.columns if permanent else ())}
    # A short file of CRSP's may have nothing but letter codes for returns.
    values = [
        i
        for i in columns
        if i not in names and (i not in text or (permanent and keys[i] in vocabulary.CRSP_RETURN))
    ]
    titles = [header[i] for i in values]
    by_row = None
    if len(values) == 1 and key(settings.value) != keys[values[0]]:
        by_row = _field_rows(body, [i for i in text if i != name], settings, log)
    database = permanent is not None or "stkcd" in keys
    field = titles[0] if by_row else _value_field(titles, database, settings, log)
    factors = [i for i in values if keys[i] in vocabulary.SPLIT_FACTOR]
    adjust = factors and key(field) in vocabulary.CLOSE and settings.value is None
    title = header[name] or str(name + 1)
    if identifier is None or identifier.ticker is None:
        log.note(f"A long table, with names in column {title} (data.name)")
    else:
        log.note(f"A long table, with series by {title}, named by {header[identifier.ticker]}")
    if adjust:
        log.note(f"Adjusted {field!r} for splits by {header[factors[0]]!r}")
    return Long(
        name,
        header[name],
        values[titles.index(field)],
        by_row[0] if by_row else field,
        identifier,
        factors[0] if adjust else None,
        by_row[1] if by_row else None,
        by_row[2] if by_row else titles,
    )


def row_names(cells: pd.Series, title: str) -> np.ndarray:
    """Each row's series. Spellings that differ only in case are one, under the first."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    word = key(title)
    labels = [
        "" if pd.isna(cell) else securities.exchange_code(vocabulary.label(cell), word)
        for cell in distinct
    ]
    spelling: dict[str, str] = {}
    return np.array([spelling.setdefault(name.casefold(), name) for name in labels], object)[codes]


def duplicates_advice(
    body: pd.DataFrame, header: Sequence[str], days: np.ndarray, names: np.ndarray | None
) -> str:
    """What to do about rows that give a series two values on a date. `names` has their series."""
    known = [] if names is None else [names]
    rows = pd.DataFrame(dict(enumerate([days, *known])))
    if rows.duplicated().mean() < 0.25:
        return "Correct it, or keep one with data.duplicates=last or first."
    most = pd.Series(days).value_counts().max()
    for i in range(min(len(header), 4 * SAMPLE_COLUMNS)):
        cells = body[i].dropna().unique()
        labels = [vocabulary.label(cell) for cell in cells[:_MOST_FIELDS]]
        measured = any(re.search(r"\d[.,:]\d", label) for label in labels)
        if measured or not 1 < len(cells) <= min(3 * most, len(body) / 2):
            continue
        if key(header[i]) in vocabulary.FIELDS or vocabulary.names_dates(header[i]):
            continue
        title = header[i] or i + 1
        if _tells_apart(days, body[i]):
            return f"If column {title} says whose each row is, set data.name={title}."
        if known and _tells_apart(days, names, body[i]):
            return f"Its rows differ in column {title}: keep those with one value of it."
    latest = "last" if days[0] <= days[-1] else "first"
    return (
        "Most dates have several rows. If they are of different series, name the column that tells "
        f"them apart with data.name. If they are prices within a day, data.duplicates={latest} "
        "keeps the close."
    )
