"""Switching on the cache of compiled programs, unless the user has made a choice for JAX."""

import functools
import hashlib
import os
import platform
import re
import sys
from importlib import metadata, util
from pathlib import Path

import jax

from jaxcop.core import programs
from jaxcop.core.version import IMPORTED
from jaxcop_kernels.numerics import compilation, recall

_OWN = ("jaxcop", "jaxcop_kernels", "jaxcop_samplers")
_LIBRARIES = ("blackjax", "equinox", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")


def _processor() -> str:
    """A program uses every instruction that its machine has, and a home may be shared."""
    try:
        described = Path("/proc/cpuinfo").read_text()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    return str(
        sorted(set(re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", described, re.M)))
    )


@functools.cache
def _sources() -> list[Path]:
    specs = map(util.find_spec, _OWN)
    folders = [Path(str(spec and spec.origin)).parent for spec in specs]
    every = [file for folder in folders for file in sorted(folder.rglob("*"))]
    return [file for file in every if file.suffix in (".py", ".npz")]


def _unchanged() -> bool:
    """After an edit or an upgrade, this process may hold other code than the files do."""
    try:
        return all(file.stat().st_ctime < IMPORTED for file in _sources())
    except OSError:
        return False


def _origin() -> str:
    """A digest of all that a program depends on, besides its function and arguments."""
    digest = hashlib.sha256()
    for file in _sources():
        digest.update(file.read_bytes())
    devices = [(one.device_kind, one.client.platform_version) for one in jax.local_devices()]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    versions = [sys.version, *map(metadata.version, _LIBRARIES)]
    digest.update(repr((devices, flags, versions, _processor())).encode())
    return digest.hexdigest()


@functools.cache
def switch_on() -> None:
    """Once in a process. No setting of JAX's changes, so the user's own programs are not kept."""
    limit = jax.config.values["jax_compilation_cache_max_size"]
    if store := compilation.may_recall() and programs.usual(programs.LIMIT if limit < 0 else limit):
        # A NumPyro distribution orders its arrays differently in each process, unseen.
        packages = frozenset(("builtins", "functools", *_OWN, *_LIBRARIES)) - {"numpyro"}
        compilation.remember_in(recall.Memory(store, _origin(), packages, _unchanged))
