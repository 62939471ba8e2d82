"""Fitted pooled margins: filtering and simulation."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.inference.component import stored_as
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.pooled import structure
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


@jit
def _simulate(at: pooled.Parameters, state: pooled.State, scores: Array) -> Array:
    return pooled.simulate(at, state, innovations.from_score(None, at.nu[None], scores))


class PooledFit(MarginFit[Pooled]):
    """The point estimate, and tomorrow's state."""

    shared: Float[np.ndarray, " 5"]
    """In the order of `SHARED`."""
    mu: Float[np.ndarray, " series"]
    nu: Float[np.ndarray, " series"]
    first_levels: Float[np.ndarray, " series"]
    state: pooled.State = stored_as("state_", pooled.State)

    @property
    def draws(self) -> int:
        """The point estimate alone is kept."""
        return 1

    @property
    def _parameters(self) -> pooled.Parameters:
        return structure.parameters(self.spec.half_life, self.shared, self.mu, self.nu)

    def filter(self, returns: np.ndarray, day: int = 0) -> tuple[Self, Filtered]:
        """Filter the returns from row `day` of the whole history on."""
        padded = np.pad(returns, ((0, -len(returns) % _BLOCK), (0, 0)), constant_values=np.nan)
        state = self.state
        blocks = []
        for block in np.split(padded, len(padded) // _BLOCK):
            state, output = _filter(self._parameters, state, block)
            blocks.append(output)
        parts = np.concatenate(jax.device_get(blocks), 1)[:, : len(returns)]
        if (lost := ~np.isfinite(parts).all(0)).any():
            row, column = np.argwhere(lost)[0]
            raise InputError(
                f"The pooled volatility of {self.names[column]} broke down on row {day + row + 1}. "
                "Look for wrong prices there."
            )
        filtered = Filtered(*np.where(np.isnan(returns), np.nan, parts))
        return self.replace(state=jax.device_get(state)), filtered

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. Nothing here is random."""
        return self.filter(returns, day)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day."""
        return self.replace(state=structure.first_state(self.first_levels))

    def next_variance(self) -> np.ndarray:
        """The variance of each series' next return."""
        return np.exp(self.state.log_variance())

    def mean_log_return(self, days: int) -> np.ndarray:
        """The mean is constant."""
        return days * self.mu[None]

    def simulate(self, key: Array, draw: int, scores: Array) -> Array:
        """The future log returns that (days, paths, series) normal scores give."""
        return _simulate(self._parameters, self.state, scores)
