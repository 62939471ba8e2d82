"""The largest inputs that jaxcop takes, and a check of memory before it is needed."""

import os
from pathlib import Path

from jaxcop.errors import InputError

MOST_SERIES = 5_000
MOST_DAYS = 100_000
MOST_BYTES = 4 * 2**30
"""Of one file, after decompression."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """Bytes of physical memory or, if it is lower, the container's limit."""
    found = [float("inf")]
    if hasattr(os, "sysconf"):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            found.append(int(text))
    return min(found)


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work whose estimated memory exceeds the machine's."""
    if needed > (memory := machine_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, and this machine has "
            f"{memory / 2**30:,.1f} GB. {advice}."
        )


def check_size(days: int, series: int, where: str) -> None:
    """Refuse a panel with too many series or days."""
    if series > MOST_SERIES:
        raise InputError(
            f"{where} has {series:,} series; the limit is {MOST_SERIES:,}. Choose some with data.columns."
        )
    if days > MOST_DAYS:
        raise InputError(
            f"{where} has {days:,} days; the limit is {MOST_DAYS:,}. Set data.start or data.end."
        )
