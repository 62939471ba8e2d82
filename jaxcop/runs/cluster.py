"""Handing batches to a Dask cluster whose workers come and go, and whose scheduler may be lost."""

import logging
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.protocol import pickle  # it also takes a user's lambdas

from jaxcop.core.errors import InputError
from jaxcop.runs import worker
from jaxcop.runs.width import Demand

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")
WAIT_VARIABLE = "JAXCOP_WORKER_WAIT"
_SECONDS_TO_WAIT = 600.0
_SECONDS_TO_CONNECT = 15
_SECONDS_TO_ANSWER = 120
_SECONDS_TO_FETCH = 10
_SECONDS_BETWEEN_COUNTS = 0.5
_SECONDS_BETWEEN_LOOKS = 0.02
# Work is cut for at least so many workers, since the first to arrive are seldom all.
_FEWEST_SHARES = 8


def _patience() -> float:
    given = os.environ.get(WAIT_VARIABLE) or _SECONDS_TO_WAIT
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise InputError(f"{WAIT_VARIABLE} is {given!r}. Set it to a number of seconds, or to inf.")


def _close(client: Client) -> None:
    """Quietly: a client that is still trying to reach its scheduler would log a traceback."""
    log = logging.getLogger("distributed.client")
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        client.close()
    finally:
        log.setLevel(level)


class Cluster:
    """A connection to a scheduler, given by its address or a client. `advice` ends each error."""

    def __init__(self, scheduler: str | Client, stack: ExitStack, advice: str) -> None:
        self._patience = _patience()
        self._advice = advice
        self._slots = 0
        self._most_slots = 0
        self._counted = -math.inf
        self._alone_since: float | None = None
        if isinstance(scheduler, Client):
            self._client = scheduler
        else:
            try:
                self._client = Client(
                    str(scheduler), timeout=_SECONDS_TO_CONNECT, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler}: {error}.") from None
            stack.callback(_close, self._client)
        if self._client.scheduler is None:
            raise InputError("The Dask client that was given as the scheduler is closed.")
        self._address = self._client.scheduler.address

    def _lost(self) -> InputError:
        return InputError(
            f"The scheduler {self._address} was lost, or cancelled the work. {self._advice}"
        )

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Ask something of the scheduler. A client that is losing it fails in many ways."""
        if self._client.status != "running":
            raise self._lost()
        try:
            yield
        except (OSError, CancelledError):
            raise self._lost() from None
        except Exception:
            if self._client.status != "running":
                raise self._lost() from None
            raise

    def _count_workers(self) -> None:
        """See how many tasks can run now. If none can, say so, and in the end give up."""
        now = time.monotonic()
        if now - self._counted < _SECONDS_BETWEEN_COUNTS:
            return
        with self._connected():
            self._slots = sum(self._client.nthreads(callback_timeout=_SECONDS_TO_ANSWER).values())
        self._counted = now
        self._most_slots = max(self._most_slots, self._slots)
        if self._slots:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = now
            limit = f" up to {self._patience:g} s" if math.isfinite(self._patience) else ""
            message = f"The scheduler {self._address} has no workers. Waiting{limit} for one."
            print(message, file=sys.stderr, flush=True)
        elif now - self._alone_since >= self._patience:
            raise InputError(
                f"The scheduler {self._address} has had no workers for {self._patience:g} s. "
                f"Start some, or set {WAIT_VARIABLE} to wait longer. {self._advice}"
            )

    def _submit(self, function: Callable[..., object], value: object, *shared: Future) -> Future:
        content = pickle.dumps(value)
        with self._connected():
            return self._client.submit(function, content, *shared, pure=False)

    def _result(self, future: Future, name: str) -> Any:
        """A result can go with its worker before it is fetched, and must then wait for another."""
        while True:
            with self._connected(), suppress(TimeoutError):
                if future.status != "error":
                    return future.result(_SECONDS_TO_FETCH)
                error = future.exception(_SECONDS_TO_FETCH)
                break
            self._count_workers()
        if isinstance(error, KilledWorker):
            raise InputError(
                f"The task {name!r} killed every worker that ran it. Give them more memory. "
                f"{self._advice}"
            )
        raise error

    def _finished(self, futures: Sequence[Future]) -> list[Future]:
        """Those that have ended, successes first so that they are kept; after a pause if there are
        none.
        """
        ended = [future for future in futures if future.status not in ("pending", "lost")]
        if ended:
            self._alone_since = None  # a worker was here, if only between two counts
        else:
            self._count_workers()
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return sorted(ended, key=lambda future: future.status != "finished")

    def _width(self, demand: Demand) -> int:
        """A worker's answer: the client may have no device, or another one."""
        future = self._submit(worker.call, (demand.width,))
        while not self._finished([future]):
            pass
        return self._result(future, "measuring its memory")

    def batches(
        self,
        function: Callable[[S, list[T]], R],
        shared: S,
        items: Sequence[T],
        demand: Demand,
        name: Callable[[T], str],
    ) -> Iterator[tuple[list[T], R]]:
        """Each batch and its result, as they finish.

        A batch is cut only when a worker is about to be free.
        """
        self._count_workers()
        width = self._width(demand) if len(items) > 1 else 1
        # This is itself a task, so that the cluster can make it again if its worker dies.
        common = self._submit(worker.unpack, shared)
        left = deque(items)
        running: dict[Future, list[T]] = {}
        try:
            while left or running:
                self._count_workers()
                share = -(-len(items) // max(self._most_slots, _FEWEST_SHARES))
                size = width if demand.batch else min(width, share)
                while left and len(running) <= self._slots:
                    batch = [left.popleft() for _ in range(min(size, len(left)))]
                    running[self._submit(worker.call, (function, batch), common)] = batch
                for future in self._finished(list(running)):
                    batch = running.pop(future)
                    yield batch, self._result(future, name(batch[0]))
        finally:
            for future in (common, *running):  # the caller's own client outlives a failure
                future.release()
