"""Independent tasks whose results are kept as they finish, run here or on a Dask cluster.

A task has a name that starts with "from ", and gives plain values. Only this process writes them, one file a name, so a task that a
cluster runs twice is counted once, and a run that is killed repeats only what was unfinished.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from jaxcop import progress
from jaxcop.errors import InputError
from jaxcop.storage import folder

Result = dict[str, Any]
_SECONDS_TO_CONNECT = 15


def _connect(scheduler: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask, which the cluster extra installs: pip install 'dask[distributed]'."
        ) from None
    if isinstance(scheduler, Client):
        return scheduler
    try:
        return stack.enter_context(
            Client(str(scheduler), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler {scheduler}: {error}.") from None


class Runner:
    """Runs `total` tasks in all. `scheduler` is a Dask address or client, or None to run them in turn."""

    def __init__(
        self, title: str, total: int, store: Path | None, scheduler: Any, show: bool
    ) -> None:
        self._store, self._stack, self._done = store, ExitStack(), 0
        self._client = None if scheduler is None else _connect(scheduler, self._stack)
        self.total, self._title, self._shown = total, title, show

    @cached_property
    def _show(self) -> progress.Update:
        return self._stack.enter_context(progress.track(self._title, self.total, self._shown))

    @property
    def workers(self) -> int:
        """How many tasks can run at once, as far as is known now."""
        return max(len(self._client.nthreads()), 1) if self._client else 1

    def earlier(self) -> list[Result]:
        """Every result that is kept already."""
        names = sorted(path.stem for path in self._store.glob("from *.json")) if self._store else []
        return [result for name in names if (result := self._stored(name)) is not None]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _stored(self, name: str) -> Result | None:
        try:
            return json.loads((self._store / f"{name}.json").read_bytes()) if self._store else None
        except (FileNotFoundError, ValueError):
            return None

    def _on_cluster(
        self, function: Callable[..., Result], shared: Any, jobs: Mapping[str, tuple[Any, ...]]
    ) -> Iterator[tuple[str, Result]]:
        """`shared` is itself a task, so that the cluster can make it again if its worker dies."""
        import pickle

        from distributed import KilledWorker, as_completed

        client: Any = self._client
        common = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
        futures = {
            client.submit(_call, function, common, pickle.dumps(job), pure=False): name
            for name, job in jobs.items()
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except KilledWorker:
                raise InputError(
                    f"The task {futures[future]!r} killed every worker that ran it. Give them more memory, and resume."
                ) from None

    def map(
        self, function: Callable[..., Result], shared: Any, jobs: Mapping[str, tuple[Any, ...]]
    ) -> list[Result]:
        """`function(shared, *job)` for each job that has no result yet; all the results, in order."""
        found = {name: result for name in jobs if (result := self._stored(name)) is not None}
        waiting = {name: job for name, job in jobs.items() if name not in found}
        self._done += len(found)
        fresh = (
            self._on_cluster(function, shared, waiting)
            if self._client
            else ((name, function(shared, *job)) for name, job in waiting.items())
        )
        for name, result in fresh:
            found[name], self._done = result, self._done + 1
            if self._store and "error" not in result:  # so that resuming tries it again
                folder.write_file(self._store / f"{name}.json", json.dumps(result).encode())
            self._show(self._done, name)
        return [found[name] for name in jobs]


def _call(function: Callable[..., Result], shared: Any, job: bytes) -> Result:
    """Jobs travel as bytes, or Dask would read their tuples and dicts as tasks."""
    import pickle

    return function(shared, *pickle.loads(job))
