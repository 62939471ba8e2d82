"""Which files of a folder are jaxcop's, and writing so that no other is replaced or removed.

A file is jaxcop's if the folder's ledger or its `run.json` has the file's checksum. Every other
file is the user's.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.storage import folder, ledger
from jaxcop.storage.ledger import Entry, Kind
from jaxcop.storage.manifest import recorded_checksums
from jaxcop.storage.names import MANIFEST, RUN_FILES


def in_the_way(paths: Sequence[Path], other: str = "") -> InputError:
    """The refusal to replace files. `other` is a second way out."""
    one = len(paths) == 1
    it = "it" if one else "them"
    return InputError(
        f"{listed(paths)} would be replaced, but jaxcop did not write {it}, or has no record of "
        f"{'it as it is' if one else 'them as they are'} now. "
        f"Move or rename {it}{other and f', or {other}'}."
    )


def contents(path: Path) -> bytes | None:
    """A plain file's contents. jaxcop makes no links, so a link has none."""
    try:
        return path.read_bytes() if path.is_file() and not path.is_symlink() else None
    except OSError:
        return None


def only_adds(path: Path, new: bytes) -> bool:
    """Whether a file is the start of `new`, so that writing that loses nothing."""
    present = contents(path)
    return present is not None and new.startswith(present)


class Inventory:
    """A folder's files by owner, from the records as they stood when this was made."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._checksums = recorded_checksums(contents(path / MANIFEST) or b"")
        self._entries = defaultdict[str, set[Entry]](set)
        for entry in ledger.read(path):
            self._entries[entry.name].add(entry)

    def listed(self) -> list[str]:
        """The names that the ledger has."""
        return sorted(name for name, entries in self._entries.items() if entries)

    def entry(self, name: str) -> Entry | None:
        """The record of a file as it is now, if it is there and is jaxcop's."""
        content = contents(self._path / name)
        if content is None:
            return None
        present = Entry.of(name, "run", content)
        for entry in self._entries[name]:
            if entry.sha256 == present.sha256:
                return entry
        if name == MANIFEST:  # it cannot hold its own checksum
            return present if self._checksums and not self._entries[name] else None
        return present if self._checksums.get(name) == present.sha256 else None

    def owns(self, name: str) -> bool:
        """Whether a file is there and is jaxcop's."""
        return self.entry(name) is not None

    def foreign(self, names: Iterable[str]) -> list[Path]:
        """Those of these names that something other than a file of jaxcop's has taken."""
        taken = [name for name in names if os.path.lexists(self._path / name)]
        return [self._path / name for name in taken if not self.owns(name)]

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse, unless all these names may be written."""
        if taken := self.foreign(names):
            raise in_the_way(taken)

    @contextmanager
    def _recorded(self, new: Sequence[Entry], removed: Sequence[str] = ()) -> Iterator[None]:
        """Enter contents before the block writes them, and strike the old ones out after it."""
        self._enter(new)
        yield
        for name in (*(entry.name for entry in new), *removed):
            replaced = self._entries[name].difference(new)
            ledger.strike(self._path, replaced)
            self._entries[name] -= replaced

    def _enter(self, entries: Iterable[Entry]) -> None:
        unlisted = [entry for entry in entries if entry not in self._entries[entry.name]]
        with folder.naming(self._path):
            ledger.enter(self._path, unlisted)
        for entry in unlisted:
            self._entries[entry.name].add(entry)

    def write(self, name: str, content: bytes, kind: Kind = "run") -> None:
        """Write one file, unless that would lose something of the user's."""
        if self.foreign([name]) and not only_adds(self._path / name, content):
            raise in_the_way([self._path / name])
        with self._recorded([Entry.of(name, kind, content)]):
            folder.write_file(self._path / name, content)

    def write_run(self, files: Mapping[str, bytes], outdated: Sequence[str], fresh: bool) -> None:
        """Replace a locked folder's run as one change, and remove jaxcop's `outdated` files.

        A CSV file that is not jaxcop's is left with a warning, since the run is whole without it.
        A run that is not `fresh` was read from the folder, and so has any edits to its manifest.
        An edited manifest stays out of the ledger, so that a later run does not replace it.
        """
        if fresh:
            self.require_free(name for name in files if not name.endswith(".csv"))
        edited = [path.name for path in self.foreign([MANIFEST])]
        left = self._users_tables(files)
        files = {name: content for name, content in files.items() if name not in left}
        removed = [name for name in outdated if name not in files and self.owns(name)]
        # What only the old manifest vouches for must stay known if the writing breaks off.
        self._enter(filter(None, map(self.entry, RUN_FILES)))
        new = [Entry.of(name, "run", files[name]) for name in files if name not in edited]
        with self._recorded(new, removed):
            folder.write_files(self._path, files)
            for name in removed:
                (self._path / name).unlink(missing_ok=True)
        self._warn_of(left)

    def restore(self, tables: Mapping[str, bytes]) -> None:
        """Write again each of the run's CSV files that is missing or cut short."""
        left = self._users_tables(tables)
        for name, content in tables.items():
            if name not in left and not self.owns(name):
                self.write(name, content)
        self._warn_of(left)

    def _users_tables(self, files: Mapping[str, bytes]) -> list[str]:
        taken = self.foreign(name for name in files if name.endswith(".csv"))
        return [path.name for path in taken if not only_adds(path, files[path.name])]

    def _warn_of(self, left: Iterable[str]) -> None:
        for name in left:
            warn(
                f"{self._path / name} is not as jaxcop wrote it, or is in none of its records, so "
                "it was left, and may not match the run. Move or rename it, and the next update or "
                "--resume writes it again."
            )
