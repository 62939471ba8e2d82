"""Sorting a table's rows into data and the rest, and reading its dates and numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, plural
from jaxcop.data import dates, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.sheet import SAMPLE_COLUMNS, Sheet, blank

_SUMMARY_WORDS = (
    "total",
    "sum",
    "mean",
    "average",
    "avg",
    "median",
    "min",
    "max",
    "count",
    "std",
    "high",
    "low",
)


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
        summary = word.lower().startswith(_SUMMARY_WORDS) if when else word.lower() == "total"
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


def data_rows(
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


def read_numbers(
    cells: pd.DataFrame, titles: Sequence[str], sheet: Sheet, settings: DataSettings, log: Log
) -> tuple[np.ndarray, bool]:
    """The columns as floats with NaN where missing, and whether they carry percent signs."""
    plain = np.array([kind.kind in "fiu" for kind in cells.dtypes], bool)
    if plain.all():
        values = cells.to_numpy(float, na_value=np.nan)
    else:
        values = np.empty(cells.shape)
        values[:, plain] = cells.loc[:, plain].to_numpy(float, na_value=np.nan)
    columns = np.flatnonzero(~plain)
    signs = set[bool]()
    codes, distinct = pd.factorize(
        cells.iloc[:, columns].to_numpy(object).ravel(), use_na_sentinel=False
    )
    texts = [cell for cell in distinct if isinstance(cell, str)]
    mark = settings.decimal or sheet.decimal or numbers.decimal_mark(texts, sheet.separator, log)
    log.settled["decimal"] = mark
    parsed = np.full(len(distinct), np.nan)
    for code, cell in enumerate(distinct):
        if pd.isna(cell) or (isinstance(cell, str) and numbers.is_missing(cell, settings.missing)):
            continue
        number = (
            (float(cell), False)
            if numbers.is_number(cell) and not isinstance(cell, str)
            else numbers.parse(str(cell), mark)
        )
        if number is None or (len(signs | {number[1]}) > 1 and number[0] != 0):
            row, column = divmod(int(np.argmax(codes == code)), len(columns))
            why = (
                "Some values have a percent sign and others have none."
                if number
                else (
                    "If it marks a missing value, add it to data.missing; the decimal mark is "
                    f"{mark!r} (data.decimal)."
                )
            )
            raise log.error(
                f"cannot read {str(cell).strip()!r} as a number. {why}",
                cells.index[row],
                titles[columns[column]],
            )
        parsed[code] = number[0]
        signs |= {number[1]} if number[0] != 0 else set()
    if len(columns):
        values[:, columns] = parsed[codes].reshape(len(cells), -1)

    marks = [number[0] for text in settings.missing if (number := numbers.parse(text, "."))]
    marks += numbers.SENTINELS if (values <= max(numbers.SENTINELS)).any() else ()
    if marks and (marked := np.isin(values, marks)).any():
        log.note(f"Took {listed(f'{value:g}' for value in np.unique(values[marked]))} as missing")
        values = np.where(marked, np.nan, values)
    return values, True in signs
