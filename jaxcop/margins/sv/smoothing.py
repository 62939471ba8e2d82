"""A series' log variance given all its days: one path for each posterior draw.

The draws stand side by side as if they were series, each with its parameters fixed, and particle
Gibbs runs until their paths have forgotten where they began.
"""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from jaxcop.margins.packing import unpack
from jaxcop.margins.sv import gibbs, start
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop.margins.sv.state import Data, State
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution.draws import rows

_SWEEPS = 80


@partial(jit, static_argnums=0)
def _paths(sampler: gibbs.Sweep, key: Array, state: State, data: Data) -> Array:
    def sweep(number: Array, state: State) -> State:
        return sampler.step(jax.random.fold_in(key, number), state, data, number < 0)[0]

    return lax.fori_loop(0, _SWEEPS, sweep, state).h


def log_variances(
    key: Array,
    spec: StochasticVolatility,
    returns: np.ndarray,
    covariates: np.ndarray,
    draws: Mapping[str, np.ndarray],
) -> np.ndarray:
    """(days, draws) values of h, from (days,) returns and their (days, covariates)."""
    count = len(draws["level"])
    panel = np.repeat(returns[:, None], count, 1)
    at = start.scaled(spec, panel, np.repeat(covariates[..., None], count, -1))
    spec = spec.replace(fixed=dict(draws), priors={})
    given = start.constraints(spec, [str(draw) for draw in range(count)])
    first = start.first_states(at.data, spec.dist, 1, np.random.default_rng(0))
    data, first = start.constrained(spec, given, at, first)
    sampler = gibbs.Sweep(spec.dist, spec.leverage, spec.particles, spec.resample_every)
    h = _paths(sampler, key, rows(first._replace(typical=None), 0), data)
    return unpack(np.asarray(h), panel) + 2 * np.log(at.scale)
