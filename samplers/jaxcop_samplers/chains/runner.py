"""The chain runner: compiled chunks of any sampler, with the bookkeeping between them.

Iteration i of chain c draws from `fold_in(fold_in(key, c), i)`, and chunks end at fixed
iterations. The numbers therefore do not depend on where a run was stopped and resumed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop_kernels.numerics.compilation import quick_jit, tuned_jit
from jaxcop_samplers.chains import batching, placement
from jaxcop_samplers.chains.threads import thread_map

Arrays = dict[str, np.ndarray]


class Record(NamedTuple):
    """One iteration's output. Every draw and statistic is kept; latent paths are thinned."""

    draw: dict[str, Array]
    stats: dict[str, Array]
    latent: dict[str, Array]


class Sampler(Protocol):
    """A Markov kernel. It is hashable, and equal samplers share one compilation."""

    def step(
        self, key: Array, state: PyTree, data: PyTree, warming: Array
    ) -> tuple[PyTree, Record]:
        """One iteration of one chain. It may adapt only while `warming` is true."""

    def breaks(self, warmup: int) -> Sequence[int]:
        """The iterations after which `retune` is called."""

    def retune(self, state: PyTree, iteration: int, warmup: int) -> PyTree:
        """Pool what the chains have learnt. Leaves are NumPy arrays, with chains first."""


class AdaptsAlone:
    """The part of a `Sampler` whose chains pool nothing."""

    def breaks(self, warmup: int) -> Sequence[int]:
        """There are none."""
        return []

    def retune(self, state: PyTree, iteration: int, warmup: int) -> PyTree:
        """The same state."""
        return state


def side_by_side(
    step: Callable[..., PyTree], key: Array, state: PyTree, data: PyTree, warming: Array
) -> tuple[PyTree, Record]:
    """`step` for many independent targets, which run along the state's first axis and the data's
    last.
    """
    return jax.vmap(step, (0, 0, -1, None))(
        jax.random.split(key, len(state.position)), state, data, warming
    )


