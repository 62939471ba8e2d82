"""Every command and public method on 5, 150 and 1,000 series, cold and warm, as Markdown tables.

python -m bench.speed.commands OUT.md [WORD...]

A number chooses a size, and any other word the jobs whose labels hold it. `commands` and `methods`
choose all of either kind. `slow` adds the sizes that are otherwise left out.
"""

import io
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from bench.speed import jobs
from bench.speed.baselines import hardware
from bench.speed.jobs import COMMANDS, METHODS, Command
from bench.timing.measure import measure

SIZES = 5, 150, 1000
LIMIT = 300
"""The most seconds of one run."""
# A run this long is nearly all arithmetic, so a second process would tell nothing new.
_LONG = 20
_QUICK = 0.5
_METHOD = f"""
Each cell is "cold; warm", for the default model on {jobs.DAYS:,} simulated days with sectors, gaps
and late listings. A cold command is a new process with an empty compilation cache, and a warm one
is a second process with that cache. One that took over {_LONG} s cold is run once. The methods of a
size share one process, which starts with an empty cache, and one fit and forecast. Cold is a
method's first call there, in this order, and warm is its second. Plots are drawn to a PNG. A dash
marks a size that is left out, to keep the run short.
"""


class Seconds(NamedTuple):
    """Those of one run. CPU seconds are summed over the threads."""

    wall: float
    cpu: float


Runs = list[Seconds | str]
"""The cold run and the warm one. Text says why a run has no time."""
Results = dict[str, dict[int, Runs]]
"""By label and size."""


def _cache_at(folder: Path) -> dict[str, str]:
    """The environment in which jaxcop keeps its programs there, as it would for a user."""
    own = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    return own | {"XDG_CACHE_HOME": str(folder)}


def _timed(work: Callable[[], object], whose: int) -> Seconds:
    before, began = resource.getrusage(whose), time.perf_counter()
    work()
    after = resource.getrusage(whose)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Seconds(time.perf_counter() - began, cpu)


def _run(command: Command, series: int, data: Path, written: dict[str, Path]) -> Runs:
    """Each run has a folder of its own, and `written` gets the last of them."""
    for need in set(command.needs) - set(written):
        _run(next(one for one in COMMANDS if one.label == need), series, data, written)
    line = [sys.executable, "-m", "jaxcop", *command.line.format(series=series).split()]
    environment = _cache_at(Path(tempfile.mkdtemp(dir=data.parent)))
    runs: Runs = []
    for _ in range(2):
        folder = written[command.label] = Path(tempfile.mkdtemp(dir=data.parent))
        for source in [written[need] for need in command.needs] or [data]:
            shutil.copytree(source, folder, dirs_exist_ok=True)
        run = partial(subprocess.run, line, cwd=folder, env=environment, capture_output=True)
        try:
            runs.append(
                took := _timed(partial(run, check=True, timeout=LIMIT), resource.RUSAGE_CHILDREN)
            )
        except subprocess.TimeoutExpired:
            return [*runs, f"over {LIMIT}"]
        except subprocess.CalledProcessError as error:
            print(error.stderr.decode()[-1000:], file=sys.stderr)
            return [*runs, "failed"]
        if took.wall > _LONG:
            break
    return runs


def _serve(pipe: Connection, series: int, data: Path) -> None:
    """Answer each label with None once its job is prepared, and then with each of its runs."""
    environment = _cache_at(Path(tempfile.mkdtemp(dir=data.parent)))
    os.environ.clear()
    os.environ.update(environment)
    warnings.simplefilter("ignore")
    inputs = jobs.Inputs(data, series)

    def call(name: str, work: Callable[[], object]) -> None:
        result = work()
        inputs.results.setdefault(name, result)
        if draw := getattr(result, "savefig", None) if name.startswith("plots.") else None:
            draw(io.BytesIO())

    while label := pipe.recv():
        job = next(one for one in METHODS if one.label == label)
        try:
            work = partial(call, job.name, job.prepare(inputs))
            pipe.send(None)
            for _ in range(2):
                pipe.send(_timed(work, resource.RUSAGE_SELF))
        except Exception as error:  # the rest are still worth having
            print(f"{label}: {error!r}", file=sys.stderr)
            pipe.send("failed")


