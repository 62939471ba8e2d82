"""A table's numbers as its rows have them, each with its date and its series."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import listed, plural
from jaxcop.data import body, layout, long, securities, sheet, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings


@dataclass
class Records:
    """A table's numbers in the order of its source, before they are spread over dates by series."""

    values: np.ndarray
    """(rows, series), or (rows, 1) from a long table."""
    rows: np.ndarray
    days: np.ndarray | None
    names: list[str] | np.ndarray
    """A list with a name for each column, or an array with one for each row."""
    shape: layout.Layout | long.Long
    header: Sequence[str]
    stem: str
    wording: str
    percent_signs: bool
    spells: Sequence[securities.Spell]
    """If there are any, `names` holds their permanent identifiers, which are yet to be labelled."""
    advice: Callable[[], str] | None
    """If a date has several rows, what to do should they give one series two values."""
    log: Log


def _field_values(
    cells: pd.DataFrame,
    titles: Sequence[str],
    field: str,
    table: sheet.Sheet,
    settings: DataSettings,
    log: Log,
) -> tuple[np.ndarray, bool]:
    """As `body.read_numbers`, and under CRSP's conventions if the field is one of its own."""
    word = vocabulary.key(field)
    prices = word in vocabulary.CRSP_PRICE and settings.kind in ("auto", "prices")
    if not prices and word not in vocabulary.CRSP_RETURN:
        return body.read_numbers(cells, titles, table, settings, log)
    settings = settings.replace(missing=[*settings.missing, *securities.LETTER_CODES])
    values, percent = body.read_numbers(cells, titles, table, settings, log)
    return (values if percent else securities.decoded(values, field, log)), percent


def _wide_values(
    cells: pd.DataFrame, shape: layout.Layout, table: sheet.Sheet, settings: DataSettings, log: Log
) -> tuple[np.ndarray, bool, list[str]]:
    """The (rows, series) values of the wanted columns, any percent signs, and their names."""
    chosen = np.flatnonzero(settings.wanted(shape.names))
    names = [shape.names[i] for i in chosen]
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise log.error(f"two columns are called {twice!r}. Rename or remove one.")
    limits.check_size(0, len(names), log.name)
    titles = [shape.field] if shape.field and len(shape.names) == 1 else names
    columns = cells[[shape.columns[i] for i in chosen]]
    return *_field_values(columns, titles, shape.field, table, settings, log), names


def _long_values(
    cells: pd.DataFrame, shape: long.Long, table: sheet.Sheet, settings: DataSettings, log: Log
) -> tuple[np.ndarray, bool]:
    """The (rows, 1) values, adjusted for splits if the table says how, and any percent signs."""
    column = cells[[shape.value]]
    values, percent = _field_values(column, [shape.field], shape.field, table, settings, log)
    if shape.split_factor is None:
        return values, percent
    title = str(shape.split_factor + 1)
    factor = body.read_numbers(cells[[shape.split_factor]], [title], table, settings, log)[0]
    if (unknown := ~(factor > 0) & ~np.isnan(values)).any():
        rows = listed(cells.index[unknown[:, 0]])
        log.warn(
            f"there is no split factor in {plural('row', unknown[:, 0].sum())} {rows}, so those "
            "prices were taken as missing."
        )
    return values / np.where(factor > 0, factor, np.nan), percent


def _wording(table: sheet.Sheet, stem: str) -> str:
    # A header is wording only if it speaks of returns: PCT and LOG are also tickers.
    headers = [
        cell for row in table.above[-1:] for cell in row[:3] if re.search("ret|[(%]", cell.lower())
    ]
    return " ".join([stem, *(cell for row in table.above[:-1] for cell in row[:1]), *headers])


def read(table: sheet.Sheet, stem: str, settings: DataSettings, log: Log) -> Records:
    """The records of one table. A series with no name of its own is called `stem`."""
    cells, days = body.data_rows(table, settings, log)
    header = layout.headers(table, cells, days is not None)
    shape = layout.interpret(table, cells, header, days, stem, settings, log)
    names: list[str] | np.ndarray
    spells: list[securities.Spell] = []
    if isinstance(shape, layout.Layout):
        values, percent, names = _wide_values(cells, shape, table, settings, log)
    else:
        assert days is not None
        if shape.rows is not None:
            cells = cells[shape.rows]
            days = days[shape.rows]
        values, percent = _long_values(cells, shape, table, settings, log)
        if shape.identifier:
            names, spells = securities.identify(cells, days, shape.identifier)
        else:
            names = long.row_names(cells[shape.name], shape.title)
        if (nameless := (names == "") & ~np.isnan(values[:, 0])).any():
            row = cells.index[np.argmax(nameless)]
            raise log.error("it has a value but no series name.", row, shape.name + 1)
    advice = None
    if days is not None and not pd.Index(days).is_unique:
        by_row = names if isinstance(names, np.ndarray) else None
        advice = partial(long.duplicates_advice, cells, header, days, by_row)
    rows = cells.index.to_numpy()
    wording = _wording(table, stem)
    return Records(
        values, rows, days, names, shape, header, stem, wording, percent, spells, advice, log
    )
