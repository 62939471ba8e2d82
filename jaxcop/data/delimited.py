"""Splitting text into cells. Compiled parsers read the body, so clean numbers read fast."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow

from jaxcop.core import limits
from jaxcop.core.errors import listed, plural
from jaxcop.data import dates, numbers, sheet, vocabulary
from jaxcop.data.files import Text
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMON_MARKS = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A", "."]


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Each line's cells. A space as the separator stands for any run of spaces."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    readers = (
        csv.reader([line], delimiter=separator, skipinitialspace=True)
        if '"' in line or separator == " "
        else iter([line.split(separator)])
        for line in lines
    )
    try:
        return [next(reader, []) for reader in readers]
    except csv.Error:  # a cell longer than the module's limit: this is not the separator
        return [[line] for line in lines]


def declared_separator(lines: list[str], settings: DataSettings) -> str | None:
    """The separator in the settings, or in the `sep=;` line that Excel reads, which is blanked."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        lines[0] = ""
    return settings.separator or (declared[1] if declared else None)


def _detect_separator(lines: Sequence[str], form: str | None) -> str:
    """The separator that turns the most rows into numbers and dates."""

    def good(row: list[str]) -> float:
        cells = row[: sheet.SAMPLE_COLUMNS]
        fine = sum(
            numbers.is_number(cell) or numbers.is_missing(cell) or bool(dates.stamp(cell, form))
            for cell in cells
        )
        return fine / len(cells) if len(cells) > 1 and 3 * fine >= len(cells) else 0

    sample = [line[:400] for line in lines[: sheet.SAMPLE_ROWS] if line.strip()][-25:]
    scores = {separator: sum(map(good, split(sample, separator))) for separator in _SEPARATORS}
    # A date or a number may hold a space or a comma, so those two must win by a margin.
    weights = {" ": 0.3, ",": 0.5}
    return max(_SEPARATORS, key=lambda mark: (scores[mark] * weights.get(mark, 1), mark == ","))


def _text_columns(
    above: Sequence[Sequence[str]],
    sample: list[list[str]],
    date_column: int | None,
    width: int,
    name: str | None,
) -> list[int]:
    """Columns that must not be parsed as numbers: dates, and names such as 0005 or NA."""
    words = {*vocabulary.NAME, *vocabulary.PERMANENT, vocabulary.ISSUE}
    words |= {vocabulary.key(name)} if name else set()
    text = {i for row in above[-3:] for i in range(width) if vocabulary.key(row[i]) in words}
    text |= {int(name) - 1} if name and name.isdecimal() and not above else set()
    text |= {
        column
        for column in sheet.edge_columns(width)
        if not all(
            numbers.is_number(row[column]) or numbers.is_missing(row[column])
            for row in sample
            if column < len(row)
        )
    }
    return [column for column in range(width) if column in text or column == date_column]


def _check_ragged(
    lines: Sequence[str], counts: np.ndarray, body: pd.DataFrame, date_column: int | None, log: Log
) -> None:
    """A short row may have lost cells in the middle, which would shift all that follow."""
    usual = np.bincount(counts[counts > 0]).argmax() if counts.any() else 0
    short = [
        i for i in np.flatnonzero(counts < usual).tolist() if i < len(body) and '"' not in lines[i]
    ]
    if date_column is not None and not any('"' in line for line in lines[: sheet.SAMPLE_ROWS]):
        rows = [body.index[i] for i in short if dates.stamp(body.iat[i, date_column])]
        if rows:
            log.warn(
                f"there are fewer cells in {plural('row', len(rows))} {listed(rows)} than in the "
                "others. The last cells were taken as missing."
            )


