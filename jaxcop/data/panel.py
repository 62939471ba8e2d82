"""From files, DataFrames or arrays to one panel of decimal log returns."""

import datetime
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import InputError, counted, listed, suggest, warn
from jaxcop.core.section import explains_keywords
from jaxcop.data import (
    checks,
    frames,
    kinds,
    overlap,
    periods,
    previous,
    prices,
    quality,
    relabel,
    units,
    vocabulary,
)
from jaxcop.data.inputs import Source, SourceRecord
from jaxcop.data.log import Log, distinct_warnings
from jaxcop.data.settings import DataSettings, Kind
from jaxcop.data.table import Table, Tables, read_tables

# The other settings say how a run's files are written, and so carry over to those that update it.
_OF_ONE_READING = {"kind", "percent", "start", "end", "groups", "covariates", "flip"}


@dataclass
class Reading:
    """A panel, what was assumed and warned of, and the `source` record that a run keeps of it."""

    returns: pd.DataFrame
    source: SourceRecord
    notes: list[str]
    warnings: list[str]
    prices: pd.DataFrame | None = None
    """The prices behind the returns of an update, on the days of its run."""


class Earlier(NamedTuple):
    """The run that files continue: its record, its returns, and the prices that it has kept."""

    source: SourceRecord
    returns: pd.DataFrame
    prices: pd.DataFrame | None
    revise: bool = False
    """Whether the files are meant to correct it."""


def _tables(
    sources: Sequence[Source], settings: DataSettings, earlier: SourceRecord | None
) -> Tables:
    tables, logs, labels = read_tables(sources, settings, earlier)
    undated = [part for part in tables if not isinstance(part.values.index, pd.DatetimeIndex)]
    if undated and (len(tables) > 1 or settings.start or settings.end):
        raise undated[0].log.error(
            "it has no dates, so it cannot be joined to other files or cut by data.start and "
            "data.end."
        )
    for part in undated:
        part.log.note("It has no dates, so its rows were taken as oldest first")
    # A table with no series may be one whose numbers were all taken for text.
    logs += [part.log for part in tables if not (part.values.shape[1] or settings.columns)]
    return Tables([part for part in tables if part.values.shape[1]], logs, labels)


def _conflict(old: pd.Series, new: pd.Series, differ: pd.Series, origin: Log) -> str:
    shared = (old.notna() & new.notna()).sum()
    problem = f"{old.name} is also in {origin.name}, with another value on"
    if shared > 2 and differ.sum() > shared / 2:
        return (
            f"{problem} {differ.sum()} of the {shared} dates that they share, from "
            f"{checks.day_text(differ.idxmax())}. If they are two series, rename one. If they are "
            "one series adjusted in two ways, leave one out (for a sheet, set data.sheet), or "
            "join their returns instead."
        )
    return (
        f"{problem} {checks.day_text(differ.idxmax())}. "
        "Rename one, or keep one with data.duplicates=last or first."
    )


def _join(parts: Sequence[tuple[pd.DataFrame, Log]], rule: str) -> pd.DataFrame:
    """All the dates and all the series. One series may come in several files, as by year."""
    if len(parts) == 1:
        return parts[0][0]
    columns: dict[str, tuple[pd.Series, Log]] = {}
    for frame, log in parts:
        for name, new in frame.items():
            old, origin = columns.setdefault(name, (new, log))
            if old is new:
                continue
            old, new = old.align(new)
            if rule == "refuse" and (differ := (old - new).abs() > 1e-9 * old.abs()).any():
                raise log.error(_conflict(old, new, differ, origin))
            columns[name] = (
                new.combine_first(old) if rule == "last" else old.combine_first(new),
                origin,
            )
    limits.check_size(0, len(columns), "The joined panel")
    return pd.concat({name: values for name, (values, _) in columns.items()}, axis=1, sort=True)


