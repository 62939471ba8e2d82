"""BlackJAX's No-U-Turn sampler, with a short warm-up that pools all the chains."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts
from blackjax.mcmc.metrics import default_metric
from jax import Array
from jaxtyping import PyTree

from jaxcop_samplers.chains.runner import Record, side_by_side
from jaxcop_samplers.mcmc import jumps
from jaxcop_samplers.mcmc import metric as metrics
from jaxcop_samplers.mcmc.integrator import splitting, travel
from jaxcop_samplers.mcmc.jumps import Jumps
from jaxcop_samplers.mcmc.metric import Metric, Moments

# The metric is re-estimated after these shares of the warm-up; the rest tunes the step size.
_WINDOWS = (0.1, 0.25, 0.5, 0.85)
_FEW_WINDOWS = (0.15, 0.45, 0.8)
_SOFT_DIRECTIONS = 3
_RECENT_DRAWS = 40
_SHORTEST_WINDOW = 5


class Target(Protocol):
    """A hashable log density over a flat, unconstrained vector."""

    def log_density(self, position: Array, data: PyTree) -> Array:
        """The log density, up to a constant."""

    def describe(self, position: Array, data: PyTree) -> tuple[dict[str, Array], dict[str, Array]]:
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
    jumps: Jumps | None = None
    recent: Array | None = None
    """(draws, 2, size): the warm-up's latest whitened positions and gradients, in a ring."""

    def place(self, white: Array) -> Array:
        """Whitened coordinates in the target's."""
        return self.origin + self.metric.apply(white)

    def length(self) -> int:
        """How many jumps a state of stacked chains has."""
        return 0 if self.jumps is None else self.jumps.split.shape[1]

    def resized(self, size: int) -> "State":
        """Stacked chains with their jumps cut or filled to `size`."""
        return self._replace(jumps=jumps.resized(self.jumps, size, self.position))


Moved = tuple[hmc.HMCState, Jumps | None, dict[str, Array]]
"""Where a transition ended, the jumps' new tallies, and its statistics."""


def _tuning(step_size: np.ndarray) -> DualAveragingAdaptationState:
    """Dual averaging that shrinks towards `step_size` itself, since the metric is already good."""
    log = np.log(step_size)
    return DualAveragingAdaptationState(log, log, np.ones(log.shape, np.int32), 0 * log, log)


def _restart(position: PyTree, metric: Metric, step_size: np.ndarray) -> State:
    zero = np.zeros_like(position)
    lead = position.shape[:-1]
    white = hmc.HMCState(zero, np.full(lead, -1e30, position.dtype), zero)
    ready: PyTree = np.zeros(lead, bool)
    moments = metrics.no_moments(metric)
    return State(position, position, white, ready, metric, moments, _tuning(step_size))


def initial(position: np.ndarray, scale: np.ndarray, blocks: np.ndarray, step_size: float) -> State:
    """The chains' first states: positions with chains first, and a guess at each posterior sd."""
    metric = metrics.diagonal(np.broadcast_to(scale.astype(position.dtype), position.shape), blocks)
    return _restart(position, metric, np.full(position.shape[:-1], step_size, position.dtype))


def with_soft_directions(state: State) -> State:
    """First states with room for a metric of low rank, which `Nuts.leading` then fits."""
    chains, size = state.position.shape
    soft: PyTree = np.zeros((chains, _SOFT_DIRECTIONS, size))
    recent: PyTree = np.zeros((chains, _RECENT_DRAWS, 2, size))
    return state._replace(metric=state.metric._replace(soft=soft), recent=recent)


