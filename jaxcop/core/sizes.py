"""Padding to a few sizes, so that a slightly longer panel needs no new compilation."""

import numpy as np

_LEAST_STEP = 32
_SIZES_AN_OCTAVE = 16


def rounded_up(count: int) -> int:
    """The next of the sizes: at most 31 more, or a sixteenth."""
    step = max(2 ** max(count.bit_length() - 1, 0) // _SIZES_AN_OCTAVE, _LEAST_STEP)
    return count + -count % step


def padded(values: np.ndarray, fill: float = 0, axis: int = 0) -> np.ndarray:
    """`values` with `fill` after them along an axis, up to the next size."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, rounded_up(values.shape[axis]) - values.shape[axis]
    return np.pad(values, widths, constant_values=fill)
