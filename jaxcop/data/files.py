"""From a file's bytes to its lines of text, its rows of cells, or a DataFrame.

The contents decide which, not the file's name.
"""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow

from jaxcop.core import limits
from jaxcop.core.errors import listed, suggest
from jaxcop.data import formats
from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell
from jaxcop.data.settings import DataSettings

Rows = Sequence[Sequence[Cell]]
_ZIP = b"PK\x03\x04"
_EMPTY_ZIP = b"PK\x05\x06"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
# Reading holds the bytes, the text, its lines and the parsed numbers at once.
_COPIES = 8
_LARGE = 2**22


def _check_bytes(size: int, log: Log) -> None:
    if size > limits.MOST_BYTES:
        raise log.error(
            f"it is larger than the limit of {limits.MOST_BYTES / 2**30:g} GB after decompression. "
            "Split it into several files, or keep fewer series or days."
        )
    limits.check_memory(
        _COPIES * size, f"Reading {log.name}", "Split it, or keep fewer series or days"
    )


def _inflate(stream: IO[bytes] | io.BufferedIOBase, log: Log) -> bytes:
    """Measure first and keep nothing, so that a small file that expands without end costs no
    memory.
    """
    size = 0
    while block := stream.read(2**24):
        _check_bytes(size := size + len(block), log)
    stream.seek(0)
    return stream.read()


def read_bytes(path: Path, log: Log) -> bytes:
    """A file's bytes, if it is within the limits."""
    try:
        _check_bytes(path.stat().st_size, log)
        return path.read_bytes()
    except OSError as error:
        raise log.error(f"cannot read it ({error.strerror}).") from None


@contextmanager
def _decompressing(log: Log) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise log.error(f"the compressed data are damaged or cut short ({e}).") from None


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one that macOS, Windows or an open spreadsheet leaves behind."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, log: Log) -> bytes:
    if member.flag_bits & 1:
        raise log.error("it is protected by a password. Unpack it first.")
    with _decompressing(log):
        return _inflate(archive.open(member), log)


def members(content: bytes, log: Log) -> dict[str, Callable[[Log], bytes]] | None:
    """A reader for each file in a zip archive. None for a workbook, or what is no archive."""
    if not content.startswith((_ZIP, _EMPTY_ZIP)):
        return None
    with _decompressing(log):
        archive = zipfile.ZipFile(io.BytesIO(content))
    _check_bytes(sum(member.file_size for member in archive.infolist()), log)
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    entries = [member for member in archive.infolist() if not member.is_dir()]
    shown = [
        member
        for member in entries
        if not any(is_hidden(part) for part in Path(member.filename).parts if part != "..")
    ]
    names = [member.filename for member in shown]
    if len(set(names)) < len(names):
        raise log.error(f"it holds {max(names, key=names.count)} twice. Keep one.")
    return {member.filename: partial(_member, archive, member) for member in shown or entries[:1]}


def unpack(content: bytes, log: Log) -> bytes:
    """The bytes inside a compressed file or an archive of one file. Others stay as they are."""
    for magic, opened in _COMPRESSED.items():
        if re.match(magic, content):
            with _decompressing(log):
                content = _inflate(opened(io.BytesIO(content)), log)
    inside = list((members(content, log) or {}).values())
    return inside[0](log) if len(inside) == 1 else content


@dataclass
class Text:
    """A text file.

    A large one in plain UTF-8 can be parsed from `content` without decoding it all.
    """

    content: bytes
    encoding: str
    log: Log

    @cached_property
    def lines(self) -> list[str]:
        """Every line."""
        try:
            text = self.content.decode(self.encoding)
        except UnicodeDecodeError as error:
            marked = self.content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            examples = "utf-16" if marked else "cp1252, cp1251, gbk or shift_jis"
            raise self.log.error(
                f"it is not {self.encoding} text. Save it as UTF-8 or, for a panel or its groups, "
                f"name its encoding with data.encoding, such as {examples}.",
                self.content.count(b"\n", 0, error.start) + 1,
            ) from None
        text = text.rstrip("\x00\x1a").removeprefix("\ufeff")
        if "\x00" in text:
            raise self.log.error(
                "it is not text, Excel, Parquet, Feather or Stata. If it is text, set "
                "data.encoding."
            )
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return text.split("\n")

    def head(self, count: int) -> list[bytes] | None:
        """The first lines with their endings, if the file is large and begins as plain UTF-8."""
        if len(self.content) < _LARGE or self.encoding != "utf-8":
            return None
        lines = list(itertools.islice(io.BytesIO(self.content), count))
        start = b"".join(lines)
        is_utf8 = start.decode(errors="ignore").encode() == start
        return lines if is_utf8 and not re.search(rb"\x00|\r(?!\n)", start) else None