def _answers(pipe: Connection) -> Runs:
    runs: Runs = []
    while len(runs) < 2 and not any(isinstance(run, str) for run in runs):
        try:
            answer = pipe.recv() if pipe.poll(LIMIT) else f"over {LIMIT}"
        except EOFError:
            answer = "crashed"
        runs += [] if answer is None else [answer]
    return runs


def _methods(labels: Sequence[str], series: int, data: Path) -> Iterator[tuple[str, Runs]]:
    """A job that passes the limit ends its process, and the later ones get a new one."""
    waiting = list(labels)
    context = multiprocessing.get_context("spawn")
    while waiting:
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, series, data))
        process.start()
        theirs.close()
        try:
            while waiting:
                ours.send(label := waiting.pop(0))
                yield label, (runs := _answers(ours))
                if isinstance(runs[-1], str) and runs[-1] != "failed":
                    break
        finally:
            process.kill()
            process.join()


def _cell(runs: Runs | None, clock: str) -> str:
    def shown(run: Seconds | str) -> str:
        if isinstance(run, str):
            return run
        seconds = getattr(run, clock)
        return f"{seconds:.{1 if seconds < 9.95 else 0}f}"

    return "; ".join(map(shown, runs)) if runs else "-"


def _is_quick(by_size: dict[int, Runs]) -> bool:
    every = [run for runs in by_size.values() for run in runs]
    return all(isinstance(run, Seconds) and run.wall < _QUICK for run in every)


def table(results: Results, sizes: Sequence[int], clock: str) -> list[str]:
    """The lines for one of the clocks in `Seconds`. Quick jobs share a sentence."""
    title = {"wall": "Seconds", "cpu": "CPU seconds"}[clock]
    lines = [f"| {title} | {' | '.join(f'{size:,} series' for size in sizes)} |"]
    lines.append("|---" * (1 + len(sizes)) + "|")
    quick = []
    for job in (*COMMANDS, *METHODS):
        if not (by_size := results.get(job.label)):
            continue
        name, bracket, detail = job.label.partition(" (")
        if _is_quick(by_size):
            quick.append(f"`{name}`")
        else:
            cells = " | ".join(_cell(by_size.get(size), clock) for size in sizes)
            lines.append(f"| `{name}`{bracket}{detail} | {cells} |")
    if quick and clock == "wall":
        lines += ["", f"These took under {_QUICK} s in every run: {', '.join(quick)}."]
    return lines


def _each(words: Sequence[str], series: int) -> Iterator[tuple[str, Runs]]:
    def chosen(job: Command | jobs.Method, kind: str) -> bool:
        names = set(words) - {"slow"}
        named = not names or any(word == kind or word in job.label for word in names)
        return named and (series <= job.most_series or "slow" in words)

    with tempfile.TemporaryDirectory() as root:
        (data := Path(root) / "data").mkdir()
        jobs.write_files(data, series)
        written: dict[str, Path] = {}
        for command in COMMANDS:
            if chosen(command, "commands"):
                yield command.label, _run(command, series, data, written)
        yield from _methods([job.label for job in METHODS if chosen(job, "methods")], series, data)


def main(out: str, *words: str) -> None:
    """The file is written again after each job, so that stopping loses little."""
    sizes = [int(word) for word in words if word.isdigit()] or SIZES
    machine = measure(hardware, None).value
    results: Results = {}
    for series in sizes:
        for label, runs in _each([word for word in words if not word.isdigit()], series):
            results.setdefault(label, {})[series] = runs
            print(
                f"{series}, {label}: {_cell(runs, 'wall')} (CPU {_cell(runs, 'cpu')})", flush=True
            )
            tables = table(results, sizes, "wall"), table(results, sizes, "cpu")
            Path(out).write_text("\n".join([machine, _METHOD, *tables[0], "", *tables[1], ""]))


if __name__ == "__main__":
    main(*sys.argv[1:])
