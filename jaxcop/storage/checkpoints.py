"""Checkpoints of a fit in progress, kept in the run's `checkpoint` folder until it is saved."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from jaxcop.core.errors import InputError
from jaxcop.storage import arrays
from jaxcop.storage.work import AFRESH, Work
from jaxcop_samplers.chains.runner import Mismatch

# Checkpoints are this many seconds apart, or further if writing would take over 2% of the time.
_LEAST_INTERVAL = 2.0
_MOST_OVERHEAD = 0.02


class Stopped(KeyboardInterrupt):
    """A fit was asked to stop, and has written its checkpoint."""


class Checkpoints:
    """One file a sampling stage, and `job.json` to say whose they are. The run must be locked."""

    def __init__(self, work: Work) -> None:
        self._run = work.path.parent
        self._work = work
        self._due = 0.0
        self._stopping = False
        self._last_read = self._work.path

    @contextmanager
    def active(self) -> Iterator[None]:
        """Hold SIGTERM and Ctrl-C until the next checkpoint; on success, remove the checkpoints.

        A second signal stops at once.
        """

        def request_stop(*_: object) -> None:
            if self._stopping:
                raise Stopped(self._run)
            self._stopping = True

        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        before = {number: signal.signal(number, request_stop) for number in numbers}
        try:
            yield
        except Mismatch as error:
            raise InputError(
                f"The checkpoint {self._last_read} does not fit this sampler: {error}. Resume "
                f"with the version of BlackJAX that wrote it, or {AFRESH}."
            ) from None
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        self._work.remove()

    def read(self, stage: str) -> dict[str, np.ndarray] | None:
        """A stage's last checkpoint, if it has one."""
        if self._stopping:
            raise Stopped(self._run)
        self._last_read = self._work.path / f"{stage}.npz"
        content = self._work.read(self._last_read.name)
        return None if content is None else arrays.from_bytes(content)

    def offer(self, stage: str, contents: Callable[[], dict[str, np.ndarray]], last: bool) -> None:
        """Write a checkpoint if one is due, and stop if a signal asked for that."""
        began = time.monotonic()
        stopping = self._stopping
        if last or stopping or began >= self._due:
            self._work.write(f"{stage}.npz", arrays.to_bytes(contents()))
            self._due = began + max(_LEAST_INTERVAL, (time.monotonic() - began) / _MOST_OVERHEAD)
        if stopping:
            raise Stopped(self._run)
