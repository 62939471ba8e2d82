"""Running the chains of a batch of fits, in compiled chunks.

The host acts only between chunks, and on the whole batch: it stores the draws, calls back for
progress and checkpoints, and lets the fits whose chains have converged leave.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxcop_samplers.chains import runner
from jaxcop_samplers.chains.runner import Mismatch, Plan, RawKey, Record, Sampled, Sampler
from jaxcop_samplers.execution import fits
from jaxcop_samplers.execution.fits import PerFit
from jaxcop_samplers.execution.tiles import Tiled, uploaded

S = TypeVar("S")
D = TypeVar("D")
Arrays = dict[str, np.ndarray]
_PARTS = "draws", "stats", "latent"


@dataclass
class Chains(Generic[S]):
    """A run so far. Arrays are (fit, chain, draw, ...), and rows not yet reached are zero."""

    iteration: int
    state: S
    kept: Int[np.ndarray, " kept"]
    """The draws of each chain that `latent` belongs to. The last one ends the run."""
    draws: Arrays
    stats: Arrays
    latent: Arrays

    @property
    def length(self) -> int:
        """How many draws a chain will have."""
        return int(self.kept.max(initial=-1)) + 1

    def of(self, chosen: Int[np.ndarray, " fits"]) -> "Chains[S]":
        """Some of the fits."""
        parts = jax.tree.map(lambda leaf: leaf[chosen], [self.draws, self.stats, self.latent])
        return Chains(self.iteration, fits.chosen(self.state, chosen), self.kept, *parts)

    def lengthened(self, wanted: Int[np.ndarray, " kept"]) -> "Chains[S]":
        """A finished run with room to go on. Its kept draws are as near `wanted` as it can give."""
        count = int((wanted < self.length).sum())
        slots = (np.arange(1, count + 1) * len(self.kept)) // max(count, 1) - 1
        kept = np.r_[self.kept[slots], wanted[count:]]

        def filled(part: Arrays, rows: np.ndarray | slice, size: int) -> Arrays:
            longer = {}
            for name, values in part.items():
                old = values[:, :, rows]
                longer[name] = np.zeros((*old.shape[:2], size, *old.shape[3:]), old.dtype)
                longer[name][:, :, : old.shape[2]] = old
            return longer

        draws, stats = (
            filled(part, slice(None), kept[-1] + 1) for part in (self.draws, self.stats)
        )
        latent = filled(self.latent, slots, len(kept))
        return Chains(self.iteration, self.state, kept, draws, stats, latent)

    def store(self, record: Record, first: int, end: int) -> None:
        """Keep a chunk's record of the draws `first` to `end` - 1."""
        slots = slice(*np.searchsorted(self.kept, [first, end]))
        for part, new, rows, size in (
            (self.draws, record.draw, slice(first, end), self.length),
            (self.stats, record.stats, slice(first, end), self.length),
            (self.latent, record.latent, slots, len(self.kept)),
        ):
            for name, values in _values(new).items() if rows.stop > rows.start else ():
                if name not in part:
                    part[name] = np.zeros(
                        (*values.shape[:2], size, *values.shape[3:]), values.dtype
                    )
                part[name][:, :, rows] = values[:, :, : rows.stop - rows.start]

    def flatten(self) -> Arrays:
        """Everything needed to resume, as named arrays."""
        flat = _by_name(self.state)
        for part in _PARTS:
            flat |= {f"{part}/{name}": value for name, value in getattr(self, part).items()}
        return flat | {"iteration": np.asarray(self.iteration), "kept": self.kept}

    @classmethod
    def unflatten(cls, flat: Arrays, like: S) -> Self:
        """The inverse of `flatten`; `like` is any state of the same sampler. Raises `Mismatch`."""
        state = jax.tree.unflatten(jax.tree.structure(like), _matching(flat, _by_name(like)))
        parts = [
            {
                name.removeprefix(f"{part}/"): value
                for name, value in flat.items()
                if name.startswith(f"{part}/")
            }
            for part in _PARTS
        ]
        return cls(int(flat["iteration"]), state, flat["kept"], *parts)


