"""One source read as dated values, each of which still knows its row and column."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import limits
from jaxcop.data import body, checks, delimited, files, layout, sheet, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.errors import InputError, listed

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|parquet|pq|gz|zip))+$", re.IGNORECASE
)


@dataclass
class Table:
    """`values` has a row for each date, oldest first, and `rows` each value's row in the source."""

    values: pd.DataFrame
    rows: np.ndarray
    field: str
    percent_signs: bool
    wording: str
    """The title, headers and file name, which may say what the values are."""
    log: Log

    def refuse(self, where: np.ndarray, message: str) -> InputError:
        """An error at the first cell of a mask."""
        day, series = np.argwhere(where)[0]
        name, date = self.values.columns[series], checks.day_text(self.values.index[day])
        value = f"{name} is {self.values.iat[day, series]:g} on {date}"
        return self.log.error(
            f"{value}, {message}",
            np.broadcast_to(self.rows, where.shape)[day, series],
            self.field or name,
        )


def stem(source: Any) -> str:
    """A file's name without its suffixes."""
    return _SUFFIXES.sub("", Path(source).name) if isinstance(source, str | os.PathLike) else "S1"


def _open(source: Any, settings: DataSettings, log: Log) -> sheet.Sheet:
    content: Any = source
    if isinstance(source, str | os.PathLike):
        content = files.open_file(Path(source), settings, log)
        if isinstance(content, files.Text):
            return delimited.from_text(content, settings, log)
        if isinstance(content, list):
            return sheet.from_rows(content, settings, log)
    elif not isinstance(source, pd.DataFrame | pd.Series):
        if np.ndim(source) not in (1, 2):
            raise log.error("give a path, a DataFrame, or an array of days by series.")
        content = pd.DataFrame(np.asarray(source))
        content.columns = checks.default_names(content.shape[1])
    return sheet.from_frame(pd.DataFrame(content), settings, log)


def _one_per_cell(
    records: list[np.ndarray],
    frame: pd.DataFrame,
    rule: str,
    log: Log,
) -> tuple[np.ndarray, np.ndarray]:
    """Spread (day, series, value, row) records over the cells of `frame`, settling any that fall on the same one."""
    seen = ~np.isnan(records[2])
    day, series, value, row = (part[seen][:: -1 if rule == "last" else 1] for part in records)
    _, first, owner = np.unique(
        day * frame.shape[1] + series, return_index=True, return_inverse=True
    )
    values, rows = np.full(frame.shape, np.nan), np.zeros(frame.shape, int)
    values[day[first], series[first]], rows[day[first], series[first]] = value[first], row[first]
    again, differ = first[owner] != np.arange(len(day)), value[first][owner] != value
    if differ.any() and rule == "refuse":
        at = np.argmax(differ)
        raise log.error(
            f"{frame.columns[series[at]]} has a duplicate date, {checks.day_text(frame.index[day[at]])}, with another "
            f"value than in row {row[first[owner[at]]]}. Correct it, or keep one with data.duplicates=last or first.",
            row[at],
        )
    if again.any():
        kept = (
            f"The {rule} of each was kept"
            if differ.any()
            else "They repeat the same values, and were merged"
        )
        log.warn(
            f"duplicate dates: {listed(map(checks.day_text, frame.index[np.unique(day[again])]))}. {kept}."
        )
    return values, rows


def _arrange(
    values: np.ndarray, rows: np.ndarray, days: np.ndarray | None, names: Any, rule: str, log: Log
) -> tuple[pd.DataFrame, np.ndarray]:
    """Dates by series, oldest first. `names` goes with the columns of `values`, or with its rows."""
    if days is None:
        return pd.DataFrame(values, columns=names, copy=False), rows[:, None]
    dates, day = np.unique(days, return_inverse=True)
    index = pd.DatetimeIndex(dates.astype("M8[us]"), name="date")
    if isinstance(names, list) and len(dates) == len(days):
        order = slice(None) if (np.diff(day) > 0).all() else np.argsort(day)
        return pd.DataFrame(values[order], index, names, copy=False), rows[order, None]
    series, labels = (
        (np.arange(len(names)), names) if isinstance(names, list) else pd.factorize(names)
    )
    limits.check_size(0, len(labels), log.name)
    limits.check_memory(
        32.0 * len(dates) * len(labels), f"Reading {log.name}", "Keep fewer series or days"
    )
    records = np.broadcast_arrays(
        day[:, None], series if isinstance(names, list) else series[:, None], values, rows[:, None]
    )
    frame = pd.DataFrame(np.nan, index, list(labels))
    values, rows = _one_per_cell([part.ravel() for part in records], frame, rule, log)
    return pd.DataFrame(values, index, frame.columns), rows


def _long_names(cells: pd.Series, has_value: np.ndarray, log: Log) -> np.ndarray:
    """Each row's series. Spellings that differ only in case are one, under the first."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    labels, spelling = (
        [vocabulary.label(None if pd.isna(cell) else cell) for cell in distinct],
        dict[str, str](),
    )
    names = np.array(
        [spelling.setdefault(label.casefold(), label) for label in labels], dtype=object
    )[codes]
    if (nameless := (names == "") & has_value).any():
        raise log.error(
            "it has a value but no series name.",
            cells.index[np.argmax(nameless)],
            int(str(cells.name)) + 1,
        )
    return names


def read_tables(source: Any, name: str, settings: DataSettings, log: Log) -> list[Table]:
    """Read a path, a DataFrame or an array. A series with no name of its own is called `name`."""
    parts = sheet.side_by_side(_open(source, settings, log), settings)
    if len(parts) > 1:
        log.note(f"It has {len(parts)} tables side by side, each with its own dates")
    return [_read(part, title or name, settings, log) for part, title in parts]


def _read(found: sheet.Sheet, name: str, settings: DataSettings, log: Log) -> Table:
    cells, days = body.data_rows(found, settings, log)
    shape = layout.interpret(found, cells, days, name, settings, log)
    wanted = settings.columns and {name.casefold() for name in settings.columns}
    names: Any = [name for name in shape.names if not wanted or name.casefold() in wanted]
    if shape.name_column is None:
        if len(set(names)) < len(names):
            raise log.error(
                f"two columns are called {pd.Index(names)[pd.Index(names).duplicated()][0]!r}. Rename or remove one."
            )
        limits.check_size(0, len(names), log.name)
        chosen = set(names)
        columns = [
            column
            for column, name in zip(shape.columns, shape.names, strict=True)
            if name in chosen
        ]
        titles = [shape.field] if shape.field and len(shape.names) == 1 else names
        values, percent = body.read_numbers(cells[columns], titles, found, settings, log)
    else:
        values, percent = body.read_numbers(
            cells[shape.columns], [shape.field], found, settings, log
        )
        names = _long_names(cells[shape.name_column], ~np.isnan(values[:, 0]), log)
        keep = (names != "") & (
            pd.Series(names).str.casefold().isin(wanted).to_numpy() if wanted else True
        )
        values, names, cells, days = (
            values[keep],
            names[keep],
            cells[keep],
            None if days is None else days[keep],
        )
    frame, rows = _arrange(values, cells.index.to_numpy(), days, names, settings.duplicates, log)
    field = shape.field if shape.name_column is not None or len(shape.names) == 1 else ""
    # A header is wording only if it speaks of returns: PCT and LOG are also tickers.
    headers = [
        cell for row in found.above[-1:] for cell in row[:3] if re.search("ret|[(%]", cell.lower())
    ]
    wording = " ".join([name, *(cell for row in found.above[:-1] for cell in row[:1]), *headers])
    return Table(frame, rows, field, percent, wording, log)
