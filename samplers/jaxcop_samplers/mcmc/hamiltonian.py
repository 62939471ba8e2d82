"""What the Hamiltonian samplers share: their state, and a short warm-up that pools the chains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc
from jax import Array

from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains.runner import Record, side_by_side
from jaxcop_samplers.mcmc import jumps
from jaxcop_samplers.mcmc import metric as metrics
from jaxcop_samplers.mcmc.jumps import Jumps
from jaxcop_samplers.mcmc.metric import Metric, Moments

# The metric is re-estimated after these shares of the warm-up; the rest tunes the step size.
_WINDOWS = (0.1, 0.25, 0.5, 0.85)
_FEW_WINDOWS = (0.15, 0.45, 0.8)
_SOFT_DIRECTIONS = 3
_RECENT_DRAWS = 40
_RECENT_IN_ALL = 160
# In lockstep the step size changes after this many iterations.
_POOLED_EVERY = 4
# The harmonic mean of the chains' acceptance heeds one that is stuck, but only down to this.
_LEAST_ACCEPTANCE = 0.05
# The multiples of each spread evenly from 0 to 1, and have no relation to the others'.
_STRIDES = (2**32 * (np.array([(1 + 5**0.5) / 2, 2**0.5, 3**0.5]) % 1)).astype(np.uint32)
_SHORTEST_WINDOW = 5
_UNEVALUATED = -1e30
D = TypeVar("D")
D_contra = TypeVar("D_contra", contravariant=True)


class Target(Protocol[D_contra]):
    """A hashable log density over a flat, unconstrained vector."""

    def log_density(self, position: Array, data: D_contra) -> Array:
        """The log density, up to a constant."""

    def describe(
        self, position: Array, data: D_contra
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters and the latent paths that a position stands for."""


class State(NamedTuple):
    """One chain, at `origin + metric.apply(white.position)`.

    `ready` says if `white` is evaluated.
    """

    origin: Array
    position: Array
    white: hmc.HMCState
    ready: Array
    metric: Metric
    moments: Moments
    tuning: DualAveragingAdaptationState
    iteration: Array
    unpooled: Array
    """In lockstep: the sum of the chances of acceptance since the last pooling, and their count."""
    jumps: Jumps | None = None
    recent: Array | None = None
    """(draws, 2, size): the warm-up's latest whitened positions and gradients, in a ring."""

    def place(self, white: Array) -> Array:
        """Whitened coordinates in the target's."""
        return self.origin + self.metric.apply(white)


Moved = tuple[hmc.HMCState, Jumps | None, dict[str, Array]]
"""Where a transition ended, the jumps' new tallies, and its statistics."""


class Turn(NamedTuple):
    """An iteration's numbers from 0 to 1 that settle how much work it does."""

    duration: Array
    jump: Array | None
    auxiliary: Array

    @classmethod
    def shared(cls, state: State) -> "Turn":
        """Evenly spread numbers that every chain of every fit has, so that none waits for another.

        They do not depend on the position, so each iteration still leaves the target invariant.
        """
        whole = state.iteration.astype(jnp.uint32) * _STRIDES
        return cls(*(whole.astype(state.position.dtype) / 2.0**32))


def _tuning(log_step: Array) -> DualAveragingAdaptationState:
    """Dual averaging that shrinks towards this step itself, since the metric is already good."""
    first = jnp.ones(log_step.shape, jnp.int32)
    return DualAveragingAdaptationState(log_step, log_step, first, 0 * log_step, log_step)


def _restart(position: Array, metric: Metric, log_step: Array) -> State:
    zero = jnp.zeros_like(position)
    lead = position.shape[:-1]
    white = hmc.HMCState(zero, jnp.full(lead, _UNEVALUATED, position.dtype), zero)
    moments = metrics.no_moments(metric)
    ready = jnp.zeros(lead, bool)
    counts = jnp.zeros(lead, jnp.int32), jnp.zeros((*lead, 2), position.dtype)
    return State(position, position, white, ready, metric, moments, _tuning(log_step), *counts)


def initial(position: AnyArray, scale: AnyArray, blocks: AnyArray, step_size: float) -> State:
    """The chains' first states: positions with chains first, and a guess at each posterior sd."""
    position = jnp.asarray(position)
    metric = metrics.diagonal(
        jnp.broadcast_to(scale, position.shape).astype(position.dtype), blocks
    )
    log_step = jnp.full(position.shape[:-1], np.log(step_size), position.dtype)
    return _restart(position, metric, log_step)


