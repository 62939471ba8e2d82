"""Returns that seem to be in another unit than their neighbours, or than their own past."""

import numpy as np
import pandas as pd

from jaxcop.core.errors import Doubt, listed

_FEWEST_MOVES = 5
_NORMAL_90 = 1.645  # the 90% quantile of a standard normal's size
# Series are in two units if a gap this wide parts their sizes. A narrower one is enough where one
# side is too large or too small for decimal returns.
_WIDE_GAP = 30
_NARROW_GAP = 8
_TOO_LARGE = 0.25
_TOO_SMALL = 0.0006
# Volatility has risen tenfold in a crash, but not by this much.
_CHANGE = 25
_RECENT = 250


def _sizes(returns: pd.DataFrame) -> pd.Series:
    """Each series' standard deviation, as neither a few wild values nor many zeros affect it."""
    moves = np.abs(returns.to_numpy())
    counts = (moves > 0).sum(0)
    ordered = np.sort(np.where(moves > 0, moves, np.inf), axis=0)
    high = ordered[(0.9 * np.maximum(counts - 1, 0)).astype(int), np.arange(len(counts))]
    return pd.Series(high / _NORMAL_90, returns.columns)[counts >= _FEWEST_MOVES]


def mixed(returns: pd.DataFrame) -> list[str]:
    """A warning about the smaller of two sets of series, if their sizes are far apart."""
    sizes = _sizes(returns).sort_values()
    if len(sizes) < 2:
        return []
    gaps = sizes.to_numpy()[1:] / sizes.to_numpy()[:-1]
    small = sizes.iloc[: gaps.argmax() + 1]
    large = sizes.iloc[gaps.argmax() + 1 :]
    too_large = large.min() > _TOO_LARGE
    too_small = small.max() < _TOO_SMALL
    if gaps.max() < (_NARROW_GAP if too_large or too_small else _WIDE_GAP):
        return []
    few_are_large = len(large) < len(small) or (len(large) == len(small) and not too_small)
    odd, rest = (large, small) if few_are_large else (small, large)
    named = listed(odd.index)
    if few_are_large and (returns[odd.index].min() > 0).all():
        advice = f"If the values of {named} are prices, turn them into log returns."
    elif few_are_large and too_large:
        advice = f"If they are in percent, divide the returns of {named} by 100."
    elif too_large:
        advice = "If the others are in percent, divide theirs by 100."
    else:
        advice = (
            "If the source has some series in percent and some in decimals, put them all in one "
            "unit there, and read it again."
        )
    return [
        Doubt(
            f"The units may be mixed: the returns of {named} have a standard deviation near "
            f"{odd.median():.2g}, and the others near {rest.median():.2g}. {advice}",
            sizes.index if too_large and not few_are_large else odd.index,
        )
    ]


def changed(old: pd.DataFrame, new: pd.DataFrame) -> list[Doubt]:
    """Warnings about series whose new returns are of another size than their old ones."""
    if len(new) < _FEWEST_MOVES:
        return []
    ratios = _sizes(new) / _sizes(old.iloc[-_RECENT:])
    kinds = (
        (ratios[ratios > _CHANGE], "If they are percent or prices, give decimal log returns."),
        (ratios[ratios < 1 / _CHANGE], "Give them in the unit of the fit's returns."),
    )
    return [
        Doubt(
            f"The units may have changed: the new returns of {listed(some.index)} are about "
            f"{some.median():.3g} times the size of the fit's. {advice}",
            some.index,
        )
        for some, advice in kinds
        if len(some)
    ]
