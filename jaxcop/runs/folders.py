"""Run folders of every kind: whose each file is, and saving and opening them."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxcop.core.errors import InputError, collected, listed
from jaxcop.model.fitted import FittedModel
from jaxcop.runs import fits, results
from jaxcop.runs.results import Result
from jaxcop.storage import folder
from jaxcop.storage.manifest import read_manifest
from jaxcop.storage.names import (
    FROM_A_FIT,
    GRAPHS,
    LEARNT_GROUPS,
    MANIFEST,
    REPORT,
    SIDE_BY_SIDE,
    STATISTICS,
    WRITTEN,
)
from jaxcop.storage.ownership import Inventory, contents, in_the_way


def holds_run(path: Path) -> bool:
    """Whether there is a `run.json` that is not simply the user's own."""
    content = contents(path / MANIFEST) or b""
    return b'"format_version"' in content or Inventory(path).owns(MANIFEST)


def fit_files(learns_groups: bool) -> tuple[str, ...]:
    """The names that a fit writes."""
    return (*WRITTEN["fit"], LEARNT_GROUPS) if learns_groups else WRITTEN["fit"]


def claim(
    path: Path,
    names: Iterable[str],
    overwrite: bool,
    unfinished: bool = False,
    others: Iterable[Path] = (),
) -> None:
    """Refuse a folder that is in use without `overwrite`, and always if the user has these `names`.

    `others` are more files in the way. `--overwrite` is advised only where it replaces a run and
    nothing else.
    """
    present = folder.visible(path)
    files = Inventory(path)
    taken = [*files.foreign(names), *others]
    if taken and (overwrite or unfinished):
        raise in_the_way(taken, "choose another folder")
    if overwrite or not present:
        return
    replace = "replace it with --overwrite (overwrite=True in Python)"
    if unfinished:
        raise InputError(
            f"{path} already holds an unfinished run. Go on with --resume (resume=True in Python), "
            f"choose another folder, or {replace}."
        )
    if not files.owns(MANIFEST):
        what = f"files ({listed(present, 3)})"
        raise InputError(f"{path} already holds {what}. Choose a new or empty folder.")
    if taken:
        raise InputError(
            f"{path} already holds a run, and {listed(taken)}, of which jaxcop has no record "
            "as it is. Choose another folder."
        )
    raise InputError(f"{path} already holds a run. Choose another folder, or {replace}.")


def restore(path: Path) -> None:
    """Write again each CSV file of a locked folder's run that is missing or cut short."""
    with collected():  # these were given when the run was made
        run = load(path)
        tables = fits.csv_files(run) if isinstance(run, FittedModel) else results.csv_files(run)
    Inventory(path).restore(tables)


def _files(run: FittedModel | Result) -> tuple[dict[str, bytes], Sequence[str]]:
    """A run's files, and those of an earlier run that it outdates."""
    if isinstance(run, FittedModel):
        return fits.all_files(run), FROM_A_FIT
    return results.all_files(run), [REPORT, GRAPHS, STATISTICS, *SIDE_BY_SIDE]


def write(run: FittedModel | Result, path: Path, fresh: bool = True) -> None:
    """Write into a locked folder. A run that is not `fresh` continues the one that is there."""
    files, outdated = _files(run)
    Inventory(path).write_run(files, outdated if fresh else (), fresh)


def save(
    run: FittedModel | Result, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the run to a folder, which `jaxcop.load` and the command line can open.

    Parameters
    ----------
    path : str or path-like
        The folder. It must be new or empty, unless `overwrite` is set.
    overwrite : bool, default False
        Whether to replace an earlier run in the folder. Your own files are never replaced.

    Raises
    ------
    InputError
        If the folder is in use and `overwrite` is not set, or a file of yours is in the way.
    """
    files, outdated = _files(run)
    with folder.locked(path := Path(path)):
        claim(path, files, overwrite)
        Inventory(path).write_run(files, outdated, fresh=True)


def load(path: str | os.PathLike[str]) -> FittedModel | Result:
    """The fit, backtest or study in a folder."""
    path = Path(path)
    return results.load_result(path) if "kind" in read_manifest(path) else fits.load_fit(path)
