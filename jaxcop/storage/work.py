"""The subfolders that hold work in progress, in which the user may keep files too.

Their files are rewritten often and soon removed, so they are known by name and contents, and are
in no ledger.
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxcop.storage import folder, signatures
from jaxcop.storage.names import JOB
from jaxcop.storage.ownership import contents

PIECE = re.compile(r"from \d+(, after \d+|, replay|, [a-z-]+ [0-9a-f]{12})?\.json")
"""The name of a study's, a backtest's or a baseline's finished piece."""
_STAGE = re.compile(
    r"(margins( \d+)?|joint model|(first )?approximation|(copula|stocks)( of graph \d+)?)\.npz"
)
_PARTIAL = re.compile(r"\..+\.(npz|json)\.\d+\.partial")
_JOB_STARTS = (b'{"settings": {"data": {"flip"', b'{"data_fingerprint": null, "settings"')


def stamp(stage: str) -> str:
    """The name of a checkpoint's first array, which says that it is one, and of which stage."""
    return f"jaxcop checkpoint/{stage}"


def _is_checkpoint(name: str, content: bytes) -> bool:
    first = signatures.first_member(content)
    if first == f"{stamp(name.removesuffix('.npz'))}.npy":
        return True
    unstamped = first.startswith("state") and b"iteration.npy" in content  # as 0.1.0 wrote them
    return bool(_STAGE.fullmatch(name)) and (unstamped or signatures.is_torn(name, content))


def _is_piece(name: str, content: bytes) -> bool:
    if not PIECE.fullmatch(name):
        return False
    found = signatures.as_json(content)
    if isinstance(found, dict):
        return bool(found.keys() & {"strategies", "forecasts", "replications"})
    return signatures.begins(content, b'{"')


@dataclass(frozen=True)
class Work:
    """A subfolder of a locked run: `job.json`, which says whose work it is, and the work's
    files.
    """

    path: Path
    identity: Mapping[str, Any]
    _needed: re.Pattern[str]
    _recognise: Callable[[str, bytes], bool]

    @classmethod
    def of_fit(cls, run: Path, identity: Mapping[str, Any]) -> "Work":
        """A fit's checkpoints."""
        return cls(run / "checkpoint", identity, _STAGE, _is_checkpoint)

    @classmethod
    def of_tasks(cls, run: Path, identity: Mapping[str, Any]) -> "Work":
        """A backtest's or a study's finished pieces."""
        return cls(run / "unfinished", identity, PIECE, _is_piece)

    def owns(self, name: str) -> bool:
        """Whether a file is there and is jaxcop's, whole or cut short."""
        if not name.endswith((".npz", ".json")) or (content := contents(self.path / name)) is None:
            return False
        if name != JOB:
            return self._recognise(name, content)
        found = signatures.as_json(content)
        if isinstance(found, dict):
            return found == self.identity or {"settings", "data_fingerprint"} <= found.keys()
        return any(signatures.begins(content, start) for start in _JOB_STARTS)

    def _names(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.is_dir() else []

    def foreign(self) -> list[Path]:
        """What is not jaxcop's, and has a name that the work may need."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            return [self.path]
        needed = [name for name in self._names() if name == JOB or self._needed.fullmatch(name)]
        return [self.path / name for name in needed if not self.owns(name)]

    def job(self) -> dict[str, Any] | None:
        """The identity of the work that is here, or None if that was cut short."""
        return signatures.as_json((self.path / JOB).read_bytes())

    def tidy(self) -> None:
        """Clear away what a process leaves if it is killed before it has said whose work this
        is.
        """
        for name in filter(_PARTIAL.fullmatch, self._names()):
            (self.path / name).unlink()
        with suppress(OSError):  # it holds something, or is not there
            self.path.rmdir()

    def remove(self) -> None:
        """The job goes last: alone it is a valid start, but work without it is not."""
        for name in sorted(filter(self.owns, self._names()), key=lambda name: name == JOB):
            (self.path / name).unlink()
        self.tidy()

    def begin(self) -> None:
        """Start afresh."""
        self.remove()
        self.path.mkdir(exist_ok=True)
        folder.write_file(self.path / JOB, json.dumps(self.identity).encode())
