"""Many short chains: their exactness, nested R-hat, and what the stopping rule still catches."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxcop as jc
from bench.designs import stocks
from jaxcop.core import host
from jaxcop.core.schema import Inference
from jaxcop.fitting.many_chains import spread
from jaxcop.inference import diagnostics, estimates, short_chains
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import SINGLE
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import placement
from jaxcop_samplers.mcmc import hamiltonian, hmc, jumps
from tests.samplers.mcmc.test_nuts import TwoModes

pytestmark = pytest.mark.usefixtures("x64")
CHAINS = 128


@pytest.fixture
def as_one_program():
    with backend.using("accelerator"):
        yield


@given(st.integers(2, 4), st.integers(1, 5), st.integers(8, 21), st.floats(0, 2))
def test_nested_r_hat_is_arvizs(superchains, each, length, apart):
    ids = np.arange(superchains).repeat(each)
    draws = np.random.default_rng(0).gamma(2, size=(len(ids), length)) + apart * ids[:, None]
    ours = diagnostics.convergence(draws[..., None], superchains)[2, 0]
    assert ours == pytest.approx(array_stats.rhat_nested(draws, ids, method="rank"), abs=1e-9)


@dataclass(frozen=True)
class Wells(runner.AdaptsAlone):
    """Each entry of x mixes at once within its well. A chain draws a new well with the chance in
    `data`, and always in the warm-up if that has a second entry.
    """

    def step(self, key, state, data, warming):
        change, side, noise = jax.random.split(key, 3)
        free = jax.random.uniform(change, state.shape) < data[0] + warming * data[1]
        state = jnp.where(free, 3.0 * jax.random.bernoulli(side, 0.1, state.shape), state)
        return state, runner.Record({"x": state + jax.random.normal(noise, state.shape)}, {}, {})


def judged(sampler, state, data, warmup=20):
    """The run, and its warnings."""
    job = Job(Inference(chains=CHAINS, superchains=4))
    chains = job.sample("copula", sampler, state, data, job.plan(warmup, 700, fewest=300))
    first = {"b": (SINGLE, chains.draws["x"][..., :1])}
    report = estimates.from_draws("copula", first, chains.stats)
    return chains, " ".join(
        diagnostics.verdicts("copula", report.table, report.draws, report.stats)
    )


def test_chains_that_mix_stop_at_the_first_check(as_one_program):
    chains, said = judged(Wells(), np.zeros((CHAINS, 3)), np.array([1.0, 0]))
    assert chains.draws["x"].shape == (CHAINS, 80, 3) and not said
    np.testing.assert_array_equal(chains.stats["superchain"][:, 0], np.arange(CHAINS) // 32)


def test_a_superchain_starts_where_its_first_chain_does_and_is_caught_if_it_sticks(as_one_program):
    state = np.zeros((CHAINS, 3))
    state[32, 0] = 3
    chains, said = judged(Wells(), state, np.zeros(2))
    np.testing.assert_array_equal(chains.state[:, 0], 3 * (np.arange(CHAINS) // 32 == 1))
    assert chains.draws["x"].shape[1] == 700 and "The chains disagree on copula.b" in said


def test_two_modes_that_every_superchain_shares_are_caught_though_r_hat_is_blind(as_one_program):
    chains, said = judged(Wells(), np.zeros((CHAINS, 1)), np.array([0, 1.0]))
    assert diagnostics.convergence(chains.draws["x"], 4)[2, 0] < 1.02
    assert chains.draws["x"].shape[1] == 700 and "stuck in different modes" in said


@dataclass(frozen=True)
class Independent(runner.AdaptsAlone):
    """Normals about a mean that decays by `data[0]` an iteration. In the warm-up, each chain takes
    the sd 1 or `data[1]`. The state is the mean and the sd.
    """

    def step(self, key, state, data, warming):
        choice, noise = jax.random.split(key)
        sd = jnp.where(warming, jax.random.choice(choice, jnp.array([1, data[1]])), state[1])
        x = state[0] + sd * jax.random.normal(noise, (1,))
        return jnp.stack([data[0] * state[0], sd]), runner.Record({"x": x}, {}, {})


@pytest.mark.parametrize(("mean", "decay", "sd"), [(3, np.exp(-1 / 500), 1), (0, 1, 5)])
def test_a_shared_drift_and_chains_at_two_scales_are_caught(as_one_program, mean, decay, sd):
    state = np.tile([mean, 1.0], (CHAINS, 1))
    chains, said = judged(Independent(), state, np.array([decay, sd], float), 140)
    assert diagnostics.convergence(chains.draws["x"], 4)[2, 0] < 1.02
    assert chains.draws["x"].shape[1] == 700 and "copula.b" in said


def test_a_superchain_that_sticks_half_an_sd_away_is_caught(as_one_program):
    state = np.c_[0.5 * (np.arange(CHAINS) < 32), np.ones(CHAINS)]
    assert "The chains disagree" in judged(Independent(), state, np.ones(2))[1]


@pytest.mark.parametrize("chains", [16, 128])
def test_sound_chains_with_ten_effective_draws_each_raise_no_false_alarm(chains):
    noise = np.random.default_rng(0).normal(size=(chains, 300, 600))
    draws = signal.lfilter([1], [1, -0.8], noise, axis=1)[:, -100:]
    assert not short_chains.unmixed(np.exp(draws / 2)).any()


def two_modes(may_jump):
    """One superchain starts in the minor mode."""
    position = np.full((CHAINS, 51), -0.5)
    position[:, 0] = np.where(np.arange(CHAINS) < 32, 2, -2)
    state = hamiltonian.initial(position, np.r_[0.25, np.ones(50)], np.array([[51]]), 0.5)
    if may_jump:
        aimed = jumps.candidates(np.array([0]), np.array([-1.8]), np.array([1.9]), CHAINS)
        state = state._replace(jumps=aimed)
    return judged(hmc.Hmc(TwoModes(), stages=2), state, (), 140)


def test_hmc_in_lockstep_gives_each_mode_its_weight(as_one_program):
    chains, said = two_modes(True)
    x = chains.draws["x"]
    assert not said
    assert (x[..., 0] > 0).mean() == pytest.approx(0.2, abs=0.025)
    assert x[..., 1:][x[..., 0] < 0].mean() == pytest.approx(-0.5, abs=0.01)
    assert (x[..., 1:] - x[..., :1] / 4).std() == pytest.approx(1, abs=0.01)
    steps = chains.stats["n_steps"]
    assert np.ptp(chains.stats["step_size"]) == 0
    assert (np.ptp(steps, axis=0) == 0).mean() > 0.5, "most iterations have no jump in any chain"


def test_hmc_that_cannot_cross_between_modes_is_warned_of(as_one_program):
    assert "The chains disagree on copula.b" in two_modes(False)[1]


GAS = jc.Model(jc.margins.Garch(), jc.copulas.GasFactor())


@pytest.mark.parametrize(
    ("model", "cells", "settings", "chains"),
    [
        (GAS, 100_000, {}, 128),
        (GAS, 500_000, {}, 32),
        (GAS, 10_000_000, {}, 4),
        (GAS, 100_000, {"chains": 4}, 4),
        (GAS, 100_000, {"draws": 500}, 4),
        (GAS, 100_000, {"method": "variational"}, 4),
        (GAS, 100_000, {"method": "nuts"}, 4),
        (jc.Model(None, jc.copulas.StochasticFactor()), 259_800, {"method": "particle-gibbs"}, 16),
        (
            jc.Model(jc.margins.StochasticVolatility(), jc.copulas.Dcc()),
            30_000,
            {"method": "mle"},
            128,
        ),
        (
            jc.Model(jc.margins.StochasticVolatility(), jc.copulas.Dcc()),
            30_000,
            {"method": "nuts"},
            4,
        ),
    ],
)
def test_a_card_runs_the_chains_that_are_free_and_a_users_own_stand(
    monkeypatch, model, cells, settings, chains
):
    inference = Inference(**{"method": "hmc", "chains": None} | settings)
    size = cells // 100, [f"S{i}" for i in range(100)]
    monkeypatch.setattr(host, "total_memory", lambda: 2**37)
    assert spread(model, *size, inference) == inference, "a CPU keeps four"
    monkeypatch.setattr(backend, "platform", lambda: "gpu")
    monkeypatch.setattr(backend, "devices", lambda: [None])
    spread_out = spread(model, *size, inference)
    assert (spread_out.chains, spread_out.superchains) == (chains, 4 if chains > 4 else None)
    monkeypatch.setattr(host, "total_memory", lambda: 2**31)
    assert spread(model, *size, inference) == inference, "a small host is not refused its fit"


def test_a_small_job_runs_on_the_host_unless_the_user_has_chosen(monkeypatch):
    def device(cells):
        with placement.placed(cells):
            return jax.default_device.value

    monkeypatch.delenv(backend.VARIABLE, raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert device(5_000) == backend.host() and device(100_000) is None
    monkeypatch.setenv(backend.VARIABLE, "accelerator")
    assert device(5_000) is None


def test_superchains_must_be_equal():
    with pytest.raises(jc.InputError, match=r"superchains = 3 must divide inference\.chains = 4"):
        Inference(superchains=3)


MCMC = jc.margins.Garch(ar=0, dist="normal", method="mcmc")
SV = jc.margins.StochasticVolatility(ar=0, dist="normal", filter_particles=64)
DCC = jc.copulas.Dcc(family="gaussian")
SAMPLED = {
    "static": (None, jc.copulas.StaticFactor(family="gaussian"), {}),
    "stochastic": (None, jc.copulas.StochasticFactor(family="gaussian"), {}),
    "graphical": (None, jc.copulas.Graphical(factors=["S0", "S1"], graph=["S0 -> S1"]), {}),
    "mixed": (jc.margins.Mixed(default=MCMC, by={"S1": SV}), DCC, {"method": "mle"}),
    "joint": (jc.margins.Garch(ar=0, dist="normal"), DCC, {"joint": True}),
}


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.long_when("stochastic", "graphical", "mixed", "joint")
def test_a_fit_in_superchains_reports_nested_r_hat_and_resumes_with_its_chains(name, tmp_path):
    margins, copula, settings = SAMPLED[name]
    returns = stocks.returns(3, 150)
    data = returns if margins else returns.rank() / 151
    settings = settings | {"warmup": 60, "draws": 30, "progress": False, "out": tmp_path}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcopWarning)
        fit = jc.Model(margins, copula).fit(data, chains=8, superchains=2, **settings)
        again = jc.Model(margins, copula).fit(data, resume=True, **settings)
    assert again.posterior.sizes["chain"] == 8
    table = fit.summary().set_index(["parameter", "label"])
    for parameter, draws in again.posterior.items():
        first = draws[..., 0]
        nested = array_stats.rhat_nested(first.values, np.arange(8) // 4, method="rank")
        label = first[draws.dims[2]].item()
        assert table.loc[(parameter, label), "r_hat"] == pytest.approx(nested, abs=1e-6)
