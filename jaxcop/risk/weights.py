"""Portfolio weights and other numbers by asset, checked against the assets of a forecast."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, suggest, warn
from jaxcop.data.frames import to_pandas
from jaxcop.data.groups import read_weights
from jaxcop.data.vocabulary import find

V = TypeVar("V")
ByName: TypeAlias = (
    Mapping[str, V] | Mapping[int, V] | pd.Series | pd.DataFrame | Sequence[V] | np.ndarray
)
"""A value for each asset, by name or in the assets' order. Other libraries' frames serve too."""
Weights: TypeAlias = ByName[float] | str | os.PathLike[str] | None
"""A portfolio as a user gives it: perhaps in a file, and None for equal weights."""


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


def by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """A dict with text keys from a mapping, a Series or a frame, or a list if that has no labels.

    Anything else is returned as it is. `what` opens any error's sentence.
    """
    values = to_pandas(given)
    labelled = values is given  # other libraries' frames have no index
    if isinstance(values, pd.DataFrame):
        values = _column(values, names, what)
    if isinstance(values, pd.Series) and _is_counted(values.index):
        names_are_numbers = labelled and all(str(label) in names for label in values.index)
        values = values if names_are_numbers else values.tolist()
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


def _in_order(weights: Any, assets: Sequence[str], left_out: Sequence[str]) -> np.ndarray:
    """The weights of the assets, and then of the series that are left out."""
    known = [*assets, *left_out]
    if weights is None:
        weights = np.full(len(assets), 1 / len(assets))
    if isinstance(weights, str | os.PathLike):
        weights = read_weights(weights)
    weights = by_name(weights, known, "The weights")
    if isinstance(weights, dict):
        named = {find(name, known) or name: weight for name, weight in weights.items()}
        if len(named) < len(weights):
            raise InputError("The weights name an asset twice.")
        for name in named.keys() - set(known):
            raise InputError(
                f"The weights name {name!r}, which is not an asset. {suggest(name, assets)}"
            )
        return np.array([_number(named.get(name, 0), f"The weight of {name}") for name in known])
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("The weights must be numbers.") from None
    if values.shape not in ((len(assets),), (len(assets), 1)):
        raise InputError(
            f"There are {len(assets)} assets, but the weights have shape {values.shape}."
        )
    pairs = zip(assets, values.ravel(), strict=True)
    checked = [_number(value, f"The weight of {name}") for name, value in pairs]
    return np.pad(checked, (0, len(left_out)))


def as_weights(
    weights: Weights, assets: Sequence[str], left_out: Mapping[str, str] | None = None
) -> np.ndarray:
    """One weight an asset: equal for None, by name (absent names get 0), or in order."""
    reasons = left_out or {}
    values, others = np.split(_in_order(weights, assets, list(reasons)), [len(assets)])
    for (name, reason), weight in zip(reasons.items(), others, strict=True):
        if weight:
            raise InputError(f"The weights hold {name}, which {reason}.")
    if abs(values.sum() - 1) > 1e-3:
        warn(f"The weights sum to {values.sum():.6g}, not 1. They are used as they are.")
    return values


def as_holdings(
    weights: Weights, assets: Sequence[str], left_out: Sequence[str]
) -> tuple[np.ndarray, float]:
    """The weights now held in the assets, and the amount in series that are left out, to be
    sold.
    """
    values, others = np.split(_in_order(weights, assets, left_out), [len(assets)])
    return values, float(np.abs(others).sum())


def drifted(weights: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The weights after the assets' simple returns `gains`.

    A portfolio that has lost everything holds nothing.
    """
    growth = 1 + weights @ gains
    return weights * (1 + gains) / growth if growth > 0 else 0 * weights
