"""The time of a GAS gradient and of a particle Gibbs sweep, for 4 chains on 100 series and 1,000
days.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxcop import copulas
from jaxcop.copulas.stochastic import gibbs, posterior, start
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.data.checks import default_names
from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.chains import draws, runner

_CHAINS = 4
_SERIES = 100
_DAYS = 1000
_GROUPS = 10
_REPEATS = 10
_GROUP = np.arange(_SERIES) % _GROUPS


def _panel() -> tuple[np.ndarray, np.ndarray]:
    """The factor, and (days, series) scores."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=_DAYS)
    return factor, 0.6 * factor[:, None] + 0.8 * rng.normal(size=(_DAYS, _SERIES))


def _milliseconds(repeat: Callable[[], object]) -> float:
    """The quicker of two timed calls, for each repeat. A call before them compiles."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        repeat()
        seconds.append(time.perf_counter() - began)
    return 1000 * min(seconds[1:]) / _REPEATS


def _gradients(point: PyTree, panel: likelihood.Panel, table: Table | None) -> Array:
    def step(_: int, point: PyTree) -> PyTree:
        slopes = jax.grad(likelihood.total, (0, 1, 2))(*point, panel, table)
        return jax.tree.map(lambda value, slope: value + 1e-9 * slope, point, slopes)

    return sum(
        map(jnp.sum, jax.tree.leaves(lax.fori_loop(0, _REPEATS, step, point))), jnp.zeros(())
    )


def gradient() -> float:
    """Milliseconds for the skew-t copula's gradient, in float32 as the default sampler takes it."""
    factor, scores = _panel()
    f_c: AnyArray = np.full(_SERIES, 1.4)
    by_group: PyTree = np.outer([0.05, 0.98, 10.0, -0.2], np.ones(_GROUPS))
    point = gas.Parameters(f_c, *by_group), factor, np.zeros((_DAYS, _GROUPS))
    chains = jax.tree.map(lambda leaf: np.stack([leaf] * _CHAINS), point)
    with jax.enable_x64(False):
        table = jax.device_put(tables.table("skew-t"))
        panel = jit(likelihood.prepare, static_argnums=2)(scores, _GROUP, _GROUPS, table)
        return _milliseconds(
            lambda: list(draws.each(_gradients, (chains,), panel, table, bytes_each=0))
        )


def particle_sweep() -> float:
    """Milliseconds for a sweep of the Gaussian copula with stochastic loadings, in float64 where
    the device has it.
    """
    scores = _panel()[1]
    spec = copulas.StochasticFactor(family="gaussian")
    structure = Structure(spec, default_names(_SERIES))
    sampler = gibbs.Sweep(structure.form, spec.particles, spec.resample_every, spec.noncentred)
    covariates = np.zeros((_DAYS, 0, _SERIES))
    with backend.in_float64():
        prepare = jit(posterior.prepare, static_argnums=0)
        data = jax.device_get(
            prepare(structure.form, scores, covariates, None, structure.parameters())
        )
        state = start.first_states(sampler, data, scores, _CHAINS, np.random.default_rng(0))
    plan = runner.Plan(_REPEATS, 0, chunk=_REPEATS)
    with jax.enable_x64(backend.has_float64()):
        return _milliseconds(
            lambda: runner.run(sampler, runner.begin(state), data, jax.random.key(0), plan)
        )
