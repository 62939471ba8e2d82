"""Sorting a table's rows into its header, its dated rows of data, and the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, plural
from jaxcop.data import dates, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import SAMPLE_COLUMNS, Sheet, blank
from jaxcop.data.vocabulary import key


@dataclass(frozen=True)
class Body:
    """A table's rows of data, and all that is needed to read their columns."""

    sheet: Sheet
    cells: pd.DataFrame
    days: np.ndarray | None
    header: list[str]
    stem: str
    """The name of a series that has none of its own."""
    settings: DataSettings
    log: Log


def _sort_rows(sheet: Sheet, is_data: np.ndarray, log: Log) -> np.ndarray:
    """The rows to keep.

    Others must be blank, text or a footer: a row of numbers is never dropped.
    """
    body = sheet.body
    column = sheet.date_column
    skipped = []
    keep = is_data.copy()
    last = np.flatnonzero(is_data)[-1]
    titled = False
    headers = [[cell.lower() for cell in row if cell] for row in sheet.above[-3:]]
    others = np.flatnonzero(~is_data)
    for at, row in zip(others, body.iloc[others].to_numpy(object), strict=True):
        titled &= not is_data[at - 1]
        cells = [None if pd.isna(cell) else cell for cell in row]
        if blank(cells):
            continue
        if [text.lower() for text in map(vocabulary.label, cells) if text] in headers:
            if titled:
                log.warn(f"a second table starts at row {body.index[at]}. Only the first was read.")
                keep[at:] = False
                break
            continue
        when = vocabulary.label(cells[column or 0])
        named = [text.lower() for text in map(vocabulary.label, cells[1:]) if text]
        if at < last and headers and len(set(named) & set(headers[-1])) > len(named) / 2:
            raise log.error(
                "a different header starts here. Put each table in a file of its own.",
                body.index[at],
            )
        values = [cell for i, cell in enumerate(cells) if i != column and cell is not None]
        # In a long table the word Total stands under the names.
        word = when or next(filter(None, map(vocabulary.label, cells)))
        summary = word.lower().startswith(vocabulary.SUMMARY) if when else word.lower() == "total"
        prose = when.startswith("#") or (
            at > last and (summary or len(when.split()) > 1) and word[:1].isalpha()
        )
        if any(map(numbers.is_number, values)) and not prose:
            problem = (
                f"cannot read {when!r} as a date (see data.date_format)"
                if when
                else "it has values but no date"
            )
            raise log.error(
                f"{problem}.",
                body.index[at],
                (column is not None and sheet.above and sheet.above[-1][column])
                or (column or 0) + 1,
            )
        skipped.append(body.index[at])
        titled = True
    if skipped:
        log.note(f"Skipped text in {plural('row', len(skipped))} {listed(skipped)}")
    return keep


def _data_rows(
    sheet: Sheet, settings: DataSettings, log: Log
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The body's rows of data, and their dates if the table has any."""
    body = sheet.body
    if sheet.date_column is None:
        sample = body.iloc[:, : 4 * SAMPLE_COLUMNS].to_numpy(object)
        is_data = np.array([any(map(numbers.is_number, row)) for row in sample])
        if not is_data.any():
            raise log.no_table("found no rows of numbers.")
        return body[_sort_rows(sheet, is_data, log)], None

    codes, cells = pd.factorize(body[sheet.date_column], use_na_sentinel=False)
    parsed = [dates.stamp(cell, settings.date_format) for cell in cells]
    if sum(map(bool, parsed)) <= len(parsed) / 2:
        parsed = [dates.stamp(cell, settings.date_format, serial=True) for cell in cells]
    keep = _sort_rows(sheet, np.array(list(map(bool, parsed)))[codes], log)
    used, first, codes = np.unique(codes[keep], return_index=True, return_inverse=True)
    stamps = [stamp for i in used if (stamp := parsed[i])]
    days = dates.resolve(
        stamps, [str(cells[i]) for i in used], body.index[keep][first], settings, log
    )
    return body if keep.all() else body[keep], days[codes]


def _header(sheet: Sheet, cells: pd.DataFrame) -> list[str]:
    """The title of each column, from whichever row over the body is its header."""
    width = cells.shape[1]
    at = sheet.date_column
    named = [
        row[:width] for row in sheet.above[-3:] if any(c for i, c in enumerate(row) if i != at)
    ]
    header = named[-1] if named else [""] * width
    if len(named) > 1 and at is not None:
        # A row of units may follow the header, which is the one that names the dates.
        upper, lower = (key(row[at]) in vocabulary.DATE for row in named[-2:])
        if upper and not lower and all(named[-2][i] for i in range(width) if header[i]):
            header = named[-2]
    # CSMAR puts descriptions and units under its own names.
    header = next((row for row in named if key(row[at or 0]) in vocabulary.DATABASE_DATE), header)
    if not at:  # Datastream puts the names over rows of codes and currencies
        header = next((row for row in named if key(row[0]) == "name" and all(row)), header)
    if (
        at == 0
        and header[0]
        and not header[-1]
        and not vocabulary.names_dates(header[0])
        and cells[width - 1].map(vocabulary.label).astype(bool).mean() > 0.5
    ):
        return ["", *header[:-1]]  # R writes no header over its row names
    return header


def find(sheet: Sheet, stem: str, settings: DataSettings, log: Log) -> Body:
    """The body of a table."""
    cells, days = _data_rows(sheet, settings, log)
    return Body(sheet, cells, days, _header(sheet, cells), stem, settings, log)
