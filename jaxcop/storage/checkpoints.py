"""Checkpoints of a fit in progress, kept in the run's `checkpoint` folder until it is saved."""

import json
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxcop.errors import InputError
from jaxcop.storage import arrays, folder, run
from jaxcop_samplers.runner import Mismatch

# Checkpoints are this many seconds apart, or further if writing would take over 2% of the time.
_LEAST_INTERVAL, _MOST_OVERHEAD = 2.0, 0.02


class Stopped(KeyboardInterrupt):
    """A fit was asked to stop, and has written its checkpoint."""


def _difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (
            _difference(old.get(name), new.get(name), f"{key}.{name}") for name in {**old, **new}
        )
        return next(filter(None, found), None)
    return None if old == new else f"{key[1:]} was {old!r}, and is now {new!r}"


def require_same(path: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse to resume work that had other data or settings."""
    if stored.get("data_fingerprint") != wanted["data_fingerprint"]:
        change: str | None = "the data are not those that it started with"
    else:
        change = _difference(stored.get("settings"), wanted["settings"])
    if change:
        raise InputError(
            f"Cannot resume {path}: {change}. Undo that, or start again with --overwrite."
        )


class Checkpoints:
    """One file a sampling stage, and `job.json` to say whose they are. The run must be locked."""

    def __init__(self, run_folder: Path, identity: dict[str, Any]) -> None:
        self._run, self._folder = run_folder, run_folder / "checkpoint"
        self._identity = json.loads(json.dumps(identity))
        self._due, self._stopping = 0.0, False
        self._last_read = self._folder

    def _unreadable(self, name: str) -> InputError:
        return InputError(
            f"The checkpoint {self._folder / name} is damaged. Start again with --overwrite."
        )

    def finished(self, resume: bool, overwrite: bool) -> bool:
        """Decide what to do with what the folder holds. True if it is this very fit, complete."""
        job = self._folder / "job.json"
        if resume and job.exists():
            try:
                require_same(self._run, dict(json.loads(job.read_bytes())), self._identity)
            except InputError:
                raise
            except (ValueError, TypeError):
                raise self._unreadable(job.name) from None
            return False
        if resume and (self._run / run.MANIFEST).exists():
            try:
                require_same(self._run, run.read_manifest(self._run), self._identity)
                return True
            except InputError:
                if not overwrite:
                    raise
        if not job.exists() and self._folder.is_dir() and not folder.visible(self._folder):
            shutil.rmtree(self._folder)  # killed before it had said whose it was
        if not overwrite:
            run.refuse_overwrite(self._run, "go on with --resume, " if job.exists() else "")
        self._remove()
        self._folder.mkdir(exist_ok=True)
        folder.write_file(job, json.dumps(self._identity).encode())
        return False

    def _remove(self) -> None:
        """Stages go first: `job.json` alone is a valid start, but stages without it are not."""
        for file in [
            *self._folder.glob("*.npz"),
            *self._folder.glob(".*.partial"),
            *self._folder.glob("job.json"),
        ]:
            file.unlink()
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()

    @contextmanager
    def active(self) -> Iterator[None]:
        """Hold SIGTERM and Ctrl-C until the next checkpoint; on success, remove the checkpoints.

        A second signal stops at once.
        """

        def request_stop(*_: object) -> None:
            if self._stopping:
                raise Stopped(self._run)
            self._stopping = True

        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        before = {number: signal.signal(number, request_stop) for number in numbers}
        try:
            yield
        except Mismatch as error:
            raise InputError(
                f"The checkpoint {self._last_read} does not fit this sampler: {error}. Resume with the "
                "versions of jaxcop and BlackJAX that wrote it, or start again with --overwrite."
            ) from None
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        self._remove()

    def read(self, stage: str) -> dict[str, np.ndarray] | None:
        """A stage's last checkpoint, if it has one."""
        if self._stopping:
            raise Stopped(self._run)
        path = self._folder / f"{stage}.npz"
        self._last_read = path
        try:
            return arrays.from_bytes(path.read_bytes()) if path.exists() else None
        except arrays.DAMAGE:
            raise self._unreadable(path.name) from None

    def offer(self, stage: str, contents: Callable[[], dict[str, np.ndarray]], last: bool) -> None:
        """Write a checkpoint if one is due, and stop if a signal asked for that."""
        began, stopping = time.monotonic(), self._stopping
        if last or stopping or began >= self._due:
            folder.write_file(self._folder / f"{stage}.npz", arrays.to_bytes(contents()))
            self._due = began + max(_LEAST_INTERVAL, (time.monotonic() - began) / _MOST_OVERHEAD)
        if stopping:
            raise Stopped(self._run)
