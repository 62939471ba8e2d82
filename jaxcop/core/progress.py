"""Progress on stderr: a bar on a terminal, and occasional plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Update(Protocol):
    """Takes the number of steps done, a short remark, and the total if that has changed."""

    def __call__(self, done: int, remark: str, total: int | None = None, /) -> None: ...


_SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def _bar(title: str, total: int) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn

    columns = (
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[remark]}"),
    )
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(title, total=total, remark="compiling")
        yield lambda done, remark, total=None: bar.update(
            task, completed=done, total=total, remark=remark
        )


@contextmanager
def _lines(title: str, total: int) -> Iterator[Update]:
    began = time.monotonic()
    last = -float("inf")

    def update(done: int, remark: str, changed: int | None = None) -> None:
        nonlocal last, total
        total = changed or total
        now = time.monotonic()
        if done == total or now - last >= _SECONDS_BETWEEN_LINES:
            last = now
            line = f"{title}: {done}/{total} after {now - began:.0f} s, {remark}"
            print(line, file=sys.stderr, flush=True)

    yield update


@contextmanager
def track(title: str, total: int, show: bool) -> Iterator[Update]:
    """Show the progress of `total` steps."""
    if not show:
        yield lambda done, remark, total=None: None
        return
    with (_bar if sys.stderr.isatty() else _lines)(title, total) as update:
        yield update
