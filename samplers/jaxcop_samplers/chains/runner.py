"""What a sampler is, and its iterations as pure functions.

Iteration i of chain c draws from `fold_in(fold_in(key, c), i)`. The numbers therefore do not depend
on how a run is cut into chunks, or on where it was stopped and resumed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, UInt32

from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import light

S = TypeVar("S")
D = TypeVar("D")
D_contra = TypeVar("D_contra", contravariant=True)
RawKey = UInt32[AnyArray, "2"]
"""A Threefry key as plain data, which NumPy can hold."""

SUPERCHAIN = "superchain"
"""The statistic that numbers each draw's superchain, in a run that has them."""


class Record(NamedTuple):
    """One iteration's output. Every draw and statistic is kept; latent paths are thinned."""

    draw: dict[str, Array]
    stats: dict[str, Array]
    latent: dict[str, Array]


class Sampler(Protocol[S, D_contra]):
    """A Markov kernel of pure functions. It is hashable, and equal ones share a compilation."""

    def step(self, key: Array, state: S, data: D_contra, warming: Array) -> tuple[S, Record]:
        """One iteration of one chain. It may adapt only while `warming` is true."""

    def breaks(self, warmup: int) -> Mapping[int, str]:
        """The iterations after which `retune` is called, and the phase that it is told."""

    def retune(self, state: S, phase: str) -> S:
        """Pool what the chains have learnt. The state has the chains first."""


class AdaptsAlone:
    """The part of a `Sampler` whose chains pool nothing."""

    def breaks(self, warmup: int) -> Mapping[int, str]:
        """There are none."""
        return {}

    def retune(self, state: S, phase: str) -> S:
        """The same state."""
        return state


def side_by_side(
    step: Callable[[Array, S, D, Array], tuple[S, Record]],
    key: Array,
    state: S,
    data: D,
    warming: Array,
) -> tuple[S, Record]:
    """`step` for many independent targets, which run along the state's first axis and the data's
    last.
    """
    return jax.vmap(step, (0, 0, -1, None))(
        jax.random.split(key, chain_count(state)), state, data, warming
    )


def chain_count(state: object) -> int:
    """The length of a stacked state's first axis."""
    return len(jax.tree.leaves(state)[0])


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
    superchains: int | None = None
    """If the chains are many and short: how many equal groups they form, each with one start."""

    def leaders(self, chains: int) -> Int[np.ndarray, " chains"]:
        """For each chain, the one whose first state it takes."""
        size = chains // (self.superchains or chains)
        return np.arange(chains) // size * size

    def thinned(self, chains: int, draws: int | None = None) -> Int[np.ndarray, " kept"]:
        """The draws of each chain that keep their latent paths, evenly spread up to the last.

        A run that goes on to more `draws` keeps as many.
        """
        count = min(self.draws, -(-self.kept // chains))
        return (np.arange(1, count + 1) * (draws or self.draws)) // max(count, 1) - 1


class Sampled(NamedTuple, Generic[S]):
    """A finished run. Arrays have the chains first.

    The fits of a batch stop at different lengths. So `draws` and `stats` can be handed on to the
    report, but not to a compiled step: `thinned` and `mean` are there for that.
    """

    state: S
    draws: dict[str, AnyArray]
    stats: dict[str, AnyArray]
    latent: dict[str, AnyArray]
    """(chain, kept, ...) latent paths."""
    kept: Int[AnyArray, " kept"]
    """The draws of each chain that `latent` and `thinned` belong to."""
    thinned: dict[str, AnyArray]
    mean: dict[str, AnyArray]
    """Of the draws, over all chains."""


class Mismatch(ValueError):
    """A stored state is not one that this sampler can go on from."""


def _iteration(
    sampler: Sampler[S, D], key: RawKey, data: D, warmup: Array, i: Array, chain: Array, state: S
) -> tuple[S, Record]:
    own = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), chain)
    return sampler.step(jax.random.fold_in(own, i), state, data, i < warmup)


