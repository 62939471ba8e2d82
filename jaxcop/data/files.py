"""From a file's bytes to its lines of text, its rows of cells, or a DataFrame.

The contents decide which, not the file's name.
"""

import codecs
import gzip
import io
import itertools
import re
import zipfile
import zlib
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxcop import limits
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.errors import listed, suggest

Rows = list[list[Any]]
# The 32-bit marks come first, since one begins with a 16-bit mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_GZIP, _ZIP, _OLD_EXCEL, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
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


def _inflate(stream: IO[bytes] | gzip.GzipFile, log: Log) -> bytes:
    """Measure first and keep nothing, so that a small file that expands without end costs no memory."""
    size = 0
    while block := stream.read(2**24):
        _check_bytes(size := size + len(block), log)
    stream.seek(0)
    return stream.read()


def _contents(path: Path, log: Log) -> bytes:
    try:
        _check_bytes(path.stat().st_size, log)
        content = path.read_bytes()
    except OSError as error:
        raise log.error(f"cannot read it ({error.strerror}).") from None
    try:
        if content.startswith(_GZIP):
            content = _inflate(gzip.GzipFile(fileobj=io.BytesIO(content)), log)
        if content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [member for member in archive.infolist() if not member.is_dir()]
            _check_bytes(sum(member.file_size for member in members), log)
            if len(members) == 1:
                content = _inflate(archive.open(members[0]), log)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise log.error(f"the compressed data are damaged or cut short ({error}).") from None
    return content


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _lines(content: bytes, given: str | None, log: Log) -> list[str]:
    encoding = given or _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        try:
            text = content.decode(
                encoding, "surrogateescape" if not given and encoding == "utf-8" else "strict"
            )
            text = re.sub(
                "[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252"), text
            )
        except UnicodeDecodeError:
            raise log.error(
                f"it is not {encoding} text. Name its encoding with data.encoding.", row
            ) from None
        example = text.split("\n")[row - 1][:60].strip()
        log.warn(
            f"it is not UTF-8, so it was read as Windows-1252. If row {row} is not {example!r}, set data.encoding."
        )
    text = text.rstrip("\x00\x1a").removeprefix("\ufeff")
    if "\x00" in text:
        raise log.error("it is not text, Excel or Parquet. If it is text, set data.encoding.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


class Text:
    """A text file. A large one in plain UTF-8 can be parsed from `content` without decoding it all."""

    def __init__(self, content: bytes, encoding: str | None, log: Log) -> None:
        self.content, self._encoding, self._log = content, encoding, log

    @cached_property
    def lines(self) -> list[str]:
        """Every line."""
        return _lines(self.content, self._encoding, self._log)

    def head(self, count: int) -> list[bytes] | None:
        """The first lines with their endings, if the file is large and begins as plain UTF-8."""
        if len(self.content) < _LARGE or self._encoding not in (None, "utf-8"):
            return None
        lines = list(itertools.islice(io.BytesIO(self.content), count))
        start = b"".join(lines)
        plain = start.decode(errors="ignore").encode() == start and start.count(
            b"\r"
        ) == start.count(b"\r\n")
        return lines if plain and b"\x00" not in start else None


def _workbook(content: bytes, wanted: str | None, log: Log) -> Rows:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (CalamineError, OSError) as error:
        raise log.error(f"it is not a workbook that can be read ({error}).") from None
    if wanted is not None and wanted not in sheets:
        raise log.error(f"it has no sheet {wanted!r}. {suggest(wanted, sheets)}")
    tables = [name for name, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    if wanted is None and len(tables) > 1:
        raise log.error(
            f"it has tables on the sheets {listed(tables)}. Choose one with data.sheet."
        )
    chosen = wanted or next(iter(tables or sheets))
    if len(sheets) > 1:
        log.note(f"Read the sheet {chosen!r}")
    return sheets[chosen].to_python(skip_empty_area=False) if sheets[chosen].height else []


def _parquet(content: bytes, log: Log) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        _check_bytes(8 * file.metadata.num_rows * file.metadata.num_columns, log)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise log.error(f"it is not a Parquet file that can be read ({error}).") from None


def open_file(path: Path, settings: DataSettings, log: Log) -> Text | Rows | pd.DataFrame:
    """A text file, the rows of a workbook's sheet, or a Parquet file's table."""
    content = _contents(path, log)
    if content.startswith(_PARQUET):
        return _parquet(content, log)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook(content, settings.sheet, log)
    return Text(content, settings.encoding, log)
