"""Observed covariates: a table by date with a column `NAME`, or one `NAME:SERIES` for each
series.
"""

import os
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, suggest, warn
from jaxcop.data import checks, table
from jaxcop.data.inputs import Source
from jaxcop.data.log import distinct_warnings
from jaxcop.data.settings import DataSettings


def as_table(given: Source | None) -> pd.DataFrame | None:
    """A DataFrame, or a file's values as they stand."""
    if not isinstance(given, str | os.PathLike):
        return None if given is None else checks.as_numbers(given)
    tables, logs, _ = table.read_tables([given], DataSettings())
    for message in distinct_warnings(logs + [part.log for part in tables]):
        warn(message)
    if len(tables) == 1 and tables[0].extras:
        # A volume, a ratio or a weekday is no asset, but it may be a covariate.
        fields = DataSettings(columns=list(tables[0].extras))
        with suppress(InputError):
            tables += table.read_tables([given], fields).tables
    joined = pd.concat([part.values for part in tables], axis=1, sort=True)
    return (
        joined.T.groupby(level=0, sort=False).first().T if joined.columns.has_duplicates else joined
    )


def select(
    covariates: pd.DataFrame | None, wanted: Sequence[str], panel: pd.DataFrame
) -> np.ndarray:
    """The (days, covariates, series) values on the panel's days.

    None may be missing where a series is not.
    """
    if not wanted:
        return np.zeros((len(panel), 0, panel.shape[1]))
    if covariates is None:
        raise InputError(
            f"The model uses the covariate {wanted[0]}. Give its values with data.covariates "
            "(covariates= in Python)."
        )
    each = []
    rows = covariates.reindex(panel.index)
    for name in wanted:
        columns = [own if (own := f"{name}:{series}") in rows else name for series in panel.columns]
        if name in columns and name not in rows:
            raise InputError(
                f"The covariates have no column {name!r}, or {name}:SERIES for every series. "
                f"{suggest(name, rows.columns)}"
            )
        values = rows[columns].to_numpy()
        if (absent := ~np.isfinite(values) & panel.notna().to_numpy()).any():
            day, column = np.argwhere(absent)[0]
            raise InputError(
                f"The covariate {columns[column]} has no value on "
                f"{checks.day_text(panel.index[day])}."
            )
        each.append(pd.DataFrame(values).where(np.isfinite(values)).ffill().fillna(0).to_numpy())
    return np.stack(each, 1)
