"""Vihola's (2012) robust adaptive Metropolis as a sampler of its own, one block of the position at
a time.
"""

from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop_kernels.numerics.arrays import AnyArray, either
from jaxcop_samplers.chains.runner import AdaptsAlone, Record, side_by_side
from jaxcop_samplers.mcmc import metropolis
from jaxcop_samplers.mcmc.hamiltonian import D, Target

_ACCEPTANCE = 0.234
_DECAY = 2 / 3


class State(NamedTuple):
    """A (blocks, size) position, each block's proposal factor, and how many blocks to move."""

    position: AnyArray
    factor: AnyArray
    moving: AnyArray
    sweeps: AnyArray


def initial(position: AnyArray, scale: AnyArray, moving: int) -> State:
    """First states, from (..., blocks, size) positions and a guess at each posterior sd."""
    lead = position.shape[:-2]
    factor = metropolis.new_walk(jnp.broadcast_to(scale, position.shape)).factor
    return State(position, factor, np.full(lead, moving, np.int32), np.zeros(lead))


@dataclass(frozen=True)
class RobustMetropolis(AdaptsAlone, Generic[D]):
    """A step is a sweep over the blocks.

    With `batched`, there are many targets along the last data axis.
    """

    target: Target[D]
    batched: bool = False

    def step(self, key: Array, state: State, data: D, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. The proposals adapt during warm-up alone."""
        return (partial(side_by_side, self._step) if self.batched else self._step)(
            key, state, data, warming
        )

    def _step(self, key: Array, state: State, data: D, warming: Array) -> tuple[State, Record]:
        rate = jnp.where(warming, (state.sweeps + 1) ** -_DECAY, 0)

        def move(block: Array, carry: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
            """Block -1 stays still, and so finds the density at the start with no second
            compilation.
            """
            position, height, factor, taken, invalid = carry

            def gain(step: Array) -> tuple[Array, tuple[Array, Array]]:
                moved = position.at[block].add((block >= 0) * step[0])
                new = self.target.log_density(moved.ravel(), data)
                return (new - height)[None], (moved, new)

            walk = metropolis.Walk(factor[block][None], invalid)
            _, accepted, new, walk = metropolis.walk_step(
                jax.random.fold_in(key, block + 1), walk, gain, (block >= 0) * rate, _ACCEPTANCE
            )
            kept = either(accepted[0], new, (position, height))
            return *kept, factor.at[block].set(walk.factor[0]), taken + accepted[0], walk.invalid

        lowest = jnp.array(-jnp.inf, state.position.dtype)
        first = state.position, lowest, state.factor, np.int32(-1), np.int32(0)
        position, height, factor, taken, invalid = lax.fori_loop(
            np.int32(-1), state.moving, move, first
        )
        stats = {"acceptance_rate": taken / state.moving, "invalid": invalid, "lp": height}
        draw, latent = self.target.describe(position.ravel(), data)
        return State(position, factor, state.moving, state.sweeps + 1), Record(draw, stats, latent)
