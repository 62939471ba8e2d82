"""What runs the steps of a fit: a batch of fits on the device, or one inside a caller's `jit`.

A model hands pure functions of one fit's arrays to an `Executor`, and passes their results on
without looking at the values. So the same code serves both.
"""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import progress
from jaxcop.core.schema import Inference
from jaxcop.inference import stopping
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.chains import runner
from jaxcop_samplers.chains.runner import Plan, RawKey, Sampled, Sampler
from jaxcop_samplers.execution import fits, lanes
from jaxcop_samplers.execution.fits import PerFit
from jaxcop_samplers.execution.sampling import Chains, Run
from jaxcop_samplers.execution.tiles import Arguments, Tiled

R = TypeVar("R")
S = TypeVar("S")
D = TypeVar("D")
_BATCH_CHUNKS = 25


class Executor(ABC):
    """The steps of a fit. Their arguments are trees of arrays, and their keywords are constants.

    Between steps only an array's `shape`, `size` and `dtype` may be read. An array that comes from
    the model's settings, and not from a step, is shared by all the fits of a batch: pass it to each
    step that needs it, and do not return it from one.
    """

    inference: Inference
    _scope = ""

    @abstractmethod
    def key(self, purpose: str) -> RawKey:
        """The fit's random key for one use. `jax.random` takes it as it is."""

    def call(
        self,
        function: Callable[..., R],
        *arguments: object,
        bytes_each: float = 0,
        tuned: bool = False,
        **static: Hashable,
    ) -> R:
        """`function(*arguments, **static)`, which needs about `bytes_each` on the device.

        `tuned` compiles for longer, for work of many seconds.
        """
        return self.map(
            function, (), *arguments, bytes_each=bytes_each, cpu_rows=1, tuned=tuned, **static
        )

    @abstractmethod
    def map(
        self,
        function: Callable[..., R],
        rows: Arguments,
        *arguments: object,
        bytes_each: float = 0,
        cpu_rows: int = 1,
        tuned: bool = False,
        **static: Hashable,
    ) -> R:
        """`call` for each row of the arguments in `rows`, as in `execution.mapped`."""

    @abstractmethod
    def repeat(self, steps: Callable[[S], S], state: S, going: Callable[[S], Array]) -> S:
        """Apply some `steps` to the state while the flag that `going` picks from it is true.

        Each turn is a call from the host, so it suits a loop whose every turn needs all the cores.
        """

    @abstractmethod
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
        as_long_as: Sampled | None = None,
    ) -> Sampled[S]:
        """Run the chains from their stacked first `state`, in `inference.precision` by default.

        Given an earlier run of the same plan, each fit's chains stop `as_long_as` they were there.
        """

    def scoped(self, scope: str) -> Self:
        """The same fits, with random keys and checkpoints of their own for one part of a model."""
        part = copy.copy(self)
        part._scope += scope
        return part

    def revised(self, revise: Callable[..., R], result: R, *arguments: object) -> R:
        """A step's `result` after `revise(sample, result, *arguments)` of each fit on the host.

        It is for rare work whose shapes depend on the values, and must keep the result's own.
        `sample(stage, sampler, state, data, plan, title)` runs more chains for that fit. Inside a
        caller's `jit` there is no host, and the result stands.
        """
        return result

    def timed(self, stage: str) -> AbstractContextManager[object]:
        """Add the block's wall time to a stage of the fit's record."""
        return nullcontext()

    def tracked(self, title: str, firsts: range) -> Iterator[int]:
        """The numbers at which the lots of a long loop of steps start, with its progress shown."""
        return iter(firsts)

    def plan(
        self, warmup: int, draws: int, chunk: int = 20, kept: int = 200, fewest: int | None = None
    ) -> Plan:
        """The run's length: see `stopping.plan`."""
        return stopping.plan(self.inference, warmup, draws, chunk, kept, fewest)

    def _dtype(self, precision: str | None) -> np.dtype:
        wanted = np.dtype(precision or self.inference.precision)
        return wanted if backend.has_float64() else np.dtype(np.float32)


def _for_the_device(sampler: Sampler[S, D], plan: Plan) -> Sampler[S, D]:
    """Chains that are many, or that run as one program, go in lockstep if their sampler can."""
    together = plan.superchains or backend.accelerated()
    return sampler.in_lockstep() if together and hasattr(sampler, "in_lockstep") else sampler


def _mask(purpose: str) -> np.ndarray:
    """A seed's own key is (0, seed). Each use of it has another first word."""
    return np.array([zlib.crc32(purpose.encode()), 0], np.uint32)


