"""Particle Gibbs with backward sampling, in the shape of a BlackJAX sampler.

It draws the hidden paths of many independent state-space models, given their parameters. Alternate
it with any move of those.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop_kernels.smc.particles import conditional_smc
from jaxcop_kernels.smc.resampling import Model


class ParticleGibbsState(NamedTuple):
    """The hidden path."""

    position: Float[Array, "days *state"]


class ParticleGibbsInfo(NamedTuple):
    """For each system: whether every weight was 0, so that it kept its path; and the share of days
    that moved.
    """

    failed: Bool[Array, "*systems"]
    update_rate: Float[Array, "*systems"]


Transition = tuple[ParticleGibbsState, ParticleGibbsInfo]
Kernel = Callable[[Array, ParticleGibbsState, Model, PyTree], Transition]


def init(position: Float[Array, "days *state"]) -> ParticleGibbsState:
    """The state at a path. The kernel takes one of (days, components, systems)."""
    return ParticleGibbsState(position)


def build_kernel(particles: int, resample_every: int = 1) -> Kernel:
    """One sweep, as a function of a key, a state, a model, and its data with days first."""

    def kernel(key: Array, state: ParticleGibbsState, model: Model, days: PyTree) -> Transition:
        path, failed = conditional_smc(key, model, state.position, days, particles, resample_every)
        moved = (path != state.position).any(1).mean(0, dtype=path.dtype)
        return ParticleGibbsState(path), ParticleGibbsInfo(failed, moved)

    return kernel
