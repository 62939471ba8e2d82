"""One sweep of particle Gibbs for the stochastic copulas (section 3.1 of the paper).

It draws the factors, then every series' loading path by conditional sequential Monte Carlo with
backward sampling, then `mu`, `phi` and `sigma2`, and last the tail shapes and mixing variables.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.stochastic.posterior import (
    Data,
    State,
    all_loadings,
    standardised,
    steady_loadings,
)
from jaxcop.copulas.stochastic.structure import CONJUGATE, FactorModel
from jaxcop.copulas.stochastic.tails import TailMoves
from jaxcop_kernels.copulas.stochastic import loadings
from jaxcop_samplers import particle_gibbs
from jaxcop_samplers.chains.runner import AdaptsAlone, Record
from jaxcop_samplers.mcmc import autoregression, metropolis

_WALK_MOVES = 3


class _Given(NamedTuple):
    """What the loadings' moves hold still: the (days, series) y, and the (factors, days) z."""

    model: FactorModel
    data: Data
    y: Array
    factor: Array

    def days(self, values: dict[str, Array]) -> loadings.Observed:
        steady = steady_loadings(self.model, self.data, values)
        return self.model.design.days(self.y, self.factor, self.data.seen, steady)

    def log_likelihood(self, path: Array, values: dict[str, Array]) -> Array:
        return self.model.design.log_weight(path.swapaxes(0, 1), self.days(values)).sum(0)

    def log_prior(self, name: str, value: Array) -> Array:
        return self.data.parameters[name].log_prior(value.ravel()).reshape(value.shape)


def _walk(key: Array, name: str, state: State, given: _Given, rate: Array) -> State:
    """Move a parameter with a few entries for each series."""
    start = state.values[name].reshape(-1, given.y.shape[1])
    free = given.data.parameters[name].is_free.reshape(start.shape)

    def log_density(change: Array) -> Array:
        value = start + change.T * free
        path = value[None] if name == "mu" else state.path
        trial = given.log_likelihood(path, state.values | {name: value.ravel()})
        return trial + given.log_prior(name, value).sum(0)

    change, walk = metropolis.walk(
        key, 0 * start.T, state.walks[name], log_density, rate, _WALK_MOVES
    )
    values = state.values | {name: (start + change.T * free).ravel()}
    return state._replace(values=values, walks=state.walks | {name: walk})


@dataclass(frozen=True)
class Sweep(AdaptsAlone):
    """The factors, then the loadings and their parameters, then the tails."""

    model: FactorModel
    particles: int
    resample_every: int
    noncentred: int

    @property
    def splits_series(self) -> bool:
        """Whether the series have particles of their own, which several devices can share."""
        return self.model.dynamic and isinstance(self.model.design, loadings.Separate)

    def _draw_factor(self, key: Array, state: State, data: Data, y: Array) -> Array:
        both = all_loadings(self.model, state, data)
        posterior = loadings.factor_posterior(both, y * loadings.scale(both), data.seen)
        return posterior.sample(jax.random.normal(key, both.shape[:2], y.dtype))

    def _move_states(
        self, keys: Array, state: State, given: _Given, rate: Array
    ) -> tuple[State, Array]:
        """The states by particle Gibbs, and then their AR(1) parameters."""
        dynamics = self.model.dynamics(state.values)
        drawn, info = particle_gibbs.build_kernel(self.particles, self.resample_every)(
            keys[0],
            particle_gibbs.init(state.path),
            loadings.StateSpace(self.model.design, dynamics),
            given.days(state.values),
        )
        path = drawn.position
        walks = dict(state.walks)
        dynamics = autoregression.centred(keys[1], dynamics, path, CONJUGATE, given.log_prior)
        if self.noncentred:
            free = jnp.reshape(given.data.parameters["sigma2"].is_free, dynamics.mu.shape)
            dynamics, path, walks["sigma2"] = autoregression.non_centred(
                keys[2],
                dynamics,
                path,
                lambda path: given.log_likelihood(path, state.values),
                given.log_prior,
                walks["sigma2"],
                free,
                rate,
                self.noncentred,
            )
        values = state.values | {name: value.ravel() for name, value in dynamics.by_name().items()}
        failed = info.failed.sum(dtype=jnp.int32)
        return state._replace(values=values, path=path, walks=walks), failed

    def _move_loadings(
        self, key: Array, state: State, given: _Given, rate: Array
    ) -> tuple[State, Array]:
        keys = jax.random.split(key, 4)
        if self.model.dynamic:
            state, failed = self._move_states(keys, state, given, rate)
        else:
            state = _walk(keys[0], "mu", state, given, rate)
            state = state._replace(path=self.model.dynamics(state.values).mu[None])
            failed = jnp.zeros((), jnp.int32)
        if "beta" in state.values:
            state = _walk(keys[3], "beta", state, given, rate)
        return state, failed

    def stored_loadings(self, state: State, data: Data) -> Array:
        """The scaled loadings, with one day if they are constant and one column a block if they are
        shared.
        """
        design = self.model.design
        states = state.path.swapaxes(0, 1)
        if isinstance(design, loadings.Blocks):
            both = design.by_block(states)
        elif len(data.covariates):
            both = all_loadings(self.model, state, data)
        else:
            both = design.loadings(states)
        return both / loadings.scale(both)

    def step(self, key: Array, state: State, data: Data, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. Proposals adapt during warm-up only."""
        keys = jax.random.split(key, 4)
        y = standardised(self.model, state)
        rate = jnp.where(warming, (state.sweeps + 4) ** -0.6, 0)
        state = state._replace(walks=metropolis.recounted(state.walks))
        factor = self._draw_factor(keys[0], state, data, y)
        state, invalid = self._move_loadings(
            keys[1], state, _Given(self.model, data, y, factor), rate
        )
        if self.model.family != "gaussian":
            if self.model.design.integrates_factor:
                # The loadings moved with z integrated out, so it is stale.
                factor = self._draw_factor(keys[2], state, data, y)
            moves = TailMoves(self.model, state, data, factor, rate)
            state, more = moves.run(keys[3], state, bool(self.noncentred))
            invalid += more
        scaled = self.stored_loadings(state, data)
        recorded = state.recorded + ~warming
        mean = state.mean + (scaled - state.mean) / jnp.maximum(recorded, 1)
        stats = {"invalid": invalid + sum(walk.invalid for walk in state.walks.values())}
        latent = {
            "loadings": scaled.astype(jnp.float16 if scaled.shape[1] > 1 else jnp.float32),
            "last": state.path[-1],
        }
        state = state._replace(sweeps=state.sweeps + 1, mean=mean, recorded=recorded)
        return state, Record(state.values, stats, latent)
