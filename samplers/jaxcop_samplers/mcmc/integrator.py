"""Splitting integrators for BlackJAX whose stages share one compiled gradient, and whole
trajectories of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.integrators import IntegratorState
from jax import Array, lax

from jaxcop_kernels.numerics.arrays import either, in_any_lane
from jaxcop_samplers.mcmc.metropolis import accept

Step = Callable[[IntegratorState, Array], IntegratorState]
# Each is the momentum kicks, and the position drifts between them, as shares of a step.
SCHEMES = {
    1: ((0.5, 0.5), (1.0,)),
    # McLachlan's (1995) scheme of least error.
    2: ((0.1931833275037836, 0.6136333449924328, 0.1931833275037836), (0.5, 0.5)),
}


def splitting(stages: int, forced: Array | float = 1.0) -> Callable[..., Step]:
    """The integrator with this many gradients a step, for a unit mass matrix.

    In thousands of dimensions the leapfrog needs short steps to keep its energy error small. Two
    stages allow steps that are more than twice as long. BlackJAX has the scheme, but
    unrolls its stages, which multiplies the time to compile. Coordinates where `forced` is 0
    feel no force.
    """
    kicks, drifts = SCHEMES[stages]

    def build(
        log_density: Callable[[Array], Array], kinetic_energy: Callable[..., Array] | None
    ) -> Step:
        def step(state: IntegratorState, size: Array) -> IntegratorState:
            def stage(state: IntegratorState, share: Array) -> tuple[IntegratorState, None]:
                position = state.position + share[0] * size * state.momentum
                value, gradient = jax.value_and_grad(log_density)(position)
                return IntegratorState(
                    position, state.momentum + share[1] * size * forced * gradient, value, gradient
                ), None

            state = state._replace(
                momentum=state.momentum + kicks[0] * size * forced * state.logdensity_grad
            )
            return lax.scan(stage, state, jnp.array([drifts, kicks[1:]], state.position.dtype).T)[0]

        return step

    return build


class Launch(NamedTuple):
    """How a trajectory sets out.

    `log_odds` is the log of the reverse proposal's probability over this one's.
    """

    momentum: Array
    forced: Array
    steps: Array
    step_size: Array
    log_odds: Array


def travel(
    key: Array,
    start: HMCState,
    launch: Launch,
    log_density: Callable[[Array], Array],
    stages: int,
    exact: Callable[[Array], Array] | None = None,
) -> tuple[HMCState, Array, Array]:
    """The trajectory's end if it is accepted, and else its start; the log ratio; and the chance of
    acceptance.

    With `exact`, that is the target, and `log_density` gives only the forces.
    """
    step = splitting(stages, launch.forced)(log_density, None)
    going = launch.steps > 0
    end = lax.fori_loop(
        0,
        launch.steps.astype(jnp.int32),
        lambda _, state: step(state, launch.step_size),
        IntegratorState(start.position, launch.momentum, *start[1:]),
    )
    height = end.logdensity
    if exact is not None:
        height = lax.cond(in_any_lane(going), exact, lambda _: start.logdensity, end.position)
    kinetic = (launch.forced * (end.momentum**2 - launch.momentum**2)).sum() / 2
    log_ratio = height - start.logdensity - kinetic + launch.log_odds
    taken = going & accept(key, log_ratio)
    landed = HMCState(end.position, height, end[3])
    chance = jnp.where(going, jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))), 0)
    return either(taken, landed, start), log_ratio, chance