def _from_prices(
    levels: pd.DataFrame, earlier: Earlier | None, log: Log
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The prices, dated as any `earlier` run is, and their log returns."""
    if earlier is None or levels.empty:
        return levels, kinds.log_returns(levels)
    dated = [isinstance(one.index, pd.DatetimeIndex) for one in (levels, earlier.returns)]
    if all(dated):
        placed = levels.set_axis(overlap.dated(earlier.returns, levels).rename(levels.index.name))
        if names := prices.unmeasured(placed, earlier.prices, earlier.returns):
            raise log.error(
                f"the run has no earlier price of {listed(names, 3)}, and a return needs two "
                "prices. Start the file on the last day on which the run has their returns."
            )
        if earlier.prices is not None:
            return placed, prices.continued(
                placed, earlier.prices, earlier.returns, earlier.revise, log
            )
    if not any(dated) and earlier.prices is not None:
        return levels, prices.undated(levels, prices.last(earlier.prices, earlier.returns), log)
    return levels, kinds.log_returns(levels)


def _lacks_a_price_before(levels: pd.DataFrame | None, earlier: Earlier) -> bool:
    """Whether there are prices, and the run has none of those series' to measure them against."""
    if levels is None or not len(priced := levels.columns[levels.notna().any()]):
        return False
    return earlier.prices is None or earlier.prices.reindex(columns=priced).isna().all(axis=None)


def _unknown_columns(sources: Sequence[Source], settings: DataSettings) -> InputError:
    tables = _tables(sources, settings.replace(columns=None), None).tables
    names = [name for part in tables for name in part.values.columns]
    absent = [name for name in settings.columns or () if vocabulary.find(name, names) is None]
    absent = absent or ["(nothing)"]
    return InputError(
        f"data.columns names {listed(absent)}, which the data lack. {suggest(absent[0], names)}"
    )


def _merged_notes(logs: Sequence[Log]) -> list[str]:
    """Each note once, with the files that it applies to."""
    files: dict[str, dict[str, None]] = {}
    for log in logs:
        for note in log.notes:
            files.setdefault(note, {})[log.name] = None
    return [f"{listed(names, 3)}: {note}." for note, names in files.items()]


def _in_range(
    index: pd.Index, start: datetime.date | None, end: datetime.date | None
) -> np.ndarray:
    inside = np.ones(len(index), bool)
    inside &= index >= pd.Timestamp(start) if start else True
    inside &= index <= pd.Timestamp(end) if end else True
    return inside


def _returns(
    tables: Sequence[Table],
    meanings: Sequence[kinds.Meaning],
    settings: DataSettings,
    earlier: Earlier | None,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None, SourceRecord]:
    """The tables joined as log returns, any prices, and the record of a period and last prices."""
    values = [
        kinds.checked_values(
            part, meant, _in_range(part.values.index, settings.start, settings.end)
        )
        for part, meant in zip(tables, meanings, strict=True)
    ]
    source: SourceRecord = {}
    period = periods.period_of(values)
    if earlier and all(isinstance(frame.index, pd.DatetimeIndex) for frame in values):
        period = period or periods.PERIODS.get(earlier.source.get("period", ""))
    if period:
        source["period"] = period.name
        before = earlier.returns if earlier and "period" in earlier.source else None
        values, moves = periods.aligned(values, period, notes.append, before)

    priced: list[tuple[pd.DataFrame, Log]] = []
    others = priced.copy()
    previous_closes = priced.copy()
    for part, meant, frame in zip(tables, meanings, values, strict=True):
        until = frame[_in_range(frame.index, None, settings.end)] if settings.end else frame
        (priced if meant.kind == "prices" else others).append((until, part.log))
        if meant.kind == "prices" and (closes := part.previous_closes) is not None:
            previous_closes.append((periods.dated_like(closes, frame, period), part.log))
    levels = None
    if priced:
        levels, returns = _from_prices(_join(priced, settings.duplicates), earlier, priced[0][1])
        final = (levels if levels.iloc[-1:].notna().all(axis=None) else levels.ffill()).iloc[-1:]
        source["last_prices"] = final.stack().droplevel(0).dropna().to_dict()
        for closes, log in previous_closes:
            closes = periods.dated_like(closes, levels, period) if earlier else closes
            returns = previous.applied(returns, levels, closes, log)
        others.insert(0, (returns, priced[0][1]))
    returns = _join(others, settings.duplicates)
    if period:
        periods.check_same_days(returns, moves, period)
    return returns, levels, source


def read(
    sources: Sequence[Source], settings: DataSettings, earlier: Earlier | None = None
) -> Reading:
    """Read and join the sources, which may continue an `earlier` run."""
    if not sources:
        raise InputError("Give at least one file, DataFrame or array.")
    tables, logs, labels = _tables(sources, settings, earlier.source if earlier else None)
    if not tables and not settings.columns:
        raise InputError(" ".join(["There is no column of numbers.", *distinct_warnings(logs)]))
    if not tables:
        raise _unknown_columns(sources, settings)
    meanings = [kinds.meaning(part, settings) for part in tables]
    if len({meant.kind == "uniforms" for meant in meanings}) > 1:
        raise InputError(
            "Some files hold uniforms and others do not, so they cannot be joined. Check data.kind."
        )
    changes: list[str] = []
    panel, levels, source = _returns(tables, meanings, settings, earlier, changes)
    order = list(dict.fromkeys(name for part in tables for name in part.values.columns))
    if settings.columns is not None:
        matched = [vocabulary.find(name, order) for name in settings.columns]
        lenient = earlier is not None
        order = list(dict.fromkeys(filter(None, matched))) if lenient or all(matched) else []
    panel = panel if order == list(panel.columns) else panel[order]
    if not panel.shape[1]:
        raise _unknown_columns(sources, settings)
    wanted = _in_range(panel.index, settings.start, None)
    empty = np.isnan(panel.to_numpy()).all(1)
    panel = panel if (wanted & ~empty).all() else panel[wanted & ~empty]
    files = list(dict.fromkeys(part.log.name for part in tables))
    # An update may hold only a holiday's blanks, a live row, or the prices that the run ends on.
    whole = not (settings.start or settings.end)
    if panel.empty and whole and earlier and not _lacks_a_price_before(levels, earlier):
        return Reading(panel, source, changes, distinct_warnings(logs))
    if panel.empty:
        cut = " from data.start to data.end" if settings.start or settings.end else ""
        cause = " ".join(changes) or "A return needs two prices."
        raise InputError(f"There are no returns in {listed(files, 3)}{cut}. {cause}")
    cuts = {"from data.start": settings.start, "up to data.end": settings.end}
    cut = " ".join(words for words, day in cuts.items() if day)
    if cut and earlier is None and len(absent := panel.columns[panel.isna().all()]):
        panel = panel.drop(columns=absent)
        changes.append(f"Left out {listed(absent)}, with no return {cut}.")
    limits.check_size(len(panel), panel.shape[1], listed(files, 3))

    uniforms = meanings[0].kind == "uniforms"
    panel.attrs["kind"] = "uniforms" if uniforms else "log-returns"
    if "period" in source:
        periods.mark_whole(panel)
    if not uniforms:
        # An update's settings may be those that were only assumed of the first files.
        stated = earlier is None and settings.kind != "auto" and settings.percent is not None
        doubtful = [
            name
            for part, meant in zip(tables, meanings, strict=True)
            if not kinds.is_certain(part, meant, stated)
            for name in part.values.columns
        ]
        units.mark_certain(panel, panel.columns.difference(doubtful, sort=False))
    span = " to ".join(map(checks.day_text, panel.index[[0, -1]]))
    logs += [part.log for part in tables]
    notes = [
        *_merged_notes(logs),
        *changes,
        f"{panel.shape[1]} series of {len(panel)} {'uniforms' if uniforms else 'returns'}, {span}.",
    ]
    if blank := (wanted & empty).sum():
        notes.append(f"Left out {counted(blank, 'date')} on which no series has a value.")
    warnings = distinct_warnings(logs)
    # An update is checked by the fit, against the days that it has seen.
    warnings += [] if uniforms or earlier is not None else quality.warnings(panel)

    lasting = settings.model_dump(mode="json", exclude=_OF_ONE_READING)
    source["files"] = [Path(name).name for name in files]
    source["settings"] = lasting | (meanings[0]._asdict() if len(set(meanings)) == 1 else {})
    source["settled"] = tables[0].log.settled
    source["last_date"] = checks.day_text(panel.index[-1])
    source["warnings"] = warnings
    labels = {security: name for security, name in labels.items() if name in panel.columns}
    if labels := (earlier.source.get("labels", {}) if earlier else {}) | labels:
        source["labels"] = labels
        relabel.attach(panel, labels)
    if earlier is None:
        return Reading(panel, source, notes + quality.gaps(panel), warnings)
    if levels is not None and isinstance(levels.index, pd.DatetimeIndex):
        levels = levels.set_axis(overlap.dated(earlier.returns, levels))
    return Reading(panel, source, notes, warnings, levels)


def _not_a_keyword(name: str) -> str:
    if name not in ("groups", "flip", "covariates"):
        return DataSettings.unknown(name)
    owner = "the copula" if name == "groups" else "Model"
    return f"{name} belongs to the model, not the reader: pass it to {owner}."


@explains_keywords(_not_a_keyword)
def read_panel(
    *sources: Source | Sequence[Source],
    quiet: bool = False,
    kind: Kind = "auto",
    percent: bool | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    columns: str | Iterable[str | int] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    duplicates: Literal["refuse", "first", "last"] = "refuse",
    value: str | None = None,
    name: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read prices or returns as a DataFrame of decimal log returns.

    The keywords from `kind` on are the `data` settings. How a file is written is detected wherever
    they do not say. What was assumed goes to stderr, and what looks wrong is a warning.

    Parameters
    ----------
    *sources : path, DataFrame or array
        Files (text, Excel, Parquet, Feather or Stata), folders, zip archives, frames (pandas,
        polars or Arrow) or arrays. Several are joined on the date.
    quiet : bool, default False
        Whether to leave out the notes on stderr. Warnings are still given.
    kind : {"auto", "prices", "returns", "log-returns", "uniforms"}, default "auto"
        What the values are. `"returns"` means simple returns, and `"uniforms"` means values between
        0 and 1 that are ready for a copula.
    percent : bool, optional
        Whether the returns are in percent.
    start, end : str or datetime.date, optional
        The first and the last date of the returns to keep. The default is all dates.
    columns : str or list of str, optional
        The series to keep. The default is all of them.
    encoding : str, optional
        A text file's encoding, such as `"cp1252"`. The default is UTF-8, with or without a mark.
    separator : str, optional
        The character between a text file's cells, or `"tab"` or `"space"`.
    decimal : {".", ","}, optional
        The decimal mark.
    date_format : str, optional
        `"dmy"`, `"mdy"`, `"ymd"`, `"datenum"` (MATLAB's day numbers) or a `strptime` format.
    timezone : str, optional
        The zone, such as `"America/New_York"`, to which time stamps that carry a zone are converted
        before their date is taken.
    missing : str, float or list of them, default ()
        Marks of a missing value, besides the usual ones such as an empty cell and `NA`.
    duplicates : {"refuse", "first", "last"}, default "refuse"
        What to do when a series has different values on one date: raise an error, or keep the first
        or the last.
    value : str, optional
        The field to read where a file has several for each series. The default is the adjusted
        close, or else the close.
    name : str, optional
        The column that says which series each row of a long table belongs to.
    sheet : str, optional
        The one sheet of a workbook to read. The default is every sheet that has a table.

    Returns
    -------
    DataFrame
        Decimal log returns, with a row for each date, oldest first, and a column for each series.
        Nothing is filled in, so a day with no price is NaN. Uniforms come back as they are, and
        `attrs["kind"]` is `"log-returns"` or `"uniforms"`.

    Raises
    ------
    InputError
        If a source cannot be read, or is ambiguous. The message names the place, or the setting
        that would settle it.

    Examples
    --------
    >>> prices = 100 * np.exp(returns.cumsum())
    >>> prices.to_csv("prices.csv")
    >>> panel = jc.read_panel("prices.csv", columns=["A", "B"], quiet=True)
    >>> panel.shape
    (519, 2)
    >>> np.allclose(panel, returns[["A", "B"]].iloc[1:])
    True
    """
    settings = DataSettings(**DataSettings.among(locals()))
    if len(sources) == 1 and isinstance(sources[0], list | tuple):
        inside = tuple(map(frames.to_pandas, sources[0]))
        if all(isinstance(one, str | os.PathLike | pd.DataFrame | pd.Series) for one in inside):
            sources = inside  # any other list is one table's rows
    reading = read(sources, settings)
    for note in () if quiet else reading.notes:
        print(note, file=sys.stderr)
    for message in reading.warnings:
        warn(message)
    return reading.returns
