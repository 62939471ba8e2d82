"""Dates that are spread over columns of years, months and days."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.data import dates, vocabulary
from jaxcop.data.sheet import SAMPLE_ROWS, Sheet, edge_columns

_YEARS = (1700, 2199)
_RANGES = {
    vocabulary.YEAR: _YEARS,
    vocabulary.MONTH: (1, 12),
    vocabulary.DAY: (1, 31),
    vocabulary.QUARTER: (1, 4),
    vocabulary.YEAR_AND_MONTH: (170_001, 219_912),
    vocabulary.OTHER_DATE_PARTS: (0, 60),
}


def _counts(column: pd.Series, least: int, most: int) -> bool:
    """Whether a column is nearly all whole numbers in a range. Y, M and DAY are also tickers."""
    cells = [text for text in map(vocabulary.label, column.dropna().iloc[:SAMPLE_ROWS]) if text]
    whole = sum(cell.isdecimal() and least <= int(cell) <= most for cell in cells)
    fractions = sum(cell.replace(",", ".").partition(".")[2].isdecimal() for cell in cells)
    return not fractions and whole > len(cells) / 2


def _named_months(column: pd.Series) -> bool:
    cells = [text for text in map(vocabulary.label, column.dropna().iloc[:5]) if text]
    return bool(cells) and all(cell.isalpha() and dates.stamp(f"{cell} 2000") for cell in cells)


def _titled(sheet: Sheet) -> dict[tuple[str, ...], list[int]]:
    """The columns that hold each part of a date, by the words for that part."""
    header = sheet.above[-1] if sheet.above else []
    columns = [i for i in edge_columns(len(header)) if 0 <= i < sheet.body.shape[1]]
    return {
        words: [
            i
            for i in columns
            if vocabulary.key(header[i]) in words and i != sheet.date_column
            if _counts(sheet.body[i], *bounds)
            or (words is vocabulary.YEAR and len(header[i]) > 1 and _counts(sheet.body[i], 0, 99))
            or (words is vocabulary.MONTH and _named_months(sheet.body[i]))
        ]
        for words, bounds in _RANGES.items()
    }


def _with_dates(sheet: Sheet, columns: Sequence[int], form: str, date_parts: list[int]) -> Sheet:
    """The sheet with whole dates in the first of these columns. A footer keeps its words."""
    body = sheet.body.copy(deep=False)
    codes, distinct = pd.MultiIndex.from_frame(body[list(columns)].astype(object)).factorize()
    texts = []
    for cells in distinct:
        parts = ["" if pd.isna(cell) else vocabulary.label(cell) for cell in cells]
        if parts[0].isdecimal():
            texts.append(form.format(dates.full_year(parts[0].zfill(2)), *parts[1:]))
        else:
            texts.append(" ".join(parts).strip())
    body[columns[0]] = pd.Series(np.array(texts, object)[codes], body.index, dtype=object)
    return replace(sheet, body=body, date_column=columns[0], date_parts=date_parts)


def joined(sheet: Sheet) -> Sheet:
    """The sheet with one column of dates, and its columns of their parts marked as no series."""
    titled = _titled(sheet)
    year, month, day, quarter, *_ = (columns[:1] for columns in titled.values())
    parts = [i for columns in titled.values() for i in columns]
    if not sheet.above and sheet.date_column is None and sheet.body.shape[1] > 3:
        bounds = list(_RANGES.values())
        if all(_counts(sheet.body[i], *bounds[i]) for i in range(3)):
            return _with_dates(sheet, [0, 1, 2], "{}-{}-{}", [0, 1, 2])
    # Unless it is part of a whole date, one short word could be a ticker with whole prices.
    words = [i for i in parts if len(sheet.above[-1][i]) > 3]
    if sheet.date_column is not None:
        return replace(sheet, date_parts=parts if year and month else words)
    if not year or (day and not month):
        return sheet
    if month:
        return _with_dates(sheet, year + month + day, "{}-{}-{}" if day else "{}-{}", parts)
    if quarter:
        return _with_dates(sheet, year + quarter, "{}q{}", parts)
    if _counts(years := sheet.body[year[0]], *_YEARS) and years.dropna().is_unique:
        return _with_dates(sheet, year, "{}-12-31", parts)
    return replace(sheet, date_parts=words)
