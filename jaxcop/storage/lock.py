"""One writer a folder: by the operating system's lock, or by a lease where the disk has none.

A lease is a file that its holder keeps touching. Another process takes over if the holder is known
to be dead, or has been silent for a minute. A holder that was only asleep then finds the lease
gone, and writes nothing more.
"""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from jaxcop.core.errors import InputError

if sys.platform != "win32":
    import fcntl

_LOCK = ".lock"
_LEASE = ".jaxcop-lease"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_SECONDS_OF_SILENCE = 60.0
_leases: dict[Path, filelock.SoftFileLease] = {}


def name_taken(path: Path) -> InputError:
    """The refusal when something of the user's has a hidden name that writing needs."""
    return InputError(f"{path} is not jaxcop's, which needs that name. Move or rename it.")


def _has_flock(folder: Path) -> bool:
    if sys.platform != "win32":
        with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_FLOCK
    return True


def _take_lease(folder: Path, stack: ExitStack) -> None:
    lease = filelock.SoftFileLease(
        folder / _LEASE, lease_duration=_SECONDS_OF_SILENCE, thread_local=False
    )
    try:
        stack.enter_context(lease.acquire(timeout=_SECONDS_OF_SILENCE / 100))
    except filelock.Timeout:
        seconds = 1.1 * _SECONDS_OF_SILENCE
        note = f"{folder} was in use. Waiting up to {seconds:.0f} s to see if it still is."
        print(note, file=sys.stderr, flush=True)
        stack.enter_context(lease.acquire(timeout=seconds))
    _leases[folder] = lease
    stack.callback(_leases.pop, folder)


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Be a folder's only writer, or raise `InputError`."""
    lock = folder / _LOCK
    with ExitStack() as stack:
        try:
            if has_flock := _has_flock(folder):
                if lock.is_file() and lock.stat().st_size:  # locking would empty it
                    raise name_taken(lock)
                stack.enter_context(filelock.FileLock(lock).acquire(blocking=False))
            # Another host may mount this disk without flock.
            if not has_flock or (folder / _LEASE).exists():
                _take_lease(folder.resolve(), stack)
        except filelock.Timeout:
            raise InputError(
                f"Another process is writing {folder}. Wait for it, or choose another folder."
            ) from None
        yield


def confirm(path: Path) -> None:
    """Refuse to write in a folder that another process has taken over."""
    for folder, lease in tuple(_leases.items()):
        if not path.resolve().is_relative_to(folder):
            continue
        if (owner := lease.owner) is None or owner.token != lease.token:
            raise OSError(
                errno.ENOLCK,
                "Another process took the folder over while this one was silent",
                str(folder),
            )