def _values(named: Mapping[str, object]) -> Arrays:
    return {name: np.asarray(leaf.values) for name, leaf in named.items()}  # type: ignore[attr-defined]


def _by_name(state: object) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    return _values({f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves})


def _matching(flat: Arrays, wanted: Arrays) -> list[PerFit]:
    """The stored leaves, in the order of those wanted."""
    stored = {name: leaf for name, leaf in flat.items() if name.startswith("state")}
    if missing := sorted(wanted.keys() - stored.keys()):
        raise Mismatch(f"it lacks {', '.join(missing)}")
    if unknown := sorted(stored.keys() - wanted.keys()):
        raise Mismatch(f"the sampler has no {', '.join(unknown)}")
    for name, leaf in wanted.items():
        was, now = (f"{one.dtype} of shape {one.shape[1:]}" for one in (stored[name], leaf))
        if was != now:
            raise Mismatch(f"{name} is {was}, and {now} is needed")
    return [PerFit(stored[name]) for name in wanted]


@dataclass(frozen=True)
class Run(Generic[S, D]):
    """A sampler and its plan."""

    sampler: Sampler[S, D]
    plan: Plan

    def _chunk(
        self, state: S, key: RawKey, data: D, first: int, end: int, kept: np.ndarray
    ) -> tuple[S, Record]:
        plan = self.plan
        draws = np.arange(first, first + plan.chunk) - plan.warmup
        slots = np.searchsorted(kept, draws) - np.searchsorted(kept, draws[0])
        # One slot is for the paths after the last kept one. With a power of two, runs of other
        # lengths share the program.
        room = 1 << (plan.chunk * len(kept) // max(plan.draws, 1) + 1).bit_length()
        return Tiled(
            runner.chunk,
            (np.arange(runner.chain_count(state), dtype=np.uint32), state),
            (key, data, np.array([first, end, plan.warmup], np.int32), slots.astype(np.int32)),
            {"sampler": self.sampler, "room": min(room, plan.chunk, len(kept) + 1)},
            tuned=not plan.brief,
            spread="series" if getattr(self.sampler, "splits_series", False) else "rows",
        ).every_fit(stay=True)

    def _retuned(self, state: S, phase: str) -> S:
        static = {"sampler": self.sampler, "phase": phase}
        return Tiled(runner.retuned, (), (state,), static).every_fit(stay=True)

    def _spans(self, chains: Chains[S]) -> Iterator[tuple[int, int]]:
        plan = self.plan
        start = chains.iteration
        ends = {*self.sampler.breaks(plan.warmup), plan.warmup, plan.warmup + chains.length}
        for end in sorted(ends):
            while start < end:
                yield start, min(start + plan.chunk, end)
                start = min(start + plan.chunk, end)

    def begin(self, state: S) -> Chains[S]:
        """A run that has not started, from the chains' stacked first states."""
        count = runner.chain_count(state)
        if self.plan.superchains and not fits.is_rehearsal(state):
            leaders = self.plan.leaders(count)
            state = jax.tree.map(lambda leaf: PerFit(leaf.values.take(leaders, 1)), state)
        return Chains(0, state, self.plan.thinned(count), {}, {}, {})

    def advance(
        self, chains: Chains[S], key: RawKey, data: D, after_chunk: Callable[[Chains[S]], None]
    ) -> None:
        """Run `chains` to their `length`."""
        warmup = self.plan.warmup
        breaks = self.sampler.breaks(warmup)
        data = uploaded(data)
        for first, end in self._spans(chains):
            state, record = self._chunk(chains.state, key, data, first, end, chains.kept)
            chains.state = self._retuned(state, breaks[end]) if end in breaks else state
            chains.iteration = end
            if first >= warmup:
                chains.store(record, first - warmup, end - warmup)
            after_chunk(chains)

    def rehearse(self, state: S, key: RawKey, data: D) -> Sampled[S]:
        """Start compiling, and give the shapes of the result."""
        kept = self.begin(state).kept
        record = self._chunk(state, key, data, 0, 0, kept)[1]
        for phase in dict.fromkeys(self.sampler.breaks(self.plan.warmup).values()):
            self._retuned(state, phase)
        lead = fits.count(key), runner.chain_count(state), len(kept)

        def blank(named: Mapping[str, jax.Array], *first: int) -> dict[str, PerFit]:
            return {
                name: PerFit(jax.ShapeDtypeStruct((*first, *leaf.shape[2:]), leaf.dtype))
                for name, leaf in named.items()
            }

        draws, stats, latent = (blank(part, *lead) for part in record)
        rows = PerFit(jax.ShapeDtypeStruct(lead[::2], kept.dtype))
        mean = {name: leaf.astype(float) for name, leaf in blank(record.draw, lead[0]).items()}
        return Sampled(state, draws, stats, latent, rows, draws, mean)

    def finish(
        self,
        chains: Chains[S],
        key: RawKey,
        data: D,
        after_chunk: Callable[[Chains[S]], None] = lambda _: None,
        unsettled: Callable[[Chains[S]], Bool[np.ndarray, " fits"]] | None = None,
        as_long_as: Sampled | None = None,
    ) -> Sampled[S]:
        """Run every fit's chains. Those that are `unsettled` go on to the plan's later lengths, or
        else those that did so in the run that they must be `as_long_as`.
        """
        ended: dict[int, Sampled[S]] = {}
        running = np.arange(fits.count(key))
        while True:
            own_key, own_data = fits.chosen((key, data), running)
            self.advance(chains, own_key, own_data, after_chunk)
            longer = [draws for draws in self.plan.later if draws > chains.length]
            going = np.zeros(len(running), bool)
            if as_long_as and longer:
                going = (
                    np.array(fits.apart(as_long_as.kept, fits.count(key)))[running, -1]
                    >= chains.length
                )
            elif unsettled and longer and chains.draws:
                going = unsettled(chains)
            states = fits.apart(chains.state, len(running))
            for place in np.flatnonzero(~going).tolist():
                ended[running[place]] = _sampled(chains, place, states[place], self.plan)
            if not going.any():
                return _together([ended[fit] for fit in sorted(ended)])
            left = np.flatnonzero(going)[np.unique(running[going], return_index=True)[1]]
            left = np.resize(left, fits.width(len(left), len(running)))
            wanted = self.plan.thinned(runner.chain_count(chains.state), longer[0])
            chains = chains.of(left).lengthened(wanted)
            running = running[left]


def _sampled(chains: Chains[S], fit: int, state: S, plan: Plan) -> Sampled[S]:
    draws, stats, latent = (
        {name: values[fit] for name, values in getattr(chains, part).items()} for part in _PARTS
    )
    if plan.superchains:
        count = runner.chain_count(state)
        numbers = np.arange(count, dtype=np.int16)[:, None] // (count // plan.superchains)
        stats[runner.SUPERCHAIN] = numbers.repeat(chains.length, 1)
    thinned = {name: values[:, chains.kept] for name, values in draws.items()}
    mean = {name: values.mean((0, 1), dtype=float) for name, values in draws.items()}
    return Sampled(state, draws, stats, latent, chains.kept, thinned, mean)


def _together(runs: list[Sampled[S]]) -> Sampled[S]:
    """Each fit's run as one tree. Draws and statistics differ in length, so are not stacked."""

    def ragged(*arrays: np.ndarray) -> PerFit:
        return PerFit(np.fromiter(arrays, object, len(arrays)))

    draws, stats = jax.tree.map(ragged, *((run.draws, run.stats) for run in runs))
    even = fits.stacked([run._replace(draws={}, stats={}) for run in runs])
    return even._replace(draws=draws, stats=stats)
