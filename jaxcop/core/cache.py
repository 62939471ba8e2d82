"""JAX's cache of compiled programs on disk, switched on unless the user has made a choice for it.

JAX names an entry by the program itself, so none is ever stale. It does not replace an entry that
is damaged, and its own size limit locks and reads the whole folder at each write. So `tidy` does
those two jobs, once in a while.
"""

import functools
import hashlib
import os
import platform
import re
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax

from jaxcop.core import unloading

_LIMIT = 2**30
# An entry counts as at least so many bytes, which keeps the folder quick to list.
_LEAST_BYTES = 2**16
_CHECKED = ".checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_JAXS_LEAST_SECONDS = 1.0


def _processor() -> str:
    """A name for this kind of CPU. A program uses every instruction that its machine has."""
    try:
        described = Path("/proc/cpuinfo").read_text()
    except OSError:
        described = ""
    lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", described, re.MULTILINE)
    kind = sorted(set(lines)) or [platform.node(), platform.machine()]
    return hashlib.sha256(repr(kind).encode()).hexdigest()[:12]


def _private_folder() -> Path | None:
    """This CPU's folder, unless it cannot be made or others can put programs in it."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcop"
        folder = root / _processor()
        for path in (root, folder):
            path.mkdir(parents=True, exist_ok=True, mode=0o700)
            status = path.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):  # the second means that there is no home
        return None
    return folder.absolute()


def _is_damaged(entry: Path) -> bool:
    """Whether an entry fails to decompress. JAX uses Zstandard where it has that, or else zlib."""
    content = entry.read_bytes()
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",):
        try:
            import_module(name).decompress(content)
        except ImportError:
            continue
        except Exception:  # each library has an error of its own
            return True
        break
    return False


def tidy(root: Path, limit: int) -> None:
    """Delete damaged entries, and then the least recently used until `limit` bytes are left.

    Only what has changed since the last call is read. Other processes may be doing the same.
    """
    stamp = root / _CHECKED
    checked = 0.0
    with suppress(OSError):
        checked = stamp.stat().st_mtime
    try:
        stamp.touch()
    except OSError:
        return
    whole = []
    for entry in root.glob("*/*-cache"):
        with suppress(OSError):
            status = entry.stat()
            if status.st_ctime >= checked and _is_damaged(entry):
                entry.unlink()
            else:
                used = max(status.st_atime, status.st_mtime)
                whole.append((used, max(status.st_size, _LEAST_BYTES), entry))
    for _, size, entry in sorted(whole, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                entry.unlink()


@functools.cache
def switch_on() -> None:
    """Keep programs on disk, and only so many in memory. This acts once in a process."""
    settings = jax.config.values
    limit = settings["jax_compilation_cache_max_size"]
    chosen = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if chosen or limit == 0 or (folder := _private_folder()) is None:
        unloading.watch()
        return
    keep_tidy = functools.partial(tidy, folder.parent, _LIMIT if limit < 0 else limit)
    keep_tidy()
    unloading.watch(keep_tidy)
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if settings[_LEAST_SECONDS] == _JAXS_LEAST_SECONDS and _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0.0)
    # On a full or read-only disk, or while another process writes an entry, JAX just compiles.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
