"""Checks on a panel in memory, made before anything is compiled."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import InputError, SeriesWarning, listed, shown, warn
from jaxcop.data import frames, levels, periods, units
from jaxcop.data.inputs import Data

SCORE_LIMIT = 6.0
"""Normal scores are clipped here, where the quantile tables end."""
DELISTED_AFTER = 10
"""A series with no value in this many final rows is delisted. No market's holiday is that long."""
FEWEST_UNIFORMS = 5
_NEAR_COPY = 0.99
_FEWEST_SHARED_DAYS = 20


def default_names(count: int) -> list[str]:
    """Names for series that have none."""
    return [f"S{number:0{len(str(count))}d}" for number in range(1, count + 1)]


def day_text(label: Hashable) -> str:
    """A row's date, or its number where there are no dates."""
    return (
        str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else f"row {label}"
    )


def _cell(frame: pd.DataFrame, where: np.ndarray) -> str:
    row, column = np.argwhere(where)[0]
    date = f" ({day_text(frame.index[row])})" if isinstance(frame.index, pd.DatetimeIndex) else ""
    return f"Row {row + 1}{date}, column {frame.columns[column]} holds {frame.iat[row, column]}"


def _ordered_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif not (isinstance(index, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(index)):
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index.astype(str), format="ISO8601"))
        except (ValueError, TypeError):
            raise InputError(
                f"Rows must be labelled by dates or whole numbers, not like {shown(index[0])}. "
                "jaxcop.read_panel reads other spellings of dates."
            ) from None
    if index.hasnans:
        raise InputError(f"Row {np.argmax(index.isna()) + 1} has no date.")
    if index.has_duplicates:
        raise InputError(
            f"{day_text(index[index.duplicated()][0])} appears twice among the rows. "
            "jaxcop.read_panel merges such rows, and reads long tables."
        )
    return index.rename(None if index.name is None else str(index.name))


def as_frame(data: Data, one_day: bool = False) -> pd.DataFrame:
    """Returns or uniforms as `as_numbers` gives them, and with one row for each week or month.

    With `one_day`, they continue a fit, whose own rows will say what the period is.
    """
    frame = as_numbers(data, one_day)
    return frame if one_day else periods.one_row_each(frame, warn)


def as_numbers(given: Data, one_day: bool = False) -> pd.DataFrame:
    """Days by series as floats, oldest first, with text names.

    With `one_day`, a vector is a row.
    """
    data = frames.to_pandas(given)
    if data is not given and one_day and data.ndim == 1:
        data = data.to_numpy()  # another library's column has no names along it
    if isinstance(data, pd.Series):
        label = data.name
        data = data.to_frame().T if one_day else data.to_frame()
        if one_day and isinstance(label, pd.Timestamp):  # pandas 2 would change the date's unit
            data.index = data.index.as_unit(label.unit)
    elif not isinstance(data, pd.DataFrame):
        values = np.atleast_2d(data) if one_day and np.ndim(data) == 1 else np.asarray(data)
        if values.ndim != 2:
            raise InputError(
                "The data must be a DataFrame or a two-dimensional array, days by series. "
                "Read a file with jaxcop.read_panel."
            )
        data = pd.DataFrame(values, columns=default_names(values.shape[1]))
    data = frames.with_date_index(data)
    if data.empty:
        raise InputError(f"The data are empty: {data.shape[0]} days of {data.shape[1]} series.")
    limits.check_size(len(data), data.shape[1], "The panel")
    names = pd.Index([str(name) for name in data.columns])
    if names.has_duplicates:
        raise InputError(f"Two series are called {names[names.duplicated()][0]!r}.")
    for position in np.flatnonzero(
        [not pd.api.types.is_numeric_dtype(kind) for kind in data.dtypes]
    ):
        column = data.iloc[:, position]
        bad = column.notna() & pd.to_numeric(column.astype(str), errors="coerce").isna()
        if bad.any():
            raise InputError(
                f"{_cell(column.to_frame(), bad.to_numpy()[:, None])}, which is not a number."
            )
    frame = pd.DataFrame(
        data.to_numpy(float, na_value=np.nan), _ordered_index(data.index), names, copy=True
    ).sort_index()
    frame.attrs = dict(data.attrs)
    return frame