@dataclass(frozen=True)
class Plan:
    """How long to run, and how many iterations a chunk has."""

    warmup: int
    draws: int
    kept: int = 200
    """How many draws, over all chains, keep their latent paths."""
    chunk: int = 20
    later: tuple[int, ...] = ()
    """Greater numbers of draws that the run may go on to."""
    usual: int = 0
    """Past this many draws it should go on only if its chains are far apart."""
    brief: bool = False
    """Whether compiling in full would take longer than it saves."""

    def thinned(self, chains: int) -> np.ndarray:
        """The draws of each chain that keep their latent paths, evenly spread up to the last."""
        count = min(self.draws, -(-self.kept // chains))
        return (np.arange(1, count + 1) * self.draws) // count - 1


class Mismatch(ValueError):
    """A stored state is not one that this sampler can go on from."""


def _by_name(state: PyTree) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def _matching(flat: Arrays, wanted: Arrays) -> list[np.ndarray]:
    """The stored leaves, in the order of those wanted."""
    stored = {name: leaf for name, leaf in flat.items() if name.startswith("state")}
    if "state/0" in stored:  # the first release numbered them
        numbers = [f"state/{i}" for i in range(len(wanted))]
        if stored.keys() != set(numbers):
            raise Mismatch(f"it has {len(stored)} arrays of state, and {len(wanted)} are needed")
        stored = {name: stored[number] for name, number in zip(wanted, numbers, strict=True)}
    if missing := sorted(wanted.keys() - stored.keys()):
        raise Mismatch(f"it lacks {', '.join(missing)}")
    if unknown := sorted(stored.keys() - wanted.keys()):
        raise Mismatch(f"the sampler has no {', '.join(unknown)}")
    for name, leaf in wanted.items():
        was, now = (f"{one.dtype} of shape {one.shape}" for one in (stored[name], leaf))
        if was != now:
            raise Mismatch(f"{name} is {was}, and {now} is needed")
    return [stored[name] for name in wanted]


@dataclass
class Chains:
    """A run so far. Arrays have chains first, then draws; rows not yet reached are zero."""

    iteration: int
    state: PyTree
    draws: Arrays
    stats: Arrays
    latent: Arrays
    kept: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """The draws of each chain that `latent` belongs to. The last ends the run; `run` sets them."""

    @property
    def length(self) -> int:
        """How many draws a chain will have."""
        return int(self.kept.max(initial=-1)) + 1

    def lengthened(self, plan: Plan) -> "Chains":
        """A finished run with room for the plan's draws. Its kept paths stay evenly spread."""
        wanted = plan.thinned(len(jax.tree.leaves(self.state)[0]))
        count = min(int((wanted < self.length).sum()), len(self.kept))
        slots = (np.arange(1, count + 1) * len(self.kept)) // max(count, 1) - 1
        kept = np.r_[self.kept[slots], wanted[wanted >= self.length]]

        def filled(values: np.ndarray, size: int) -> np.ndarray:
            room = np.zeros((len(values), size - values.shape[1], *values.shape[2:]), values.dtype)
            return np.concatenate([values, room], 1)

        draws, stats = jax.tree.map(partial(filled, size=plan.draws), (self.draws, self.stats))
        latent = {name: filled(paths[:, slots], len(kept)) for name, paths in self.latent.items()}
        return Chains(self.iteration, self.state, draws, stats, latent, kept)

    def flatten(self) -> Arrays:
        """Everything needed to resume, as named arrays."""
        flat = _by_name(self.state)
        for part in ("draws", "stats", "latent"):
            flat |= {f"{part}/{name}": value for name, value in getattr(self, part).items()}
        return flat | {"iteration": np.asarray(self.iteration), "kept": self.kept}

    @classmethod
    def unflatten(cls, flat: Arrays, like: PyTree) -> "Chains":
        """The inverse of `flatten`; `like` is any state of the same sampler. Raises `Mismatch`."""
        kept = flat.get("kept", np.zeros(0, int))
        tree: PyTree = jax.tree.structure(like)
        state = tree.unflatten(_matching(flat, _by_name(like)))
        parts = [
            {key.removeprefix(part): value for key, value in flat.items() if key.startswith(part)}
            for part in ("draws/", "stats/", "latent/")
        ]
        return cls(int(flat["iteration"]), state, parts[0], parts[1], parts[2], kept)


def _chunk(
    sampler: Sampler, size: int, key: Array, state: PyTree, data: PyTree, span: Array
) -> tuple[PyTree, Record]:
    """Run iterations span[0] to span[1] - 1, at most `size` of them; span[2] is the warm-up."""
    first, end, warmup = span

    def step(i: Array, state: PyTree) -> tuple[PyTree, Record]:
        return sampler.step(jax.random.fold_in(key, i), state, data, i < warmup)

    step = jax.jit(step)  # so that finding the record's shapes does not trace the model twice

    def body(i: Array, carry: tuple[PyTree, Record]) -> tuple[PyTree, Record]:
        state, record = step(i, carry[0])
        return state, jax.tree.map(lambda out, new: out.at[i - first].set(new), carry[1], record)

    shapes = jax.eval_shape(step, first, state)[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(first, end, body, (state, empty))


@dataclass(frozen=True)
class Chunk:
    """`_chunk` for one sampler and size, as a value that compilations can be looked up by."""

    sampler: Sampler
    size: int

    def __call__(
        self, key: Array, state: PyTree, data: PyTree, span: Array
    ) -> tuple[PyTree, Record]:
        """One chain's iterations. The key is plain data."""
        return _chunk(self.sampler, self.size, jax.random.wrap_key_data(key), state, data, span)


_one_chain = {
    False: tuned_jit(Chunk.__call__, static_argnums=0),
    True: quick_jit(Chunk.__call__, static_argnums=0),
}


@quick_jit
def _chain_keys(key: Array, chains: Array) -> Array:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, chains))


def compile_for(sampler: Sampler, state: PyTree, data: PyTree, plan: Plan) -> None:
    """Compile the program that a CPU's chains will run, for arrays of these shapes."""
    one = jax.tree.map(lambda leaf: np.asarray(leaf[0]), state)
    nothing = np.zeros(2, np.uint32), one, jax.device_put(data), np.zeros(3, np.int32)
    _one_chain[plan.brief](Chunk(sampler, plan.chunk), *nothing)


def _spans(plan: Plan, breaks: Sequence[int], chains: Chains) -> Iterator[tuple[int, int]]:
    start = chains.iteration
    for end in sorted({*breaks, plan.warmup, plan.warmup + chains.length}):
        while start < end:
            yield start, min(start + plan.chunk, end)
            start = min(start + plan.chunk, end)


def _store(chains: Chains, record: Record, plan: Plan, first: int, end: int) -> None:
    count = len(jax.tree.leaves(record)[0])
    rows = np.arange(first, end) - plan.warmup
    for kept, values, wanted in (
        (chains.draws, record.draw, np.arange(chains.length)),
        (chains.stats, record.stats, np.arange(chains.length)),
        (chains.latent, record.latent, chains.kept),
    ):
        slots = np.flatnonzero(np.isin(wanted, rows))
        for name, value in values.items():
            if name not in kept:
                kept[name] = np.zeros((count, len(wanted), *value.shape[2:]), value.dtype)
            kept[name][:, slots] = value[:, wanted[slots] - rows[0]]


def run(
    sampler: Sampler,
    chains: Chains,
    data: PyTree,
    key: Array,
    plan: Plan,
    after_chunk: Callable[[Chains], None] = lambda _: None,
    vectorise: bool | None = None,
) -> Chains:
    """Run `chains` to their `length`, calling `after_chunk` for progress and checkpoints.

    On a CPU each chain runs in a thread of its own, so that none waits for another's longer
    trajectory. On an accelerator or several devices (or with `vectorise`) they are one batched
    program.
    """
    count = len(jax.tree.leaves(chains.state)[0])
    if not len(chains.kept):
        # A run of the first release did not store them, and always had the usual length.
        draws = plan.usual if chains.iteration and plan.usual else plan.draws
        chains.kept = replace(plan, draws=draws).thinned(count)
    keys = np.asarray(_chain_keys(key, np.arange(count, dtype=np.uint32)))
    vectorise = placement.batched() if vectorise is None else vectorise
    batcher = batching.current()
    data = data if batcher else jax.device_put(data)
    breaks = sampler.breaks(plan.warmup)

    def advance(chain: int, span: np.ndarray) -> tuple[PyTree, Record]:
        state = jax.tree.map(lambda leaf: np.asarray(leaf[chain]), chains.state)
        return jax.device_get(
            _one_chain[plan.brief](Chunk(sampler, plan.chunk), keys[chain], state, data, span)
        )

    if not vectorise:
        compile_for(sampler, chains.state, data, plan)  # once, not once a thread
    for first, end in _spans(plan, breaks, chains):
        span = np.array([first, end, plan.warmup], np.int32)
        if vectorise:
            work = (
                Chunk(sampler, plan.chunk),
                keys,
                chains.state,
                data,
                span,
            )
            state, record = (
                batcher.run(*work)
                if batcher
                else placement.chains(*work, getattr(sampler, "splits_series", False))
            )
        else:
            results = thread_map(partial(advance, span=span), range(count))
            state, record = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        chains.state = sampler.retune(state, end, plan.warmup) if end in breaks else state
        chains.iteration = end
        if first >= plan.warmup:
            _store(chains, record, plan, first, end)
        after_chunk(chains)
    return chains


def begin(state: PyTree) -> Chains:
    """A run that has not started, from the chains' stacked first states."""
    return Chains(0, jax.device_get(state), {}, {}, {})
