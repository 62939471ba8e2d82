"""The largest inputs that jaxcop takes, and a check of memory before it is needed."""

from jaxcop.core import host
from jaxcop.core.errors import InputError

MOST_SERIES = 5_000
MOST_DAYS = 100_000
MOST_BYTES = 4 * 2**30
"""Of one file, after decompression."""
_SHARE_KEPT = 1 / 8


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work whose estimated memory exceeds the machine's, or the limit of the container or
    job.
    """
    if needed > (memory := host.total_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, and this machine or job has "
            f"{memory / 2**30:,.1f} GB. {advice}."
        )


def may_keep(size: float) -> bool:
    """Whether so many bytes of results are few enough to keep, to save working them out again."""
    return size <= _SHARE_KEPT * host.total_memory()


def check_size(days: int, series: int, where: str) -> None:
    """Refuse a panel with too many series or days."""
    if series > MOST_SERIES:
        raise InputError(
            f"{where} has {series:,} series; the limit is {MOST_SERIES:,}. Choose some with "
            "data.columns."
        )
    if days > MOST_DAYS:
        raise InputError(
            f"{where} has {days:,} days; the limit is {MOST_DAYS:,}. Set data.start or data.end."
        )