@dataclass(frozen=True)
class Nuts:
    """NUTS on one target or, with `batched`, on many independent ones along the last data axis.

    A proposal whose density is NaN ends its trajectory as a divergence, and is never stored.
    """

    target: Target
    acceptance: float = 0.8
    max_depth: int = 8
    marginal: float = 1.0
    stages: int = 1
    batched: bool = False
    leading: int | None = None
    """If the target is nearly standard normal: how many first coordinates may need other scales."""

    def step(self, key: Array, state: State, data: PyTree, warming: Array) -> tuple[State, Record]:
        """One transition of one chain."""
        return (partial(side_by_side, self._step) if self.batched else self._step)(
            key, state, data, warming
        )

    def _move(self, key: Array, state: State, data: PyTree, step_size: Array) -> Moved:
        @jax.jit
        def log_density(white: Array) -> Array:
            return self.target.log_density(state.place(white), data)

        # With no momentum or step a trajectory evaluates its start and stops. That is how a new
        # state gets its density and gradient, without compiling the model a second time.
        unit = default_metric(jnp.ones_like(state.origin))
        kinetic = unit._replace(
            sample_momentum=lambda key, like: state.ready * unit.sample_momentum(key, like)
        )
        key, for_jump = jax.random.split(key)
        moved, info = nuts.build_kernel(splitting(self.stages))(
            key, state.white, log_density, state.ready * step_size, kinetic, self.max_depth
        )
        tallies = None
        steps = info.num_integration_steps
        if state.jumps is not None:
            for_aim, for_travel = jax.random.split(for_jump)
            where = state.place(moved.position), state.metric.scale
            launch, tally = jumps.aim(for_aim, state.jumps, *where, step_size)
            moved, _, chance = travel(for_travel, moved, launch, log_density, self.stages)
            tallies = tally(chance)
            steps = steps + launch.steps.astype(steps.dtype)
        stats = {
            "diverging": info.is_divergent,
            "n_steps": self.stages * steps,
            "reached_max_treedepth": ~info.is_turning & ~info.is_divergent,
            "acceptance_rate": info.acceptance_rate,
            "energy": info.energy,
        }
        return moved, tallies, stats

    def _step(self, key: Array, state: State, data: PyTree, warming: Array) -> tuple[State, Record]:
        tuning = state.tuning
        step_size = jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg))
        moved, tallies, stats = self._move(key, state, data, step_size)
        position = state.place(moved.position)

        update = dual_averaging_adaptation(self.acceptance, gamma=0.1)[1]
        learnt = (
            state.moments.add(moved.position, moved.logdensity_grad, state.metric.members),
            update(tuning, stats["acceptance_rate"]),
            tallies,
        )
        moments, tuning, tallies = jax.tree.map(
            lambda new, old: jnp.where(warming & state.ready, new, old).astype(old.dtype),
            learnt,
            (state.moments, tuning, state.jumps),
        )
        stats |= {"step_size": step_size, "lp": moved.logdensity}
        draw, latent = self.target.describe(position, data)
        ready = moved.logdensity > -1e30
        recent = state.recent
        if (
            recent is not None
        ):  # every other draw stays, and all that follow the warm-up share a row
            row = (moments.count_ // 2 % len(recent)).astype(jnp.int32)
            recent = recent.at[row].set(jnp.stack([moved.position, moved.logdensity_grad]))
        state = State(
            state.origin, position, moved, ready, state.metric, moments, tuning, tallies, recent
        )
        return state, Record(draw, stats, latent)

    def breaks(self, warmup: int) -> list[int]:
        """The ends of the metric's windows, and of the warm-up."""
        ends = [0]
        for share in _WINDOWS if self.leading is None else _FEW_WINDOWS:
            end = round(share * warmup)
            if min(end - ends[-1], warmup - end) >= _SHORTEST_WINDOW:
                ends.append(end)
        return [*ends[1:], warmup]

    def retune(self, state: State, iteration: int, warmup: int) -> State:
        """Give every chain the pooled step size and, before the last window, the pooled metric."""
        logs = np.asarray(state.tuning.log_step_size_avg)
        step_size = np.broadcast_to(np.exp(np.median(logs, 0)), logs.shape)
        aimed = state.jumps and jumps.pooled(state.jumps, final=iteration == warmup)
        if iteration == warmup:
            return state._replace(tuning=_tuning(step_size), jumps=aimed)
        recent: PyTree = state.recent
        if self.leading is None:
            metric = metrics.estimate(state.metric, state.moments, self.marginal)
        elif recent is None or iteration < self.breaks(warmup)[-2]:
            metric = metrics.leading_scales(state.metric, state.moments, self.leading)
        else:
            # A jump must move its coordinate alone, so those that are not needed make way.
            aimed = aimed and jumps.pruned(aimed)
            held = aimed.index_[0, aimed.distance[0] != 0] if aimed else []
            drawn = recent[:, 1 : int(state.moments.count_.min()) // 2 + 1]
            metric = metrics.soft_directions(
                state.metric, drawn.reshape(-1, *drawn.shape[2:]), np.array(held, int)
            )
        return _restart(state.position, metric, step_size)._replace(jumps=aimed, recent=recent)
