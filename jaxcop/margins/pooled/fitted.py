"""Fitted pooled margins: filtering and simulation."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core import sizes
from jaxcop.inference.component import pending
from jaxcop.margins import breaks, uncertainty
from jaxcop.margins.fitted import DailyMargins, Filtered, MarginFit
from jaxcop.margins.observation_driven import ObservationDriven, in_blocks
from jaxcop.margins.pooled import bootstrap, structure
from jaxcop.margins.pooled.settings import Pooled
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import pooled
from jaxcop_kernels.numerics.compilation import jit, quick_jit

# Days are filtered this many a call, so that any number of them needs one compilation.
_BLOCK = 32


@quick_jit
def _filter(
    at: pooled.Parameters, state: pooled.State, returns: Array
) -> tuple[pooled.State, Array]:
    """The new state, and the fields of `Filtered`, stacked."""
    state, (log_variance, z) = pooled.run_filter(at, state, returns, ~jnp.isnan(returns))
    scores = innovations.to_score(None, at.nu[None], z)
    log_density = innovations.t(z, at.nu) - log_variance / 2
    return state, jnp.stack([scores, jnp.exp(log_variance / 2), z, log_density])


@quick_jit
def _last_state(at: pooled.Parameters, state: pooled.State, returns: Array) -> pooled.State:
    return pooled.run_filter(at, state, returns, ~jnp.isnan(returns))[0]


@jit
def _simulate(at: pooled.Parameters, state: pooled.State, scores: Array) -> Array:
    return pooled.simulate(at, state, innovations.from_score(None, at.nu[None], scores))


class PooledFit(ObservationDriven[Pooled]):
    """The point estimate, and tomorrow's state."""

    shared: Float[np.ndarray, " 5"]
    """In the order of `SHARED`."""
    mu: Float[np.ndarray, " series"]
    nu: Float[np.ndarray, " series"]
    first_levels: Float[np.ndarray, " series"]
    state: pooled.State = pending()

    @property
    def draws(self) -> int:
        """The point estimate alone is kept."""
        return 1

    @property
    def _parameters(self) -> pooled.Parameters:
        return structure.parameters(self.spec.half_life, self.shared, self.mu, self.nu)

    def _run(self, returns: np.ndarray) -> tuple[pooled.State, np.ndarray]:
        return in_blocks(partial(_filter, self._parameters), self.state, returns, _BLOCK)

    def _recur(self, returns: np.ndarray, day: int) -> tuple[Self, Filtered]:
        state, parts = self._run(returns)
        structure.require_finite(parts, self.names, day)
        return self.replace(state=state), Filtered(*np.where(np.isnan(returns), np.nan, parts))

    def _predicted(self, returns: np.ndarray) -> DailyMargins:
        sd = self._run(returns)[1][1][:, None]
        return DailyMargins(np.broadcast_to(self.mu, sd.shape), sd, None, self.nu[None, None])

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day."""
        regimes = breaks.Regimes.before_data(len(self.names))
        return self.replace(state=structure.first_state(self.first_levels), regimes=regimes)

    def with_uncertainty(
        self, key: Array, returns: np.ndarray, trained: int, draws: int
    ) -> MarginFit:
        """Bootstrap draws, each with its own volatilities."""
        returns = breaks.scaled(returns).calm
        weights = uncertainty.day_weights(key, draws, len(returns))
        values = bootstrap.draws(
            self.spec,
            self.names,
            (self.shared, self.mu, self.nu),
            self.first_levels,
            returns[:trained],
            weights[:, :trained],
            uncertainty.own_noise(key, self.names),
        )
        start = self.rewind(1)
        residuals = start._recur(returns, 0)[1].residuals
        errors = bootstrap.level_errors(self.spec.half_life, self.nu, residuals, weights)
        padded = jax.device_put(sizes.padded(returns, np.nan))
        members = []
        for shared, mu, nu, error in zip(*values, errors, strict=True):
            member = self.replace(shared=shared, mu=mu, nu=nu)
            state = jax.device_get(_last_state(member._parameters, start.state, padded))
            members.append(member.replace(state=state._replace(level=state.level + error)))
        return uncertainty.Ensemble.of(members)

    def next_variance(self) -> np.ndarray:
        """The variance of each series' next return."""
        return np.exp(self.state.log_variance()) * breaks.scale_of(self.regimes) ** 2

    def mean_log_return(self, days: int) -> np.ndarray:
        """The mean is constant."""
        return breaks.scaled_up(self.regimes, days * self.mu[None], days)

    def simulate(self, key: Array, draw: int, scores: Array) -> Array:
        """The future log returns that (days, paths, series) normal scores give."""
        return breaks.scaled_up(self.regimes, _simulate(self._parameters, self.state, scores))
