"""Whether what a folder already holds is kept, gone on with, or refused."""

import dataclasses
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxcop.core.errors import InputError
from jaxcop.runs import folders, migrations, results
from jaxcop.runs.results import Result
from jaxcop.storage import folder
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop.storage.manifest import Manifest, read_manifest
from jaxcop.storage.names import CHECKPOINTS, JOB, TASKS, WRITTEN
from jaxcop.storage.ownership import Inventory
from jaxcop.storage.work import AFRESH, Work

_FIRST_FIT = "fit"
# A study itself checks that these still hold all its finished work.
_MAY_GROW = (".study.replications", ".study.grid.")
_MAY_GAIN = ".study.estimators"


def _difference(old: object, new: object, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        names = old if key == _MAY_GAIN else {**old, **new}
        differences = (_difference(old.get(name), new.get(name), f"{key}.{name}") for name in names)
        return next(filter(None, differences), None)
    if key.startswith(_MAY_GROW) and None not in (old, new):
        return None
    return None if old == new else f"{key[1:]} was {old!r}, and is now {new!r}"


def require_same(path: Path, stored: Manifest, wanted: Manifest) -> None:
    """Refuse to resume a run, or unfinished work, that had other data or settings."""
    if stored.get("data_fingerprint") != wanted["data_fingerprint"]:
        change: str | None = "the data are not those that it started with"
    elif "series" in wanted and stored.get("series", wanted["series"]) != wanted["series"]:
        change = "the series have other names than those that it started with"
    else:
        change = _difference(migrations.settings_of(stored, wanted["settings"]), wanted["settings"])
    if change:
        raise InputError(
            f"Cannot resume {path}: {change}. Undo that, choose another folder, or {AFRESH}."
        )


def _open_work(path: Path, resume: bool, overwrite: bool) -> tuple[Work, bool]:
    """The work in a run's subfolder, and whether the run to be resumed is finished instead."""
    work = Work(path)
    if resume or not overwrite:
        work.require_this_version()
    work.tidy()
    return work, resume and work.job() is None and folders.holds_run(path.parent)


def _start(
    work: Work,
    wanted: Manifest,
    names: Iterable[str],
    resume: bool,
    overwrite: bool,
    taken: Sequence[Path] = (),
) -> None:
    """Go on with the work, or begin it. Its run will write these `names`."""
    run = work.path.parent
    job = work.job()
    going_on = resume and job is not None
    folders.claim(run, names, overwrite or going_on, job is not None, [*work.foreign(), *taken])
    if resume and job is not None:
        require_same(run, job, wanted)
    else:
        work.begin(wanted)


def _files_of(identity: Manifest) -> tuple[str, ...]:
    """The names that a fit with these settings will write."""
    copula = identity.get("settings", {}).get("copula", {})
    return folders.fit_files(copula.get("groups") == "auto")


def chains_of(path: Path) -> dict[str, int | None]:
    """The chains of any fit that was begun in this folder, which may have had another device."""
    try:
        stored = Work(path / CHECKPOINTS).job() or read_manifest(path)
        inference = stored["settings"]["inference"]
        return {"chains": inference["chains"], "superchains": inference.get("superchains")}
    except (InputError, KeyError):  # `begin_fit` says what is wrong, if anything is
        return {}


def begin_fit(path: Path, identity: Manifest, resume: bool, overwrite: bool) -> Checkpoints | None:
    """The checkpoints of a fit into a locked folder; None if that holds this very fit, complete."""
    wanted = json.loads(json.dumps(identity))
    work, finished = _open_work(path / CHECKPOINTS, resume, overwrite)
    if finished:
        try:
            require_same(path, read_manifest(path), wanted)
        except InputError:
            if not overwrite:
                raise
        else:
            folders.restore(path)
            return None
    _start(work, wanted, _files_of(wanted), resume, overwrite)
    return Checkpoints(work)


@dataclasses.dataclass(frozen=True)
class ResultFolder:
    """Where a backtest or study goes, if anywhere, and the result if it is already there."""

    path: Path | None
    finished: Result | None = None

    @property
    def folder(self) -> Path | None:
        """Where finished tasks are kept until the whole is."""
        return self.path and self.path / TASKS

    def reopen(self, identity: Manifest, result: Mapping[str, object]) -> None:
        """Begin work that adds to the finished run, whose `result` is then the first task's.

        That run stays whole until the larger one replaces it.
        """
        if self.path:
            work = Work(self.path / TASKS)
            _start(work, identity, WRITTEN["study"], resume=False, overwrite=True)
            work.write("finished.json", json.dumps(result).encode())

    def finish(self, result: Result) -> None:
        """Write the result, and clear the tasks away."""
        if self.path:
            folders.write(result, self.path)
            Work(self.path / TASKS).remove()


def _in_the_first_fits_way(path: Path, identity: Manifest) -> list[Path]:
    if os.path.lexists(path) and not path.is_dir():
        return [path]
    return Inventory(path).foreign(_files_of(identity)) + Work(path / CHECKPOINTS).foreign()


@contextmanager
def result_folder(
    out: str | os.PathLike[str] | None,
    kind: str,
    identity: Manifest,
    resume: bool,
    overwrite: bool,
    more: Sequence[str] = (),
) -> Iterator[ResultFolder]:
    """Lock a folder, and settle whether what it holds is kept, gone on with, or refused.

    `more` names the files that it will write besides those of every run of its kind.
    """
    if out is None:
        if resume:
            raise InputError(f"resume=True needs out=, the folder that holds the {kind}.")
        yield ResultFolder(None)
        return
    path = Path(out)
    first_fit = path / _FIRST_FIT
    wanted = json.loads(json.dumps(identity))
    with folder.locked(path):
        work, finished = _open_work(path / TASKS, resume, overwrite)
        if finished:
            require_same(path, read_manifest(path), wanted)
            folders.restore(path)
            if kind == "backtest" and folders.holds_run(first_fit):
                with folder.locked(first_fit):
                    folders.restore(first_fit)
            yield ResultFolder(path, finished=results.load_result(path))
            return
        taken = _in_the_first_fits_way(first_fit, wanted) if kind == "backtest" else []
        _start(work, wanted, (*WRITTEN[kind], *more), resume, overwrite, taken)
        if resume and kind == "study":
            work.describe(wanted)  # it may have gained estimators
        try:
            yield ResultFolder(path)
        except InputError:
            if folder.visible(path) == [TASKS] and folder.visible(work.path) == [JOB]:
                work.remove()  # nothing was done, so nothing is in the way of another try
            raise