def check_values(frame: pd.DataFrame, uniforms: bool) -> None:
    """Refuse infinities, uniforms outside [0, 1], and returns that are levels or percent."""
    values = frame.to_numpy()
    if np.isinf(values).any():
        raise InputError(f"{_cell(frame, np.isinf(values))}. Mark a missing value as NaN.")
    if uniforms and (outside := (values < 0) | (values > 1)).any():
        raise InputError(f"{_cell(frame, outside)}, but a uniform must lie from 0 to 1.")
    if not uniforms:
        units.check(frame)


def near_copies(frame: pd.DataFrame) -> list[str]:
    """A warning about pairs that move together almost exactly, over the days that they share."""
    seen = frame.notna().to_numpy(np.float32)
    spread = frame.std().replace(0, np.nan)
    standard = ((frame - frame.mean()) / spread).fillna(0).to_numpy(np.float32)
    squares = (standard**2).T @ seen
    close = np.abs(standard.T @ standard) > _NEAR_COPY * np.sqrt(squares * squares.T)
    pairs = np.argwhere(np.triu(close & (seen.T @ seen >= _FEWEST_SHARED_DAYS), 1))
    if not len(pairs):
        return []
    named = listed(f"{frame.columns[i]} and {frame.columns[j]}" for i, j in pairs)
    return [
        SeriesWarning(
            f"Near-duplicate series (correlation beyond {_NEAR_COPY}): {named}. Such a pair can "
            "capture the factor for itself; leave one out of the data (data.columns).",
            frame.columns[pairs.ravel()],
        )
    ]


def check_size(days: int, series: int, fewest: int | None) -> None:
    """Refuse to simulate panels that would be too small to fit."""
    if series < 2:
        raise InputError("A copula needs two series or more.")
    if days < (needed := fewest or FEWEST_UNIFORMS):
        raise InputError(f"Too few observations: a series needs {needed}, and days is {days}.")


def check_for_fit(frame: pd.DataFrame, fewest: int | None, files: Sequence[str] = ()) -> list[str]:
    """Refuse a panel that cannot be fitted, and return warnings about one that can.

    `fewest` is the number of observations that the margins need, or None for uniforms.
    """
    days, series = frame.shape
    place = f" in {listed(files, 3)}" if files else ""
    if series < 2:
        raise InputError(
            f"A copula needs two series or more, and there is only {frame.columns[0]}{place}."
        )
    if fewest is not None and days >= fewest and (frame.min() > 0).all():
        raise InputError(
            "Every value is positive, so these look like prices or uniforms, not log "
            "returns. Read prices with jaxcop.read_panel, and fit uniforms with margins=None."
        )
    check_values(frame, uniforms=fewest is None)
    rank = []
    if days <= series:
        rank.append(
            f"With {series} series and only {days} days, the sample's correlation matrix is not "
            "of full rank."
        )
    counts = frame.count()
    needed = fewest or FEWEST_UNIFORMS
    if len(short := counts[counts < needed]):
        named = listed(f"{name} ({count})" for name, count in short.items())
        advice = (
            f"Too few observations{place} for {named}: a series needs {needed}. "
            "Add days, or leave it out of the data (data.columns)."
        )
        raise InputError(" ".join([advice, *rank]))
    if len(flat := frame.columns[frame.max() - frame.min() <= 1e-12 * frame.abs().max()]):
        raise InputError(
            f"{listed(flat)}{place} is constant, so it cannot be fitted. "
            "Leave it out of the data (data.columns)."
        )
    if fewest is not None and (straight := levels.interpolated(frame)):
        raise InputError(
            f"The prices of {listed(straight)}{place} move in straight lines, as interpolated ones "
            "do, which hides their risk. Blank the prices that were filled in."
        )
    return rank + near_copies(frame)


def clipped(scores: np.ndarray, frame: pd.DataFrame) -> list[str]:
    """A notice of the cells whose uniforms were clipped."""
    rows, columns = np.nonzero(np.abs(scores) >= SCORE_LIMIT)
    if not len(rows):
        return []
    cells = listed(
        (
            f"{frame.columns[c]} on {day_text(frame.index[r])}"
            for r, c in zip(rows, columns, strict=True)
        ),
        4,
    )
    return [
        f"{len(rows)} uniforms lay within 1e-9 of 0 or 1 and were clipped there: {cells}. "
        "Check those values, or use heavier-tailed margins."
    ]


def delisted(frame: pd.DataFrame) -> list[str]:
    """The series that have ended."""
    missing = np.isnan(frame.to_numpy())
    return list(frame.columns[missing[np.flatnonzero(~missing.all(1))[-DELISTED_AFTER:]].all(0)])
