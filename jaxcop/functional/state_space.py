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
    """A state-space model, given as four functions of one particle.

    In those functions, `shocks` are standard normals of the state's shape, and `day` is one row of
    the data. `particle_filter`, `particle_gibbs` and `conditional_smc` take such a model.

    Parameters
    ----------
    initial : callable
        `initial(shocks)` gives the first day's state.
    transition : callable
        `transition(shocks, state, day)` gives the next day's state.
    log_transition : callable
        `log_transition(state, following, day)` is the log density of that next state, up to terms
        that are free of `state`.
    log_observation : callable
        `log_observation(state, day)` is the log density of the day's data. It should be 0 for a
        gap.
    shape : tuple of int, default ()
        The shape of one particle's state.

    Examples
    --------
    A random walk that is seen through standard normal noise:

    >>> import jax
    >>> from jaxcop import functional as jf
    >>> walk = jf.StateSpaceModel(
    ...     initial=lambda shocks: shocks,
    ...     transition=lambda shocks, state, day: state + shocks,
    ...     log_transition=lambda state, following, day: -((following - state) ** 2) / 2,
    ...     log_observation=lambda state, day: jax.scipy.stats.norm.logpdf(day, state),
    ... )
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
            result = function(*(part.reshape(self._model.shape) for part in own), *day.values())
            return jnp.asarray(result, own[0].dtype).reshape(-1, 1)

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
    """Run the bootstrap particle filter, with systematic resampling.

    Parameters
    ----------
    key : jax.Array
        A JAX random key.
    model : StateSpaceModel
        The model of the hidden state and the data.
    data : array or pytree of arrays
        The observations, with days along the first axis of every array.
    particles : int, default 1024
        The number of particles.

    Returns
    -------
    FilterResult
        A named tuple of four arrays.

        - `log_likelihood` is a number whose exponential is an unbiased estimate of the likelihood.
        - `log_densities`, of shape (days,), holds each day's term of it.
        - `means` holds each day's mean state, given that day and those before.
        - `particles` holds equally likely states of the day after the last.

    Examples
    --------
    >>> import jax
    >>> from jaxcop import functional as jf
    >>> walk = jf.StateSpaceModel(
    ...     initial=lambda shocks: shocks,
    ...     transition=lambda shocks, state, day: state + shocks,
    ...     log_transition=lambda state, following, day: -((following - state) ** 2) / 2,
    ...     log_observation=lambda state, day: jax.scipy.stats.norm.logpdf(day, state),
    ... )
    >>> result = jf.particle_filter(jax.random.key(0), walk, np.array([0.2, 1.5, 2.7]))
    >>> round(float(result.means[-1]))
    2
    """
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
    """Build particle Gibbs with backward sampling for the hidden path, as a BlackJAX algorithm.

    Its draws follow the path's posterior, given the model. To draw the model's parameters too,
    build the model inside your own step, and alternate.

    Parameters
    ----------
    model : StateSpaceModel
        The model of the hidden state and the data.
    data : array or pytree of arrays
        The observations, with days along the first axis of every array.
    particles : int, default 16
        The number of particles, from 2. With more, a step moves more of the path.
    resample_every : int, default 1
        The days between resampling steps.

    Returns
    -------
    SamplingAlgorithm
        A pair of functions. `init(path)` gives a state, and `step(key, state)` gives the next state
        and an info. A state's `position` is the path, with days first and then the model's `shape`.
        An info has `update_rate`, the share of days that moved, and `failed`, which says that every
        weight was 0 and the path was kept.

    References
    ----------
    Andrieu, C., Doucet, A. and Holenstein, R. (2010). Particle Markov chain Monte Carlo methods.
    *Journal of the Royal Statistical Society B*.

    Examples
    --------
    >>> import jax
    >>> from jaxcop import functional as jf
    >>> walk = jf.StateSpaceModel(
    ...     initial=lambda shocks: shocks,
    ...     transition=lambda shocks, state, day: state + shocks,
    ...     log_transition=lambda state, following, day: -((following - state) ** 2) / 2,
    ...     log_observation=lambda state, day: jax.scipy.stats.norm.logpdf(day, state),
    ... )
    >>> gibbs = jf.particle_gibbs(walk, np.array([0.2, 1.5, 2.7]))
    >>> state, info = jax.jit(gibbs.step)(jax.random.key(0), gibbs.init(np.zeros(3)))
    >>> state.position.shape, bool(info.failed)
    ((3,), False)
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
    """Draw a new hidden path by conditional SMC (sequential Monte Carlo).

    This is one step of `particle_gibbs` from `path`, for use inside a sampler of your own.

    Parameters
    ----------
    key : jax.Array
        A JAX random key.
    model : StateSpaceModel
        The model of the hidden state and the data.
    path : array_like
        The present path, with days first and then the model's `shape`.
    data : array or pytree of arrays
        The observations, with days along the first axis of every array.
    particles : int, default 16
        The number of particles, from 2. With more, a step moves more of the path.
    resample_every : int, default 1
        The days between resampling steps.

    Returns
    -------
    jax.Array
        The new path, in the same shape. It is NaN if on some day every particle's weight was 0 or
        NaN.

    Examples
    --------
    >>> import jax
    >>> from jaxcop import functional as jf
    >>> walk = jf.StateSpaceModel(
    ...     initial=lambda shocks: shocks,
    ...     transition=lambda shocks, state, day: state + shocks,
    ...     log_transition=lambda state, following, day: -((following - state) ** 2) / 2,
    ...     log_observation=lambda state, day: jax.scipy.stats.norm.logpdf(day, state),
    ... )
    >>> draw = jax.jit(lambda key, path, data: jf.conditional_smc(key, walk, path, data))
    >>> draw(jax.random.key(0), np.zeros(3), np.array([0.2, 1.5, 2.7])).shape
    (3,)
    """
    algorithm = particle_gibbs(model, data, particles, resample_every)
    state, info = algorithm.step(key, algorithm.init(path))
    return jnp.where(info.failed, jnp.nan, state.position)
