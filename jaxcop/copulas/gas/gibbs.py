"""The paper's Gibbs scheme (section 3.3 and Appendix B).

Its conditionals for z and zeta hold the loadings still, although each also moves every later
loading through the score. The scheme is therefore exact for constant loadings, and otherwise only
approximates the posterior that NUTS samples.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.gas.posterior import Data, Values, latent_paths
from jaxcop.copulas.gas.structure import expand
from jaxcop_kernels.copulas.gas import likelihood, predictive
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import recursion as gas_recursion
from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.numerics.arrays import segment_sum
from jaxcop_samplers.chains.runner import AdaptsAlone, Record
from jaxcop_samplers.mcmc import metropolis

_ORDER = ("f_c", "a", "b", "nu", "gamma")


class State(NamedTuple):
    """One chain: unconstrained parameters, their random-walk steps, and the latent paths."""

    free: dict[str, Array]
    log_step: dict[str, Array]
    factor: Array
    log_mixing: Array
    sweeps: Array


def initial(data: Data, points: Values, scale: Values) -> State:
    """The chains' first states, from unconstrained points with chains first."""
    chains = len(points["factor"])
    free = {name: points[name] for name in data.parameters}
    log_step = {name: jnp.log(scale[name]) + 0 * value for name, value in free.items()}
    log_mixing = points.get("log_mixing", jnp.zeros((chains, *data.panel.count_.shape)))
    return State(free, log_step, points["factor"], log_mixing, jnp.zeros(chains))


def _values(state: State, data: Data) -> dict[str, Array]:
    return {name: data.parameters[name].constrain(free)[0] for name, free in state.free.items()}


def _parameters(state: State, data: Data) -> gas.Parameters:
    return expand(_values(state, data), data.owner, data.panel.member.shape[1])


def _standardised(state: State, data: Data) -> tuple[Array, Array]:
    """The quantiles x, and y = (x - gamma zeta) / sqrt(zeta)."""
    parameters = _parameters(state, data)
    x = likelihood.transform(parameters, data.panel, data.table)[0]
    return x, gas.standardise(x, parameters.gamma, state.log_mixing, data.panel.group)


def _loading_states(state: State, data: Data, y: Array) -> Array:
    recursion = _parameters(state, data).recursion(data.panel.group)
    return recursion.run(recursion.f_c, y, state.factor, data.panel.seen)[1]


def move_factor(key: Array, state: State, data: Data) -> State:
    """Step 2a: each day's z from its normal conditional."""
    y = _standardised(state, data)[1]
    f = _loading_states(state, data, y)
    seen = data.panel.seen
    precision = 1 + (seen * (jnp.cosh(f) - 1)).sum(1) / 2
    noise = jax.random.normal(key, precision.shape, precision.dtype)
    return state._replace(
        factor=((seen * jnp.sinh(f) * y).sum(1) / 2 + noise * jnp.sqrt(precision)) / precision
    )


def move_parameters(key: Array, state: State, data: Data, rate: Array) -> tuple[State, Array]:
    """Steps 2b to 2f: an adaptive random walk on each parameter, all its entries at once."""
    panel = data.panel
    y = _standardised(state, data)[1]
    invalid = jnp.zeros((), jnp.int32)
    names = [name for name in _ORDER if name in data.parameters and data.parameters[name].free]
    for name, subkey in zip(names, jax.random.split(key, len(_ORDER)), strict=False):

        def log_density(free: Array, name: str = name, state: State = state) -> Array:
            trial = state._replace(free=state.free | {name: free})
            parameter = data.parameters[name]
            parameters = _parameters(trial, data)
            if name in ("nu", "gamma"):
                value = likelihood.by_group(
                    parameters, state.factor, state.log_mixing, panel, data.table
                )
                value += mixing.log_density(state.log_mixing, parameters.nu).sum(0)
            else:
                each = gas_recursion.log_density(
                    _loading_states(trial, data, y), y, state.factor, panel.seen
                )
                value = segment_sum(
                    each, data.owner if name == "f_c" else panel.group, len(parameter.low)
                )
            return (value + parameter.constrain(free)[1])[np.array(parameter.free)]

        free, log_step, bad = metropolis.random_walk(
            subkey, state.free[name], state.log_step[name], log_density, rate
        )
        state = state._replace(
            free=state.free | {name: free}, log_step=state.log_step | {name: log_step}
        )
        invalid += bad.astype(jnp.int32)
    return state, invalid


def move_mixing(key: Array, state: State, data: Data) -> tuple[State, Array]:
    """Step 2g: each log zeta, proposed from a Student t fitted at its conditional mode."""
    parameters = _parameters(state, data)
    x, y = _standardised(state, data)
    total = predictive.sums(x, _loading_states(state, data, y), data.panel.seen, data.panel.member)
    density = predictive.mixing_posterior(
        total, state.factor[:, None], parameters.nu, parameters.gamma
    )
    log_mixing, invalid = metropolis.independence(
        key, state.log_mixing, *density.mode(), density.log_density
    )
    return state._replace(log_mixing=log_mixing), invalid


@dataclass(frozen=True)
class Gibbs(AdaptsAlone):
    """One sweep an iteration."""

    def step(self, key: Array, state: State, data: Data, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. Step sizes adapt during warm-up only."""
        for_factor, for_parameters, for_mixing = jax.random.split(key, 3)
        rate = jnp.where(warming, lax.rsqrt(state.sweeps + 4), 0)
        state, invalid = move_parameters(
            for_parameters, move_factor(for_factor, state, data), data, rate
        )
        if data.table is not None:
            state, more = move_mixing(for_mixing, state, data)
            invalid += more.astype(jnp.int32)
        record = Record(
            _values(state, data), {"invalid": invalid}, latent_paths(state.factor, state.log_mixing)
        )
        return state._replace(sweeps=state.sweeps + 1), record
