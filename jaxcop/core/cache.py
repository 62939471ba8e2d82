"""Switching on JAX's cache of compiled programs, unless the user has made a choice for it."""

import functools
import os
from pathlib import Path

import jax


@functools.cache
def switch_on() -> None:
    """Once in a process."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxcop"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
