"""Sources read as dated values, each of which still knows its row and column."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core import limits
from jaxcop.core.errors import InputError, listed, suggest
from jaxcop.data import (
    body,
    checks,
    date_parts,
    delimited,
    files,
    layout,
    previous,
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
    """`values` has a row for each date, oldest first, and `rows` each value's row in the source.

    The fields that `Records` also has are those of the table's records.
    """

    values: pd.DataFrame
    rows: np.ndarray
    field: str
    percent_signs: bool
    wording: str
    log: Log
    extras: Sequence[str]
    previous_closes: pd.DataFrame | None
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


def _sheet(part: Part, settings: DataSettings) -> sheet.Sheet | None:
    """The part's table, or None if it came with others and has no dates or no numbers."""
    try:
        if isinstance(part.content, files.Text):
            parsed = delimited.from_text(part.content, settings, part.log)
        elif isinstance(part.content, list):
            parsed = sheet.from_rows(part.content, settings, part.log)
        else:
            parsed = sheet.from_frame(part.content, settings, part.log)
    except NoTableError:
        if not part.bundled:
            raise
        return None
    parsed = date_parts.joined(parsed)
    return None if part.bundled and parsed.date_column is None else parsed


def _arrange(entries: Records, rule: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Dates by series, oldest first, and the source's row of each value.

    `rule` settles values that fall on the same cell.
    """
    values, rows, log = entries.values, entries.rows[:, None], entries.log
    series, names = pd.factorize(entries.names.ravel())
    if entries.days is None:
        return pd.DataFrame(values, columns=list(names), copy=False), rows
    dates, day = np.unique(entries.days, return_inverse=True)
    index = pd.DatetimeIndex(dates.astype("M8[us]"), name="date")
    if entries.names_header is None and len(dates) == len(day):
        order = slice(None) if (np.diff(day) > 0).all() else np.argsort(day)
        return pd.DataFrame(values[order], index, list(names), copy=False), rows[order]
    limits.check_size(0, len(names), log.name)
    limits.check_memory(
        32.0 * len(dates) * len(names), f"Reading {log.name}", "Keep fewer series or days"
    )
    cells = np.broadcast_arrays(day[:, None], series.reshape(entries.names.shape), values, rows)
    seen = ~np.isnan(values)
    day, series, value, row = (part[seen][:: -1 if rule == "last" else 1] for part in cells)
    _, first, owner = np.unique(day * len(names) + series, return_index=True, return_inverse=True)
    values = np.full((len(dates), len(names)), np.nan)
    rows = np.zeros(values.shape, int)
    values[day[first], series[first]] = value[first]
    rows[day[first], series[first]] = row[first]
    again = first[owner] != np.arange(len(day))
    differ = value[first][owner] != value
    if differ.any() and rule == "refuse":
        at = np.argmax(differ)
        raise log.error(
            f"{names[series[at]]} has a duplicate date, "
            f"{checks.day_text(index[day[at]])}, with another value than in row "
            f"{row[first[owner[at]]]}. {entries.advice() if entries.advice else ''}",
            row[at],
        )
    if again.any():
        kept = (
            f"The {rule} of each was kept"
            if differ.any()
            else "They repeat the same values, and were merged"
        )
        repeated = listed(map(checks.day_text, index[np.unique(day[again])]))
        log.warn(f"duplicate dates: {repeated}. {kept}.")
    return pd.DataFrame(values, index, list(names)), rows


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
        loose = vocabulary.key(entries.names_header) in vocabulary.LOOSE_NAME
        if loose and len(names := pd.unique(entries.names.ravel())) == 1:
            sharing[names[0]].append(entries)
    for name, group in sharing.items():
        pairs = itertools.combinations(group, 2)
        if any(one.stem != other.stem and _differ(one, other) for one, other in pairs):
            for entries in group:
                for own in filter(None, (entries, entries.previous)):
                    own.names = np.full_like(own.names, entries.stem)
                entries.log.note(
                    f"Named after its file, since other files are also called {name!r}"
                )


def _wanted(entries: Records, labels: Mapping[str, str], settings: DataSettings) -> Records:
    """The records of the wanted series, under their final names."""
    if entries.names_header is None or entries.days is None:
        return entries  # a wide table's other columns were never read
    codes, distinct = pd.factorize(entries.names.ravel())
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
        names=names[codes[keep], None],
    )


def _records(rows: body.Body) -> Records:
    """A body's records, with those of the previous close if the close was read by default."""
    entries = layout.read(rows)
    title = entries.previous_field
    if title and rows.settings.value is None and rows.days is not None:
        unheard = Log(rows.log.name, settled=dict(rows.log.settled))
        try:
            settings = rows.settings.replace(value=title)
            entries.previous = layout.read(replace(rows, settings=settings, log=unheard))
        except InputError:
            rows.log.note(f"Did not adjust the closes by {title!r}, which is not all numbers")
    return entries


def _table(entries: Records, labels: Mapping[str, str], settings: DataSettings) -> Table:
    values, rows = _arrange(_wanted(entries, labels, settings), settings.duplicates)
    log = entries.log
    closes = None
    if entries.previous and entries.previous_field and not values.empty:
        rule = "last" if settings.duplicates == "last" else "first"
        given = _arrange(_wanted(entries.previous, labels, settings), rule)[0]
        closes = previous.closes(values, given.reindex_like(values), entries.previous_field, log)
    signs = entries.percent_signs
    return Table(values, rows, entries.field, signs, entries.wording, log, entries.extras, closes)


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
    skipped: list[Log] = []
    for part in sources:
        if (one := _sheet(part, settings)) is None:
            part.log.warn("it has no table of dates and numbers, and was left out.")
            skipped.append(part.log)
            continue
        parts = sheet.side_by_side(one, settings)
        if len(parts) > 1:
            part.log.note(f"It has {len(parts)} tables side by side, each with its own dates")
        for own, title in parts:
            read.append(_records(body.find(own, title or part.stem, settings, part.log)))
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
    tables = [_table(one, labels, settings) for one in read]
    return Tables(tables, sources.bundles + skipped, labels)
