"""Passes over many days, in spans that each have one slow matrix."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels.copulas.dcc import shrinkage
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import lanes, mapped

_HALF_LIVES = 6
"""Days older than this would have under 2% of the weight, and are dropped."""
# A span has a day for each so many entries of the matrix, up to the longest.
_ENTRIES_A_DAY = 2500
_LONGEST = 25
# One call takes a lot of spans, with about so many days in all.
_DAYS_A_LOT = 64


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


def window(half_life: float) -> int:
    """How many earlier days' news a slow matrix is made of."""
    return math.ceil(_HALF_LIVES * half_life)


def _lot(
    firsts: Int[Array, " spans"],
    news: Float[Array, "days series"],
    half_life: Float[Array, ""],
    by_day: tuple[Array, ...],
    shared: tuple[Array | None, ...],
    *,
    of_span: Callable[..., Array],
    window: int,
) -> Array:
    days = length(news.shape[1])
    earlier = jnp.pad(news, ((window, 0), (0, 0)), constant_values=jnp.nan)
    padded = [jnp.pad(part, [(0, days)] + [(0, 0)] * (part.ndim - 1)) for part in by_day]

    def one(first: Array) -> Array:
        slow = shrinkage.correlation(lax.dynamic_slice_in_dim(earlier, first, window), half_life)
        own = (lax.dynamic_slice_in_dim(part, first, days) for part in padded)
        return of_span(slow, *own, *shared)

    return lanes(one, firsts)


def each(
    map_rows: Callable[..., AnyArray],
    function: Callable[..., Array],
    news: Float[AnyArray, "days series"],
    half_life: float,
    by_day: tuple[AnyArray, ...],
    *shared: AnyArray | None,
) -> Float[AnyArray, "lots spans length ..."]:
    """`function(slow, *by_day, *shared)` of each span's slow matrix and its rows of `by_day`.

    `map_rows` is `execution.mapped` or an executor's `map`. Each window is cut from the news on the
    device, so that they are never all in memory.
    """
    days, series = news.shape
    span = length(series)
    count = _DAYS_A_LOT // span
    firsts = span * np.arange(-(-days // (span * count)) * count).reshape(-1, count)
    kept = min(window(half_life), days)
    return map_rows(
        _lot,
        (firsts,),
        *(news, np.array(half_life), by_day, shared),
        bytes_each=8 * count * series * (6 * kept + series * (12 + 4 * span)),
        of_span=function,
        window=kept,
    )


def given(
    function: Callable[..., Array],
    slow: Float[np.ndarray, "spans series series"],
    by_day: tuple[np.ndarray, ...],
    *shared: np.ndarray | None,
) -> Float[np.ndarray, "days ..."]:
    """The results of `each` by day, from the spans' slow matrices."""
    count, span = len(slow), length(slow.shape[1])
    own = (rows(part, 0, count * span, 0).reshape(count, span, *part.shape[1:]) for part in by_day)
    return joined(mapped(function, (slow, *own), *shared)[None], len(by_day[0]))


def joined(lots: Float[AnyArray, "lots spans length ..."], days: int) -> AnyArray:
    """What `each` gave, by day."""
    return lots.reshape(-1, *lots.shape[3:])[:days]
