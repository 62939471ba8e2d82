"""Passes over many days, in spans that each have one slow matrix."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import PyTree

from jaxcop_kernels.copulas.dcc import shrinkage
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.draws import at_once
from jaxcop_samplers.execution.threads import first_then_all

_HALF_LIVES = 6
"""Days older than this would have under 2% of the weight, and are dropped."""
# A span has a day for each so many entries of the matrix, up to the longest.
_ENTRIES_A_DAY = 2500
_LONGEST = 25

slow_matrix = quick_jit(shrinkage.correlation)


def length(series: int) -> int:
    """The days in a span, for estimation and for paths. Up to 50 series it is one."""
    return min(-(-(series**2) // _ENTRIES_A_DAY), _LONGEST)


def rows(values: np.ndarray, first: int, count: int, beyond: float = np.nan) -> np.ndarray:
    """`count` rows from `first` on, which may reach past either end."""
    ends = max(-first, 0), max(first + count - max(len(values), first), 0)
    inside = values[max(first, 0) : max(first + count, 0)]
    if not any(ends):
        return inside
    return np.pad(inside, (ends, *[(0, 0)] * (values.ndim - 1)), constant_values=beyond)[:count]


def window(news: np.ndarray, day: int, half_life: float) -> np.ndarray:
    """The news that the slow matrix of row `day` is made of."""
    count = int(np.ceil(_HALF_LIVES * half_life))
    return rows(news, day - count, count)


def _from_window(
    news: PyTree, own: PyTree, half_life: PyTree, shared: PyTree, call: Callable[..., PyTree]
) -> PyTree:
    return call(shrinkage.correlation(news, half_life), *own, *shared)


def each(
    function: Callable[..., PyTree],
    news: np.ndarray,
    half_life: float,
    firsts: range,
    own: Callable[[int], tuple[np.ndarray, ...]],
    *shared: PyTree,
) -> np.ndarray:
    """A compiled `function(slow, *own(first), *shared)` for each span's first row, stacked.

    A CPU takes the spans in threads, and an accelerator as many at once as it holds.
    """
    earlier = partial(window, news, half_life=half_life)

    def one(first: int) -> np.ndarray:
        return np.asarray(function(slow_matrix(earlier(first), half_life), *own(first), *shared))

    def batch(chosen: np.ndarray) -> PyTree:
        days = [firsts[index] for index in chosen]
        parts = tuple(map(np.stack, zip(*map(own, days), strict=True)))
        windows = np.stack([earlier(day) for day in days])
        return at_once(_from_window, (windows, parts), half_life, shared, call=function)

    if not backend.accelerated():
        return np.stack(first_then_all(one, firsts))
    size = 6 * earlier(0).nbytes + 8 * news.shape[1] ** 2 * (12 + 4 * firsts.step)
    return np.concatenate(list(capacity.in_batches(batch, len(firsts), size)))
