"""What a model may use while it is fitted: settings, random keys, the chain runner and a log."""

import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxcop.core.errors import InputError, warn, whole_number
from jaxcop.core.schema import Inference
from jaxcop.inference import stopping
from jaxcop.inference.executors import Batched
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.chains.runner import Plan, Sampled, Sampler
from jaxcop_samplers.execution import fits

S = TypeVar("S")
D = TypeVar("D")


def checked_seed(seed: int) -> int:
    """A seed that a user gave."""
    if whole_number("seed", seed, 0) >= 2**32:
        raise InputError(f"seed must be under 2**32, not {seed}.")
    return seed


def purpose_number(purpose: str) -> np.uint32:
    """What stands for one use of a seed."""
    return np.uint32(zlib.crc32(purpose.encode()))


@quick_jit
def purpose_key(seed: Array, purpose: Array) -> Array:
    """`stream`, for use inside a compiled function."""
    return jax.random.fold_in(jax.random.key(seed), purpose)


def stream(seed: int, purpose: str) -> Array:
    """The random key of one use of a seed. Different purposes get independent keys."""
    return purpose_key(np.uint32(checked_seed(seed)), purpose_number(purpose))


@dataclass
class Job:
    """One fit in progress, with its settings, its random streams, the chain runner and a log.

    jaxcop hands one to an estimator's `fit`, which can then draw random numbers by `rng`, run
    chains by `plan` and `sample`, and leave words with the fit by `note` and `warn`.

    Parameters
    ----------
    inference : Inference
        The `inference` settings, such as `method`, `chains`, `draws` and `seed`.
    show_progress : bool, default False
        Whether progress and notes are printed.
    checkpoints : Checkpoints, optional
        Where chains are saved as they run, and resumed from. By default they are not saved.
    warnings, notes : list of str, optional
        What `warn` and `note` have recorded. Both start empty.
    seconds : dict of str to float, optional
        The wall time of each stage, which `timed` adds to.
    scope : str, default ""
        Text that is added to the names of stages and of random streams, where several models share
        those.
    """

    inference: Inference
    show_progress: bool = False
    checkpoints: Checkpoints | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    scope: str = ""
    """Added to the names of stages and of random streams, where several models share those."""

    def note(self, message: str) -> None:
        """Say which choice was made, and keep the words with the fit."""
        self.notes.append(message)
        if self.show_progress:
            print(message, file=sys.stderr)

    def rng(self, purpose: str) -> np.random.Generator:
        """A NumPy generator for work outside compiled code."""
        return np.random.default_rng(
            [self.inference.seed, zlib.crc32((purpose + self.scope).encode())]
        )

    def warn(self, *messages: str) -> None:
        """Warn now, and keep the words with the fit."""
        for message in messages:
            self.warnings.append(message)
            warn(message)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the block's wall time to a stage."""
        began = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - began, 3)

    def plan(
        self, warmup: int, draws: int, chunk: int = 20, kept: int = 200, fewest: int | None = None
    ) -> Plan:
        """The run's length: the user's where given.

        Otherwise `draws` is the model's usual length, and the chains are first checked after
        `fewest`, or half as many.
        """
        return stopping.plan(self.inference, warmup, draws, chunk, kept, fewest)

    def sample(
        self,
        stage: str,
        sampler: Sampler[S, D],
        state: S,
        data: D,
        plan: Plan,
        *,
        precision: str | None = None,
        title: str | None = None,
    ) -> Sampled[S]:
        """Run the chains until the plan lets them stop, from their checkpoint if there is one."""
        run = Batched([self]).sample(
            stage, sampler, state, data, plan, precision=precision, title=title
        )
        return fits.apart(run, 1)[0]
