"""Which files of a folder are jaxcop's, and writing so that no other is replaced or removed.

A file is jaxcop's if the ledger has its checksum, or if it is such a file cut short. The files of a
run that has no ledger (0.1.0 kept none) are known by its manifest and by their contents.
"""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.storage import folder, ledger, signatures
from jaxcop.storage.ledger import Entry
from jaxcop.storage.names import (
    FROM_A_FIT,
    LEARNT_GROUPS,
    MANIFEST,
    REPORT,
    RUN_FILES,
    SIDE_BY_SIDE,
    STATE,
    TABLES,
    WEIGHTS,
    WRITTEN,
)

_RUN = "run"
# Another release may work these out differently, so only their form tells whose they are.
_WORKED_OUT = ("tests.csv", "wealth.csv", "comparison.csv", "strategy_wealth.csv")


def in_the_way(paths: Sequence[Path], other: str = "") -> InputError:
    """The refusal to replace files. `other` is a second way out."""
    one = len(paths) == 1
    it = "it" if one else "them"
    return InputError(
        f"{listed(paths)} would be replaced, but jaxcop did not write {it}, or "
        f"{'it has' if one else 'they have'} been changed since. "
        f"Move or rename {it}{other and f', or {other}'}."
    )


def contents(path: Path) -> bytes | None:
    """A plain file's contents. jaxcop makes no links, so a link has none."""
    try:
        return path.read_bytes() if path.is_file() and not path.is_symlink() else None
    except OSError:
        return None


