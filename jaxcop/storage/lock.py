"""One writer a folder: by the operating system's lock, or by a lease where the disk has none.

A lease is a file that its holder rewrites every few seconds. Another process takes over if the
holder is known to be dead, or has been silent for a minute. A holder that was only asleep then
finds its file gone, and writes nothing more.
"""

import errno
import json
import os
import re
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from jaxcop.core.errors import InputError

if sys.platform != "win32":
    import fcntl

_LOCK = ".lock"
_LEASE = ".lease-"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
_SECONDS_A_BEAT = 2.0
_SECONDS_OF_SILENCE = 60.0
# However old a lease looks, it is watched for so many beats: hosts' clocks may differ.
_FEWEST_BEATS = 3
_held: set[Path] = set()


def _busy(folder: Path, where: str = "") -> InputError:
    return InputError(
        f"Another process{where} is writing {folder}. Wait for it, or choose another folder."
    )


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


def _process_table() -> str | None:
    """What processes share if their ids mean the same.

    Containers can share a host's name and not this.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _identity() -> dict[str, Any]:
    restarts = os.environ.get("SLURM_RESTART_COUNT", "")
    job = os.environ.get("SLURM_JOB_ID")
    return {
        "host": socket.gethostname(),
        "table": _process_table(),
        "pid": os.getpid(),
        "job": job and f"{os.environ.get('SLURM_CLUSTER_NAME', '')} {job}",
        "restarts": int(restarts) if restarts.isdigit() else 0,
    }


def _holder(content: bytes) -> dict[str, Any]:
    """Whose a lease is; empty if it was cut short."""
    with suppress(ValueError, TypeError, KeyError):
        found = json.loads(content)
        return found | {"pid": int(found["pid"]), "restarts": int(found["restarts"])}
    return {}


def _known_dead(holder: dict[str, Any]) -> bool:
    """True of an earlier start of this SLURM job, and of a process here that has ended."""
    own = _identity()
    if own["job"] and own["job"] == holder.get("job") and own["restarts"] > holder["restarts"]:
        return True
    if own["table"] and own["table"] == holder.get("table"):
        try:
            os.kill(holder["pid"], 0)
        except OSError as error:
            return error.errno == errno.ESRCH
    return False


def _outwait(lease: Path) -> None:
    """Return once a lease's holder is gone, or refuse at its first sign of life."""
    with suppress(FileNotFoundError):
        content = lease.read_bytes()
        holder = _holder(content)
        if _known_dead(holder):
            return
        where = f" on {holder['host']}" if "host" in holder else ""
        least = _FEWEST_BEATS * _SECONDS_A_BEAT
        age = max(time.time() - lease.stat().st_mtime, 0)
        seconds = max(_SECONDS_OF_SILENCE - age, least)
        print(
            f"{lease.parent} was in use{where}. Waiting up to {seconds:.0f} s to see if it still "
            "is.",
            file=sys.stderr,
            flush=True,
        )
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(_SECONDS_A_BEAT / 4)
            if lease.read_bytes() != content:
                raise _busy(lease.parent, where)


def _write(lease: Path, mode: str, beat: int) -> None:
    with lease.open(mode) as file:
        file.write(json.dumps(_identity() | {"beat": beat}).encode())
        file.flush()
        os.fsync(file.fileno())


def _renew(lease: Path, released: threading.Event) -> None:
    beat = 0
    while not released.wait(_SECONDS_A_BEAT):
        beat += 1
        with suppress(OSError):  # the disk may come back; and a lease that was taken stays gone
            _write(lease, "r+b", beat)


@contextmanager
def _leased(folder: Path) -> Iterator[None]:
    abandoned = set(folder.glob(f"{_LEASE}*"))
    for lease in abandoned:
        _outwait(lease)
    own = folder / f"{_LEASE}{uuid.uuid4().hex}"
    resolved = own.resolve()
    released = threading.Event()
    heart = threading.Thread(target=_renew, args=(resolved, released), daemon=True)
    heart.start()
    try:
        _write(own, "xb", 0)
        # Each writes before it looks, so of two that come at once at least one sees the other.
        if set(folder.glob(f"{_LEASE}*")) - abandoned != {own}:
            raise _busy(folder)
        for lease in abandoned:
            lease.unlink(missing_ok=True)
        _held.add(resolved)
        yield
    finally:
        _held.discard(resolved)
        released.set()
        heart.join()
        resolved.unlink(missing_ok=True)


def _require_no_contents(path: Path) -> None:
    """Locking may empty or remove its file. In ours, 0.1.0 could leave a process id and a host."""
    filled = path.is_file() and path.stat().st_size > 0
    if filled and not re.fullmatch(rb"\d+\n.*\n(.*\n)?", path.read_bytes()):
        raise name_taken(path)


@contextmanager
def _flocked(folder: Path) -> Iterator[None]:
    _require_no_contents(folder / _LOCK)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _busy(folder) from None
    try:
        for lease in folder.glob(f"{_LEASE}*"):  # from a host that mounts this disk without flock
            _outwait(lease)
            lease.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Be a folder's only writer, or raise `InputError`."""
    with (_flocked if _has_flock(folder) else _leased)(folder):
        yield


def confirm(path: Path) -> None:
    """Refuse to write in a folder that another process has taken over."""
    for lease in tuple(_held):
        if path.resolve().is_relative_to(lease.parent) and not lease.exists():
            raise OSError(
                errno.ENOLCK,
                "Another process took the folder over while this one was silent",
                str(lease.parent),
            )
