"""Taking one figure in a new process with an empty cache, from this or another copy of jaxcop."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).resolve().parents[2]


def in_a_new_process(
    figure: Callable[..., float], *arguments: str | int, checkout: Path = HERE, form: str = ""
) -> float:
    """`figure(*arguments)`, with this folder's benchmarks and the checkout's jaxcop."""
    with tempfile.TemporaryDirectory() as home:
        os.symlink(HERE / "bench", Path(home) / "bench")
        parts = (str(checkout.resolve() / part) for part in ("", "kernels", "samplers"))
        own = {"PYTHONPATH": os.pathsep.join(parts), "XDG_CACHE_HOME": home, "JAXCOP_KERNELS": form}
        kept = {
            name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name
        }
        file = Path(figure.__code__.co_filename).resolve().relative_to(HERE)
        module = ".".join(file.with_suffix("").parts)
        code = f"from {module} import {figure.__name__} as f; print(f(*{json.dumps(arguments)}))"
        command = [sys.executable, "-W", "ignore", "-c", code]
        return float(subprocess.check_output(command, env=kept | own, cwd=home).split()[-1])


def python_calls(*works: Callable[[], object]) -> list[int]:
    """Each work's calls of Python and built-in functions, as cProfile counts but in all threads.

    Each is run once before, to compile.
    """
    counter = itertools.count()

    def count(frame: object, event: str, argument: object) -> None:
        if event in {"call", "c_call"}:
            next(counter)

    threading.setprofile(count)
    for work in works:
        work()
    counts = []
    for work in works:
        before = next(counter)
        sys.setprofile(count)
        work()
        sys.setprofile(None)
        counts.append(next(counter) - before)
    return counts
