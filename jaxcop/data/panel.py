"""From files, DataFrames or arrays to one panel of decimal log returns."""

import os
import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import limits
from jaxcop.data import checks, kinds, quality, table, vocabulary
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.errors import InputError, listed, suggest, warn

# These say how the files of a run are written, and so carry over to the files that update it.
_LASTING = (
    "columns",
    "encoding",
    "separator",
    "decimal",
    "date_format",
    "timezone",
    "missing",
    "duplicates",
    "value",
    "sheet",
)


@dataclass
class Reading:
    """A panel, what was assumed and doubted, and the `source` record that a run keeps of it."""

    returns: pd.DataFrame
    source: dict[str, Any]
    notes: list[str]
    warnings: list[str]


def _tables(
    sources: Sequence[Any], settings: DataSettings, settled: Mapping[str, Any]
) -> list[table.Table]:
    stems = [table.stem(source) for source in sources]
    repeats, tables = Counter(stems), []
    for number, (source, stem) in enumerate(zip(sources, stems, strict=True), 1):
        is_path = isinstance(source, str | os.PathLike)
        if (
            is_path
            and repeats[stem] > 1
            and len({Path(s).parent for s, t in zip(sources, stems, strict=True) if t == stem}) > 1
        ):
            folder = Path(source).resolve().parent.name  # AAPL/prices.csv, but not 2020/AAPL.csv
            stem = stem if re.fullmatch(r"(19|20)\d\d([-_]?\w\d)?", folder) else folder
        name = (
            str(source)
            if is_path
            else f"The {type(source).__name__}"
            + (f" at position {number}" if len(sources) > 1 else "")
        )
        tables.extend(table.read_tables(source, stem, settings, Log(name, settled=dict(settled))))
    undated = [found for found in tables if not isinstance(found.values.index, pd.DatetimeIndex)]
    if undated and (len(tables) > 1 or settings.start or settings.end):
        raise undated[0].log.error(
            "it has no dates, so it cannot be joined to other files or cut by data.start and data.end."
        )
    for found in undated:
        found.log.note("It has no dates, so its rows were taken as oldest first")
    return [found for found in tables if found.values.shape[1]]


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
                raise log.error(
                    f"{name} is also in {origin.name}, with another value on {checks.day_text(differ.idxmax())}. "
                    "Rename one, or keep one with data.duplicates=last or first."
                )
            columns[name] = (
                new.combine_first(old) if rule == "last" else old.combine_first(new),
                origin,
            )
    limits.check_size(0, len(columns), "The joined panel")
    return pd.concat({name: values for name, (values, _) in columns.items()}, axis=1, sort=True)


def _after(prices: pd.DataFrame, earlier: Mapping[str, Any], log: Log) -> pd.DataFrame:
    """Put a run's last prices first, for the series whose new prices do not reach back to it."""
    dated, last = (
        isinstance(prices.index, pd.DatetimeIndex),
        pd.Series(earlier["last_prices"], dtype=float),
    )
    end = pd.Timestamp(earlier["last_date"]) if dated else -1
    needed = last.reindex(prices.columns[prices[prices.index <= end].isna().all()]).dropna()
    if len(needed):
        log.note(
            f"The first new returns of {listed(needed.index, 3)} are against the run's last prices"
        )
    return (
        prices.combine_first(needed.to_frame(end).T)[prices.columns].rename_axis(prices.index.name)
        if len(needed)
        else prices
    )


def _select(frame: pd.DataFrame, settings: DataSettings, lenient: bool) -> pd.DataFrame:
    if settings.columns is None:
        return frame
    found = {name: vocabulary.find(name, frame.columns) for name in settings.columns}
    return (
        frame[list(dict.fromkeys(filter(None, found.values())))]
        if lenient or all(found.values())
        else frame.iloc[:, :0]
    )


def _unknown_columns(sources: Sequence[Any], settings: DataSettings) -> InputError:
    names = [
        name
        for found in _tables(sources, settings.replace(columns=None), {})
        for name in found.values.columns
    ]
    absent = [name for name in settings.columns or () if vocabulary.find(name, names) is None] or [
        "(nothing)"
    ]
    return InputError(
        f"data.columns names {listed(absent)}, which the data lack. {suggest(absent[0], names)}"
    )


def _merged_notes(tables: Sequence[table.Table]) -> list[str]:
    """Each note once, with the files that it applies to."""
    files: dict[str, dict[str, None]] = {}
    for found in tables:
        for note in found.log.notes:
            files.setdefault(note, {})[found.log.name] = None
    return [f"{listed(names, 3)}: {note}." for note, names in files.items()]


def _in_range(index: pd.Index, start: Any, end: Any) -> np.ndarray:
    inside = np.ones(len(index), bool)
    inside &= index >= pd.Timestamp(start) if start else True
    inside &= index <= pd.Timestamp(end) if end else True
    return inside


