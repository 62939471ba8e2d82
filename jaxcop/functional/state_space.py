"""Particle methods for a state-space model that is given as functions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxcop.core.errors import whole_number
from jaxcop.functional.arguments import dtype_of, shaped
from jaxcop_kernels.numerics.compilation import exact_products
from jaxcop_kernels.smc import particles as kernels
from jaxcop_samplers import particle_gibbs as sampler
from jaxcop_samplers.particle_gibbs import ParticleGibbsInfo, ParticleGibbsState, Transition


class StateSpaceModel(eqx.Module):
    """Four functions of one particle, whose state has this `shape`.

    `shocks` are standard normals of the same shape, and `day` is one row of the data.

    - `initial(shocks)` gives the first day's state.
    - `transition(shocks, state, day)` gives the next day's.
    - `log_transition(state, following, day)` is its log density, up to terms free of `state`.
    - `log_observation(state, day)` is the log density of the day's data: 0 for a gap.
    """

    initial: Callable[[Array], Array] = eqx.field(static=True)
    transition: Callable[[Array, Array, PyTree], Array] = eqx.field(static=True)
    log_transition: Callable[[Array, Array, PyTree], Array] = eqx.field(static=True)
    log_observation: Callable[[Array, PyTree], Array] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(default=(), static=True)


class _OneSystem:
    """The model as the kernels take it, on (components, particles, 1) states."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._model = model

    def _each(self, function: Callable[..., Array], *states: Array, **day: PyTree) -> Array:
        """`function` of each particle, as (entries, particles, 1)."""

        def one(*own: Array) -> Array:
            found = function(*(part.reshape(self._model.shape) for part in own), *day.values())
            return jnp.asarray(found, own[0].dtype).reshape(-1, 1)

        return jax.vmap(one, 1, 1)(*jnp.broadcast_arrays(*states))

    def initial(self, shocks: Array) -> Array:
        return self._each(self._model.initial, shocks)

    def advance(self, shocks: Array, state: Array, day: PyTree) -> Array:
        return self._each(self._model.transition, shocks, state, day=day)

    def log_transition(self, state: Array, following: Array, day: PyTree) -> Array:
        return self._each(self._model.log_transition, state, following, day=day).sum(0)

    def log_weight(self, state: Array, day: PyTree) -> Array:
        return self._each(self._model.log_observation, state, day=day).sum(0)


class FilterResult(NamedTuple):
    """What `particle_filter` gives."""

    log_likelihood: Float[Array, ""]
    """Its exponential is unbiased."""
    log_densities: Float[Array, " days"]
    means: Float[Array, "days *shape"]
    """Each day's mean state, given that day and those before."""
    particles: Float[Array, "particles *shape"]
    """Equally likely states of the day after the last."""


def _length(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def particle_filter(
    key: Array, model: StateSpaceModel, data: PyTree, particles: int = 1024
) -> FilterResult:
    """The bootstrap filter, with systematic resampling. `data` is arrays with days first."""
    system = _OneSystem(model)
    size = math.prod(model.shape), whole_number("particles", particles), 1
    keys = jax.random.split(key, 1 + _length(data))

    def one_day(state: Array, today: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        following, kept, log_density = kernels.filter_day(today[0], system, state, today[1])
        return following, (log_density[0], kept.mean(1).reshape(model.shape))

    with exact_products():
        first = system.initial(jax.random.normal(keys[0], size, dtype_of(data)))
        last, by_day = lax.scan(one_day, first, (keys[1:], data))
    terms, means = by_day
    return FilterResult(terms.sum(), terms, means, last[..., 0].T.reshape(-1, *model.shape))


class SamplingAlgorithm(NamedTuple):
    """`init(path)` gives a state, and `step(key, state)` the next one with its info."""

    init: Callable[[ArrayLike], ParticleGibbsState]
    step: Callable[[Array, ParticleGibbsState], Transition]


def particle_gibbs(
    model: StateSpaceModel, data: PyTree, particles: int = 16, resample_every: int = 1
) -> SamplingAlgorithm:
    """Particle Gibbs with backward sampling for the hidden path, as a BlackJAX algorithm.

    A state's `position` is the (days, *shape) path. An info has `update_rate`, the share of days
    that moved, and `failed`, which says that every weight was 0 and the path was kept.
    """
    kernel = sampler.build_kernel(
        whole_number("particles", particles, 2), whole_number("resample_every", resample_every)
    )
    days = jax.tree.map(jnp.asarray, data)
    shape = _length(days), *model.shape

    def init(path: ArrayLike) -> ParticleGibbsState:
        return sampler.init(shaped("The path", path, shape, dtype_of(path, days)))

    def step(key: Array, state: ParticleGibbsState) -> Transition:
        start = sampler.init(state.position.reshape(shape[0], -1, 1))
        with exact_products():
            drawn, info = kernel(key, start, _OneSystem(model), days)
        alone = ParticleGibbsInfo(info.failed[0], info.update_rate[0])
        return sampler.init(drawn.position.reshape(shape)), alone

    return SamplingAlgorithm(init, step)


def conditional_smc(
    key: Array,
    model: StateSpaceModel,
    path: Float[ArrayLike, "days *shape"],
    data: PyTree,
    particles: int = 16,
    resample_every: int = 1,
) -> Float[Array, "days *shape"]:
    """A new hidden path, by one step of `particle_gibbs` from `path`.

    It is NaN if on some day every particle's weight was 0 or NaN.
    """
    algorithm = particle_gibbs(model, data, particles, resample_every)
    state, info = algorithm.step(key, algorithm.init(path))
    return jnp.where(info.failed, jnp.nan, state.position)
