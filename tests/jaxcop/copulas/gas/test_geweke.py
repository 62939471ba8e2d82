import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas.gas import approximation, gibbs
from jaxcop.copulas.gas.coordinates import Start
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.copulas.gas.structure import Structure
from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.distributions import tabulated
from jaxcop_samplers.mcmc.hmc import Hmc
from jaxcop_samplers.variational.transport import Transport, Transported
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")
DAYS = 5
GROUP = np.array([0, 0, 0, 1])
PRIORS = {"f_c": "Uniform(-2.5, 2.5)", "gamma": "Normal(0, 0.5)"}
LAWS = {
    "a": stats.uniform(-0.5, 1),
    "b": stats.uniform(0, 1),
    "nu": stats.gamma(2, loc=4, scale=2.5),
    "gamma": stats.norm(0, 0.5),
    "f_c": stats.uniform(-2.5, 5),
}


def setting(kind):
    spec = kind(family="skew-t", groups=list("xxxy"), priors=PRIORS)
    structure = Structure(spec, list("ABCD"))
    table = jax.device_put(tables.table("skew-t"))
    panel = likelihood.prepare(jnp.zeros((DAYS, 4)), jnp.array(GROUP), 2, table)
    return Data(panel, table, structure.parameters(), structure.owner, structure.home, {"f_c": 0.3})


def new_data(key, data, values, factor, log_mixing, wrong):
    """Fresh scores with one cell missing. A `wrong` panel has lost half its Jacobian."""
    parameters = data.expand(values)
    curve = tabulated.curve(data.table, parameters.nu, parameters.gamma)
    scores = gas.observe(
        key, parameters, curve, parameters.f_c, GROUP, factor[:, None], log_mixing[:, None]
    )
    scores = scores[:, 0].at[-1, 0].set(jnp.nan)
    scores = scores if data.real is None else jnp.where(data.real > 0, scores, jnp.nan)
    panel = likelihood.prepare(scores, jnp.array(GROUP), 2, data.table)
    return data._replace(
        panel=panel._replace(
            cells=panel.cells._replace(moments=panel.cells.moments * (1 - wrong / 2))
        )
    )


def to_uniforms(draws):
    half = draws["nu"][:, None] / 2
    latent = (
        special.ndtr(draws["factor"]),
        special.gammainc(half, half / np.exp(draws["log_mixing"])),
    )
    return [*(LAWS[name].cdf(draws[name]) for name in LAWS if name in draws), *latent]


@pytest.mark.long
def test_nuts():
    data = setting(jc.copulas.GasFactor)
    target = Posterior()
    where = slices(data)
    position = np.zeros(where["mixing"].stop)
    scale = np.full(where["mixing"].stop, 0.7)
    position[where["nu"]] = -7.6
    scale[where["gamma"]] = 0.01

    def fresh(key, position, wrong):
        values, latent = target.describe(position, data)
        paths = (latent[name].astype(float) for name in ("factor", "log_mixing"))
        return new_data(key, data, values, *paths, wrong), position

    geweke.check_nuts(
        target, fresh, position, scale, 9000, to_uniforms, 0.35, stages=2, max_depth=2
    )


@pytest.mark.parametrize("lockstep", [False, pytest.param(True, marks=pytest.mark.long)])
def test_hmc_in_any_approximations_normals_with_padding_and_a_soft_direction(lockstep):
    """The last day is padding: it has no data, and its latent variables are left out."""
    data = setting(jc.copulas.GasFactor)._replace(
        real=1.0 * (np.arange(DAYS) < DAYS - 1)[:, None], forgetting={"a": np.array([0.02, 0.05])}
    )
    where = slices(data)
    size = where["mixing"].stop
    centre = np.zeros(size)
    unit = np.full(size, 0.7)
    centre[where["nu"]] = -7.6
    unit[where["gamma"]] = 0.01
    plain = approximation.unfitted(Start(data, centre, unit))
    rng = np.random.default_rng(0)
    sizes = Transport(0, 0.1, 0.1, 0.1, 0.02, 0.1, 0.02, 0.2, 0.3)
    bent = jax.tree.map(lambda at, by: at + by * rng.normal(size=at.shape), plain.transport, sizes)
    carried = plain._replace(transport=bent)
    target = Transported(Posterior())

    def fresh(key, position, wrong):
        values, latent = target.describe(position, carried)
        paths = (latent[name].astype(float) for name in ("factor", "log_mixing"))
        return carried._replace(data=new_data(key, data, values, *paths, wrong)), position

    def real_days(draws):
        return to_uniforms(draws | {name: draws[name][:, :-1] for name in ("factor", "log_mixing")})

    soft = rng.normal(size=(1, size)) / np.sqrt(2 * size)
    geweke.check_nuts(
        target,
        fresh,
        0 * centre,
        np.ones(size),
        9000,
        real_days,
        0.3,
        Hmc,
        soft,
        stages=2,
        times=(0.6, 1.6),
        lockstep=lockstep,
    )


def first_gibbs_state(data):
    free = {
        name: jnp.zeros(len(p.free)) - 7.6 * (name == "nu") for name, p in data.parameters.items()
    }
    steps = {
        name: jnp.log(0.05 if name == "gamma" else 1.5) + 0 * value for name, value in free.items()
    }
    return gibbs.State(free, steps, jnp.zeros(DAYS), jnp.zeros((DAYS, 2)), jnp.array(0.0))


def values_of(state, data):
    return {name: data.parameters[name].constrain(free)[0] for name, free in state.free.items()}


def test_gibbs_is_exact_for_constant_loadings():
    data = setting(jc.copulas.StaticFactor)

    def step(key, state, wrong):
        fresh = new_data(key, data, values_of(state, data), state.factor, state.log_mixing, wrong)
        state, record = gibbs.Gibbs().step(
            jax.random.fold_in(key, 1), state, fresh, jnp.array(False)
        )
        return state, record.draw | record.latent

    geweke.check(step, first_gibbs_state(data), 16_000, to_uniforms)


def test_gibbs_parameter_moves_are_exact_for_moving_loadings():
    data = setting(jc.copulas.GasFactor)

    def step(key, state, wrong):
        keys = jax.random.split(key, 4)
        values = values_of(state, data)
        zeta = values["nu"] / 2 / jax.random.gamma(keys[0], values["nu"] / 2, (DAYS, 2))
        state = state._replace(factor=jax.random.normal(keys[1], (DAYS,)), log_mixing=jnp.log(zeta))
        fresh = new_data(keys[2], data, values, state.factor, state.log_mixing, wrong)
        state = gibbs.move_parameters(keys[3], state, fresh, jnp.array(0.0))[0]
        return state, values_of(state, data) | {
            "factor": state.factor,
            "log_mixing": state.log_mixing,
        }

    geweke.check(step, first_gibbs_state(data), 12_000, to_uniforms)
