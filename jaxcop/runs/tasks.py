"""Independent tasks whose results are kept as they finish, run in batches here or on a Dask
cluster.

A result has a name, and holds plain values. Only this process writes them, one file a name, so a
task that a cluster runs twice is counted once, and a run that is killed repeats only what was
unfinished.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from importlib import util
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from jaxcop.core import progress
from jaxcop.core.errors import InputError
from jaxcop.runs.width import Demand
from jaxcop.storage.work import Work
from jaxcop_samplers.execution.tiles import balanced

if TYPE_CHECKING:
    from distributed import Client

    from jaxcop.runs.cluster import Cluster

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")
Result = dict[str, Any]


def _connect(scheduler: "str | Client", stack: ExitStack, store: Path | None) -> "Cluster":
    if util.find_spec("distributed") is None:
        raise InputError(
            "A scheduler needs Dask, which the cluster extra installs: pip install "
            "'dask[distributed]'."
        )
    advice = (
        f"Any finished work is kept in {store.parent}: go on with --resume (resume=True in Python)."
        if store
        else "Give out= to keep finished work for another try."
    )
    from jaxcop.runs.cluster import Cluster

    return Cluster(scheduler, stack, advice)


class Runner:
    """Runs `total` items in all.

    `scheduler` is a Dask address or client, or None to run them here.
    """

    def __init__(
        self,
        title: str,
        total: int,
        store: Path | None,
        scheduler: "str | Client | None",
        show: bool,
    ) -> None:
        self._title = title
        self._total = total
        self._work = Work(store) if store else None
        self._shown = show
        self._done = 0
        self._names = map("batch {}".format, itertools.count(1))
        self._stack = ExitStack()
        self._cluster = None if scheduler is None else _connect(scheduler, self._stack, store)

    @cached_property
    def _show(self) -> progress.Update:
        return self._stack.enter_context(progress.track(self._title, self._total, self._shown))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _stored(self, name: str) -> Result | None:
        content = self._work and self._work.read(f"{name}.json")
        return json.loads(content) if content else None

    def earlier(self) -> list[Result]:
        """Every result that is kept already."""
        names = self._work.names() if self._work else ()
        return [result for name in names if (result := self._stored(Path(name).stem))]

    def skip(self, count: int) -> None:
        """Count items that an earlier run finished."""
        self._done += count

    def keep(self, name: str, result: Result, count: int = 1) -> None:
        """Store the result of `count` items.

        A failure is not stored, so that resuming tries it again.
        """
        if self._work and "error" not in result:
            self._work.write(f"{name}.json", json.dumps(result).encode())
        self._done += count
        self._show(self._done, name)

    def add(self, result: Result, count: int) -> None:
        """`keep` a batch's result under the next name that none has."""
        taken = self._work.names() if self._work else ()
        name = next(name for name in self._names if f"{name}.json" not in taken)
        self.keep(name, result, count)

    def batches(
        self,
        function: Callable[[S, list[T]], R],
        shared: S,
        items: Sequence[T],
        demand: Demand,
        name: Callable[[T], str],
    ) -> Iterator[tuple[list[T], R]]:
        """Batches of the items that are as wide as memory allows, each with `function(shared,
        batch)`.
        """
        if not items:
            return
        self._show(self._done, f"starting {name(items[0])}")  # one batch may be the whole run
        if self._cluster:
            yield from self._cluster.batches(function, shared, items, demand, name)
            return
        width = balanced(len(items), demand.width())  # equal batches share programs
        for start in range(0, len(items), width):
            batch = list(items[start : start + width])
            yield batch, function(shared, batch)

    def map(
        self,
        function: Callable[[S, list[T]], list[Result]],
        shared: S,
        jobs: Sequence[T],
        demand: Demand,
        name: Callable[[T], str],
    ) -> list[Result]:
        """Every job's result, in order.

        `function` gives those of a batch that has none stored yet.
        """
        by_name = {key: result for key in map(name, jobs) if (result := self._stored(key))}
        self.skip(len(by_name))
        waiting = [job for job in jobs if name(job) not in by_name]
        for batch, results in self.batches(function, shared, waiting, demand, name):
            for job, result in zip(batch, results, strict=True):
                by_name[name(job)] = result
                self.keep(name(job), result)
        return [by_name[name(job)] for job in jobs]