def is_workbook(content: bytes) -> bool:
    """Whether bytes that are no archive of files begin as a workbook does."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def sheets(content: bytes, wanted: str | None, log: Log) -> dict[str, Rows]:
    """The rows of the wanted sheet, or else of every sheet that may hold a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        by_name = {
            name: book.get_sheet_by_name(name, load_merged_cells=False) for name in book.sheet_names
        }
    except (CalamineError, OSError) as error:
        raise log.error(f"it is not a workbook that can be read ({error}).") from None
    if wanted is not None and wanted not in by_name:
        raise log.error(f"it has no sheet {wanted!r}. {suggest(wanted, by_name)}")
    tables = [name for name, sheet in by_name.items() if sheet.height > 1 and sheet.width > 1]
    chosen = [wanted] if wanted else tables or list(by_name)[:1]
    if len(chosen) == 1 < len(by_name):
        log.note(f"Read the sheet {chosen[0]!r}")
    return {
        name: by_name[name].to_python(skip_empty_area=False) if by_name[name].height else []
        for name in chosen
    }


def _parquet(content: bytes, log: Log) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    _check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns, log)
    return file.read().to_pandas()


def _feather(content: bytes, log: Log) -> pd.DataFrame:
    file = pyarrow.ipc.open_file(content)
    size = 0
    for number in range(file.num_record_batches):
        _check_bytes(size := size + file.get_batch(number).nbytes, log)
    return file.read_pandas()


def _stata(content: bytes, log: Log) -> pd.DataFrame:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(io.BytesIO(content))
    if any(issubclass(warning.category, UnicodeWarning) for warning in caught):
        log.warn("some of its text is not UTF-8, and was read as Latin-1. Check the names.")
    return frame


_ARROW_ERRORS = (pyarrow.ArrowException, OSError)
_STATA_ERRORS = (ValueError, LookupError, OverflowError, StopIteration, struct.error)
# Each format's name, first bytes, reader, and errors for a damaged file.
_FRAMES = (
    ("Parquet", rb"PAR1", _parquet, _ARROW_ERRORS),
    ("Feather", rb"ARROW1\x00\x00", _feather, _ARROW_ERRORS),
    ("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", _stata, _STATA_ERRORS),
)


def decode(content: bytes, settings: DataSettings, log: Log) -> Text | pd.DataFrame:
    """The text or the table in bytes that are neither an archive nor a workbook."""
    for name, magic, read, damage in _FRAMES:
        if re.match(magic, content):
            try:
                return read(content, log)
            except damage as error:
                raise log.error(f"it is not a {name} file that can be read ({error}).") from None
    encoding = settings.encoding or "utf-8"
    if refusal := formats.unread(content, encoding):
        raise log.error(refusal)
    return Text(content, encoding, log)


def open_file(path: Path, settings: DataSettings, log: Log) -> Text | Rows | pd.DataFrame:
    """The one table in a file: as text, as the rows of a workbook's sheet, or as a DataFrame."""
    content = unpack(read_bytes(path, log), log)
    if (inside := members(content, log)) is not None:
        raise log.error(f"it is an archive of {len(inside)} files. Unpack it, and give one.")
    if not is_workbook(content):
        return decode(content, settings, log)
    tables = sheets(content, settings.sheet, log)
    if len(tables) > 1:
        raise log.error(
            f"it has tables on the sheets {listed(tables)}. Save the one to use as its own file."
        )
    return next(iter(tables.values()), [])