def _columns(
    top: list[list[str]], start: sheet.Start, separator: str, width: int, settings: DataSettings
) -> tuple[list[list[str]], list[int], str | None]:
    """The headings, the columns to keep as text, and any decimal mark that a parser can be told."""
    sample = top[start.row :]
    above = sheet.headings(top[: start.row], width)
    text = _text_columns(above, sample, start.date_column, width, settings.name)
    cells = (
        c for row in sample for i, c in enumerate(row[: sheet.SAMPLE_COLUMNS]) if i not in text
    )
    mark = settings.decimal or numbers.proven_mark(cells)
    if mark is None or mark == separator or settings.missing:
        return above, list(range(width)), None
    return above, text, mark


def _read_clean(
    rest: memoryview, separator: str, width: int, text: list[int], mark: str | None
) -> pd.DataFrame | None:
    """Parse on all cores. Anything irregular gives None, for the careful path to explain."""
    from pyarrow import csv as arrow

    names = list(map(str, range(width)))
    types = dict.fromkeys(names, pyarrow.float64()) | {names[i]: pyarrow.string() for i in text}
    try:
        table = arrow.read_csv(
            pyarrow.py_buffer(rest),
            arrow.ReadOptions(column_names=names, block_size=max(2**20, 2**12 * width)),
            arrow.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow.ConvertOptions(
                column_types=types, null_values=_COMMON_MARKS, decimal_point=mark or "."
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _open_quotation(lines: Sequence[str]) -> int | None:
    """The first line with an odd number of quotation marks."""
    return next((i for i, line in enumerate(lines) if line.count('"') % 2), None)


def from_text(file: Text, settings: DataSettings, log: Log) -> sheet.Sheet:
    """The table in a text file."""
    head = file.head(sheet.SAMPLE_ROWS)
    lines = [line.decode().strip("\ufeff\r\n") for line in head] if head else file.lines
    if not any(map(str.strip, lines)):
        raise log.no_table("it is empty.")
    separator = declared_separator(lines, settings) or _detect_separator(
        lines, settings.date_format
    )
    top = split(lines[: sheet.SAMPLE_ROWS], separator)
    if separator == " " or sheet.dates_run_across(top, settings):
        rows = top + split(file.lines[len(top) :], separator)
        return replace(sheet.from_rows(rows, settings, log), separator=separator)
    width = max(map(len, top))
    if settings.columns is None:
        limits.check_size(0, width // 8, f"{log.name}, even at eight columns a series,")
    start = sheet.locate(top, settings, log)
    if head and start.row:
        above, text, mark = _columns(top, start, separator, width, settings)
        content = memoryview(file.content)[sum(map(len, head[: start.row])) :]
        if (body := _read_clean(content, separator, width, text, mark)) is not None:
            body.index = np.arange(len(body)) + start.row + 1
            return sheet.Sheet(above, body, start.date_column, separator, mark)
    rest = file.lines[start.row :]
    counts = np.array([line.count(separator) for line in rest])
    width = max(int(counts.max()) + 1, width)
    limits.check_memory(
        24.0 * width * len(rest), f"Reading {log.name}", "Split it, or keep fewer series or days"
    )
    above, text, mark = _columns(top, start, separator, width, settings)
    marks = {column: _COMMON_MARKS for column in sorted(set(range(width)) - set(text))}
    try:
        body = pd.read_csv(
            io.BytesIO("\n".join(rest).encode()),
            sep=separator,
            header=None,
            names=range(width),
            dtype=dict.fromkeys(text, object),
            na_values=marks,
            keep_default_na=False,
            decimal=mark or ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        if (odd := _open_quotation(rest)) is None:
            raise log.error(f"cannot split it into cells ({error}).") from None
        raise log.error("a quotation mark is not closed.", start.row + odd + 1) from None
    body.index = np.arange(len(body)) + start.row + 1
    if len(body) < len(rest) - 1 and (odd := _open_quotation(rest)) is not None:
        raise log.error("a quotation mark is not closed on its line.", start.row + odd + 1)
    _check_ragged(rest, counts, body, start.date_column, log)
    return sheet.Sheet(above, body, start.date_column, separator, mark)
