"""Changing a folder's files all together or not at all, one writer at a time.

New files are written to `.staging` and flushed. Renaming that to `.commit` is the moment that they
take effect; they are then moved into place. Readers prefer a file in `.commit`, so a crash at any
point leaves either the old set or the new one, and the next writer finishes the move.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jaxcop.core.errors import InputError
from jaxcop.storage import lock
from jaxcop.storage.names import RUN_FILES

_STAGING = ".staging"
_COMMIT = ".commit"


def _sync(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file could not be written: a full disk's error does not."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno, f"{error.strerror}. What was there is unchanged", str(path)
        ) from error


def write_file(path: Path, content: bytes) -> None:
    """Replace one file atomically."""
    lock.confirm(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with naming(path):
            _write(partial, content)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _require_unused(path: Path) -> None:
    """Refuse if the user has something of their own by the name of a folder that writing needs."""
    if not os.path.lexists(path):
        return
    if path.is_symlink() or not path.is_dir() or not set(os.listdir(path)) <= set(RUN_FILES):
        raise lock.name_taken(path)


def _finish(folder: Path) -> None:
    shutil.rmtree(folder / _STAGING, ignore_errors=True)
    if (folder / _COMMIT).is_dir():
        for file in (folder / _COMMIT).iterdir():
            file.replace(folder / file.name)
        _sync(folder)
        (folder / _COMMIT).rmdir()


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace several files of a locked folder as one change."""
    lock.confirm(folder)
    try:
        with naming(folder):
            (folder / _STAGING).mkdir()
            for name, content in files.items():
                _write(folder / _STAGING / name, content)
            _sync(folder / _STAGING)
            (folder / _STAGING).rename(folder / _COMMIT)
            _sync(folder)
    finally:
        _finish(folder)


def read_file(folder: Path, name: str) -> bytes:
    """A file's current contents, even if its writer died while moving it into place."""
    try:
        return (folder / _COMMIT / name).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return (folder / name).read_bytes()


def visible(folder: Path) -> list[str]:
    """The names in a folder, less hidden ones."""
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder if need be, and be its only writer. A dead process holds no lock."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock.held(folder))
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"Cannot use {folder} as a folder to write in: {error.strerror}."
            ) from None
        for name in (_STAGING, _COMMIT):
            _require_unused(folder / name)
        _finish(folder)
        yield
