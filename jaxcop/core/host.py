"""The host's memory, as far as this process may use it: containers and batch jobs have limits of
their own.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_ROOT = Path("/")


class _Version(NamedTuple):
    """Where one version of control groups is usually mounted, and what it calls things."""

    filesystem: str
    controller: str
    usual_mount: str
    limit: str
    used: str


_VERSIONS = (
    _Version("cgroup2", "", "/sys/fs/cgroup", "memory.max", "anon"),
    _Version("cgroup", "memory", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _figure(path: Path, name: str) -> int | None:
    match = re.search(rf"^{name}:?\s+(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else None


def _mounts(version: _Version) -> Iterator[tuple[str, str]]:
    """The group at the top of each mount, and where it is mounted."""
    yield "/", version.usual_mount
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        place, _, kind = (part.split() for part in line.partition(" - "))
        if kind[:1] == [version.filesystem] and version.controller in ["", *kind[-1].split(",")]:
            yield place[3], place[4]


def _own_group(version: _Version) -> PurePosixPath:
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if version.controller in controllers.split(","):
            return PurePosixPath(group)
    return PurePosixPath("/")


def _limits() -> Iterator[tuple[int, int]]:
    """The limit, and the bytes that cannot be reclaimed, of this process's group and of each above
    it.
    """
    for version in _VERSIONS:
        own = _own_group(version)
        for top, mount in _mounts(version):
            below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
            for group in (below, *below.parents):
                folder = _ROOT / mount.lstrip("/") / group
                if (limit := _text(folder / version.limit).strip()).isdigit():
                    yield int(limit), _figure(folder / "memory.stat", version.used) or 0


def _physical() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def total_memory() -> float:
    """Bytes of physical memory or, if it is lower, the tightest limit on this process."""
    return min([_physical(), *(limit for limit, _ in _limits())])


def free_memory() -> float:
    """The bytes of `total_memory` that nothing holds yet. Cached files count as free."""
    kilobytes = _figure(_ROOT / "proc/meminfo", "MemAvailable")
    available = _physical() if kilobytes is None else 1024 * kilobytes
    return max(min([available, *(limit - used for limit, used in _limits())]), 0)
