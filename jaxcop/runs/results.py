"""The folders of backtests and studies: CSV files to read, and one file of arrays that `load`
opens.
"""

import dataclasses
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxcop.runs import backtests, studies
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.strategies import Record
from jaxcop.runs.studies import StudyResult
from jaxcop.storage import arrays
from jaxcop.storage.manifest import opened, with_manifest, zone_name
from jaxcop.storage.names import TABLES
from jaxcop.storage.text import csv_bytes

Result = BacktestResult | StudyResult
_RETURNS = "_returns"
_OWN_FIELDS = ("format_version", "kind", "tables", "checksums")


class _Layout(TypedDict):
    """What a table has besides its arrays. `zones` are its index's and then its columns'."""

    columns: list[str]
    axes: list[str | None]
    zones: list[str | None]


def _pack(name: str, table: pd.DataFrame) -> tuple[dict[str, np.ndarray], _Layout]:
    """A table's index and columns as arrays, and what else is needed to put it together."""
    packed = {}
    zones = []
    for number, column in enumerate([table.index.to_series(), *(own for _, own in table.items())]):
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
        zones.append(zone_name(column.dt.tz) if zoned else None)
        values = (column.dt.tz_convert(None) if zoned else column).to_numpy()
        packed[f"{name}/{number}"] = values.astype(str) if values.dtype == object else values
    return packed, {
        "columns": list(table.columns),
        "axes": [table.index.name, table.columns.name],
        "zones": zones,
    }


def _unpack(stored: dict[str, np.ndarray], layout: _Layout) -> pd.DataFrame:
    index, *columns = (
        pd.DatetimeIndex(stored[str(i)], tz="UTC").tz_convert(zone) if zone else stored[str(i)]
        for i, zone in enumerate(layout["zones"])
    )
    table = pd.DataFrame(dict(zip(layout["columns"], columns, strict=True))).set_axis(
        pd.Index(index)
    )
    return table.rename_axis(index=layout["axes"][0], columns=layout["axes"][1])


def csv_files(result: Result) -> dict[str, bytes]:
    """The files to read, which all follow from the result's arrays."""
    if isinstance(result, BacktestResult):
        tables = backtests.tables(result)
    else:
        tables = studies.tables(result)
    return {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    """Every table, by the key that it is stored under. Further strategies' keys are numbered."""
    tables = {
        _RETURNS if field.name == "returns" else field.name: getattr(result, field.name)
        for field in dataclasses.fields(result)
        if field.name not in ("info", "others", "_design")
        and getattr(result, field.name) is not None
    }
    others = result.others.values() if isinstance(result, BacktestResult) else ()
    for number, record in enumerate(others, 1):
        tables |= {f"{name} {number}": table for name, table in record._asdict().items()}
    return tables


def all_files(result: Result) -> dict[str, bytes]:
    """Every file of the result's folder."""
    packed: dict[str, np.ndarray] = {}
    layouts = {}
    for key, table in _tables(result).items():
        columns, layouts[key] = _pack(key, table)
        packed |= columns
    files = {TABLES: arrays.to_bytes(packed)} | csv_files(result)
    kind = "backtest" if isinstance(result, BacktestResult) else "study"
    return with_manifest(files, {"kind": kind, **result.info, "tables": layouts})


def load_result(path: Path) -> Result:
    """The backtest or study in a folder."""
    with opened(path, TABLES) as (manifest, files):
        stored = arrays.from_bytes(files[TABLES])
        tables = {
            key: _unpack(arrays.section(stored, key), layout)
            for key, layout in manifest["tables"].items()
        }
        info = {key: value for key, value in manifest.items() if key not in _OWN_FIELDS}
        if manifest["kind"] == "study":
            return StudyResult(**tables, info=info)
        others = {
            strategy["name"]: Record(*(tables.pop(f"{name} {number}") for name in Record._fields))
            for number, strategy in enumerate(info.get("strategies", [])[1:], 1)
        }
        return BacktestResult(returns=tables.pop(_RETURNS), **tables, info=info, others=others)
