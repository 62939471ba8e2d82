"""The files of a run, which are written again as each stage ends."""

import json
import threading
from pathlib import Path

from bench.device import report
from bench.device.running import Figures
from jaxcop.core.errors import InputError
from jaxcop.storage.folder import write_file

_KIND = "jaxcop bench.device"
_NAMES = "device.json", "device.md", "device.log"


class Record:
    """`contents` has the `machine`, whether the run is `quick`, and the `stages`' figures."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self._json, self._table, self._log = paths = [folder.resolve() / name for name in _NAMES]
        self._lock = threading.Lock()
        self._unlogged = ""
        self.contents: Figures = {"kind": _KIND, "quick": quick, "machine": None, "stages": {}}
        if any(path.exists() for path in paths):
            self.contents = self._earlier()
        if self.contents["quick"] != quick:
            raise InputError(f"{self._json} is of other sizes. Give --quick a folder of its own.")

    def _earlier(self) -> Figures:
        try:
            earlier = json.loads(self._json.read_bytes())
            if earlier["kind"] == _KIND:
                return earlier
        except (OSError, ValueError, LookupError, TypeError):
            pass
        raise InputError(
            f"{self._json.parent} has a device.json, .md or .log that this command did not write. "
            "Give --out another folder."
        )

    def begin(self, machine: Figures) -> None:
        """Refuse to mix two machines' figures."""
        earlier = self.contents["machine"] or machine
        if any(earlier[key] != machine[key] for key in ("device", "versions")):
            raise InputError(
                f"{self._json} is of another device or other versions. Give --out another folder."
            )
        self.contents["machine"] = machine
        self._json.parent.mkdir(parents=True, exist_ok=True)
        self._write()

    def log(self, stage: str, output: str) -> None:
        """Keep what a stage printed, for the next write."""
        with self._lock:
            self._unlogged += f"== {stage}\n{output}"

    def add(self, stage: str, figures: Figures) -> None:
        """Keep a stage's figures. An earlier run's stay if this one had no time for it."""
        with self._lock:
            earlier = self.contents["stages"].get(stage)
            if not ("unfinished" in figures and earlier and "unfinished" not in earlier):
                self.contents["stages"][stage] = figures
            self._write()
            print(f"{stage}: {report.outcome(figures)}", flush=True)

    def _write(self) -> None:
        write_file(self._json, json.dumps(self.contents).encode() + b"\n")
        write_file(self._table, report.page(self.contents).encode())
        with self._log.open("a", encoding="utf-8") as file:
            file.write(self._unlogged)
        self._unlogged = ""
