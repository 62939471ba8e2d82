"""The folders of backtests and studies: CSV files to read, and one file of arrays that `load` opens."""

import dataclasses
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.errors import InputError
from jaxcop.storage import arrays, folder, run
from jaxcop.storage.checkpoints import require_same
from jaxcop.storage.text import csv_bytes

_CLASSES = {
    "backtest": ("jaxcop.backtest.result", "Backtest"),
    "study": ("jaxcop.study.result", "Study"),
}
_TABLES, _WORK = "tables.npz", "unfinished"


def _pack(name: str, table: pd.DataFrame) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """A table's index and columns as arrays, and what else is needed to put it together."""
    packed, zones = {}, []
    for number, column in enumerate(
        [table.index.to_series(), *(table.iloc[:, i] for i in range(table.shape[1]))]
    ):
        zones.append(
            run.zone_name(column.dt.tz) if isinstance(column.dtype, pd.DatetimeTZDtype) else None
        )
        values = (column.dt.tz_convert(None) if zones[-1] else column).to_numpy()
        packed[f"{name}/{number}"] = values.astype(str) if values.dtype == object else values
    return packed, {
        "columns": list(table.columns),
        "axes": [table.index.name, table.columns.name],
        "zones": zones,
    }


def _unpack(stored: dict[str, np.ndarray], layout: dict[str, Any]) -> pd.DataFrame:
    index, *columns = (
        pd.DatetimeIndex(stored[str(i)], tz="UTC").tz_convert(zone) if zone else stored[str(i)]
        for i, zone in enumerate(layout["zones"])
    )
    table = pd.DataFrame(dict(zip(layout["columns"], columns, strict=True))).set_axis(
        pd.Index(index)
    )
    return table.rename_axis(index=layout["axes"][0], columns=layout["axes"][1])


def _write(result: Any, path: Path) -> None:
    tables = {
        field.name: _pack(field.name, getattr(result, field.name))
        for field in dataclasses.fields(result)
        if field.name != "info"
    }
    content = arrays.to_bytes(
        {key: value for packed, _ in tables.values() for key, value in packed.items()}
    )
    manifest = {"format_version": run.FORMAT_VERSION, "kind": result._kind, **result.info} | {
        "tables": {name: layout for name, (_, layout) in tables.items()},
        "checksums": {_TABLES: hashlib.sha256(content).hexdigest()},
    }
    files = {f"{name}.csv": csv_bytes(table) for name, table in result._files().items()}
    folder.write_files(
        path,
        files
        | {
            _TABLES: content,
            run.MANIFEST: json.dumps(manifest, indent=2, ensure_ascii=False).encode() + b"\n",
        },
    )
    (path / "report.html").unlink(missing_ok=True)


def save(result: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Lock the folder and write a backtest or a study."""
    with folder.locked(Path(path)):
        if not overwrite:
            run.refuse_overwrite(Path(path))
        _write(result, Path(path))


def load(path: Any) -> Any:
    """The backtest or study in a folder."""
    manifest, files = run.read_whole(Path(path), (_TABLES,))
    try:
        module, name = _CLASSES[manifest["kind"]]
        stored = arrays.from_bytes(files[_TABLES])
        tables = {
            key: _unpack(arrays.section(stored, key), layout)
            for key, layout in manifest["tables"].items()
        }
        info = {
            key: value
            for key, value in manifest.items()
            if key not in ("format_version", "kind", "tables", "checksums")
        }
        return getattr(import_module(module), name)(**tables, info=info)
    except (KeyError, TypeError, *arrays.DAMAGE) as error:
        raise run.damaged(Path(path), f"its contents do not fit together ({error})") from None


@dataclasses.dataclass(frozen=True)
class Workplace:
    """Where a backtest or study goes, if anywhere, and whether it is already there."""

    path: Path | None
    finished: bool = False

    @property
    def folder(self) -> Path | None:
        """Where finished tasks are kept until the whole is."""
        return self.path and self.path / _WORK

    def finish(self, result: Any) -> None:
        """Write the result, and clear the tasks away."""
        if self.path:
            _write(result, self.path)
            shutil.rmtree(self.path / _WORK)


@contextmanager
def workplace(
    out: str | os.PathLike[str] | None,
    kind: str,
    identity: dict[str, Any],
    resume: bool,
    overwrite: bool,
) -> Iterator[Workplace]:
    """Lock a folder, and settle whether what it holds is kept, gone on with, or refused."""
    if out is None:
        if resume:
            raise InputError(f"resume=True needs out=, the folder that holds the {kind}.")
        yield Workplace(None)
        return
    path, wanted = Path(out), json.loads(json.dumps(identity))
    with folder.locked(path):
        job = path / _WORK / "job.json"
        if resume and (job.exists() or (path / run.MANIFEST).exists()):
            try:
                stored = (
                    dict(json.loads(job.read_bytes())) if job.exists() else run.read_manifest(path)
                )
            except ValueError as error:
                raise InputError(
                    f"Cannot resume {path}: {error} Start again with --overwrite."
                ) from None
            require_same(path, stored, wanted)
            yield Workplace(path, finished=not job.exists())
            return
        if job.parent.is_dir() and not any(
            job.parent.iterdir()
        ):  # killed before it had said whose it was
            job.parent.rmdir()
        if not overwrite:
            run.refuse_overwrite(path, "go on with --resume, " if job.exists() else "")
        shutil.rmtree(job.parent, ignore_errors=True)
        job.parent.mkdir()
        folder.write_file(job, json.dumps(wanted).encode())
        try:
            yield Workplace(path)
        except InputError:
            if folder.visible(path) == [_WORK] and folder.visible(job.parent) == [job.name]:
                shutil.rmtree(
                    job.parent
                )  # nothing was done, so nothing is in the way of another try
            raise
