"""Pairs of series as steps round a circle: each series with the one `offset` further on."""

from typing import Any

import numpy as np


def offsets(series: int, most: int) -> np.ndarray:
    """The steps that give all pairs; or about `most`, from neighbours to opposites, in which every series counts equally."""
    count = series // 2 if series * (series - 1) // 2 <= most else max(most // series, 1)
    return np.arange(1, count + 1) + np.round(
        (series // 2 - count) * np.linspace(0, 1, count) ** 2
    ).astype(int)


def shares(offsets: Any, series: int) -> Any:
    """How much each offset counts. 0 is padding, and half way round meets every pair twice."""
    return (offsets > 0) / (1 + (2 * offsets == series))


def pairs(offsets: np.ndarray, series: int) -> int:
    """How many pairs the offsets give."""
    return round(series * shares(offsets, series).sum())


def dealt(offsets: np.ndarray, most: int) -> list[np.ndarray]:
    """The offsets in padded parts of one length, at most `most`, each spread round the circle."""
    count = -(-len(offsets) // most)
    padded = np.pad(offsets, (0, -len(offsets) % count))
    return [padded[first::count] for first in range(count)]
