"""Hamiltonian Monte Carlo with trajectories of random length, for posteriors of many thousands of
dimensions.

There NUTS is steered by the mass of latent variables, so its trajectories hardly vary, and the
point that it takes is on average only halfway along. Taking the end moves the slow parameters
further for each gradient. Only the end needs an exact density, too. A trajectory is reversible and
keeps volume whatever its forces are, so they are worked out in float32, and the chain still has the
target in full precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import either, in_any_lane
from jaxcop_samplers.mcmc import jumps
from jaxcop_samplers.mcmc.hamiltonian import D, D_contra, Hamiltonian, Moved, State, Turn
from jaxcop_samplers.mcmc.integrator import Launch, travel

_DIVERGENCE = 1000.0


def _single(leaf: ArrayLike) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype({"f": jnp.float32, "i": jnp.int32}.get(leaf.dtype.kind, leaf.dtype))


def float32_gradient(log_density: Callable[[Array, D], Array], data: D) -> Callable[[Array], Array]:
    """A function of positions that has the float32 gradient of `log_density`, and the value 0."""
    narrow = jax.tree.map(_single, data)

    @jax.custom_jvp
    def guide(position: Array) -> Array:
        return jnp.zeros((), position.dtype)

    @guide.defjvp
    def slope(at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        position = _single(at[0])
        with jax.enable_x64(False):
            gradient = jax.grad(log_density)(position, narrow)
        return guide(*at), gradient.astype(at[0].dtype) @ change[0]

    return guide


class Auxiliary(Protocol[D_contra]):
    """A hashable, exact move of the target's own, which comes before a `share` of trajectories."""

    @property
    def share(self) -> float: ...

    def __call__(self, key: Array, position: Array, data: D_contra) -> Array: ...


class _Leg(NamedTuple):
    """What one stretch of Hamiltonian dynamics did."""

    steps: Array
    height: Array
    """The log density at its start."""
    log_ratio: Array
    chance: Array
    tallies: jumps.Jumps | None


@dataclass(frozen=True)
class Hmc(Hamiltonian[D]):
    """A trajectory takes at most 2^`max_depth` steps."""

    times: tuple[float, float] = (1.5, 5.5)
    """The range of a trajectory's duration, in which a standard normal's period is 2 pi."""
    auxiliary: Auxiliary[D] | None = None

    def _trajectory(self, key: Array, state: State, step_size: Array, turn: Turn) -> Launch:
        """A new state gets its density and gradient from one step of no length."""
        origin = state.origin
        shortest, longest = self.times
        time = shortest + (longest - shortest) * turn.duration
        steps = jnp.clip(jnp.round(time / step_size), 1, 2**self.max_depth)
        return Launch(
            noise.normal(key, 0, origin.shape, origin.dtype),
            jnp.ones_like(origin),
            jnp.where(state.ready, steps, 1),
            jnp.where(state.ready, step_size, 0),
            jnp.zeros_like(time),
        )

    @staticmethod
    def _auxiliary(
        move: Auxiliary[D], key: Array, state: State, data: D, turn: Turn
    ) -> tuple[Array, Launch]:
        """The whitened position after the move, if it is due, and a step that evaluates it."""
        white = state.white.position
        due = turn.auxiliary < move.share

        def moved(white: Array) -> Array:
            return state.metric.undo(move(key, state.place(white), data) - state.origin)

        zero = jnp.zeros((), white.dtype)
        evaluation = Launch(0 * white, jnp.ones_like(white), zero + due, zero, zero + jnp.inf)
        new = lax.cond(in_any_lane(due), moved, lambda same: same, white)
        return jnp.where(due, new, white), evaluation

    def _move(self, key: Array, state: State, data: D, step_size: Array) -> Moved:
        """Up to three legs: evaluating an auxiliary move (-1), the trajectory (0) and a jump (1).

        Each is a `Launch` for the same dynamics. They share a loop, so the model compiles once.
        """
        for_plain, for_jump, *for_legs = jax.random.split(key, 4)
        forces = float32_gradient(self.target.log_density, data)
        for_auxiliary = jax.random.fold_in(for_plain, 1)
        if self.lockstep:
            turn = Turn.shared(state)
        else:
            dtype = state.position.dtype
            own = noise.uniform(for_plain, 1, (), dtype), noise.uniform(for_auxiliary, 4, (), dtype)
            turn = Turn(own[0], None, own[1])
        plain = self._trajectory(for_plain, state, step_size, turn)

        def guide(white: Array) -> Array:
            return forces(state.place(white))

        def exact(white: Array) -> Array:
            return self.target.log_density(state.place(white), data)

        start = state.white
        evaluation = None
        if self.auxiliary:
            position, evaluation = self._auxiliary(self.auxiliary, for_auxiliary, state, data, turn)
            start = start._replace(position=position)

        def leg(white: HMCState, number: Array) -> tuple[HMCState, _Leg]:
            launch = plain
            tally = None
            if state.jumps is not None:
                where = state.place(white.position), state.metric.scale
                jump, tally = jumps.aim(for_jump, state.jumps, *where, step_size, turn.jump)
                launch = either(number == 0, plain, jump)
            if evaluation:
                launch = either(number < 0, evaluation, launch)
            key = lax.select(number == 0, *for_legs)
            before = white.logdensity
            white, log_ratio, chance = travel(key, white, launch, guide, self.stages, exact)
            if evaluation:  # if that failed, the auxiliary move is undone
                failed = (number < 0) & (chance == 0)
                white = either(failed, state.white, white)
            return white, _Leg(launch.steps, before, log_ratio, chance, tally and tally(chance))

        main = int(self.auxiliary is not None)
        white, legs = lax.scan(leg, start, jnp.arange(-main, 1 + (state.jumps is not None)))
        stats = {
            "diverging": ~(legs.log_ratio[main] > -_DIVERGENCE),
            "n_steps": self.stages * legs.steps.sum().astype(jnp.int32),
            "acceptance_rate": legs.chance[main],
            "energy": (plain.momentum**2).sum() / 2 - legs.height[main],
        }
        return white, jax.tree.map(lambda leaf: leaf[-1], legs.tallies), stats
