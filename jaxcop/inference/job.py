"""What a model may use while it is fitted: settings, random keys, the chain runner and a log."""

import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.core import progress
from jaxcop.core.errors import warn
from jaxcop.core.schema import Inference
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.chains import runner


def stream(seed: int, purpose: str) -> Array:
    """The random key of one use of a seed. Different purposes get independent keys."""
    return jax.random.fold_in(
        jax.random.key(np.uint32(seed)), np.uint32(zlib.crc32(purpose.encode()))
    )


@dataclass
class Job:
    """One fit in progress."""

    inference: Inference
    show_progress: bool = False
    checkpoints: Checkpoints | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    def note(self, message: str) -> None:
        """Say which choice was made, and keep the words with the fit."""
        self.notes.append(message)
        if self.show_progress:
            print(message, file=sys.stderr)

    def rng(self, purpose: str) -> np.random.Generator:
        """A NumPy generator for work outside compiled code."""
        return np.random.default_rng([self.inference.seed, zlib.crc32(purpose.encode())])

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

    def plan(self, warmup: int, draws: int, chunk: int = 20, kept: int = 200) -> runner.Plan:
        """The run's length: the user's where given, and otherwise the model's default."""
        given = self.inference
        warmup = warmup if given.warmup is None else given.warmup
        return runner.Plan(warmup, given.draws or draws, given.kept or kept, chunk)

    def sample(
        self, stage: str, sampler: runner.Sampler, state: PyTree, data: PyTree, plan: runner.Plan
    ) -> runner.Chains:
        """Run the chains in the chosen precision, from their checkpoint if there is one."""
        dtype = np.dtype(self.inference.precision)
        if dtype == np.float64 and not backend.has_float64():
            dtype = np.dtype(np.float32)
            self.note(f"A TPU has no true float64, so the {stage} sampler runs in float32.")

        def cast(leaf: PyTree) -> np.ndarray:
            leaf = np.asarray(leaf)
            narrow = {"f": dtype, "i": np.int32}
            return leaf.astype(narrow.get(leaf.dtype.kind, leaf.dtype))

        state, data = jax.tree.map(cast, (state, data))
        saved = self.checkpoints.read(stage) if self.checkpoints else None
        chains = runner.Chains.unflatten(saved, state) if saved else runner.begin(state)
        total = plan.warmup + plan.draws
        title = f"Sampling the {stage}"
        with (
            backend.sampling(dtype == np.float64),
            progress.track(title, total, self.show_progress) as show,
        ):

            def after_chunk(chains: runner.Chains) -> None:
                if self.checkpoints:
                    self.checkpoints.offer(stage, chains.flatten, last=chains.iteration == total)
                divergences = np.sum(chains.stats.get("diverging", 0))
                warming = chains.iteration <= plan.warmup
                show(chains.iteration, "warm-up" if warming else f"{divergences} divergences")

            key = stream(self.inference.seed, stage)
            return runner.run(sampler, chains, data, key, plan, after_chunk)
