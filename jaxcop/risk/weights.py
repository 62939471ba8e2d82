"""Weights, money and other numbers by asset, checked against the assets of a forecast."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, suggest, warn
from jaxcop.data.frames import to_pandas
from jaxcop.data.holdings import MOST_LEVERAGE, Holdings, Unit, read_holdings, unit_of
from jaxcop.data.markup import amount
from jaxcop.data.vocabulary import find

V = TypeVar("V")
ByName: TypeAlias = (
    Mapping[str, V] | Mapping[int, V] | pd.Series | pd.DataFrame | Sequence[V] | np.ndarray
)
"""A value for each asset, by name or in the assets' order. Other libraries' frames serve too."""
Weights: TypeAlias = ByName[float] | str | os.PathLike[str] | None
"""A portfolio as a user gives it: weights or `Holdings`, perhaps in a file, and None for equal
weights.
"""


def _is_counted(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _column(frame: pd.DataFrame, names: Sequence[str], what: str) -> pd.Series:
    """A frame's one row or one column of values, labelled by any column of names beside it."""
    numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    if len(frame) == 1 and numeric and any(str(name) in names for name in frame.columns):
        return frame.iloc[0]
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    labels = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_float_dtype(kind)]
    if frame.shape[1] == 2 and labels:
        texts = [name for name in labels if not pd.api.types.is_numeric_dtype(frame[name])]
        return frame.set_index((texts or labels)[0]).iloc[:, 0]
    raise InputError(
        f"{what} cannot be a table of {frame.shape[1]} columns. Give one column of values, "
        "with the names as its index or in a column beside it."
    )


def _labelled(given: Any, names: Sequence[str], what: str) -> tuple[Any, object]:
    """A Series from a frame, or a list if that has no labels; and its header. Anything else is
    returned as it is.
    """
    values = to_pandas(given)
    labelled = values is given  # other libraries' frames have no index
    if isinstance(values, pd.DataFrame):
        values = _column(values, names, what)
    if not isinstance(values, pd.Series):
        return values, None
    if _is_counted(values.index) and not (labelled and all(str(i) in names for i in values.index)):
        return values.tolist(), values.name
    return values, values.name


def by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """A dict with text keys from a mapping, a Series or a frame, or a list if that has no labels.

    Anything else is returned as it is. `what` opens any error's sentence.
    """
    values, _ = _labelled(given, names, what)
    if not isinstance(values, Mapping | pd.Series):
        return values
    named = {}
    for name, value in values.items():
        if str(name) in named:
            raise InputError(f"{what} must not name {name} twice.")
        named[str(name)] = value
    return named


def numbers_by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """`by_name` for a setting: finite floats by name, with values in order matched to `names`."""
    values = by_name(given, names, what)
    if isinstance(values, np.generic | np.ndarray):
        values = values.tolist()
    if isinstance(values, list | tuple):
        if len(values) != len(names):
            raise InputError(
                f"{what} has {len(values)} values with no names. Give a dict or Series by name."
            )
        values = dict(zip(names, values, strict=True))
    if not isinstance(values, dict):
        return values
    return {name: _number(value, f"{what} of {name}") for name, value in values.items()}


def _number(value: Any, what: str) -> float:
    try:
        if np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} is {value}, not a finite number.")


def _in_order(values: Any, assets: Sequence[str]) -> list[tuple[str, float]]:
    try:
        sizes = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError("The weights must be numbers.") from None
    if not assets:
        raise InputError("The holdings have no names. Give a dict, a Series or a file.")
    if sizes.shape not in ((len(assets),), (len(assets), 1)):
        raise InputError(
            f"There are {len(assets)} assets, but the weights have shape {sizes.shape}."
        )
    return list(zip(assets, sizes.ravel(), strict=True))


def holdings_of(
    given: Weights, assets: Sequence[str], others: Sequence[str] = (), unit: Unit | None = None
) -> Holdings:
    """A portfolio in any form, with its lots netted and its unit settled, unless that is given.

    Values with no names are the `assets`' in order. Names may also be those of `others`.
    """
    if isinstance(given, str | os.PathLike):
        return read_holdings(given, unit)
    if isinstance(given, Holdings) and unit is None:
        return given
    if given is None:
        given = np.ones(len(assets)) / len(assets)
    values, header = _labelled(given, [*assets, *others], "The weights")
    pairs = values.items() if isinstance(values, Mapping | pd.Series) else _in_order(values, assets)
    lots = [(str(name), _number(size, f"The weight of {name}")) for name, size in pairs]
    unit = unit or unit_of(header, [size for _, size in lots], "The holdings")
    return replace(Holdings.netted(lots, unit), attrs=getattr(given, "attrs", {}))


def money(amounts: Weights) -> Holdings:
    """Mark holdings as money, so that risk is given in money whatever their sizes.

    The result serves wherever weights do.

    Parameters
    ----------
    amounts : dict, Series, DataFrame or path
        Each holding's market value by name, in one currency, and negative if it is short. Repeated
        names are netted.

    Returns
    -------
    mapping of str to float
        The net amounts.

    Examples
    --------
    >>> book = jc.money(pd.Series([2.5, -1.0, 0.5], ["A", "B", "A"]))
    >>> dict(book)
    {'A': 3.0, 'B': -1.0}
    """
    return holdings_of(amounts, (), unit="money")


