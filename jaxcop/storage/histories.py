"""A CSV file that gains rows from day to day. The rows already there keep their bytes."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcop.core.errors import InputError
from jaxcop.storage.ownership import contents


class Merged(NamedTuple):
    """A history's new contents, and how many rows were `added` and how many `replaced` others."""

    content: bytes
    added: int
    replaced: int


def _records(content: bytes) -> Iterator[tuple[list[str], str]]:
    """Each row's cells, and its text. A quoted cell may hold a line break."""
    lines = io.StringIO(content.decode(errors="surrogateescape"), newline="").readlines()
    reader, done = csv.reader(lines), 0
    for cells in reader:
        yield cells, "".join(lines[done : reader.line_num])
        done = reader.line_num


def _rows(path: Path, columns: Sequence[str]) -> list[tuple[list[str], str]]:
    """Those of a history with these columns, the header first. A new file has none."""
    try:
        rows = list(_records(contents(path) or b""))
    except csv.Error:
        rows = [([], "")]
    if rows and [cell.lstrip("\ufeff") for cell in rows[0][0]] != list(columns):
        raise InputError(
            f"{path} does not have the columns that this command writes, so nothing is added to "
            "it. Choose another name."
        )
    return rows


def require_columns(path: Path, columns: Sequence[str]) -> None:
    """Refuse a file that is not a history with these columns."""
    _rows(path, columns)


def merged(path: Path, table: bytes, keys: Sequence[str]) -> Merged:
    """The file with the rows of a CSV `table` last, or in place of those with their `keys`."""
    (columns, header), *rows = _records(table)
    places = [columns.index(key) for key in keys]

    def key_of(cells: list[str]) -> tuple[str, ...] | None:
        return tuple(cells[i] for i in places) if len(cells) == len(columns) else None

    new: dict[tuple[str, ...] | None, list[tuple[list[str], str]]] = {}
    for cells, text in rows:
        new.setdefault(key_of(cells), []).append((cells, text))
    present = _rows(path, columns) or [(columns, header)]
    old: dict[tuple[str, ...] | None, list[list[str]]] = {}
    for cells, _ in present[1:]:
        old.setdefault(key_of(cells), []).append(cells)
    changed = {key for key in new.keys() & old if old[key] != [cells for cells, _ in new[key]]}

    texts, waiting = [], set(changed)
    for cells, text in present:
        if (key := key_of(cells)) not in changed:
            texts.append(text)
        elif key in waiting:
            waiting.remove(key)
            texts += [text for _, text in new[key]]
    added = [text for key, own in new.items() if key not in old for _, text in own]
    if added and not texts[-1].endswith(("\n", "\r")):
        texts.append("\n")
    content = "".join(texts + added).encode(errors="surrogateescape")
    return Merged(content, len(added), sum(len(new[key]) for key in changed))
