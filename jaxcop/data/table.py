"""Sources read as dated values, each of which still knows its row and column."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import InputError, listed, suggest
from jaxcop.data import (
    checks,
    date_parts,
    delimited,
    files,
    layout,
    long,
    previous,
    records,
    securities,
    sheet,
    vocabulary,
)
from jaxcop.data.inputs import Source, SourceRecord
from jaxcop.data.log import Log, NoTableError
from jaxcop.data.records import Records
from jaxcop.data.settings import DataSettings
from jaxcop.data.sources import Part, Sources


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
    extras: Sequence[str] = ()
    """The headers of numbers that are no series: an instrument's fields, and parts of the date."""
    previous_closes: pd.DataFrame | None = None
    """Those that the quotes give, where they are not the closes of the rows before."""

    def refuse(self, where: np.ndarray, message: str) -> InputError:
        """An error at the first cell of a mask."""
        day, series = np.argwhere(where)[0]
        name = self.values.columns[series]
        date = checks.day_text(self.values.index[day])
        value = f"{name} is {self.values.iat[day, series]:g} on {date}"
        return self.log.error(
            f"{value}, {message}",
            np.broadcast_to(self.rows, where.shape)[day, series],
            self.field or name,
        )


class Tables(NamedTuple):
    """The sources' tables, what was said of any that were left out, and the securities' names."""

    tables: list[Table]
    logs: list[Log]
    labels: dict[str, str]


def _sheet(part: Part, settings: DataSettings) -> sheet.Sheet:
    if isinstance(part.content, files.Text):
        parsed = delimited.from_text(part.content, settings, part.log)
    elif isinstance(part.content, list):
        parsed = sheet.from_rows(part.content, settings, part.log)
    else:
        parsed = sheet.from_frame(part.content, settings, part.log)
    return date_parts.joined(parsed)


def _one_per_cell(
    cells: list[np.ndarray],
    frame: pd.DataFrame,
    rule: str,
    advice: Callable[[], str] | None,
    log: Log,
) -> tuple[np.ndarray, np.ndarray]:
    """Spread (day, series, value, row) records over the cells of `frame`, settling any that fall on
    the same one.
    """
    seen = ~np.isnan(cells[2])
    day, series, value, row = (part[seen][:: -1 if rule == "last" else 1] for part in cells)
    _, first, owner = np.unique(
        day * frame.shape[1] + series, return_index=True, return_inverse=True
    )
    values = np.full(frame.shape, np.nan)
    rows = np.zeros(frame.shape, int)
    values[day[first], series[first]] = value[first]
    rows[day[first], series[first]] = row[first]
    again = first[owner] != np.arange(len(day))
    differ = value[first][owner] != value
    if differ.any() and rule == "refuse":
        at = np.argmax(differ)
        raise log.error(
            f"{frame.columns[series[at]]} has a duplicate date, "
            f"{checks.day_text(frame.index[day[at]])}, with another value than in row "
            f"{row[first[owner[at]]]}. {advice() if advice else ''}",
            row[at],
        )
    if again.any():
        kept = (
            f"The {rule} of each was kept"
            if differ.any()
            else "They repeat the same values, and were merged"
        )
        log.warn(
            "duplicate dates: "
            f"{listed(map(checks.day_text, frame.index[np.unique(day[again])]))}. {kept}."
        )
    return values, rows


