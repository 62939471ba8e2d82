"""Frames of any library, such as polars and Arrow, as pandas frames indexed by their dates."""

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd
import pyarrow

from jaxcop.core.errors import InputError, listed
from jaxcop.data.inputs import Source

_DATE_TYPES = ("datetime64", "datetime", "date", "period")
_ISO_DATE = r"\d{4}-\d\d"
# No return is a whole number this large.
_LEAST_DATE_NUMBER = 10_000


def _from_arrow(table: pyarrow.Table) -> pd.DataFrame:
    """Categories first get signed codes: older Arrow cannot give pandas polars' unsigned ones."""
    for at, field in enumerate(table.schema):
        if pyarrow.types.is_dictionary(field.type):
            signed = pyarrow.dictionary(pyarrow.int64(), field.type.value_type, field.type.ordered)
            table = table.set_column(at, field.name, table.column(at).cast(signed))
    return table.to_pandas(date_as_object=False)


def to_pandas(data: Source) -> Any:
    """A frame or column of another library as pandas has it. Anything else is returned as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    wrapped = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, narwhals.Series):
        return wrapped.to_pandas()
    try:
        if isinstance(wrapped, narwhals.DataFrame):
            return _from_arrow(wrapped.to_arrow())
        if hasattr(data, "__arrow_c_stream__"):
            return _from_arrow(pyarrow.table(data))
    except pyarrow.ArrowException as error:
        raise InputError(f"The {type(data).__name__} cannot be read as a table: {error}") from None
    return data


def _holds_dates(name: Hashable, column: pd.Series) -> bool:
    if not column.count():
        return False
    titled = str(name).lower().endswith(("date", "time", "timestamp"))
    if pd.api.types.is_integer_dtype(column):
        return titled and bool(column.min() >= _LEAST_DATE_NUMBER)
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    if pd.api.types.infer_dtype(column) in _DATE_TYPES:
        return True
    text = column.dropna().astype(str)
    words = titled and pd.to_numeric(text, errors="coerce").isna().all()
    return bool(words or text.str.match(_ISO_DATE).all())


def with_date_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its column of dates as the index, if it has one and the index is not dates."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return frame
    dated = [
        at
        for at, kind in enumerate(frame.dtypes)
        if kind.kind != "f" and _holds_dates(frame.columns[at], frame.iloc[:, at])
    ]
    if not dated:
        return frame
    if len(dated) > 1:
        raise InputError(
            f"The columns {listed(frame.columns[dated])} all hold dates. Keep one of them, or read "
            "series that have their own dates with jaxcop.read_panel."
        )
    column = frame.iloc[:, dated[0]]
    index = pd.Index(column.astype(str) if pd.api.types.is_integer_dtype(column) else column)
    if isinstance(index, pd.DatetimeIndex) and index.unit in ("s", "ms"):
        index = index.as_unit("us")
    return frame.iloc[:, np.arange(frame.shape[1]) != dated[0]].set_axis(index)