def _cast(tree: R, dtype: np.dtype) -> R:
    def cast(leaf: object) -> object:
        array = leaf if isinstance(leaf, PerFit | jax.core.Tracer) else np.asarray(leaf)
        kinds = {"f": dtype, "i": np.dtype(np.int32)}
        return array.astype(kinds.get(array.dtype.kind, array.dtype))

    return jax.tree.map(cast, tree)


class Log(Protocol):
    """What a batch needs of each fit's `Job`."""

    inference: Inference
    show_progress: bool
    checkpoints: Checkpoints | None
    scope: str

    def note(self, message: str) -> None: ...

    def timed(self, stage: str) -> AbstractContextManager[None]: ...


def timed(stage: str, jobs: Iterable[Log]) -> ExitStack:
    """Give every fit of a batch the block's whole wall time."""
    stack = ExitStack()
    for job in jobs:
        stack.enter_context(job.timed(stage))
    return stack


class Batched(Executor):
    """Fits that differ only in their data and seeds. A single fit is a batch of one.

    A `rehearsal` takes shapes and gives shapes, and starts each step compiling on a core of its
    own.
    """

    def __init__(self, jobs: Sequence[Log], rehearsal: bool = False) -> None:
        self.inference = jobs[0].inference
        self._jobs = jobs
        self._distinct = {id(job): job for job in jobs}.values()  # repeats may fill the batch
        self._rehearsal = rehearsal
        self._scope = jobs[0].scope

    def key(self, purpose: str) -> RawKey:
        """Each fit's comes from its own seed alone."""
        seeds = np.array([[0, job.inference.seed] for job in self._jobs], np.uint32)
        keys = PerFit(seeds ^ _mask(purpose + self._scope))
        return fits.shapes_only(keys) if self._rehearsal else keys

    def _for_all(self, tree: R) -> R:
        """The tree with a copy for each fit of any array that they share."""

        def own(leaf: np.ndarray | PerFit) -> PerFit:
            if isinstance(leaf, PerFit):
                return leaf
            return PerFit(np.broadcast_to(leaf, (len(self._jobs), *leaf.shape)))

        tree = jax.tree.map(own, tree)
        return fits.shapes_only(tree) if self._rehearsal else tree

    def map(
        self,
        function: Callable[..., R],
        rows: Arguments,
        *arguments: object,
        bytes_each: float = 0,
        cpu_rows: int = 1,
        tuned: bool = False,
        **static: Hashable,
    ) -> R:
        """A step whose arguments are all shared runs once, and its result is shared too."""
        work = Tiled(function, rows, arguments, static, bytes_each, cpu_rows, tuned)
        if any(isinstance(leaf, PerFit) for leaf in jax.tree.leaves((rows, arguments))):
            return work.every_fit()
        return fits.apart(work.every_fit(), 1)[0]

    def repeat(self, steps: Callable[[S], S], state: S, going: Callable[[S], Array]) -> S:
        """A fit that has finished keeps its state while the others go on."""
        if self._rehearsal:
            return steps(state)
        while (live := fits.flags(going(state))).any():
            state = fits.either(live, steps(state), state)
        return state

    def revised(self, revise: Callable[..., R], result: R, *arguments: object) -> R:
        """The fits take turns."""
        if self._rehearsal:
            return result
        each = fits.apart((result, *arguments), len(self._jobs))
        own = {id(job): (job, arrays) for job, arrays in zip(self._jobs, each, strict=True)}
        revisions = {
            fit: revise(partial(self._sample_alone, job), *arrays)
            for fit, (job, arrays) in own.items()
        }
        return fits.stacked([revisions[id(job)] for job in self._jobs])

    def _sample_alone(
        self,
        job: Log,
        stage: str,
        sampler: Sampler[S, D],
        state: S,
        data: D,
        plan: Plan,
        title: str,
    ) -> Sampled[S]:
        alone = copy.copy(self)
        alone._jobs = [job]
        return fits.apart(alone.sample(stage, sampler, state, data, plan, title=title), 1)[0]

    def timed(self, stage: str) -> AbstractContextManager[object]:
        """A rehearsal is not timed."""
        return timed(stage, () if self._rehearsal else self._distinct)

    def tracked(self, title: str, firsts: range) -> Iterator[int]:
        """A rehearsal shows nothing."""
        shown = self._jobs[0].show_progress and not self._rehearsal
        with progress.track(title, firsts.stop, shown) as show:
            for first in firsts:
                yield first
                show(min(first + firsts.step, firsts.stop), "running")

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
        as_long_as: Sampled | None = None,
    ) -> Sampled[S]:
        """Each fit runs until the plan lets it stop. A single fit goes on from its checkpoint."""
        dtype = self._dtype(precision)
        state, data = _cast((state, data), dtype)
        state = self._for_all(state)
        key = self.key(f"chains of the {stage}")
        if len(self._jobs) > 1:  # with no progress or checkpoints, the host is seldom needed
            longest = max(plan.warmup, plan.draws, *plan.later)
            plan = replace(plan, chunk=min(_BATCH_CHUNKS * plan.chunk, longest))
        run = Run(_for_the_device(sampler, plan), plan)
        with backend.sampling(dtype == np.float64):
            if self._rehearsal:
                return run.rehearse(state, key, data)
            if dtype != (precision or self.inference.precision):
                for job in self._distinct:
                    job.note(f"A TPU has no true float64, so the {stage} sampler runs in float32.")
            title = title or f"Sampling the {stage}"
            return self._watched(run, stage, state, key, data, title, as_long_as)

    def _watched(
        self,
        run: Run[S, D],
        stage: str,
        state: S,
        key: RawKey,
        data: D,
        title: str,
        as_long_as: Sampled | None,
    ) -> Sampled[S]:
        """The run, with progress, checkpoints and the stopping rule."""
        plan = run.plan
        first = self._jobs[0]
        stage += self._scope
        checkpoints = first.checkpoints if len(self._jobs) == 1 else None
        saved = checkpoints.read(stage) if checkpoints else None
        reason = ""

        def after_chunk(chains: Chains[S]) -> None:
            total = plan.warmup + chains.length
            if checkpoints:
                checkpoints.offer(stage, chains.flatten, last=chains.iteration == total)
            show(chains.iteration, _remark(chains, plan) + reason, total)

        def unsettled(chains: Chains[S]) -> np.ndarray:
            nonlocal reason
            strict = chains.length < plan.usual
            causes = stopping.shortfalls(chains.draws, strict, plan.superchains)
            reason = f"; going on, up to {plan.later[-1]} draws, as {causes[0]}"
            return np.array([cause is not None for cause in causes])

        with progress.track(title, plan.warmup + plan.draws, first.show_progress) as show:
            chains = Chains.unflatten(saved, state) if saved else run.begin(state)
            return run.finish(chains, key, data, after_chunk, unsettled, as_long_as)


