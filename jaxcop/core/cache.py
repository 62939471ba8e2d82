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


def _origin() -> str:
    """A digest of all that a program depends on, besides its function and arguments."""
    digest = hashlib.sha256()
    for package in _OWN:
        spec = util.find_spec(package)
        for file in sorted(Path(str(spec and spec.origin)).parent.rglob("*")):
            if file.suffix in (".py", ".npz"):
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
        packages = frozenset(("builtins", "functools", *_OWN, *_LIBRARIES))
        compilation.remember_in(recall.Memory(store, _origin(), packages))
