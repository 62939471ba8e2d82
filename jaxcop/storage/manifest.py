"""`run.json`: the format's version, and the checksums that vouch for a run's files."""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import tzinfo
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.storage import arrays, folder
from jaxcop.storage.names import CHECKPOINTS, JOB, MANIFEST, TASKS

FORMAT_VERSION = 3

Manifest = dict[str, Any]
"""The JSON object of a `run.json` or a `job.json`."""


def zone_name(zone: tzinfo) -> str:
    """A time zone as text that pandas reads back. One that has no such name is stored as UTC."""
    name = re.sub(r"^tzfile\('(.*zoneinfo/)?(.*)'\)$", r"\2", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _damaged(path: Path, why: str) -> InputError:
    """The error for a run that cannot be opened."""
    return InputError(
        f"The run {path} is damaged: {why}. Restore it from a copy, or make it again in a new "
        "folder."
    )


def read_manifest(path: Path) -> Manifest:
    """`run.json`, if it is of a format that this release knows."""
    try:
        manifest = json.loads(folder.read_file(path, MANIFEST))
    except OSError as error:
        if any((path / work / JOB).is_file() for work in (CHECKPOINTS, TASKS)):
            raise InputError(
                f"The run {path} is not finished. Repeat its command with --resume."
            ) from None
        raise InputError(
            f"{path} is not a run: cannot read its {MANIFEST} ({error.strerror})."
        ) from None
    except ValueError:
        raise _damaged(path, f"{MANIFEST} is not valid JSON") from None
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if type(version) is not int or version < 1:
        raise _damaged(path, f"{MANIFEST} has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The run {path} has format version {version}, and this jaxcop reads up to "
            f"{FORMAT_VERSION}. Install a newer jaxcop."
        )
    return manifest


def recorded_checksums(content: bytes) -> dict[str, str]:
    """The checksums by file name in the contents of a `run.json`; none if it is not a run's."""
    with suppress(ValueError, KeyError, TypeError):
        manifest = json.loads(content)
        return dict(manifest["checksums"]) if "format_version" in manifest else {}
    return {}


def _read_whole(path: Path, names: tuple[str, ...]) -> tuple[Manifest, dict[str, bytes]]:
    """The manifest and the files that it vouches for. A writer may replace them as we read."""
    while True:
        manifest = read_manifest(path)
        try:
            files = {name: folder.read_file(path, name) for name in names}
        except OSError as error:
            raise _damaged(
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
            raise _damaged(path, f"{wrong[0]} does not match its checksum in {MANIFEST}")


@contextmanager
def opened(path: Path, *names: str) -> Iterator[tuple[Manifest, dict[str, bytes]]]:
    """A run's manifest and these files, for a block that puts them together."""
    whole = _read_whole(path, names)
    try:
        yield whole
    except (KeyError, TypeError, AttributeError, *arrays.DAMAGE) as error:
        raise _damaged(path, f"its contents do not fit together ({error})") from None


def with_manifest(files: dict[str, bytes], fields: Manifest) -> dict[str, bytes]:
    """The files, and a `run.json` that has these fields and vouches for them."""
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    whole = {"format_version": FORMAT_VERSION, **fields, "checksums": checksums}
    return {MANIFEST: json.dumps(whole, indent=2, ensure_ascii=False).encode() + b"\n"} | files
