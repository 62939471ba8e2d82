"""Closing up each series' gaps, so that its recursion runs over its own observations."""

from __future__ import annotations

import numpy as np


def pack(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' observations moved up to the first row and padded with 0, and their mask."""
    order = np.argsort(np.isnan(returns), axis=0, kind="stable")
    packed = np.ascontiguousarray(np.take_along_axis(returns, order, 0))
    return np.nan_to_num(packed), ~np.isnan(packed)


def packed_rows(returns: np.ndarray) -> np.ndarray:
    """The row that `pack` moves each observation to."""
    return np.maximum(np.cumsum(~np.isnan(returns), 0) - 1, 0)


def unpack(packed: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The inverse of `pack`: values put back on the days of `returns`, with NaN where those are
    missing.
    """
    return np.where(np.isnan(returns), np.nan, np.take_along_axis(packed, packed_rows(returns), 0))