def _arrange(entries: Records, rule: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Dates by series, oldest first, and the source's row of each value."""
    values = entries.values
    rows = entries.rows
    days = entries.days
    names = entries.names
    log = entries.log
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
    cells = np.broadcast_arrays(
        day[:, None], series if isinstance(names, list) else series[:, None], values, rows[:, None]
    )
    frame = pd.DataFrame(np.nan, index, list(labels))
    values, rows = _one_per_cell([part.ravel() for part in cells], frame, rule, entries.advice, log)
    return pd.DataFrame(values, index, frame.columns), rows


def _differ(one: Records, other: Records) -> bool:
    """Whether two single series disagree on most of the dates that they share."""
    assert one.days is not None and other.days is not None
    _, here, there = np.intersect1d(one.days, other.days, return_indices=True)
    same = np.isclose(one.values[here, 0], other.values[there, 0], equal_nan=True)
    return bool(2 * same.sum() < len(same))


def _name_by_file(read: Sequence[Records]) -> None:
    """A constant such as `Equity` is no name if other files have it too, over other values."""
    sharing = defaultdict(list)
    for entries in read:
        title = entries.shape.title if isinstance(entries.shape, long.Long) else ""
        loose = vocabulary.key(title) in vocabulary.LOOSE_NAME
        if loose and len(names := pd.unique(entries.names)) == 1:
            sharing[names[0]].append(entries)
    for name, group in sharing.items():
        pairs = itertools.combinations(group, 2)
        if any(one.stem != other.stem and _differ(one, other) for one, other in pairs):
            for entries in group:
                entries.names = [entries.stem]
                entries.log.note(
                    f"Named after its file, since other files are also called {name!r}"
                )


def _wanted(entries: Records, labels: Mapping[str, str], settings: DataSettings) -> Records:
    """The records of the wanted series, under their final names."""
    if isinstance(entries.shape, layout.Layout):
        return entries  # its other columns were never read
    if isinstance(entries.names, list):  # a long table that is named after its file
        kept = settings.wanted(entries.names)[0]
        return entries if kept else replace(entries, values=entries.values[:, :0], names=[])
    assert entries.days is not None
    codes, distinct = pd.factorize(entries.names)
    names = np.array([labels.get(name, name) for name in distinct], object)
    wanted = np.array(settings.wanted(names)) & (names != "")
    chosen = set(distinct[wanted])
    securities.explain([s for s in entries.spells if s.security in chosen], labels, entries.log)
    keep = wanted[codes]
    return replace(
        entries,
        values=entries.values[keep],
        rows=entries.rows[keep],
        days=entries.days[keep],
        names=names[codes[keep]],
    )


def _previous_records(entries: Records, own: sheet.Sheet, settings: DataSettings) -> Records | None:
    """The records of the field that gives the previous close, if the close was read by default."""
    title = previous.title(entries.shape.field, entries.shape.offered)
    adjusted = isinstance(entries.shape, long.Long) and entries.shape.split_factor is not None
    if title is None or adjusted or settings.value is not None or entries.days is None:
        return None
    log = Log(entries.log.name, settled=dict(entries.log.settled))
    try:
        return records.read(own, entries.stem, settings.replace(value=title), log)
    except InputError:
        entries.log.note(f"Did not adjust the closes by {title!r}, which is not all numbers")
        return None


def _previous_closes(
    close: Table, given: Records, labels: Mapping[str, str], settings: DataSettings
) -> pd.DataFrame | None:
    rule = "last" if settings.duplicates == "last" else "first"
    values = _arrange(_wanted(given, labels, settings), rule)[0].reindex_like(close.values)
    return previous.closes(close.values, values, given.shape.field, close.log)


def _table(entries: Records, rule: str) -> Table:
    values, rows = _arrange(entries, rule)
    field = entries.shape.field
    titles: Sequence[str] = ()
    if isinstance(entries.shape, layout.Layout):
        field = field if len(entries.shape.names) == 1 else ""
        titles = entries.shape.extras
    return Table(values, rows, field, entries.percent_signs, entries.wording, entries.log, titles)


def _check_name(read: Sequence[Records], name: str) -> None:
    titles = [title for entries in read for title in entries.header if title]
    if titles and vocabulary.key(name) not in map(vocabulary.key, titles):
        raise InputError(f"data.name names {name!r}, which the data lack. {suggest(name, titles)}")


def read_tables(
    given: Sequence[Source], settings: DataSettings, earlier: SourceRecord | None = None
) -> Tables:
    """Read paths, frames and arrays. `earlier` is the `source` record of the run they continue."""
    earlier = earlier or {}
    sources = Sources(given, settings, earlier.get("settled", {}))
    read: list[Records] = []
    before: list[Records | None] = []
    skipped: list[Log] = []
    for part in sources:
        try:
            one = _sheet(part, settings)
        except NoTableError:
            if not part.bundled:
                raise
            one = None
        if one is None or (part.bundled and one.date_column is None):
            part.log.warn("it has no table of dates and numbers, and was left out.")
            skipped.append(part.log)
            continue
        parts = sheet.side_by_side(one, settings)
        if len(parts) > 1:
            part.log.note(f"It has {len(parts)} tables side by side, each with its own dates")
        for own, title in parts:
            read.append(records.read(own, title or part.stem, settings, part.log))
            before.append(_previous_records(read[-1], own, settings))
    if not read:
        raise InputError(
            f"There is no table of dates and numbers in {listed(log.name for log in skipped)}. "
            "A table without dates must be given alone, or chosen with data.sheet."
        )
    if settings.name is not None and not earlier:
        _check_name(read, settings.name)
    if settings.name is None and settings.duplicates == "refuse":
        _name_by_file(read)
    labels = securities.labels([spell for one in read for spell in one.spells], earlier)
    tables = [_table(_wanted(one, labels, settings), settings.duplicates) for one in read]
    for close, closes, quoted in zip(tables, read, before, strict=True):
        if quoted is not None and not close.values.empty:
            if isinstance(quoted.shape, long.Long) and isinstance(closes.names, list):
                quoted.names = closes.names  # it was named after its file
            close.previous_closes = _previous_closes(close, quoted, labels, settings)
    return Tables(tables, sources.bundles + skipped, labels)
