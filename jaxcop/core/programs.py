"""The folder in which compiled programs are kept from one process to the next.

Nothing in it is needed: an entry that is missing, cut short or out of reach is compiled again.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

LIMIT = 2**30
_SUFFIX = ".program"
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class Programs:
    """An entry is a checksum and the bytes that it covers. Past `limit` bytes the least recently
    used go.
    """

    path: Path
    limit: int = LIMIT

    def get(self, name: str) -> bytes | None:
        """An entry, if it is there and whole."""
        file = self.path / f"{name}{_SUFFIX}"
        try:
            stored = file.read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(file)
        content = stored[_DIGEST_BYTES:]
        return content if hashlib.sha256(content).digest() == stored[:_DIGEST_BYTES] else None

    def put(self, name: str, content: bytes) -> None:
        """Write an entry in one step, over any old one."""
        with suppress(OSError):
            handle, partial = tempfile.mkstemp(_SUFFIX, ".partial-", self.path)
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(partial, self.path / f"{name}{_SUFFIX}")
            self._trim()

    def _trim(self) -> None:
        entries = []
        for entry in os.scandir(self.path):
            # The first release's commands had JAX keep its entries here.
            if entry.name.endswith((_SUFFIX, "-cache")):
                with suppress(FileNotFoundError):  # another process may be trimming too
                    entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
        excess = sum(size for _, size, _ in entries) - self.limit
        for _, size, path in sorted(entries):
            if excess <= 0:
                return
            Path(path).unlink(missing_ok=True)
            excess -= size


def usual(limit: int = LIMIT) -> Programs | None:
    """The user's own folder, unless it cannot be made or others can write programs into it."""
    path = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxcop"
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        found = path.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        return None
    return Programs(path, limit)
