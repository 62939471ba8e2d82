"""How much work a device holds at once, and what to do when it holds less than was thought."""

from collections.abc import Hashable

import jax

from jaxcop_kernels.numerics import backend

# Estimates are rough, and an allocator's free memory is in pieces.
_USABLE_SHARE = 0.5
# What a batch may take where the device shares the host's memory, as a CPU does.
_WITHOUT_A_FIGURE = 2**29
_narrowed: dict[Hashable, int] = {}


def free_bytes() -> int | None:
    """The memory left on the devices in use, if they have any of their own.

    The fullest one sets each one's share.
    """
    stats = [device.memory_stats() or {} for device in backend.devices()]
    if not all("bytes_limit" in one for one in stats):
        return None
    return len(stats) * min(one["bytes_limit"] - one.get("bytes_in_use", 0) for one in stats)


def narrow(work: Hashable, most: int) -> None:
    """Remember that a device ran out of memory with more than `most` items of this work."""
    _narrowed[work] = most


def width(bytes_each: float, work: Hashable = None) -> int:
    """How many items of this size one device holds.

    It is a power of two, so that a little more or less free memory leaves the program, and its
    rounding, the same.
    """
    free = free_bytes()
    room = _WITHOUT_A_FIGURE if free is None else _USABLE_SHARE * free / len(backend.devices())
    most = 1 << max(int(room // max(bytes_each, 1)).bit_length() - 1, 0)
    return min(most, _narrowed.get(work, most))


def is_exhausted(error: BaseException) -> bool:
    """Whether this is a device saying that it has run out of memory."""
    said = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return said and "RESOURCE_EXHAUSTED" in str(error)


def out_of_memory(error: BaseException) -> bool:
    """Whether the host or the device has run out of memory."""
    return isinstance(error, MemoryError) or is_exhausted(error)
