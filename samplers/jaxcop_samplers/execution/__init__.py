"""Mapping pure functions over draws, days, chains and fits.

This package alone knows the device, its memory, the host's threads and when to compile. A model
writes a function of one row, and calls the names here.
"""

from jaxcop_kernels.numerics.compilation import light, short_sums
from jaxcop_samplers.execution.mapping import (
    by_device,
    each,
    lanes,
    mapped,
    on_host,
    piece,
    stacked,
)

__all__ = [
    "by_device",
    "each",
    "lanes",
    "light",
    "mapped",
    "on_host",
    "piece",
    "short_sums",
    "stacked",
]
