"""Run every check, say what each found, and write the findings as one file."""

import functools
import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcop import copulas
from jaxcop.api.model import Model
from jaxcop.core import allocation
from jaxcop.core.errors import InputError, JaxcopWarning
from jaxcop.doctor import kernels, speed
from jaxcop.runs import provenance
from jaxcop.storage import folder
from jaxcop_kernels.numerics import backend, compilation, trials
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.threads import cores

_KIND = "jaxcop doctor"
# These change what runs. Others may hold paths or secrets, and are left out of the file.
_VARIABLES = (
    backend.VARIABLE,
    trials.VARIABLE,
    "JAX_PLATFORMS",
    "JAX_DEFAULT_MATMUL_PRECISION",
    "NVIDIA_TF32_OVERRIDE",
    *allocation.VARIABLES,
)
_MOST_SDS = 5.0
_MOST_R_HAT = 1.5
_TIMED = {"GAS gradient": speed.gradient, "particle sweep": speed.particle_sweep}


class Finding(NamedTuple):
    """A figure that must not exceed its limit.

    One that could not be worked out has an `error` in its place.
    """

    name: str
    value: float | None
    limit: float
    error: str | None = None

    @property
    def passed(self) -> bool:
        """Whether there is a figure, within the limit."""
        return self.value is not None and self.value <= self.limit

    def __str__(self) -> str:
        found = self.error or f"{self.value:.2g}, limit {self.limit:g}"
        return f"{'ok' if self.passed else 'WRONG':<6}{self.name}: {found}"


def _attempt(name: str, work: Callable[[], float], limit: float) -> Finding:
    """A device may fail in any way, and the other checks are still worth having."""
    try:
        value = work()
    except Exception as error:
        return Finding(name, None, limit, f"{type(error).__name__}: {str(error)[:2000]}")
    if not np.isfinite(value):
        return Finding(name, None, limit, f"the result is {value}")
    return Finding(name, value, limit)


@functools.cache
def _short_fit() -> pd.DataFrame:
    model = Model(None, copulas.GasFactor(family="t"))
    uniforms, truth = model.simulate(300, 20)
    return truth.merge(model.fit(uniforms, progress=False, warmup=80, draws=80, kept=8).summary())


def _worst_miss() -> float:
    rows = _short_fit()
    return float(((rows["estimate"] - rows["truth"]).abs() / rows["sd"]).max(skipna=False))


def _median_r_hat() -> float:
    return float(_short_fit()["r_hat"].median(skipna=False))


def _fit_findings() -> list[Finding]:
    _short_fit.cache_clear()
    return [
        _attempt("short fit, most sds from the truth", _worst_miss, _MOST_SDS),
        _attempt("short fit, median R-hat", _median_r_hat, _MOST_R_HAT),
    ]


def findings() -> Iterator[Finding]:
    """The kernels' errors, and then those of a short fit, which compiles beside them."""
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as beside:
        warnings.simplefilter("ignore", JaxcopWarning)  # that the chains are short
        fitted = beside.submit(_fit_findings)
        for name, problem in kernels.PROBLEMS.items():
            for precision in problem.precisions:
                work = partial(kernels.error, name, precision)
                yield _attempt(f"{name}, {precision}", work, kernels.LIMITS[precision])
        yield from fitted.result()


def _on_host(work: Callable[[], float]) -> float:
    with jax.default_device(backend.host()), backend.using("cpu"):
        return work()


def timings() -> Iterator[Finding]:
    """Milliseconds on the device, and on the host's CPU where that runs something else."""
    for name, work in _TIMED.items():
        yield _attempt(f"{name} on the device", work, np.inf)
        if backend.platform() != "cpu" or backend.accelerated():
            yield _attempt(f"{name} on the host's CPU", partial(_on_host, work), np.inf)


def machine() -> dict[str, Any]:
    """The device, the libraries, and what has been asked of them."""
    try:
        form = backend.form()
    except backend.BackendError as error:
        raise InputError(str(error)) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        unknown = [option.name for option in compilation.unknown_options()]
    return provenance.environment() | {
        "platform": backend.platform(),
        "devices": len(backend.devices()),
        "runtime": backend.devices()[0].client.platform_version,
        "free_bytes": capacity.free_bytes(),
        "kernels": form,
        "system": platform.platform(),
        "cores": cores(),
        "variables": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
        "unknown_xla_options": unknown,
    }


def features() -> dict[str, bool]:
    """Whether this process keeps loops in CUDA `graphs`, and runs recursions as a `kernel`."""
    return {"graphs": trials.graphs_win(), "kernel": trials.kernel_works()}


def _check_free(out: Path) -> None:
    """Only an earlier file of findings may be replaced."""
    if not out.parent.is_dir():
        raise InputError(f"There is no folder {out.parent} to write {out.name} in.")
    try:
        ours = not out.exists() or json.loads(out.read_bytes())["kind"] == _KIND
    except (OSError, ValueError, LookupError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{out} is not a file of jaxcop doctor's. Give --out another name.")


def run(out: Path) -> bool:
    """Whether all is well. The file is written after each check, so that it outlives a crash."""
    began = time.perf_counter()
    _check_free(out)
    record: dict[str, Any] = {"kind": _KIND, "passed": None, **machine()}
    record |= {"checks": [], "milliseconds": {}}
    print(f"Device: {record['devices']} x {record['device']} ({record['platform']})")
    print(f"Kernels: {record['kernels']}; JAX {jax.__version__}; {record['cores']} host cores")
    for name in record["unknown_xla_options"]:
        print(f"This JAX lacks the XLA option {name}.")

    def save() -> None:
        record["seconds"] = round(time.perf_counter() - began, 1)
        folder.write_file(out.resolve(), json.dumps(record, indent=2).encode() + b"\n")

    save()
    record["features"] = features()
    if record["platform"] == "gpu":
        used = ("on" if one else "off" for one in record["features"].values())
        print("Loops in CUDA graphs: {}; the Pallas kernel: {}".format(*used))
    passed = True
    for finding in findings():
        print(finding, flush=True)
        record["checks"].append(finding._asdict() | {"passed": finding.passed})
        passed &= finding.passed
        save()
    for timing in timings():
        print(timing if timing.error else f"{timing.name}: {timing.value:.3g} ms", flush=True)
        record["milliseconds"][timing.name] = timing.error or timing.value
        passed &= timing.passed
        save()
    record["passed"] = passed
    save()
    verdict = "All is well." if passed else "Do not trust this device's results."
    print(f"{verdict} The findings are in {out}, which holds none of your data.")
    return passed
