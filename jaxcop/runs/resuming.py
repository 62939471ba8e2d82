"""Whether what a folder already holds is kept, gone on with, or refused."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.runs import folders, results
from jaxcop.runs.results import Result
from jaxcop.storage import folder
from jaxcop.storage.checkpoints import AFRESH, Checkpoints
from jaxcop.storage.manifest import read_manifest
from jaxcop.storage.names import JOB, MANIFEST, WRITTEN
from jaxcop.storage.work import Work

_FIRST_FIT = "fit"
# The value of each later setting that does what jaxcop did without it.
_AS_BEFORE: dict[tuple[str, str], Any] = {
    ("copula", "target"): "sample",
    ("copula", "graphs"): "exact",
    ("copula", "regularised"): False,
    ("margins", "ma"): 0,
    ("margins", "fixed"): {},
    ("margins", "priors"): {},
    ("inference", "log_likelihood"): False,
    ("study", "learn_graph"): None,
    ("backtest", "baselines"): [],
    ("portfolio", "replay"): 0,
}
# Later settings that ask for more or other results, which a run that finished without them lacks.
_ASK_FOR_MORE = {key for key in _AS_BEFORE if key[0] != "copula"}
# Later settings that do nothing unless one of those, or a later model, is given.
_IDLE_BEFORE = {
    ("backtest", "baseline_window"),
    ("copula", "half_life"),
    ("copula", "decoupling"),
    ("inference", "synchronize"),
    ("margins", "tail_share"),
}


def _difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (
            _difference(old.get(name), new.get(name), f"{key}.{name}") for name in {**old, **new}
        )
        return next(filter(None, found), None)
    return None if old == new else f"{key[1:]} was {old!r}, and is now {new!r}"


def _implied(name: str, section: Mapping[str, Any], finished: bool) -> dict[str, Any]:
    """The values that a stored section is taken to have where it has none."""
    found = {}
    for key, wanted in section.items():
        idle = key == "regularised" and section.get("dynamics") == "shrunk"
        if idle or (name, key) in _IDLE_BEFORE or (finished and (name, key) not in _ASK_FOR_MORE):
            found[key] = wanted
        elif (name, key) in _AS_BEFORE:
            found[key] = _AS_BEFORE[name, key]
    return found


def _with_later_settings(stored: Any, wanted: Mapping[str, Any], finished: bool) -> Any:
    """Stored settings, with those that were added to jaxcop after they were written.

    A finished run keeps its numbers, unless these ask for more. Unfinished work must go on as it
    began.
    """
    if not isinstance(stored, dict):
        return stored
    filled = dict(stored)
    for name, section in wanted.items():
        if isinstance(section, dict) and isinstance(stored.get(name), dict):
            filled[name] = _implied(name, section, finished) | stored[name]
    return filled


def require_same(
    path: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any], finished: bool = True
) -> None:
    """Refuse to resume work that had other data or settings."""
    if stored.get("data_fingerprint") != wanted["data_fingerprint"]:
        change: str | None = "the data are not those that it started with"
    else:
        settings = _with_later_settings(stored.get("settings"), wanted["settings"], finished)
        change = _difference(settings, wanted["settings"])
    if change:
        raise InputError(
            f"Cannot resume {path}: {change}. Undo that, choose another folder, or {AFRESH}."
        )


def require_same_job(path: Path, work: Work) -> None:
    """Refuse to resume unfinished work, unless it says that it had these data and settings."""
    stored = work.job()
    if stored is None:
        raise InputError(
            f"Cannot resume {path}: {work.path / JOB} is damaged. Choose another folder, or "
            f"{AFRESH}."
        )
    require_same(path, stored, work.identity, finished=False)


def as_begun(path: Path, copula: Copula, inference: Inference) -> tuple[Copula, Inference]:
    """Settings to go on with the fit in a folder, where it had defaults that have since moved.

    The first release chose `nuts` for a GAS copula of few series, and searched exact graphs alone.
    A command that leaves those settings out must still go on with such a run.
    """
    for file in (Work.of_fit(path, {}).path / JOB, path / MANIFEST):
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(file.read_bytes())["settings"]
            by_nuts = stored["inference"]["method"] == "nuts"
            if by_nuts and "hmc" in copula.methods and inference.method is None:
                inference = inference.replace(method="nuts")
            if "synchronize" not in stored["inference"]:
                inference = inference.replace(synchronize=False)
            if "graphs" in type(copula).model_fields.keys() - copula.model_fields_set:
                graphs = stored["copula"].get("graphs", _AS_BEFORE["copula", "graphs"])
                copula = copula.replace(graphs=graphs)
            unset = "regularised" in type(copula).model_fields.keys() - copula.model_fields_set
            if unset and copula.variant is None and "regularised" not in stored["copula"]:
                copula = copula.replace(regularised=False)
            break
    return copula, inference


def _files_of(identity: Mapping[str, Any]) -> tuple[str, ...]:
    """The names that a fit with these settings will write."""
    copula = identity.get("settings", {}).get("copula", {})
    return folders.fit_files(copula.get("groups") == "auto")


def _holds_this_fit(path: Path, identity: Mapping[str, Any], overwrite: bool) -> bool:
    try:
        require_same(path, read_manifest(path), identity)
    except InputError:
        if overwrite:
            return False
        raise
    return True


def begin_fit(
    path: Path, identity: Mapping[str, Any], resume: bool, overwrite: bool
) -> Checkpoints | None:
    """The checkpoints of a fit into a locked folder; None if that holds this very fit, complete."""
    work = Work.of_fit(path, json.loads(json.dumps(identity)))
    work.tidy()
    begun = work.owns(JOB)
    finished = resume and not begun and folders.holds_run(path)
    if finished and _holds_this_fit(path, work.identity, overwrite):
        folders.inventory(path).restore()
        return None
    going_on = resume and begun
    folders.claim(path, _files_of(work.identity), overwrite or going_on, begun, work.foreign())
    if going_on:
        require_same_job(path, work)
    else:
        work.begin()
    return Checkpoints(work)


@dataclasses.dataclass(frozen=True)
class ResultFolder:
    """Where a backtest or study goes, if anywhere, and the result if it is already there."""

    path: Path | None
    finished: Result | None = None
    _work: Work | None = None

    @property
    def folder(self) -> Path | None:
        """Where finished tasks are kept until the whole is."""
        return self._work.path if self._work else None

    def finish(self, result: Result) -> None:
        """Write the result, and clear the tasks away."""
        if self.path and self._work:
            folders.write(result, self.path)
            self._work.remove()


def _in_the_first_fits_way(path: Path, identity: dict[str, Any]) -> list[Path]:
    if os.path.lexists(path) and not path.is_dir():
        return [path]
    taken = folders.inventory(path).foreign(_files_of(identity))
    return taken + Work.of_fit(path, identity).foreign()


def _restore(path: Path, kind: str) -> None:
    folders.inventory(path).restore()
    if kind == "backtest" and folders.holds_run(path / _FIRST_FIT):
        with folder.locked(path / _FIRST_FIT):
            folders.inventory(path / _FIRST_FIT).restore()


@contextmanager
def result_folder(
    out: str | os.PathLike[str] | None,
    kind: str,
    identity: dict[str, Any],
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
    wanted = json.loads(json.dumps(identity))
    with folder.locked(path):
        work = Work.of_tasks(path, wanted)
        work.tidy()
        begun = work.owns(JOB)
        if resume and not begun and folders.holds_run(path):
            require_same(path, read_manifest(path), wanted)
            _restore(path, kind)
            yield ResultFolder(path, finished=results.load_result(path))
            return
        going_on = resume and begun
        others = work.foreign()
        if kind == "backtest":
            others += _in_the_first_fits_way(path / _FIRST_FIT, wanted)
        names = *WRITTEN[kind], *more
        folders.claim(path, names, overwrite or going_on, begun, others)
        if going_on:
            require_same_job(path, work)
        else:
            work.begin()
        try:
            yield ResultFolder(path, None, work)
        except InputError:
            if folder.visible(path) == [work.path.name] and folder.visible(work.path) == [JOB]:
                work.remove()  # nothing was done, so nothing is in the way of another try
            raise
