"""A run's subfolder of work in progress: a fit's checkpoints, or the finished tasks of a whole.

It has a ledger of its own, since the user may keep files there too. Its `job.json` says which
data, settings and version of jaxcop the work belongs to.
"""

import itertools
import json
import os
import re
from contextlib import suppress
from pathlib import Path

from jaxcop.core.errors import InputError, warn
from jaxcop.core.version import VERSION
from jaxcop.storage import ledger
from jaxcop.storage.manifest import Manifest
from jaxcop.storage.names import JOB
from jaxcop.storage.ownership import Inventory, contents

AFRESH = "start again with --overwrite in place of --resume (overwrite=True in Python)"
_PARTIAL = re.compile(r"\..+\.(npz|json)\.\d+\.partial")


class Work:
    """The work in a subfolder of a locked run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files = Inventory(path)

    def job(self) -> Manifest | None:
        """The contents of `job.json`, if this version of jaxcop began work here."""
        stored = self.read(JOB) if self._files.owns(JOB) else None
        return json.loads(stored) if stored and not self._other_version() else None

    def names(self) -> list[str]:
        """The files of the work itself that were written here, and are still there."""
        return [name for name in self._files.listed() if name != JOB and self._has(name)]

    def foreign(self) -> list[Path]:
        """What is not jaxcop's, and has a name that the work is known to need."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            return [self.path]
        return [] if self._other_version() else self._files.foreign([JOB, *self.names()])

    def read(self, name: str) -> bytes | None:
        """A file of the work, if it has been written."""
        if not self._has(name):
            return None
        if not self._files.owns(name):
            raise InputError(
                f"{self.path / name} is damaged, or is not jaxcop's. Move or delete it and "
                "resume, to do that part of the work again."
            )
        return (self.path / name).read_bytes()

    def write(self, name: str, content: bytes) -> None:
        """Write or replace a file of the work."""
        self._files.write(name, content)

    def begin(self, identity: Manifest) -> None:
        """Start afresh. Another version's work is moved aside whole."""
        if version := self._other_version():
            names = (f"{self.path.name}.old{number}" for number in itertools.count(1))
            aside = next(n for n in map(self.path.with_name, names) if not os.path.lexists(n))
            self.path.rename(aside)
            warn(f"The unfinished work of jaxcop {version} was moved to {aside}.")
        self.remove()
        self.path.mkdir(exist_ok=True)
        self._files = Inventory(self.path)
        self.describe(identity)

    def describe(self, identity: Manifest) -> None:
        """Record what the work is for, which later work must agree with."""
        self.write(JOB, json.dumps({"version": VERSION, **identity}).encode())

    def require_this_version(self) -> None:
        """Refuse work that another version of jaxcop left unfinished."""
        if version := self._other_version():
            raise InputError(
                f"{self.path.parent} holds unfinished work of jaxcop {version}, and this is "
                f"{VERSION}. Finish it with that version, or {AFRESH}."
            )

    def remove(self) -> None:
        """Delete the work, and the subfolder if it holds nothing of the user's."""
        if not self.path.is_dir():
            return
        self._files = Inventory(self.path)
        # The job goes last: alone it is a valid start, but work without it is not.
        ours = [name for name in (*self.names(), JOB) if self._files.owns(name)]
        for name in (*filter(_PARTIAL.fullmatch, os.listdir(self.path)), *ours, ledger.NAME):
            (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def tidy(self) -> None:
        """Clear away what a process leaves if it is killed before it has written `job.json`."""
        if not self._has(JOB) and not self.names():
            self.remove()

    def _has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def _other_version(self) -> str | None:
        """The version that began the work, if that is not this one."""
        with suppress(ValueError):
            job = json.loads(contents(self.path / JOB) or b"")
            if isinstance(job, dict) and {"settings", "data_fingerprint"} <= job.keys():
                version = job.get("version", "0.2.0 or earlier")
                return None if version == VERSION else str(version)
        return None