def quantities(counts: Weights) -> Holdings:
    """Mark holdings as numbers of shares, to be valued at a run's last prices.

    The result serves wherever weights do, and gives risk in money. Only a run that the command line
    fitted to prices has last prices, and any other fit refuses it.

    Parameters
    ----------
    counts : dict, Series, DataFrame or path
        The number of shares by name, negative if they are short. Repeated names are netted.

    Returns
    -------
    mapping of str to float
        The net numbers.

    Examples
    --------
    >>> dict(jc.quantities({"A": 300, "B": -100}))
    {'A': 300.0, 'B': -100.0}
    """
    return holdings_of(counts, (), unit="quantities")


class Positions(NamedTuple):
    """The (assets,) sizes held, which are `money` or else weights."""

    sizes: np.ndarray
    money: bool

    @property
    def scale(self) -> float:
        """The money that a weight of 1 stands for: the gross exposure. It is 1 for weights."""
        return float(np.abs(self.sizes).sum() or 1) if self.money else 1.0

    @property
    def weights(self) -> np.ndarray:
        """The sizes over `scale`. Their losses, times `scale`, are in the holdings' unit."""
        return self.sizes / self.scale

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, which says in `attrs` if its figures are money."""
        return as_money(table) if self.money else table


def as_money(table: pd.DataFrame) -> pd.DataFrame:
    """The same table, now saying that its figures are money."""
    table.attrs["money"] = True
    return table


def is_money(table: pd.DataFrame | pd.Series) -> bool:
    """Whether a table says that its figures are money."""
    return bool(table.attrs.get("money"))


def capital_of(amounts: np.ndarray) -> float:
    """The net value of holdings in money, of which weights that sum to 1 are shares."""
    net, gross = float(amounts.sum()), float(np.abs(amounts).sum())
    if net * MOST_LEVERAGE <= gross:
        raise InputError(
            f"The holdings net to {amount(net)} on a gross value of {amount(gross)}, which is too "
            "little to be the capital that weights are shares of. Divide them by the capital, and "
            "give those weights."
        )
    return net


def _placed(
    weights: Weights, assets: Sequence[str], others: Sequence[str], prices: Mapping[str, float]
) -> tuple[Positions, np.ndarray]:
    """The positions in the assets, and the sizes of those in the other series."""
    known = dict.fromkeys([*assets, *others])
    given = holdings_of(weights, assets, others)
    lots = [(n if n in known else find(n, known) or n, size) for n, size in given.items()]
    for name in (name for name, _ in lots if name not in known):
        raise InputError(
            f"The weights name {name!r}, which is not an asset. {suggest(name, assets)}"
        )
    held = Holdings.netted(lots, given.unit).valued(prices)
    sizes, rest = np.split(np.array([held.get(name, 0.0) for name in known]), [len(assets)])
    return Positions(sizes, held.unit == "money"), rest


def as_positions(
    weights: Weights,
    assets: Sequence[str],
    left_out: Mapping[str, str] | None = None,
    prices: Mapping[str, float] | None = None,
) -> Positions:
    """One size an asset: equal for None, by name (absent names get 0), or in order. Quantities are
    valued at the `prices`.
    """
    reasons = left_out or {}
    held, others = _placed(weights, assets, list(reasons), prices or {})
    for (name, reason), size in zip(reasons.items(), others, strict=True):
        if size:
            raise InputError(f"The weights hold {name}, which {reason}.")
    if not held.money and abs(held.sizes.sum() - 1) > 1e-3:
        warn(f"The weights sum to {held.sizes.sum():.6g}, not 1. They are used as they are.")
    return held


def as_weights(
    weights: Weights, assets: Sequence[str], left_out: Mapping[str, str] | None = None
) -> np.ndarray:
    """The sizes of `as_positions`."""
    return as_positions(weights, assets, left_out).sizes


def as_previous(
    weights: Weights, assets: Sequence[str], left_out: Sequence[str], prices: Mapping[str, float]
) -> tuple[np.ndarray, float, float | None]:
    """The weights now held in the assets; the amount in series that are left out, to be sold; and
    for holdings in money, the capital that those are shares of.
    """
    held, others = _placed(weights, assets, left_out, prices)
    capital = capital_of(np.r_[held.sizes, others]) if held.money else None
    return held.sizes / (capital or 1), float(np.abs(others).sum()) / (capital or 1), capital


def drifted(weights: np.ndarray, gains: np.ndarray, money: bool = False) -> np.ndarray:
    """The weights, or the amounts of `money`, after the assets' simple returns `gains`.

    Weights that have lost everything hold nothing.
    """
    if money:
        return weights * (1 + gains)
    growth = 1 + weights @ gains
    return weights * (1 + gains) / growth if growth > 0 else 0 * weights
