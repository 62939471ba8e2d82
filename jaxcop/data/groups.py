"""Files that give each series a group or a weight."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, shown, warn
from jaxcop.data import delimited, files, numbers, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell
from jaxcop.data.settings import DataSettings

V = TypeVar("V")
Entries = list[tuple[int, str, V]]
"""Each row's number, name and value."""


def _rows(path: Path, settings: DataSettings, log: Log) -> tuple[files.Rows, str | None]:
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


def _entries(rows: files.Rows, titles: Sequence[str], log: Log) -> Entries[Cell]:
    """The rows under the header, from the columns that it names, or else from the only two."""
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
    return entries


def _by_name(entries: Entries[V], what: str, log: Log) -> dict[str, V]:
    first: dict[str, tuple[int, V]] = {}
    for row, name, value in entries:
        earlier, before = first.setdefault(name, (row, value))
        if earlier != row and (before != value or what == "weight"):
            raise log.error(
                f"{name} already has the {what} {shown(before)}, in row {earlier}.", row
            )
    if not first:
        raise log.error(f"it gives no name a {what}.")
    for message in log.warnings:
        warn(message)
    return {name: value for name, (_, value) in first.items()}


def read_groups(path: str | os.PathLike[str], **settings: str | None) -> dict[str, str]:
    """Read a table of series names and their groups.

    Groups that differ only in letter case are one, and a series with no group is left out.

    Parameters
    ----------
    path : str or path-like
        A file of two columns, with or without a header, in any format that `read_panel` takes. With
        more columns, head the ones to use `name` (or `ticker`, `symbol` or `asset`) and `group` (or
        `sector`).
    **settings
        `encoding`, `separator` and `sheet`, as for `read_panel`.

    Returns
    -------
    dict of str to str
        Each series' group, as a copula's `groups` takes it.

    Raises
    ------
    InputError
        If the two columns cannot be found, or a series is given two groups.

    Examples
    --------
    >>> table = pd.DataFrame({"ticker": ["A", "B", "C"], "sector": ["Banks", "Banks", "Energy"]})
    >>> table.to_csv("sectors.csv", index=False)
    >>> jc.read_groups("sectors.csv")
    {'A': 'Banks', 'B': 'Banks', 'C': 'Energy'}
    """
    log = Log(str(path))
    spelling = dict[str, str]()
    entries = _entries(_rows(Path(path), DataSettings(**settings), log)[0], vocabulary.GROUP, log)
    labels = [(row, name, vocabulary.label(value)) for row, name, value in entries]
    given = [
        (row, name, spelling.setdefault(label.casefold(), label))
        for row, name, label in labels
        if label.upper() == "NA" or not numbers.is_missing(label)
    ]
    return _by_name(given, "group", log)


def read_weights(path: str | os.PathLike[str], **settings: str | None) -> dict[str, float]:
    """Read a table of asset names and their weights, as decimals or percent."""
    log = Log(str(path))
    how = DataSettings(**settings)
    rows, separator = _rows(Path(path), how, log)
    entries = _entries(rows, vocabulary.WEIGHT, log)
    above = (
        " ".join(str(cell) for row in rows[: entries[0][0] - 1] for cell in row) if entries else ""
    )
    if (
        entries
        and re.search("[a-z]{4}", str(entries[0][2]).lower())
        and "weight" not in above.lower()
    ):
        above = f"{above} {entries[0][2]}"
        entries = entries[1:]  # a header in other words
    mark = how.decimal or numbers.decimal_mark([value for *_, value in entries], separator, log)
    weights = []
    signs = set()
    for row, name, value in entries:
        if (number := numbers.parse(value, mark)) is None:
            raise log.error(f"cannot read the weight of {name}, {shown(value)}, as a number.", row)
        signs |= {number[1]} if number[0] else set()
        if len(signs) > 1:
            raise log.error("some weights have a percent sign and others have none.", row)
        weights.append((row, name, number[0]))
    sizes = [weight for *_, weight in weights]
    if (
        sizes
        and re.search("total|sum", weights[-1][1].lower())
        and np.isclose(sum(sizes[:-1]), sizes[-1], rtol=0.01)
    ):
        weights.pop()
    total = sum(weight for *_, weight in weights)
    percent = True in signs or ("%" in above and sum(map(abs, sizes)) > 5)
    if not percent and abs(total - 100) < 1:
        log.warn("its weights sum to 100, so they were taken as percent.")
        percent = True
    weights = [(row, name, weight / 100 if percent else weight) for row, name, weight in weights]
    return _by_name(weights, "weight", log)


def assign_groups(
    groups: Mapping[str, str] | Sequence[str] | None,
    names: Sequence[str],
    origin: str = "the groups",
) -> tuple[list[str], np.ndarray]:
    """The groups in use, sorted, and each series' place among them. Without groups there is one."""
    if groups is None:
        return ["all"], np.zeros(len(names), int)
    if isinstance(groups, Mapping):
        groups = {str(name): group for name, group in groups.items()}
        keys = [name if name in groups else vocabulary.find(name, groups) for name in names]
        if absent := [name for name, key in zip(names, keys, strict=True) if key is None]:
            raise InputError(
                f"No group is given for {listed(absent)}. Add them to {origin}, "
                "or leave them out of the data (data.columns)."
            )
        groups = [groups[str(key)] for key in keys]
    if len(groups) != len(names):
        raise InputError(f"copula.groups has {len(groups)} entries for {len(names)} series.")
    labels, index = np.unique(np.array(groups, str), return_inverse=True)
    return labels.tolist(), index