def with_soft_directions(state: State) -> State:
    """First states with room for a metric of low rank, which `Hamiltonian.leading` then fits."""
    chains, size = state.position.shape
    soft = jnp.zeros((chains, _SOFT_DIRECTIONS, size), state.position.dtype)
    rows = np.clip(_RECENT_IN_ALL // chains, 2, _RECENT_DRAWS)
    recent = jnp.zeros((chains, rows, 2, size), state.position.dtype)
    return state._replace(metric=state.metric._replace(soft=soft), recent=recent)


def _with_soft_metric(state: State, recent: Array) -> State:
    """A jump must move its coordinate alone, so those that are not needed make way."""
    held = jnp.zeros(recent.shape[-1], bool)
    aimed = state.jumps and jumps.pruned(state.jumps)
    if aimed:
        held = (
            (jnp.arange(len(held)) == aimed.index_[0, :, None]).T & (aimed.distance[0] != 0)
        ).any(1)
    rows = jnp.arange(recent.shape[1])
    drawn = jnp.tile((rows > 0) & (rows <= state.moments.count_.min() // 2), len(recent))
    soft = metrics.soft_directions(jnp.concatenate(recent), drawn, held, _SOFT_DIRECTIONS)
    return state._replace(metric=state.metric._replace(soft=soft), jumps=aimed)


@dataclass(frozen=True)
class Hamiltonian(ABC, Generic[D]):
    """A sampler of one target or, with `batched`, of many along the last data axis.

    A proposal whose density is NaN ends its trajectory as a divergence, and is never stored.
    """

    target: Target[D]
    acceptance: float = 0.8
    max_depth: int = 8
    marginal: float = 1.0
    stages: int = 1
    batched: bool = False
    leading: int | None = None
    """If the target is nearly standard normal: how many first coordinates may need other scales."""
    lockstep: bool = False
    """Whether the chains have one step size in the warm-up too, and share each `Turn`."""

    def in_lockstep(self) -> Self:
        """The same sampler for chains that run as one program, and so wait for the slowest."""
        return replace(self, lockstep=True)

    def step(self, key: Array, state: State, data: D, warming: Array) -> tuple[State, Record]:
        """One transition of one chain."""
        return (partial(side_by_side, self._step) if self.batched else self._step)(
            key, state, data, warming
        )

    @abstractmethod
    def _move(self, key: Array, state: State, data: D, step_size: Array) -> Moved:
        """One transition in whitened coordinates. A state that is not `ready` is evaluated."""

    def _adapted(
        self, tuning: DualAveragingAdaptationState, acceptance: Array
    ) -> DualAveragingAdaptationState:
        return dual_averaging_adaptation(self.acceptance, gamma=0.1)[1](tuning, acceptance)

    def _with_pooled_step(self, state: State) -> State:
        """One step of dual averaging for all the chains, from their acceptance since the last."""
        total, count = jnp.moveaxis(state.unpooled, -1, 0)
        own = jnp.where(count > 0, total / jnp.maximum(count, 1), self.acceptance)
        pooled = 1 / (1 / jnp.maximum(own, _LEAST_ACCEPTANCE)).mean(0)
        return state._replace(
            tuning=self._adapted(state.tuning, pooled), unpooled=0 * state.unpooled
        )

    def _step(self, key: Array, state: State, data: D, warming: Array) -> tuple[State, Record]:
        tuning = state.tuning
        step_size = jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg))
        moved, tallies, stats = self._move(key, state, data, step_size)
        position = state.place(moved.position)

        chance = stats["acceptance_rate"]
        learnt = (
            state.moments.add(moved.position, moved.logdensity_grad, state.metric.members),
            tuning if self.lockstep else self._adapted(tuning, chance),
            state.unpooled + jnp.stack([chance, jnp.ones_like(chance)]),
            tallies,
        )
        moments, tuning, unpooled, tallies = jax.tree.map(
            lambda new, old: jnp.where(warming & state.ready, new, old).astype(old.dtype),
            learnt,
            (state.moments, tuning, state.unpooled, state.jumps),
        )
        stats |= {"step_size": step_size, "lp": moved.logdensity}
        draw, latent = self.target.describe(position, data)
        ready = moved.logdensity > _UNEVALUATED
        recent = state.recent
        if recent is not None:
            # Every other draw stays, and all that follow the warm-up share a row.
            row = (moments.count_ // 2 % len(recent)).astype(jnp.int32)
            recent = recent.at[row].set(jnp.stack([moved.position, moved.logdensity_grad]))
        learning = moments, tuning, state.iteration + 1, unpooled, tallies, recent
        state = State(state.origin, position, moved, ready, state.metric, *learning)
        return state, Record(draw, stats, latent)

    def breaks(self, warmup: int) -> dict[int, str]:
        """The ends of the metric's windows and of the warm-up, and where steps are pooled."""
        ends = [0]
        for share in _WINDOWS if self.leading is None else _FEW_WINDOWS:
            end = round(share * warmup)
            if min(end - ends[-1], warmup - end) >= _SHORTEST_WINDOW:
                ends.append(end)
        phases = dict.fromkeys(ends[1:], "metric")
        if phases and self.leading is not None:
            phases[ends[-1]] = "last metric"
        if warmup:
            phases[warmup] = "step size"
        for start, end in pairwise([*ends, warmup]) if self.lockstep else ():
            phases |= dict.fromkeys(range(start + _POOLED_EVERY, end - 1, _POOLED_EVERY), "step")
        return phases

    def retune(self, state: State, phase: str) -> State:
        """Give every chain the pooled step size and, before the last window, the pooled metric."""
        if self.lockstep:
            state = self._with_pooled_step(state)
        if phase == "step":
            return state
        logs = state.tuning.log_step_size_avg
        log_step = jnp.broadcast_to(jnp.median(logs, 0), logs.shape)
        state = state._replace(
            jumps=state.jumps and jumps.pooled(state.jumps, phase == "step size")
        )
        if phase == "step size":
            return state._replace(tuning=_tuning(log_step))
        if self.leading is None:
            metric = metrics.estimate(state.metric, state.moments, self.marginal)
        elif state.recent is None or phase == "metric":
            metric = metrics.leading_scales(state.metric, state.moments, self.leading)
        else:
            state = _with_soft_metric(state, state.recent)
            metric = state.metric
        fresh = _restart(state.position, metric, log_step)
        return fresh._replace(iteration=state.iteration, jumps=state.jumps, recent=state.recent)
