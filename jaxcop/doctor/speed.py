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
from jaxcop.copulas.stochastic import gibbs, posterior
from jaxcop.copulas.stochastic.estimate import ParticleGibbs
from jaxcop.core.schema import Inference
from jaxcop.data.checks import default_names
from jaxcop.inference import tables
from jaxcop.inference.executors import Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers import execution
from jaxcop_samplers.chains import runner

REPEATS = 10
_CHAINS = 4
_SERIES = 100
_DAYS = 1000
_GROUPS = 10


def _panel(series: int, days: int) -> tuple[np.ndarray, np.ndarray]:
    """The factor, and (days, series) scores."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=days)
    return factor, 0.6 * factor[:, None] + 0.8 * rng.normal(size=(days, series))


def milliseconds(repeat: Callable[[], object]) -> float:
    """The quicker of two timed calls, for each of the `REPEATS` in one.

    A call before them compiles.
    """
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        repeat()
        seconds.append(time.perf_counter() - began)
    return 1000 * min(seconds[1:]) / REPEATS


def gradient_start(
    series: int = _SERIES, days: int = _DAYS
) -> tuple[PyTree, likelihood.Panel, Table]:
    """The chains' points, each a little different, and the skew-t copula's data, in float32."""
    factor, scores = _panel(series, days)
    f_c: AnyArray = np.full(series, 1.4)
    by_group: PyTree = np.outer([0.05, 0.98, 10.0, -0.2], np.ones(_GROUPS))
    point = gas.Parameters(f_c, *by_group), factor, np.zeros((days, _GROUPS))
    scales = 1 - 0.01 * np.arange(_CHAINS)
    chains = jax.tree.map(lambda leaf: np.multiply.outer(scales, leaf).astype(np.float32), point)
    with jax.enable_x64(False):
        table = jax.device_put(tables.table("skew-t"))
        prepare = jit(likelihood.prepare, static_argnums=2)
        panel = prepare(scores, np.arange(series) % _GROUPS, _GROUPS, table)
    return chains, *jax.device_get((panel, table))


def gradients(point: PyTree, panel: likelihood.Panel, table: Table) -> Array:
    """`REPEATS` gradients, each of which waits for the last; and the last one's slopes in the
    loadings, the factor and the mixing variables.
    """

    def step(_: int, carry: PyTree) -> PyTree:
        slopes = jax.grad(likelihood.total, (0, 1, 2))(*carry[0], panel, table)
        return jax.tree.map(lambda value, slope: value + 1e-9 * slope, carry[0], slopes), slopes

    parameters, factor, mixing = lax.fori_loop(0, REPEATS, step, (point, point))[1]
    return jnp.concatenate([parameters.f_c, factor, mixing.ravel()])


def gradient() -> float:
    """Milliseconds for the skew-t copula's gradient, in float32 as the default sampler takes it."""
    chains, *data = gradient_start()
    with jax.enable_x64(False):
        return milliseconds(lambda: execution.mapped(gradients, (chains,), *data))


def sweep_start(
    series: int = _SERIES, days: int = _DAYS
) -> tuple[gibbs.Sweep, posterior.State, posterior.Data]:
    """The sampler of the Gaussian copula with stochastic loadings, its chains and its data."""
    scores = _panel(series, days)[1]
    steps = ParticleGibbs(copulas.StochasticFactor(family="gaussian"), default_names(series))
    panel = Panel(scores, np.zeros((days, 0, series)), np.array(days))
    with backend.in_float64():
        run = Traced(Inference(chains=_CHAINS), jax.random.key(0))
        states, data = jax.device_get(steps.begin(run, panel))
    return steps.sampler, states, data


def particle_sweep() -> float:
    """Milliseconds for one of its sweeps, in float64 where the device has it."""
    sampler, state, data = sweep_start()
    plan = runner.Plan(REPEATS, 0, chunk=REPEATS)
    return milliseconds(lambda: Job(Inference()).sample("copula", sampler, state, data, plan))
