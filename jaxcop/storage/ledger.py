"""A folder's record of the files that jaxcop wrote there.

Lines are only ever added, so writers that hold no lock do not undo each other. New contents are
entered before they are written and old ones struck out afterwards, so a crash leaves both on
record.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self

from jaxcop.storage import lock

NAME = ".jaxcop-ledger"
_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND
_SAFELY = getattr(os, "O_SYNC", 0) | getattr(os, "O_NOFOLLOW", 0)


Kind = Literal["run", "panel", "groups", "report", "forecast", "history"]
"""Whether a file is part of a run, or which sort of output the user gave a name."""


class Entry(NamedTuple):
    """One version of a file."""

    name: str
    kind: Kind
    size: int
    sha256: str

    @classmethod
    def of(cls, name: str, kind: Kind, content: bytes) -> Self:
        """The entry for these contents."""
        return cls(name, kind, len(content), hashlib.sha256(content).hexdigest())


def read(folder: Path) -> set[Entry]:
    """The entries that stand. A line that was cut short is passed over."""
    try:
        lines = (folder / NAME).read_bytes().splitlines()
    except OSError:
        return set()
    standing = set[Entry]()
    for line in lines:
        with suppress(ValueError, TypeError):
            sign, name, kind, size, sha256 = json.loads(line)
            entry = Entry(name, kind, int(size), sha256)
            if sign == "+":
                standing.add(entry)
            else:
                standing.discard(entry)
    return standing


def _append(folder: Path, sign: str, entries: Iterable[Entry]) -> None:
    # Each line starts with its break, so that it never joins one that was cut short.
    text = "".join(f"\n{json.dumps([sign, *entry])}" for entry in sorted(entries))
    if text:
        lock.confirm(folder)
        with open(os.open(folder / NAME, _APPEND | _SAFELY, 0o666), "wb") as file:
            file.write(text.encode())


def enter(folder: Path, entries: Iterable[Entry]) -> None:
    """Record contents that are about to be written."""
    with suppress(PermissionError):  # another user's ledger, in a folder that both write to
        _append(folder, "+", entries)


def strike(folder: Path, entries: Iterable[Entry]) -> None:
    """Record that contents have been replaced or removed."""
    with suppress(OSError):  # the files are in place, and a stale entry is still true of its bytes
        _append(folder, "-", entries)
