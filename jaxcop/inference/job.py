"""What a model may use while it is fitted: settings, random keys, the chain runner and a log."""

import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.core import progress
from jaxcop.core.errors import warn
from jaxcop.core.schema import Inference
from jaxcop.inference import stopping
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.chains import placement, runner


@quick_jit
def _stream(seed: Array, purpose: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), purpose)


def stream(seed: int, purpose: str) -> Array:
    """The random key of one use of a seed. Different purposes get independent keys."""
    return _stream(np.uint32(seed), np.uint32(zlib.crc32(purpose.encode())))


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
    kept : dict of str to numpy.ndarray, optional
        The draws of each chain that each stage kept.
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
    kept: dict[str, np.ndarray] = field(default_factory=dict)
    """The draws of each chain that each stage kept."""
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
    ) -> runner.Plan:
        """The run's length: the user's where given.

        Otherwise `draws` is the model's usual length, and the chains are first checked after
        `fewest`, or half as many.
        """
        given = self.inference
        warmup = warmup if given.warmup is None else given.warmup
        if given.draws:
            return runner.Plan(warmup, given.draws, given.kept or kept, chunk)
        # Each kept path needs a draw of its own.
        least = max(fewest or -(-draws // 2), -(-(given.kept or kept) // given.chains))
        first, *later = stopping.lengths(min(least, draws), draws)
        return runner.Plan(warmup, first, given.kept or kept, chunk, tuple(later), draws)

    def stored(self, stage: str) -> dict[str, np.ndarray] | None:
        """A stage's last checkpoint, if it has one."""
        return self.checkpoints.read(stage + self.scope) if self.checkpoints else None

    def _dtype(self, precision: str | None) -> np.dtype:
        wanted = np.dtype(precision or self.inference.precision)
        return wanted if backend.has_float64() else np.dtype(np.float32)

    def compile_for(
        self, sampler: runner.Sampler, state: PyTree, data: PyTree, plan: runner.Plan
    ) -> None:
        """Compile what `sample` will run on a CPU, given arrays of the same shapes."""
        dtype = self._dtype(None)
        if not placement.batched():
            with backend.sampling(dtype == np.float64):
                runner.compile_for(sampler, _cast(state, dtype), _cast(data, dtype), plan)

    def sample(
        self,
        stage: str,
        sampler: runner.Sampler,
        state: PyTree,
        data: PyTree,
        plan: runner.Plan,
        *,
        precision: str | None = None,
        title: str | None = None,
    ) -> runner.Chains:
        """Run the chains until the plan lets them stop, from their checkpoint if there is one."""
        dtype = self._dtype(precision)
        if dtype != (precision or self.inference.precision):
            self.note(f"A TPU has no true float64, so the {stage} sampler runs in float32.")
        state, data = _cast((state, data), dtype)
        saved = self.stored(stage)
        stage += self.scope
        chains = runner.Chains.unflatten(saved, state) if saved else runner.begin(state)
        title = title or f"Sampling the {stage}"
        reason = ""
        with (
            backend.sampling(dtype == np.float64),
            progress.track(title, plan.warmup + plan.draws, self.show_progress) as show,
        ):

            def after_chunk(chains: runner.Chains) -> None:
                total = plan.warmup + chains.length
                if self.checkpoints:
                    self.checkpoints.offer(stage, chains.flatten, last=chains.iteration == total)
                show(chains.iteration, _remark(chains, plan) + reason, total)

            key = stream(self.inference.seed, stage)
            while True:
                chains = runner.run(sampler, chains, data, key, plan, after_chunk)
                longer = [draws for draws in plan.later if draws > chains.length]
                doubt = longer and stopping.doubt(chains.draws, chains.length < plan.usual)
                if not doubt:
                    self.kept[stage] = chains.kept
                    return chains
                reason = f"; going on, up to {longer[-1]} draws, as {doubt}"
                chains = chains.lengthened(replace(plan, draws=longer[0]))


def _cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    def cast(leaf: PyTree) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype))

    return jax.tree.map(cast, tree)


def _remark(chains: runner.Chains, plan: runner.Plan) -> str:
    if chains.iteration <= plan.warmup:
        return "warm-up"
    if "diverging" in chains.stats:
        return f"{chains.stats['diverging'].sum()} divergences"
    return "drawing" if chains.draws else "settling"
