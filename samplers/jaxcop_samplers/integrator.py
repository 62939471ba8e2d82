"""Splitting integrators for BlackJAX whose stages share one compiled gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState
from jax import Array, lax

# Each is the momentum kicks, and the position drifts between them, as shares of a step.
SCHEMES = {
    1: ((0.5, 0.5), (1.0,)),
    # McLachlan's (1995) scheme of least error.
    2: ((0.1931833275037836, 0.6136333449924328, 0.1931833275037836), (0.5, 0.5)),
}


def splitting(stages: int, forced: Array | float = 1.0) -> Callable[..., Any]:
    """The integrator with this many gradients a step, for a unit mass matrix.

    In thousands of dimensions the leapfrog needs short steps to keep its energy error small. Two
    stages allow steps that are more than twice as long. BlackJAX has the scheme, but
    unrolls its stages, which multiplies the time to compile. Coordinates where `forced` is 0
    feel no force.
    """
    kicks, drifts = SCHEMES[stages]

    def build(log_density: Callable[[Array], Array], kinetic_energy: Any) -> Callable[..., Any]:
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
