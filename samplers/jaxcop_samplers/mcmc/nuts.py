"""BlackJAX's No-U-Turn sampler, followed by any jump between modes."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from blackjax.mcmc import nuts
from blackjax.mcmc.metrics import default_metric
from jax import Array

from jaxcop_samplers.mcmc import jumps
from jaxcop_samplers.mcmc.hamiltonian import D, Hamiltonian, Moved, State, Turn
from jaxcop_samplers.mcmc.integrator import splitting, travel


@dataclass(frozen=True)
class Nuts(Hamiltonian[D]):
    """A tree has at most 2^`max_depth` steps."""

    def _move(self, key: Array, state: State, data: D, step_size: Array) -> Moved:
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
            turn = Turn.shared(state).jump if self.lockstep else None
            launch, tally = jumps.aim(for_aim, state.jumps, *where, step_size, turn)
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
