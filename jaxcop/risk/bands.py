"""Turning names into sets of series, and posterior draws of a path into a band."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, shown, suggest
from jaxcop.data.groups import assign_groups

BAND = ["estimate", "lower", "upper"]
_RESAMPLES = 1000
Side = str | int | Iterable[str | int] | None
"""A series or a group, a list of them, or None for all. 101 stands for "101"."""


class Selector:
    """Finds the columns that the name of a series or of a group stands for."""

    def __init__(
        self, names: Sequence[str], groups: Mapping[str, str] | Sequence[str] | None
    ) -> None:
        labels, group = assign_groups(groups, names)
        self.groups = {label: np.flatnonzero(group == g) for g, label in enumerate(labels)}
        self._sets = self.groups | {name: np.array([i]) for i, name in enumerate(names)}
        self._all = np.arange(len(names))

    def one(self, name: Side) -> np.ndarray:
        """A series, a group, a list of those, or with None every series."""
        if name is None:
            return self._all
        if not isinstance(name, str) and isinstance(name, Iterable):
            if not (sets := [self.one(one) for one in name]):
                raise InputError("A list of series must name at least one.")
            return np.unique(np.concatenate(sets))
        if (name := str(name)) not in self._sets:
            raise InputError(f"No series or group is called {name!r}. {suggest(name, self._sets)}")
        return self._sets[name]

    def two(self, first: Side, second: Side) -> tuple[np.ndarray, np.ndarray]:
        """Two sides with a distinct pair between them.

        One group goes with itself, one series with all.
        """
        left = self.one(first)
        right = left if second is None and len(left) > 1 else self.one(second)
        if len(left) == len(right) == 1 and left[0] == right[0]:
            raise InputError(f"{first} and {second} are the same series.")
        return left, right


def check_share(name: str, value: float, low: float = 0.0, high: float = 1.0) -> float:
    """`value`, if it lies strictly between the limits."""
    if not (isinstance(value, float | int | np.floating) and low < value < high):
        raise InputError(f"{name} must lie between {low:g} and {high:g}, not {shown(value)}.")
    return float(value)


def band(draws: np.ndarray, index: pd.Index, coverage: float) -> pd.DataFrame:
    """The mean and the central interval of (draws, rows) values."""
    tail = (1 - check_share("coverage", coverage)) / 2
    columns = draws.mean(0), *np.quantile(draws, [tail, 1 - tail], axis=0)
    return pd.DataFrame(dict(zip(BAND, columns, strict=True)), index)


def by_band(bands: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Several series' bands as one table, whose columns are (band, series)."""
    table = pd.concat(bands, axis=1).swaplevel(axis=1)
    return table[[(part, name) for part in BAND for name in bands]]


def labelled(table: pd.DataFrame, approximate: bool) -> pd.DataFrame:
    """A table with intervals. If they are a variational fit's, its heading and `attrs` say so."""
    if approximate:
        table.columns.names = ["approximate", *table.columns.names[1:]]
        table.attrs["approximate"] = True
    return table


def sample_quantile_dependence(
    scores: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    quantiles: Sequence[float],
    coverage: float,
) -> pd.DataFrame:
    """The share of pairs with both ranks in a tail, over the quantile, with a band from resampled
    days.
    """
    known = ~np.isnan(scores)
    ranks = pd.DataFrame(scores).rank().to_numpy() / (1 + known.sum(0))
    both = np.intersect1d(left, right)
    days = len(scores)

    def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first[:, left].sum(1) * second[:, right].sum(1) - (first & second)[:, both].sum(1)

    seen = pairs(known, known)
    total = max(seen.sum(), 1)

    def term(side: np.ndarray, q: float) -> np.ndarray:
        """Ranks fix each series' own count in its tail, so what that explains is taken out."""
        fewer, joint, more = (pairs(side <= end, side <= end) for end in (q / 2, q, 1.5 * q))
        slope = (more - fewer).sum() / (q * total)
        own = pairs(side <= q, known) + pairs(known, side <= q)
        return (joint - slope / 2 * (own - seen * own.sum() / total)) / q

    joint = np.stack([term(side, q) for side in (ranks, 1 - ranks) for q in quantiles], 1)
    counts = np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), _RESAMPLES)
    index = pd.MultiIndex.from_product([["lower", "upper"], quantiles], names=["tail", "quantile"])
    rows = band(counts @ joint / np.maximum(counts @ seen, 1)[:, None], index, coverage).clip(0, 1)
    return rows.assign(estimate=joint.sum(0) / total).rename(columns={"estimate": "sample"})
