"""The run folder's format: writing a fit, and reading it back."""

import hashlib
import io
import json
import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import copulas, margins, posterior
from jaxcop.errors import InputError, listed
from jaxcop.estimates import COLUMNS
from jaxcop.fit import Fit
from jaxcop.history import History
from jaxcop.margins.base import Filtered
from jaxcop.model import Model
from jaxcop.settings import choose
from jaxcop.storage import arrays, folder
from jaxcop.storage.text import csv_bytes

FORMAT_VERSION = 1
MANIFEST = "run.json"
_STATE, _POSTERIOR = "state.npz", "posterior.nc"
_DERIVED = ("risk.csv", "weights.csv", "stress.csv", "report.html")
_OWN_FIELDS = ("format_version", "series", "index", "checksums")


def zone_name(zone: Any) -> str:
    """A time zone as text that pandas reads back. One that has no such name is stored as UTC."""
    name = re.sub(r"^tzfile\('(.*zoneinfo/)?(.*)'\)$", r"\2", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _state(fit: Fit) -> dict[str, np.ndarray]:
    history, index = fit._history, fit._history.data.index
    zoned = isinstance(index, pd.DatetimeIndex) and index.tz is not None
    table = {
        name: column.to_numpy(str if name in COLUMNS[:2] else None)
        for name, column in fit._table.items()
    }
    parts = {
        "margins": fit._margins.arrays if fit._margins else {},
        "copula": fit._copula.arrays,
        "filtered": history.filtered._asdict(),
        "summary": table,
        "history": {
            "index": (index.tz_convert(None) if zoned else index).to_numpy(),
            "data": history.data.to_numpy(),
            "copula_scores": history.copula_scores,
        },
    }
    return {
        f"{part}/{name}": value for part, named in parts.items() for name, value in named.items()
    }


def write(fit: Fit, path: Path, fresh: bool) -> None:
    """Write a fit into a locked folder. A `fresh` fit outdates the forecasts of the one before."""
    data = fit._history.data
    zone = getattr(data.index, "tz", None)
    files = {
        _STATE: arrays.to_bytes(_state(fit)),
        _POSTERIOR: posterior.to_bytes(dict(fit._groups)),
    }
    manifest = {"format_version": FORMAT_VERSION, **fit.info} | {
        "series": list(data.columns),
        "index": {"name": data.index.name, "time_zone": zone and zone_name(zone)},
        "checksums": {name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    }
    files["summary.csv"] = csv_bytes(fit._table[COLUMNS])
    files["uniforms.csv"] = csv_bytes(fit.uniforms, index=True)
    if "groups" in fit.info:
        files["groups.csv"] = csv_bytes(
            pd.DataFrame(fit.info["groups"].items(), columns=["series", "group"])
        )
    files[MANIFEST] = json.dumps(manifest, indent=2, ensure_ascii=False).encode() + b"\n"
    folder.write_files(path, files)
    for name in _DERIVED if fresh else ():
        (path / name).unlink(missing_ok=True)


def refuse_overwrite(path: Path, hint: str = "") -> None:
    """Refuse a folder that already holds anything."""
    if present := folder.visible(path):
        what = "a run" if MANIFEST in present else f"files ({listed(present, 3)})"
        raise InputError(
            f"{path} already holds {what}. Choose another folder, {hint}or replace it with "
            "--overwrite (overwrite=True in Python)."
        )


def save(fit: Fit, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Lock the folder and write the fit."""
    with folder.locked(Path(path)):
        if not overwrite:
            refuse_overwrite(Path(path))
        write(fit, Path(path), fresh=True)


def damaged(path: Path, why: str) -> InputError:
    return InputError(f"The run {path} is damaged: {why}. Restore it from a copy, or fit again.")


def read_manifest(path: Path) -> dict[str, Any]:
    """`run.json`, if it is of a format that this release knows."""
    try:
        manifest = json.loads(folder.read_file(path, MANIFEST))
    except OSError as error:
        if (path / "checkpoint").is_dir() or (path / "unfinished").is_dir():
            raise InputError(
                f"The run {path} is not finished. Repeat its command with --resume."
            ) from None
        raise InputError(
            f"{path} is not a run: cannot read its {MANIFEST} ({error.strerror})."
        ) from None
    except ValueError:
        raise damaged(path, f"{MANIFEST} is not valid JSON") from None
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if type(version) is not int or version < 1:
        raise damaged(path, f"{MANIFEST} has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The run {path} has format version {version}, and this jaxcop reads up to "
            f"{FORMAT_VERSION}. Install a newer jaxcop."
        )
    return manifest


def read_whole(path: Path, names: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and the files that it vouches for. A writer may replace them as we read."""
    while True:
        manifest = read_manifest(path)
        try:
            files = {name: folder.read_file(path, name) for name in names}
        except OSError as error:
            raise damaged(
                path, f"cannot read {Path(error.filename).name} ({error.strerror})"
            ) from None
        sums = manifest.get("checksums")
        sums = sums if isinstance(sums, dict) else {}
        wrong = [
            name
            for name, content in files.items()
            if hashlib.sha256(content).hexdigest() != sums.get(name)
        ]
        if not wrong:
            return manifest, files
        time.sleep(0.05)
        if read_manifest(path) == manifest:
            raise damaged(path, f"{wrong[0]} does not match its checksum in {MANIFEST}")


def _assemble(manifest: dict[str, Any], files: dict[str, bytes]) -> Fit:
    settings, names, state = (
        manifest["settings"],
        manifest["series"],
        arrays.from_bytes(files[_STATE]),
    )
    margin = settings["margins"] and choose("margins", margins.MODELS, settings["margins"])
    learnt = {"groups": manifest["groups"]} if "groups" in manifest else {}
    model = Model(
        margin,
        choose("copula", copulas.MODELS, settings["copula"] | learnt),
        settings["data"]["flip"],
    )
    index = pd.Index(state["history/index"], name=manifest["index"]["name"])
    if zone := manifest["index"]["time_zone"]:
        index = index.tz_localize("UTC").tz_convert(zone)
    data = pd.DataFrame(state["history/data"], index, names)
    info = {key: value for key, value in manifest.items() if key not in _OWN_FIELDS}
    if missing := {"seed", "warnings", "source"} - info.keys():
        raise KeyError(missing.pop())
    return Fit(
        model,
        margin and margin.restore(names, arrays.section(state, "margins")),
        model.copula.restore(names, arrays.section(state, "copula")),
        History(
            data, Filtered(**arrays.section(state, "filtered")), state["history/copula_scores"]
        ),
        pd.DataFrame(arrays.section(state, "summary")),
        posterior.read(io.BytesIO(files[_POSTERIOR])),
        info,
    )


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit`, `Backtest` or `Study` in a folder. It holds only numbers and text, so no code from it can run."""
    if "kind" not in read_manifest(Path(path)):
        return load_fit(path)
    from jaxcop.storage import results

    return results.load(path)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open a folder that must hold a fit."""
    if kind := read_manifest(Path(path)).get("kind"):
        raise InputError(f"{path} holds a {kind}, not a fit.")
    manifest, files = read_whole(Path(path), (_STATE, _POSTERIOR))
    try:
        return _assemble(manifest, files)
    except (KeyError, TypeError, AttributeError, *arrays.DAMAGE) as error:
        raise damaged(Path(path), f"its contents do not fit together ({error})") from None
