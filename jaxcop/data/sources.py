"""The single tables in the sources: a folder's files, an archive's members, a workbook's sheets."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, plural
from jaxcop.data import checks, fields, files, frames, vocabulary
from jaxcop.data.inputs import Source
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|parquet|pq|feather|arrow|dta|gz|bz2|xz|zip))+$",
    re.IGNORECASE,
)
_PAPERWORK = re.compile(r"(readme|licen[cs]e)\b.*|.*\.checksum", re.IGNORECASE)
_PERIOD = re.compile(r"(19|20)\d\d([-_]?\w\d)?")
_DEFAULT_SHEET = re.compile(r"(sheet|tabelle|feuil|hoja|planilha|data|prices) ?\d*", re.IGNORECASE)
_MOST_NESTED = 2


class Part(NamedTuple):
    """One table's contents."""

    content: files.Text | files.Rows | pd.DataFrame
    stem: str
    """The name of a series that has none of its own."""
    log: Log
    bundled: bool = False
    """Whether it came with others in a folder, archive or workbook, and so may not be data."""


class _File(NamedTuple):
    path: Path
    read: Callable[[Log], bytes]
    bundled: bool


def stem(path: str | os.PathLike[str]) -> str:
    """A file's name without its suffixes."""
    return _SUFFIXES.sub("", Path(path).name)


def _stems(paths: Sequence[Path]) -> list[str]:
    """Files that share a name go by their folders: AAPL/prices.csv, but not 2020/AAPL.csv."""
    folders = defaultdict(set)
    for path in paths:
        folders[stem(path)].add(path.parent)
    names = [
        path.resolve().parent.name if len(folders[stem(path)]) > 1 else stem(path) for path in paths
    ]
    return [
        stem(path) if _PERIOD.fullmatch(name) else name
        for path, name in zip(paths, names, strict=True)
    ]


def _frame(given: Source, log: Log) -> pd.DataFrame:
    source = frames.to_pandas(given)
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    try:
        values = np.ma.filled(source.astype(float), np.nan) if np.ma.isMA(source) else source
        values = np.asarray(values)
    except ValueError:
        raise log.error("its rows are not numbers, or differ in length.") from None
    if values.ndim not in (1, 2):
        raise log.error("give a path, a DataFrame, or an array of days by series.")
    frame = pd.DataFrame(values)
    return frame.set_axis(checks.default_names(frame.shape[1]), axis=1)


class Sources:
    """Iterates over the tables in paths, frames and arrays, opening one file at a time."""

    def __init__(
        self, given: Sequence[Source], settings: DataSettings, settled: Mapping[str, str]
    ) -> None:
        self._given = given
        self._settings = settings
        self._settled = settled
        self.bundles: list[Log] = []
        """What was said of the folders, archives and workbooks so far."""

    def __iter__(self) -> Iterator[Part]:
        on_disk = {
            number: self._files_at(Path(source))
            for number, source in enumerate(self._given, 1)
            if isinstance(source, str | os.PathLike)
        }
        stems = iter(_stems([file.path for group in on_disk.values() for file in group]))
        for number, source in enumerate(self._given, 1):
            for file in on_disk.get(number, ()):
                yield from self._open(file, next(stems))
            if number not in on_disk:
                place = f" at position {number}" if len(self._given) > 1 else ""
                log = self._log(f"The {type(source).__name__}{place}")
                yield Part(_frame(source, log), "S1", log)

    def _log(self, name: object) -> Log:
        return Log(str(name), settled=dict(self._settled))

    def _bundle(self, path: Path) -> Log:
        self.bundles.append(self._log(path))
        return self.bundles[-1]

    def _files_at(self, path: Path) -> list[_File]:
        """The file itself, or a folder's files. Its folders are searched if it has none."""
        if not os.path.isdir(path):
            return [_File(path, partial(files.read_bytes, path), False)]
        log = self._bundle(path)
        names: list[str] = []

        def refuse(error: OSError) -> None:
            raise log.error(f"cannot read {error.filename} ({error.strerror}).") from None

        for folder, inner, own in os.walk(path, onerror=refuse):
            inner[:] = [name for name in inner if not files.is_hidden(name)]
            own = [name for name in own if not files.is_hidden(name)]
            if inner and any(_SUFFIXES.search(n) and not _PAPERWORK.fullmatch(n) for n in own):
                log.warn(f"left out its {plural('folder', len(inner))} {listed(sorted(inner))}.")
                inner.clear()
            names += [str(Path(folder, name).relative_to(path)) for name in own]
        return [
            _File(path / name, partial(files.read_bytes, path / name), True)
            for name in self._data_files(names, log)
        ]

    def _data_files(self, names: Sequence[str], log: Log) -> list[str]:
        names = sorted(name for name in names if not _PAPERWORK.fullmatch(Path(name).name))
        data = [name for name in names if _SUFFIXES.search(name)]
        others = [name for name in names if not _SUFFIXES.search(name)]
        if not data:
            has = f", only {listed(others)}" if others else ""
            raise log.error(f"it holds no CSV, text, Excel, Parquet, Feather or Stata file{has}.")
        if others:
            log.warn(f"{listed(others)} are not named like tables, and were left out.")
        kept = self._one_field([stem(name) for name in data], log)
        return [name for name in data if stem(name) in kept]

    def _one_field(self, names: Sequence[str], log: Log) -> set[str]:
        """Of tables called Close, Volume and so on, the one to read. Of any others, all."""
        words = {name: name for name in names}
        words |= {
            name: name[:-1] for name in names if vocabulary.key(name) in ("prices", "volumes")
        }
        titles = list(words.values())
        if len(titles) < 2 or not fields.only_fields(titles):
            return set(names)
        chosen = fields.choose(titles, self._settings, log)
        return {name for name, word in words.items() if word == chosen}

    def _open(self, file: _File, name: str, depth: int = 0) -> Iterator[Part]:
        log = self._log(file.path)
        content = files.unpack(file.read(log), log)
        if (members := files.members(content, log)) is not None:
            if depth == _MOST_NESTED:
                raise log.error("it is an archive inside archives. Unpack it, and give the folder.")
            names = self._data_files(list(members), self._bundle(file.path))
            paths = [file.path / member.lstrip("/") for member in names]
            for member, path, own in zip(names, paths, _stems(paths), strict=True):
                yield from self._open(_File(path, members[member], True), own, depth + 1)
        elif files.is_workbook(content):
            yield from self._sheets(content, file, name, log)
        else:
            yield Part(files.decode(content, self._settings, log), name, log, file.bundled)

    def _sheets(self, content: bytes, file: _File, name: str, log: Log) -> Iterator[Part]:
        sheets = files.sheets(content, self._settings.sheet, log)
        if len(sheets) == 1:
            yield Part(next(iter(sheets.values())), name, log, file.bundled)
            return
        book = self._bundle(file.path)
        kept = self._one_field(list(sheets), book)
        read = [title for title in sheets if title in kept]
        book.note(f"Read the {plural('sheet', len(read))} {listed(read)} (data.sheet)")
        by_period = all(map(_PERIOD.fullmatch, sheets))
        plain = [title for title in sheets if _DEFAULT_SHEET.fullmatch(title)]
        for title, rows in sheets.items():
            if title in kept:
                own = name if by_period or len(kept) == 1 or plain == [title] else title.strip()
                yield Part(rows, own, self._log(f"{file.path} (sheet {title})"), True)