def _blank(one: Record, draws: int, kept: int) -> Record:
    """Room for so many records like this one."""

    def zeros(count: int, like: dict[str, Array]) -> dict[str, Array]:
        return {name: jnp.zeros((count, *leaf.shape), leaf.dtype) for name, leaf in like.items()}

    return Record(zeros(draws, one.draw), zeros(draws, one.stats), zeros(kept, one.latent))


def _written(records: Record, new: Record, row: Array, slot: Array) -> Record:
    def put(at: Array, old: dict[str, Array], one: dict[str, Array]) -> dict[str, Array]:
        return {name: lax.dynamic_update_index_in_dim(old[name], one[name], at, 0) for name in old}

    return Record(*map(put, (row, row, slot), records, new))


def chunk(
    chain: Array,
    state: S,
    key: RawKey,
    data: D,
    span: Int[Array, "3"],
    slots: Int[Array, " size"],
    sampler: Sampler[S, D],
    room: int,
) -> tuple[S, Record]:
    """One chain's iterations span[0] to span[1] - 1; span[2] is the length of the warm-up.

    Each iteration writes its latent paths to its one of `room` `slots`, over any earlier one's.
    """
    first, end, warmup = span
    # As a compiled function, the model is not traced again to find the record's shapes.
    step = jax.jit(partial(_iteration, sampler))

    def body(i: Array, carry: tuple[S, Record]) -> tuple[S, Record]:
        state, record = step(key, data, warmup, i, chain, carry[0])
        return state, _written(carry[1], record, i - first, slots[i - first])

    one = jax.eval_shape(step, key, data, warmup, first, chain, state)[1]
    return lax.fori_loop(first, end, body, (state, _blank(one, len(slots), room)))


@light
def retuned(state: S, sampler: Sampler[S, D], phase: str) -> S:
    """`retune`, with every array in the shape and type that it had."""
    return jax.tree.map(
        lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype),
        sampler.retune(state, phase),
        state,
    )


def whole_run(
    sampler: Sampler[S, D],
    key: RawKey,
    state: S,
    data: D,
    plan: Plan,
    over_chains: Callable[..., tuple[S, Record]],
) -> Sampled[S]:
    """All the chains' iterations in one loop, for a caller's own `jit`. It stops at `plan.draws`.

    `over_chains(function, *rows)` maps a function over the first axis.
    """
    chains = np.arange(chain_count(state), dtype=np.uint32)
    kept = plan.thinned(len(chains))
    if plan.superchains:
        state = jax.tree.map(lambda leaf: leaf[plan.leaders(len(chains))], state)
    breaks = sampler.breaks(plan.warmup)
    phases = list(dict.fromkeys(breaks.values()))
    pooling: list[Callable[[S], S]] = [lambda same: same]
    pooling += [partial(retuned, sampler=sampler, phase=phase) for phase in phases]
    iterations = np.arange(plan.warmup + plan.draws, dtype=np.int32)
    due = np.zeros(len(iterations), np.int32)
    for end, phase in breaks.items():
        due[end - 1] = 1 + phases.index(phase)
    rows = np.maximum(iterations - plan.warmup, 0)

    @jax.jit
    def step(i: Array, state: S) -> tuple[S, Record]:
        one = partial(_iteration, sampler, key, data, jnp.int32(plan.warmup), i)
        return over_chains(one, chains, state)

    def body(carry: tuple[S, Record], at: Array) -> tuple[tuple[S, Record], None]:
        i, phase, row, slot = at
        state, record = step(i, carry[0])
        return (lax.switch(phase, pooling, state), _written(carry[1], record, row, slot)), None

    blank = _blank(jax.eval_shape(step, iterations[0], state)[1], plan.draws, len(kept))
    schedule = jnp.asarray(np.c_[iterations, due, rows, np.searchsorted(kept, rows)], jnp.int32)
    state, records = lax.scan(body, (state, blank), schedule)[0]
    draws, stats, latent = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)
    thinned = {name: values[:, kept] for name, values in draws.items()}
    mean = {name: values.mean((0, 1)) for name, values in draws.items()}
    return Sampled(state, draws, stats, latent, kept, thinned, mean)
