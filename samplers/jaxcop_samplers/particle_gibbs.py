"""Particle Gibbs with backward sampling, in the shape of a BlackJAX sampler.

It draws the hidden paths of many independent state-space models, given their parameters. Alternate
it with any move of those.
"""

from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Bool, Float

from jaxcop_kernels.smc.particles import conditional_smc
from jaxcop_kernels.smc.resampling import Day, Model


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


class Kernel(Protocol):
    """One sweep."""

    def __call__(
        self, key: Array, state: ParticleGibbsState, model: Model[Day], days: Day
    ) -> Transition:
        """`days` is the model's data, with the days first."""


def init(position: Float[Array, "days *state"]) -> ParticleGibbsState:
    """The state at a path. The kernel takes one of (days, components, systems)."""
    return ParticleGibbsState(position)


def build_kernel(particles: int, resample_every: int = 1) -> Kernel:
    """The sweep with so many particles, which are resampled every so many days."""

    def kernel(key: Array, state: ParticleGibbsState, model: Model[Day], days: Day) -> Transition:
        path, failed = conditional_smc(key, model, state.position, days, particles, resample_every)
        moved = (path != state.position).any(1).mean(0, dtype=path.dtype)
        return ParticleGibbsState(path), ParticleGibbsInfo(failed, moved)

    return kernel
