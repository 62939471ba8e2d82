"""Every benchmark beside its CPU baseline, on whatever device JAX finds, as one Markdown table.

python -m bench.speed.baselines OUT.md [WORD...]

Words choose the benchmarks whose names hold them.
"""

import platform
import re
import sys
from functools import partial
from pathlib import Path

from bench.speed.cases import CASES, Case
from bench.timing.measure import Measured, measure

_SEEDS = 3
_FEWEST_EFFECTIVE = 100
_MODULES = {"arch": "arch", "multiarch": "multiarch", "skfolio": "skfolio.optimization"}
_METHOD = """
Each row is a fresh process with no compilation cache. Memory is the host's peak. A speed-up counts
compilation, but not the first import of either library. For a sampler it is in effective draws a
second, with its range over three seeds. A baseline marked (*) is timed on part of the work and
scaled up.
"""


def hardware(_: None) -> str:
    """The machine and the versions.

    It runs in a process of its own, which then lets go of any accelerator.
    """
    import jax

    from jaxcop_samplers.execution.threads import cores

    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = (
        found[1]
        if (found := re.search(r"model name\s*: (.*)", described))
        else platform.processor()
    )
    devices = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
    return (
        f"{cores()} cores of {processor}; JAX {jax.__version__} on {devices}; Python "
        f"{platform.python_version()}."
    )


def _prepare(case: Case) -> object:
    return case.data()


def _pair(case: Case, data: object, **seed: int) -> tuple[float, Measured, Measured]:
    """The speed-up, and both sides."""
    ours = measure(partial(case.ours, **seed), data)
    theirs = measure(partial(case.theirs, **seed), data, False, _MODULES.get(case.peer))
    theirs = theirs._replace(run=theirs.run / case.share)
    ratio = (theirs.compile + theirs.run) / (ours.compile + ours.run)
    return ratio * (ours.value / theirs.value if ours.value else 1), ours, theirs


def rows(name: str, case: Case) -> list[str]:
    """A benchmark's two lines. A sampler's are those of the seed with the middle speed-up."""
    data = measure(_prepare, case).value
    seeds = [{"seed": seed} for seed in range(_SEEDS)] if case.samples else [{}]
    runs = sorted(_pair(case, data, **seed) for seed in seeds)
    ratio, ours, theirs = runs[len(runs) // 2]
    spread = f" ({runs[0][0]:.1f} to {runs[-1][0]:.1f})" * case.samples
    rough = case.samples and min(run[2].value for run in runs) < _FEWEST_EFFECTIVE
    lines = (
        (name, "jaxcop", ours, f"{ratio:.1f}{spread}"),
        ("", case.peer + " (*)" * (case.share < 1), theirs, "too few draws" * rough),
    )
    return [
        (
            f"| {title} | {program} | {found.compile:.1f} | {found.run:.1f} | {found.memory:,.0f} "
            f"| {f'{found.value:.0f}' if found.value else ''} | {gain} |"
        )
        for title, program, found, gain in lines
    ]


def main(out: str, *words: str) -> None:
    """The file is written again after each benchmark, so that stopping loses little."""
    lines = [
        measure(hardware, None).value,
        _METHOD,
        "| Benchmark | Program | Compile, s | Run, s | Memory, MB | Effective draws | Speed-up |",
        "|---" * 7 + "|",
    ]
    for name, case in CASES.items():
        if any(word in name for word in words or [""]):
            try:
                lines += rows(name, case)
            except Exception as error:  # the rest are still worth having
                lines.append(
                    f"| {name} | Failed: {type(error).__name__}: {str(error)[:200]!r} | | | | | |"
                )
            print(*lines[-2:], sep="\n", flush=True)
            Path(out).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
