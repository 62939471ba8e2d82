"""A fit as the files of a run folder, and back."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError
from jaxcop.data.timing import Timing
from jaxcop.inference import datasets
from jaxcop.inference.estimates import COLUMNS
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.registry import MARGINS
from jaxcop.model.fitted import FittedModel
from jaxcop.model.history import History
from jaxcop.model.revisions import Revisable
from jaxcop.model.specification import Specification
from jaxcop.runs import migrations
from jaxcop.storage import arrays
from jaxcop.storage.manifest import Manifest, opened, read_manifest, with_manifest, zone_name
from jaxcop.storage.names import LEARNT_GROUPS, POSTERIOR, STATE
from jaxcop.storage.text import csv_bytes

_OWN_FIELDS = ("format_version", "series", "index", "checksums")


def _state(fit: FittedModel) -> dict[str, np.ndarray]:
    history = fit.history
    index = fit.history.data.index
    zoned = isinstance(index, pd.DatetimeIndex) and index.tz is not None
    table = {
        name: column.to_numpy(str if name in COLUMNS[:2] else None)
        for name, column in fit.estimates.items()
    }
    parts = {
        "margins": fit.margins.to_arrays() if fit.margins else {},
        "copula": fit.copula.to_arrays(),
        "filtered": history.filtered._asdict(),
        "timing": history.timing.to_arrays() if history.timing else {},
        "summary": table,
        "revisable": fit.revisable.to_arrays(index),
        "history": {
            "index": (index.tz_convert(None) if zoned else index).to_numpy(),
            "data": history.data.to_numpy(),
            "copula_scores": history.copula_scores,
        },
    }
    return {
        f"{part}/{name}": value for part, named in parts.items() for name, value in named.items()
    }


def _assemble(manifest: Manifest, files: dict[str, bytes]) -> FittedModel:
    manifest, state = migrations.upgraded(manifest, arrays.from_bytes(files[STATE]))
    settings = manifest["settings"]
    names = manifest["series"]
    margin = settings["margins"] and MARGINS.settings(settings["margins"])
    learnt = {"groups": manifest["groups"]} if "groups" in manifest else {}
    model = Specification(
        margin,
        COPULAS.settings(settings["copula"] | learnt),
        settings["data"]["flip"],
        preset_name=settings.get("preset"),
    )
    index = pd.Index(state["history/index"], name=manifest["index"]["name"])
    if zone := manifest["index"]["time_zone"]:
        index = index.tz_localize("UTC").tz_convert(zone)
    data = pd.DataFrame(state["history/data"], index, names)
    info = {key: value for key, value in manifest.items() if key not in _OWN_FIELDS}
    if missing := {"seed", "warnings", "source"} - info.keys():
        raise KeyError(missing.pop())
    timing = arrays.section(state, "timing")
    return FittedModel(
        model,
        MARGINS.restore(margin, names, arrays.section(state, "margins")) if margin else None,
        COPULAS.restore(model.copula, names, arrays.section(state, "copula")),
        History(
            data,
            Filtered(**arrays.section(state, "filtered")),
            state["history/copula_scores"],
            Timing.from_arrays(timing) if timing else None,
        ),
        pd.DataFrame(arrays.section(state, "summary")),
        datasets.Stored(files[POSTERIOR]),
        info,
        Revisable.from_arrays(arrays.section(state, "revisable"), index),
    )


def load_fit(path: str | os.PathLike[str]) -> FittedModel:
    """Open a folder that must hold a fit."""
    if kind := read_manifest(Path(path)).get("kind"):
        raise InputError(f"{path} holds a {kind}, not a fit.")
    with opened(Path(path), STATE, POSTERIOR) as (manifest, files):
        return _assemble(manifest, files)


def csv_files(fit: FittedModel) -> dict[str, bytes]:
    """The files to read, which all follow from the fit's arrays."""
    files = {
        "summary.csv": csv_bytes(fit.estimates.filter([*COLUMNS, "approximate"])),
        "uniforms.csv": csv_bytes(fit.uniforms, index=True),
    }
    if "groups" in fit.info:
        groups = pd.DataFrame(fit.info["groups"].items(), columns=["series", "group"])
        files[LEARNT_GROUPS] = csv_bytes(groups)
    return files


def all_files(fit: FittedModel) -> dict[str, bytes]:
    """Every file of the fit's folder."""
    data = fit.history.data
    zone = getattr(data.index, "tz", None)
    files = {STATE: arrays.to_bytes(_state(fit)), POSTERIOR: datasets.to_bytes(fit.datasets)}
    labels = {
        "series": list(data.columns),
        "index": {"name": data.index.name, "time_zone": zone and zone_name(zone)},
    }
    return with_manifest(files | csv_files(fit), {**fit.info, **labels})
