"""The folders of backtests and studies: CSV files to read, and one file of arrays that `load`
opens.
"""

import dataclasses
import os
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxcop.runs import backtests, studies
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.strategies import Record
from jaxcop.runs.studies import StudyResult
from jaxcop.storage import arrays
from jaxcop.storage.manifest import (
    Manifest,
    damaged,
    manifest_bytes,
    read_whole,
    zone_name,
)
from jaxcop.storage.names import MANIFEST, TABLES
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
    for number, column in enumerate(
        [table.index.to_series(), *(table.iloc[:, i] for i in range(table.shape[1]))]
    ):
        zones.append(
            zone_name(column.dt.tz) if isinstance(column.dtype, pd.DatetimeTZDtype) else None
        )
        values = (column.dt.tz_convert(None) if zones[-1] else column).to_numpy()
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


def kind_of(result: Result) -> str:
    """What `run.json` calls a backtest or a study."""
    return "backtest" if isinstance(result, BacktestResult) else "study"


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
        if field.name not in ("info", "others") and getattr(result, field.name) is not None
    }
    others = result.others.values() if isinstance(result, BacktestResult) else ()
    for number, record in enumerate(others, 1):
        tables |= {f"{name} {number}": table for name, table in record._asdict().items()}
    return tables


def _result(kind: str, tables: dict[str, pd.DataFrame], info: Manifest) -> Result:
    """The inverse of `_tables`."""
    if kind == "study":
        return StudyResult(**tables, info=info)
    others = {
        strategy["name"]: Record(*(tables.pop(f"{name} {number}") for name in Record._fields))
        for number, strategy in enumerate(info.get("strategies", [])[1:], 1)
    }
    return BacktestResult(returns=tables.pop(_RETURNS), **tables, info=info, others=others)


def all_files(result: Result) -> dict[str, bytes]:
    """Every file of the result's folder."""
    packed: dict[str, np.ndarray] = {}
    layouts = {}
    for key, table in _tables(result).items():
        columns, layouts[key] = _pack(key, table)
        packed |= columns
    files = {TABLES: arrays.to_bytes(packed)} | csv_files(result)
    fields = {"kind": kind_of(result), **result.info, "tables": layouts}
    return files | {MANIFEST: manifest_bytes(fields, files)}


def load_result(path: str | os.PathLike[str]) -> Result:
    """The backtest or study in a folder."""
    manifest, files = read_whole(Path(path), (TABLES,))
    try:
        stored = arrays.from_bytes(files[TABLES])
        tables = {
            key: _unpack(arrays.section(stored, key), layout)
            for key, layout in manifest["tables"].items()
        }
        info = {key: value for key, value in manifest.items() if key not in _OWN_FIELDS}
        return _result(manifest["kind"], tables, info)
    except (KeyError, TypeError, *arrays.DAMAGE) as error:
        raise damaged(Path(path), f"its contents do not fit together ({error})") from None
