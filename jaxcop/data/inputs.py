"""What data may be given as, and the record that a run keeps of how its data were read."""

import os
from typing import TypeAlias, TypedDict

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame, IntoSeries

Data: TypeAlias = pd.DataFrame | pd.Series | np.ndarray | IntoFrame | IntoSeries
"""Values in memory: an array, or a frame or a column of pandas, polars or Arrow."""
Source: TypeAlias = str | os.PathLike[str] | Data


class SourceRecord(TypedDict, total=False):
    """The `source` of `run.json`, by which later files are read as the first were.

    It is empty for a fit of data in memory.
    """

    files: list[str]
    settings: dict[str, object]
    """The `data` settings that say how the files are written."""
    settled: dict[str, str]
    """Conventions that the files proved, such as the order of day and month."""
    warnings: list[str]
    last_date: str
    last_prices: dict[str, float]
    period: str
    """The name of the rows' period, if that is longer than a day."""
    labels: dict[str, str]
    """The name of each security, by its permanent identifier."""