class Inventory:
    """A run folder's files, by owner. `derive` gives the CSV files of the run that is in it."""

    def __init__(self, path: Path, derive: Callable[[Path], Mapping[str, bytes]]) -> None:
        self._path = path
        self._derive = derive
        self._entries = ledger.read(path)

    @cached_property
    def _derived(self) -> Mapping[str, bytes]:
        return self._derive(self._path)

    @cached_property
    def _unlisted_run(self) -> dict[str, Any] | None:
        """The manifest of a run that the ledger does not know, or only its kind if that was cut
        short.
        """
        content = contents(self._path / MANIFEST)
        if not content or self._listed(MANIFEST):
            return None
        if signatures.is_manifest(content):
            return signatures.as_json(content)
        if not signatures.is_torn(MANIFEST, content):
            return None
        stored = (contents(self._path / name) or b"" for name in (STATE, TABLES))
        return {"kind": next(filter(None, map(signatures.kind_of_arrays, stored)), None)}

    def _listed(self, name: str) -> set[Entry]:
        return {entry for entry in self._entries if entry.name == name}

    def _cut_short(self, name: str, content: bytes) -> bool:
        if name.endswith(".csv") and name in self._derived:
            return self._derived[name].startswith(content)
        return signatures.is_torn(name, content)

    def _recognised(self, name: str, content: bytes, manifest: dict[str, Any]) -> bool:
        if name == MANIFEST:
            return True
        kind = manifest.get("kind", "fit")
        later = FROM_A_FIT if kind == "fit" else ()
        learnt = [LEARNT_GROUPS] if "groups" in manifest else []
        compared = SIDE_BY_SIDE if len(manifest.get("strategies", ())) > 1 else ()
        if name not in (*WRITTEN.get(kind, ()), *later, *learnt, *compared):
            return False
        if self._cut_short(name, content):
            return True
        if not name.endswith(".csv"):
            sums = manifest.get("checksums")
            if isinstance(sums, dict):
                return sums.get(name) == hashlib.sha256(content).hexdigest()
            return signatures.is_container(content)
        if name in self._derived and name not in _WORKED_OUT:
            return signatures.same_table(content, self._derived[name])
        if name == WEIGHTS and kind == "fit":
            return signatures.is_optimum(content, manifest.get("series", []))
        return signatures.is_table(name, content)

    def owns(self, name: str) -> bool:
        """Whether a file is there and is jaxcop's."""
        content = contents(self._path / name)
        if content is None:
            return False
        if entries := self._listed(name):
            shorter = any(len(content) < entry.size for entry in entries)
            return any(entry.matches(content) for entry in entries) or (
                shorter and (not content or self._cut_short(name, content))
            )
        if name == REPORT:
            return signatures.is_report(content)
        manifest = self._unlisted_run
        return manifest is not None and self._recognised(name, content, manifest)

    def foreign(self, names: Iterable[str]) -> list[Path]:
        """Those of these names that something other than a file of jaxcop's has taken."""
        taken = [name for name in names if os.path.lexists(self._path / name)]
        return [self._path / name for name in taken if not self.owns(name)]

    def require_free(self, names: Iterable[str], other: str = "") -> None:
        """Refuse, unless all these names may be written."""
        if found := self.foreign(names):
            raise in_the_way(found, other)

    def _keep_doubtful_weights(self) -> None:
        """Holdings can look just like an optimum, so a file known by its looks alone is copied."""
        path = self._path / WEIGHTS
        content = contents(path)
        if content and not self._listed(WEIGHTS) and "series" in (self._unlisted_run or {}):
            copies = (self._path / f"weights.kept{number}.csv" for number in itertools.count(1))
            copy = next(copy for copy in copies if not os.path.lexists(copy))
            folder.write_file(copy, content)
            warn(f"{path} looks like jaxcop's, but no record says so. A copy is kept as {copy}.")

    def _enter(self, owned: Sequence[str], files: Mapping[str, bytes]) -> set[Entry]:
        """Record what is there as well as what will be, in case the writing fails."""
        if WEIGHTS in owned:
            self._keep_doubtful_weights()
        kinds = {name: "report" if name == REPORT else _RUN for name in [*owned, *files]}
        old = {Entry.of(name, kinds[name], (self._path / name).read_bytes()) for name in owned}
        new = {Entry.of(name, kinds[name], content) for name, content in files.items()}
        with folder.naming(self._path):
            ledger.enter(self._path, (old | new) - self._entries)
        self._entries |= old | new
        return new

    def _strike(self, names: Iterable[str], standing: set[Entry]) -> None:
        gone = {entry for name in names for entry in self._listed(name)} - standing
        ledger.strike(self._path, gone)
        self._entries -= gone

    def write_run(self, files: Mapping[str, bytes], outdated: Sequence[str]) -> None:
        """Replace a locked folder's run as one change, and remove jaxcop's `outdated` files.

        A CSV file that is not jaxcop's is left with a warning, since the run is whole without it.
        """
        self.require_free(name for name in files if not name.endswith(".csv"))
        self._replace(files, outdated, ())

    def extend_run(self, files: Mapping[str, bytes]) -> None:
        """Replace a run with one that was read from it, and so has any edits to its manifest.

        An edited manifest stays out of the ledger, so that a later run does not replace it.
        """
        self._replace(files, (), [path.name for path in self.foreign([MANIFEST])])

    def _replace(
        self, files: Mapping[str, bytes], outdated: Sequence[str], edited: Sequence[str]
    ) -> None:
        left = self.foreign(name for name in files if name.endswith(".csv"))
        files = {name: content for name, content in files.items() if self._path / name not in left}
        owned = [name for name in RUN_FILES if self.owns(name)]
        recorded = {name: content for name, content in files.items() if name not in edited}
        new = self._enter(owned, recorded)
        folder.write_files(self._path, files)
        removed = [name for name in outdated if name not in files and self.owns(name)]
        for name in removed:
            (self._path / name).unlink(missing_ok=True)
        self._strike([*recorded, *removed], new)
        for path in left:
            warn(f"{path} is not as jaxcop wrote it, so it was left, and may not match the run.")

    def write(self, name: str, content: bytes) -> None:
        """Write one file beside the run."""
        self.require_free([name])
        new = self._enter([name] if self.owns(name) else [], {name: content})
        folder.write_file(self._path / name, content)
        self._strike([name], new)

    def restore(self) -> None:
        """Write again each of the run's CSV files that is missing or cut short."""
        for name, content in self._derived.items():
            path = self._path / name
            present = contents(path)
            if present == content:
                continue
            if self.foreign([name]):
                warn(
                    f"{path} is not as jaxcop wrote it, so it was left. To have it written again, "
                    "move or rename it, and resume once more."
                )
            elif present is None or not self._whole(name, present):
                self.write(name, content)

    def _whole(self, name: str, content: bytes) -> bool:
        expected = self._derived[name]
        return content.endswith(b"\n") and content.count(b"\n") >= expected.count(b"\n")
