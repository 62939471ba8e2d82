"""What a user gives an optimiser, in plain form: a table of scenarios, limits and groups."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.core.schema import Portfolio
from jaxcop.data.frames import to_pandas
from jaxcop.data.groups import read_groups
from jaxcop.risk.weights import ByName, by_name, numbers_by_name

Table: TypeAlias = pd.DataFrame | np.ndarray
"""Returns by scenario and asset."""
Bound: TypeAlias = float | ByName[float] | None
"""A limit on weights: one for all, or one for each."""
Groups: TypeAlias = ByName[str] | str | os.PathLike[str] | None


def as_table(scenarios: Table) -> pd.DataFrame:
    """Finite returns by scenario and asset, with text names. A column of dates is no asset."""
    try:
        table = pd.DataFrame(to_pandas(scenarios)).rename(columns=str)
        table = table.select_dtypes(exclude=["datetime", "datetimetz"]).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The scenarios must be a forecast, or a table of returns with a column for each "
            f"asset ({error})."
        ) from None
    if table.empty:
        raise InputError("There are no scenarios.")
    if table.columns.has_duplicates:
        raise InputError(f"Two assets are called {table.columns[table.columns.duplicated()][0]}.")
    if not (finite := np.isfinite(table.to_numpy())).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"Scenario {row + 1} of {table.columns[column]} is {table.iat[row, column]}, "
            "not a return."
        )
    return table


def flat_columns(table: pd.DataFrame) -> dict[str, tuple[str, ...]]:
    """A warning for each asset of a table that looks safe only because it does not move."""
    returns = table.to_numpy()  # (scenarios, assets)
    constant = np.ptp(returns, axis=0) <= 1e-12 * np.abs(returns).max(0)
    zeros = (returns == 0).mean(0)
    flagged: dict[str, tuple[str, ...]] = {}
    for name, same, share in zip(table.columns, constant, zeros, strict=True):
        if same:
            flagged[name] = (f"{name} has the same return in every scenario, so looks riskless.",)
        elif share > 0.5:
            flagged[name] = (f"{share:.0%} of {name}'s returns are exactly 0, as if not traded.",)
    return flagged


def as_limits(settings: Mapping[str, Any], assets: Sequence[str]) -> Portfolio:
    """The `portfolio` settings. A limit by name may be a mapping, a Series or a frame."""
    plain = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in settings.items()
    }
    for key in plain.keys() & {"min_weight", "max_weight", "min_group", "max_group"}:
        names = assets if key.endswith("weight") else ()
        plain[key] = numbers_by_name(plain[key], names, f"portfolio.{key}")
    return Portfolio(**plain)


def as_groups(groups: Groups, assets: Sequence[str]) -> dict[str, str] | None:
    """Each asset's group, from a file, a mapping, a Series, a frame or a list in order."""
    if groups is None:
        return None
    if isinstance(groups, str | os.PathLike):
        return read_groups(groups)
    named = by_name(groups, assets, "groups")
    if not isinstance(named, dict):
        if np.shape(named) != (len(assets),):
            raise InputError(f"groups has {np.size(named)} entries for {len(assets)} assets.")
        named = dict(zip(assets, named, strict=True))
    return {name: str(group) for name, group in named.items() if not pd.isna(group)}