def read(
    sources: Sequence[Any], settings: DataSettings, earlier: Mapping[str, Any] | None = None
) -> Reading:
    """Read and join the sources. `earlier` is the `source` record of the run that they continue."""
    if not sources:
        raise InputError("Give at least one file, DataFrame or array.")
    tables = _tables(sources, settings, (earlier or {}).get("settled", {}))
    if not tables:
        raise _unknown_columns(sources, settings)
    meanings = [kinds.meaning(found, settings) for found in tables]
    if len({meant.kind == "uniforms" for meant in meanings}) > 1:
        raise InputError(
            "Some files hold uniforms and others do not, so they cannot be joined. Check data.kind."
        )
    prices: list[tuple[pd.DataFrame, Log]] = []
    others, last_prices = prices.copy(), {}
    for found, meant in zip(tables, meanings, strict=True):
        values = kinds.checked_values(
            found, meant, _in_range(found.values.index, settings.start, settings.end)
        )
        until = values[_in_range(values.index, None, settings.end)] if settings.end else values
        (prices if meant.kind == "prices" else others).append((until, found.log))
    if prices:
        levels = _join(prices, settings.duplicates)
        levels = (
            _after(levels, earlier, prices[0][1])
            if earlier and "last_prices" in earlier
            else levels
        )
        final = (
            levels.iloc[-1:]
            if levels.iloc[-1:].notna().all(axis=None)
            else levels.ffill().iloc[-1:]
        )
        last_prices = {
            name: float(price) for name, price in final.stack().droplevel(0).dropna().items()
        }
        others.insert(0, (kinds.log_returns(levels), prices[0][1]))

    panel = _join(others, settings.duplicates)
    order = list(dict.fromkeys(name for found in tables for name in found.values.columns))
    panel = _select(
        panel if order == list(panel.columns) else panel[order],
        settings,
        lenient=earlier is not None,
    )
    if not panel.shape[1]:
        raise _unknown_columns(sources, settings)
    wanted, empty = _in_range(panel.index, settings.start, None), np.isnan(panel.to_numpy()).all(1)
    panel = panel if (wanted & ~empty).all() else panel[wanted & ~empty]
    files = list(dict.fromkeys(found.log.name for found in tables))
    if panel.empty:
        cut = " from data.start to data.end" if settings.start or settings.end else ""
        raise InputError(
            f"There are no returns in {listed(files, 3)}{cut}. A return needs two prices."
        )
    limits.check_size(len(panel), panel.shape[1], listed(files, 3))

    uniforms = meanings[0].kind == "uniforms"
    panel.attrs["kind"] = "uniforms" if uniforms else "log-returns"
    span = " to ".join(map(checks.day_text, panel.index[[0, -1]]))
    notes = [
        *_merged_notes(tables),
        f"{panel.shape[1]} series of {len(panel)} {'uniforms' if uniforms else 'returns'}, {span}.",
    ]
    notes += [f"Left out {(wanted & empty).sum()} date(s) on which no series has a value."] * bool(
        (wanted & empty).any()
    )
    doubts = list(dict.fromkeys(message for found in tables for message in found.log.warnings))
    doubts += [] if uniforms else quality.splits(panel) + quality.stale(panel)

    lasting = {name: value for name, value in settings.to_dict().items() if name in _LASTING}
    source = {
        "files": [Path(name).name for name in files],
        "settings": lasting | (meanings[0]._asdict() if len(set(meanings)) == 1 else {}),
        "settled": tables[0].log.settled,
        "last_date": checks.day_text(panel.index[-1]),
        "warnings": doubts,
    }
    source |= (
        {"last_prices": (earlier or {}).get("last_prices", {}) | last_prices} if prices else {}
    )
    return Reading(panel, source, notes + quality.gaps(panel), doubts)


def read_panel(*sources: Any, quiet: bool = False, **settings: Any) -> pd.DataFrame:
    """Read prices or returns as a DataFrame of decimal log returns, dates by series.

    Each source is a path, a DataFrame or an array; several are joined on the date. Keywords are
    the `data` settings, such as `kind`, `percent`, `start` and `columns`. What was assumed goes to
    stderr unless `quiet`, and doubts are warnings. Uniforms come back as they are.
    """
    if (
        len(sources) == 1
        and isinstance(sources[0], list | tuple)
        and all(isinstance(s, str | os.PathLike | pd.DataFrame | pd.Series) for s in sources[0])
    ):
        sources = tuple(sources[0])
    for name in settings.keys() & {"groups", "flip", "covariates"}:
        raise InputError(
            f"{name} belongs to the model, not the reader: pass it to {'the copula' if name == 'groups' else 'Model'}."
        )
    reading = read(sources, DataSettings(**settings))
    for note in () if quiet else reading.notes:
        print(note, file=sys.stderr)
    for message in reading.warnings:
        warn(message)
    return reading.returns
