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

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop_kernels.numerics import noise
from jaxcop_samplers.mcmc import jumps
from jaxcop_samplers.mcmc.integrator import Launch, travel
from jaxcop_samplers.mcmc.nuts import Moved, Nuts, State

_DIVERGENCE = 1000.0


def _single(leaf: PyTree) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype({"f": jnp.float32, "i": jnp.int32}.get(leaf.dtype.kind, leaf.dtype))


@dataclass(frozen=True)
class Hmc(Nuts):
    """It warms up as NUTS does, and takes at most 2^`max_depth` steps."""

    times: tuple[float, float] = (1.5, 5.5)
    """The range of a trajectory's duration, in which a standard normal's period is 2 pi."""

    def _guide(self, state: State, data: PyTree) -> Callable[[Array], Array]:
        """A function of whitened positions that has the float32 gradient."""
        narrow = jax.tree.map(_single, data)

        @jax.custom_jvp
        def guide(position: Array) -> Array:
            return jnp.zeros((), position.dtype)

        @guide.defjvp
        def slope(at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
            position = _single(at[0])
            with jax.enable_x64(False):
                gradient = jax.grad(self.target.log_density)(position, narrow)
            return guide(*at), gradient.astype(at[0].dtype) @ change[0]

        return lambda white: guide(state.place(white))

    def _move(self, key: Array, state: State, data: PyTree, step_size: Array) -> Moved:
        """A trajectory, and then perhaps a jump.

        They share a loop, so that the model compiles once.
        """
        for_plain, for_jump, *for_legs = jax.random.split(key, 4)
        origin = state.origin
        guide = self._guide(state, data)
        shortest, longest = self.times
        time = shortest + (longest - shortest) * noise.uniform(for_plain, 1, (), origin.dtype)
        # A new state gets its density and gradient from one step of no length.
        plain = Launch(
            noise.normal(for_plain, 0, origin.shape, origin.dtype),
            jnp.ones_like(origin),
            jnp.clip(jnp.round(state.ready * time / step_size), 1, 2**self.max_depth),
            state.ready * step_size,
            jnp.zeros_like(time),
        )

        def exact(white: Array) -> Array:
            return self.target.log_density(state.place(white), data)

        def leg(white: PyTree, number: Array) -> tuple[PyTree, PyTree]:
            launch = plain
            tally = None
            if state.jumps is not None:
                where = state.place(white.position), state.metric.scale
                jump, tally = jumps.aim(for_jump, state.jumps, *where, step_size)
                launch = jax.tree.map(lambda *both: jnp.where(number == 0, *both), plain, jump)
            key = lax.select(number == 0, *for_legs)
            white, log_ratio, chance = travel(key, white, launch, guide, self.stages, exact)
            return white, (launch.steps, log_ratio, chance, tally and tally(chance))

        legs = jnp.arange(1 + (state.jumps is not None))
        white, (steps, log_ratio, chance, tallies) = lax.scan(leg, state.white, legs)
        stats = {
            "diverging": ~(log_ratio[0] > -_DIVERGENCE),
            "n_steps": self.stages * steps.sum().astype(jnp.int32),
            "acceptance_rate": chance[0],
            "energy": (plain.momentum**2).sum() / 2 - state.white.logdensity,
        }
        return white, jax.tree.map(lambda leaf: leaf[-1], tallies), stats
