"""Panels with gaps, as each series' own run of observations. It serves NumPy and JAX alike."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcop_kernels.numerics.arrays import AnyArray, namespace


def pack(
    returns: Float[AnyArray, "days series"],
) -> tuple[Float[AnyArray, "days series"], Bool[AnyArray, "days series"]]:
    """Each series' observations moved up to the first row and padded with 0, and their mask."""
    xp = namespace(returns)
    packed = xp.take_along_axis(returns, xp.argsort(xp.isnan(returns), axis=0, stable=True), 0)
    return xp.where(xp.isnan(packed), 0, packed), ~xp.isnan(packed)


def _counts(returns: Float[AnyArray, "days series"]) -> Int[AnyArray, "days series"]:
    """How many observations each series has up to each day."""
    xp = namespace(returns)
    return xp.cumsum(~xp.isnan(returns), 0)


def unpack(
    packed: Float[AnyArray, "rows series"], returns: Float[AnyArray, "days series"]
) -> Float[AnyArray, "days series"]:
    """The inverse of `pack`: values put back on the days of `returns`, with NaN where those are
    missing.
    """
    xp = namespace(packed, returns)
    rows = xp.maximum(_counts(returns) - 1, 0)
    return xp.where(xp.isnan(returns), np.nan, xp.take_along_axis(packed, rows, 0))


def lagged(
    returns: Float[AnyArray, "days series"], before: Float[AnyArray, "lags series"]
) -> tuple[Float[AnyArray, "lags days series"], Float[AnyArray, "lags series"]]:
    """The latest observations before each day, and those after the last. Lags are newest first."""
    xp = namespace(returns, before)
    whole = xp.concatenate([before[::-1], pack(returns)[0]])
    earlier = xp.pad(_counts(returns), ((1, 0), (0, 0)))
    rows = earlier + np.arange(len(before))[::-1, None, None]
    lags = whole[rows, np.arange(returns.shape[1])]
    return lags[:, :-1], lags[:, -1]
