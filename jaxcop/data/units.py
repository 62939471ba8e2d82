"""Values that are not decimal returns, or are in another unit than their neighbours or past."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, SeriesWarning, listed
from jaxcop.data import levels

_FEWEST_MOVES = 5
_NORMAL_90 = 1.645  # the 90% quantile of a standard normal's size
# Series are in two units if a gap this wide parts their sizes. A narrower one is enough where one
# side is too large or too small for decimal returns.
_WIDE_GAP = 30
_NARROW_GAP = 8
_TOO_LARGE = 0.25
_TOO_SMALL = 0.0006
_STEADY = 0.5
# Volatility has risen tenfold in a crash, but not by this much.
_CHANGE = 25
_RECENT = 250
_NORMAL_50 = 0.6745  # the median of a standard normal's size
# Returns are in percent if their median move is too large, and is also this volatility a year.
# Failing banks' shares stay below it over this many days, and so do coins' monthly returns.
_TOO_VOLATILE = 3.0
_FEWEST_TO_REFUSE = 30
_MONTHLY_COIN = _TOO_VOLATILE / np.sqrt(12)
_WORST_CRASH = 0.45  # beyond a whole market's log return on its worst day
_CERTAIN = "largest_returns"
_IF_CERTAIN = (
    "If they truly are decimal log returns, say so with data.kind=log-returns and "
    'data.percent=false, or pass them through jaxcop.read_panel(kind="log-returns", percent=False).'
)
_TO_DECIMALS = (
    "Divide log returns by 100, or read simple ones with data.percent=true (percent=True in "
    "jaxcop.read_panel), in a file of their own if the other series are in decimals."
)


def mark_certain(returns: pd.DataFrame, names: Sequence[str]) -> None:
    """Record the series that are surely decimal log returns.

    Each one's largest size goes with it, since `attrs` also survive a multiplication by 100.
    """
    largest = np.fmax(returns.max(), -returns.min())[list(names)].dropna()
    returns.attrs[_CERTAIN] = json.dumps(largest.to_dict())


def _uncertain(returns: pd.DataFrame) -> pd.DataFrame:
    largest = pd.Series(json.loads(returns.attrs.get(_CERTAIN, "{}")), dtype=float)
    return returns.loc[:, ~(returns.abs().max() <= largest.reindex(returns.columns))]


def _median_sizes(returns: pd.DataFrame) -> pd.Series:
    """Each series' standard deviation, as its median move implies it."""
    return returns.abs().where(returns != 0).median() / _NORMAL_50


def check(returns: pd.DataFrame) -> None:
    """Refuse series that are levels or percent."""
    if len(returns) < _FEWEST_TO_REFUSE:
        return
    returns = _uncertain(returns)
    if names := levels.find(returns):
        raise InputError(
            f"The values of {listed(names)} have an autocorrelation near 1, so they are levels "
            "(prices, rates or yields) and not log returns. Read prices with jaxcop.read_panel, "
            f"give a yield's changes in decimals, and subtract 1 from gross returns. {_IF_CERTAIN}"
        )
    sizes = _median_sizes(returns)[(returns.abs() > 0).sum() >= _FEWEST_TO_REFUSE]
    names = [
        name
        for name, size in sizes[sizes > _TOO_LARGE].items()
        if size * np.sqrt(levels.rows_a_year(returns[name].dropna().index)) > _TOO_VOLATILE
    ]
    if not isinstance(returns.index, pd.DatetimeIndex) and sizes.median() < _MONTHLY_COIN / 2:
        names = [name for name in names if sizes[name] > _MONTHLY_COIN]  # the rows may be months
    if names:
        raise InputError(
            f"The returns of {listed(names)} have a standard deviation near "
            f"{sizes[names].median():.2g}, so they are in percent and not in decimals. "
            f"{_TO_DECIMALS} {_IF_CERTAIN}"
        )


def check_new(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Refuse new rows that are too large both for decimal returns and for the series' past.

    One series may crash, so it takes several days of it, or a third of the series.
    """
    if not (np.abs(new.to_numpy()) > _NORMAL_50 * _TOO_LARGE).any():
        return
    moving = (new.abs() > 0).any().sum()
    new = _uncertain(new)
    sizes = _median_sizes(new)
    sizes = sizes[sizes > _TOO_LARGE]
    ratios = sizes / _sizes(old[sizes.index].iloc[-_RECENT:]).reindex(sizes.index)
    ratios = ratios[ratios > _CHANGE]
    crashes = sizes[ratios.index][lambda size: _NORMAL_50 * size > _WORST_CRASH]
    what_if = crashes.nunique() == 1  # the same shock to every series is no market's quote
    if what_if or len(crashes) <= max(moving / 3, 1):
        ratios = ratios[(new[ratios.index].abs() > 0).sum() >= _FEWEST_MOVES]
    if len(ratios):
        raise InputError(
            f"The new values of {listed(ratios.index)} are about {ratios.median():.3g} times the "
            "size of the fit's returns, so they are percent or prices. Give decimal log returns, "
            f"as jaxcop.read_panel does. {_IF_CERTAIN}"
        )


def _sizes(returns: pd.DataFrame) -> pd.Series:
    """Each series' standard deviation, as neither a few wild values nor many zeros affect it."""
    moves = np.abs(returns.to_numpy())
    counts = (moves > 0).sum(0)
    ordered = np.sort(np.where(moves > 0, moves, np.inf), axis=0)
    high = ordered[(0.9 * np.maximum(counts - 1, 0)).astype(int), np.arange(len(counts))]
    return pd.Series(high / _NORMAL_90, returns.columns)[counts >= _FEWEST_MOVES]


def mixed(returns: pd.DataFrame) -> list[str]:
    """A warning about the smaller of two sets of series, if their sizes are far apart."""
    # A bill fund's steady returns are rightly far smaller than the rest.
    sizes = _sizes(returns.loc[:, levels.autocorrelations(returns) < _STEADY]).sort_values()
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
    if few_are_large and too_large:
        advice = f"If they are in percent, divide the returns of {named} by 100."
    elif too_large:
        advice = "If the others are in percent, divide theirs by 100."
    else:
        advice = (
            "If the source has some series in percent and some in decimals, put them all in one "
            "unit there, and read it again."
        )
    return [
        SeriesWarning(
            f"The units may be mixed: the returns of {named} have a standard deviation near "
            f"{odd.median():.2g}, and the others near {rest.median():.2g}. {advice}",
            sizes.index if too_large and not few_are_large else odd.index,
        )
    ]


def changed(old: pd.DataFrame, new: pd.DataFrame) -> list[SeriesWarning]:
    """Warnings about series whose new returns are of another size than their old ones."""
    if len(new) < _FEWEST_MOVES:
        return []
    ratios = _sizes(new) / _sizes(old.iloc[-_RECENT:])
    kinds = (
        (ratios[ratios > _CHANGE], "If they are percent or prices, give decimal log returns."),
        (ratios[ratios < 1 / _CHANGE], "Give them in the unit of the fit's returns."),
    )
    return [
        SeriesWarning(
            f"The units may have changed: the new returns of {listed(some.index)} are about "
            f"{some.median():.3g} times the size of the fit's. {advice}",
            some.index,
        )
        for some, advice in kinds
        if len(some)
    ]
