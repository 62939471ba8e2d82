"""Finding a column of names and a column of values in a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcop.data import delimited, files, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell
from jaxcop.data.settings import DataSettings

Entries = list[tuple[int, str, Cell]]
"""Each row's number, name and value."""


def read_rows(path: Path, settings: DataSettings, log: Log) -> tuple[files.Rows, str | None]:
    """A file's cells, and their separator if it is text."""
    content = files.open_file(path, settings, log)
    if isinstance(content, pd.DataFrame):
        frame = content if isinstance(content.index, pd.RangeIndex) else content.reset_index()
        return [list(frame.columns), *frame.to_numpy(object).tolist()], None
    if not isinstance(content, files.Text):
        return content, None
    # Names hold commas and spaces more often than tabs or semicolons, so those come last.
    lines = [line for line in content.lines if line.strip()]
    counts = {mark: sum(len(row) > 1 for row in delimited.split(lines, mark)) for mark in "\t;|,"}
    usable = [
        mark for mark, count in counts.items() if count >= 0.6 * max(counts.values()) and count
    ]
    separator = delimited.declared_separator(content.lines, settings) or next(
        iter(usable), " " if all(len(line.split()) == 2 for line in lines) else ","
    )
    return delimited.split(content.lines, separator), separator


def _titled(row: Sequence[Cell], words: Sequence[str]) -> int | None:
    keys = list(map(vocabulary.key, row))
    return next((keys.index(word) for word in words if word in keys), None)


def _is_header(row: Sequence[Cell], titles: Sequence[str], first: bool) -> bool:
    """W is also a ticker and Industry a group, so one such word counts only in the first row."""
    words = sum(_titled(row, words) is not None for words in (vocabulary.NAME, titles))
    return words >= (1 if first else 2) and not any(map(numbers.is_number, row))


def entries_of(rows: files.Rows, titles: Sequence[str], log: Log) -> tuple[Cell, Entries]:
    """The values' header, if any, and the rows under it: from the columns that it names, or else
    from the only two.
    """
    filled = {
        number: [i for i, cell in enumerate(row) if vocabulary.label(cell)]
        for number, row in enumerate(rows, 1)
    }
    table = [
        number
        for number, cells in filled.items()
        if len(cells) > 1 and not str(rows[number - 1][0]).startswith("#")
    ]
    if not table:
        raise log.error(f"it needs two columns, of names and {titles[0]}s.")
    width = np.bincount([len(filled[number]) for number in table]).argmax()
    header = next((n for n in table[:10] if _is_header(rows[n - 1], titles, n == table[0])), 0)
    name: int | None
    value: int | None
    name, value = next(filled[number] for number in table if len(filled[number]) == width)[:2]
    if header:
        columns = filled[next((n for n in table if n > header), header)]
        name = _titled(rows[header - 1], vocabulary.NAME)
        value = _titled(rows[header - 1], titles)
        if len(columns) == 2:  # a header need name only one of two columns
            name = next(i for i in columns if i != value) if name is None else name
            value = next(i for i in columns if i != name) if value is None else value
    if name is None or value is None or (not header and width > 2):
        raise log.error(
            f"it has more than two columns. Head the ones to use 'name' and '{titles[0]}'."
        )
    # After the last full row, one word with an empty cell beside it is an entry; the rest is a
    # footer.
    unfilled = [
        n
        for n, cells in filled.items()
        if cells == [name]
        and len(rows[n - 1]) > 1
        and " " not in vocabulary.label(rows[n - 1][name])
    ]
    entries = []
    for number in range(header + 1 if header else table[0], max(table + unfilled) + 1):
        row = [*rows[number - 1], *[""] * (max(name, value) + 1)]
        if number in table and filled[number][-1] > max(
            filled[header or table[0]][-1], name, value
        ):
            raise log.error(
                "it has more cells than the header. Put quotation marks round a value that holds "
                "the separator.",
                number,
            )
        if (
            vocabulary.label(row[name])
            and not str(row[0]).startswith("#")
            and (not header or rows[number - 1] != rows[header - 1])
        ):
            entries.append((number, vocabulary.label(row[name]), row[value]))
    return [*rows[header - 1], *[None] * (value + 1)][value] if header else None, entries