def _remark(chains: Chains[S], plan: Plan) -> str:
    if chains.iteration <= plan.warmup:
        return "warm-up"
    if "diverging" in chains.stats:
        return f"{chains.stats['diverging'].sum()} divergences"
    return "drawing" if chains.draws else "settling"


class Traced(Executor):
    """One fit as plain JAX, which the caller may compile and vectorise.

    No host is there to stop the chains, so they run for `inference.draws` or the usual length.
    """

    def __init__(self, inference: Inference, key: Array) -> None:
        self.inference = inference
        self._key = jax.random.key_data(key)

    def key(self, purpose: str) -> RawKey:
        """For `jax.random.key(seed)`, it is the one that a `Batched` fit of that seed has."""
        return self._key ^ _mask(purpose + self._scope)

    def map(
        self,
        function: Callable[..., R],
        rows: Arguments,
        *arguments: object,
        bytes_each: float = 0,
        cpu_rows: int = 1,
        tuned: bool = False,
        **static: Hashable,
    ) -> R:
        """Memory and compilation are the caller's affair."""

        @jax.jit
        def step(rows: Arguments, arguments: Arguments) -> R:
            def one(*row: object) -> R:
                return function(*row, *arguments, **static)

            return lanes(one, *rows, cpu_rows=cpu_rows) if rows else one()

        return step(rows, arguments)

    def repeat(self, steps: Callable[[S], S], state: S, going: Callable[[S], Array]) -> S:
        """The turns are one loop."""
        return jax.lax.while_loop(going, steps, state)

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
        as_long_as: Sampled | None = None,
    ) -> Sampled[S]:
        """All the iterations are one loop."""
        dtype = self._dtype(precision)
        state, data = jax.tree.map(jnp.asarray, _cast((state, data), dtype))
        key = self.key(f"chains of the {stage}")
        plan = replace(plan, draws=plan.usual or plan.draws)
        with jax.enable_x64(dtype == np.float64):
            return runner.whole_run(_for_the_device(sampler, plan), key, state, data, plan, lanes)
