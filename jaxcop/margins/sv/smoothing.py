"""A series' log variance given all its days: one path for each posterior draw.

The draws stand side by side as if they were series, each with its parameters fixed, and particle
Gibbs runs until their paths have forgotten where they began.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.inference.component import rows
from jaxcop.margins.packing import unpack
from jaxcop.margins.sv import gibbs, start
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.numerics.compilation import jit

_SWEEPS = 80


@partial(jit, static_argnums=(0, 1))
def _paths(
    sampler: gibbs.Sweep,
    layout: start.Layout,
    key: Array,
    returns: Array,
    covariates: Array,
    given: dict[str, start.Constraint],
) -> Array:
    for_start, for_sweeps = jax.random.split(key)
    data, units = start.scaled(returns, covariates, len(returns), layout)
    first, data = start.chains(for_start, data, units, given, layout, 1)
    last = lax.fori_loop(
        0,
        _SWEEPS,
        lambda sweep, state: sampler.latent_step(
            jax.random.fold_in(for_sweeps, sweep), state, data
        ),
        rows(first, 0),
    )
    return unpack(last.h, returns) + 2 * jnp.log(units.scale)


def log_variances(
    key: Array,
    spec: StochasticVolatility,
    returns: np.ndarray,
    covariates: np.ndarray,
    draws: Mapping[str, np.ndarray],
) -> np.ndarray:
    """(days, draws) values of h, from (days,) returns and their (days, covariates)."""
    count = len(draws["level"])
    copies = (np.repeat(values[..., None], count, -1) for values in (returns, covariates))
    given = {name: start.Constraint.at(np.asarray(own, float)) for name, own in draws.items()}
    sampler = gibbs.Sweep(spec.dist, spec.leverage, spec.particles, spec.resample_every)
    return np.asarray(_paths(sampler, start.Layout.of(spec), key, *copies, given))
