from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop.inference.diagnostics import convergence
from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import hamiltonian, hmc, jumps, nuts
from tests.chains import run

pytestmark = pytest.mark.usefixtures("x64")
KEY = 7


class Plain:
    def describe(self, position, data):
        return {"x": position}, {"path": position}


@dataclass(frozen=True)
class Gaussian(Plain):
    """Not a number where x[2] > data[1]."""

    def log_density(self, position, data):
        return jnp.where(position[2] > data[1], jnp.nan, -position @ data[0] @ position / 2)


SD = np.array([0.01, 30.0, 1.0, 0.2])
COVARIANCE = np.outer(SD, SD) * (np.eye(4) + 0.95 * np.pad([[0, 1], [1, 0]], (0, 2)))
PLAN = runner.Plan(warmup=200, draws=1000, kept=30)


def sample(wall=np.inf, kind=nuts.Nuts):
    start = hamiltonian.initial(-0.01 * np.ones((3, 4)), np.ones(4), np.array([[0, 1]]), 0.01)
    data = np.linalg.inv(COVARIANCE), np.array(wall)
    return run(kind(Gaussian(), stages=2), start, data, PLAN, KEY)


@pytest.mark.parametrize("kind", [nuts.Nuts, hmc.Hmc])
def test_a_badly_scaled_gaussian_is_learnt_in_a_short_warm_up(kind, form):
    chains = sample(kind=kind)
    draws = chains.draws["x"]
    np.testing.assert_allclose(
        np.cov(draws.reshape(-1, 4).T) / np.outer(SD, SD), COVARIANCE / np.outer(SD, SD), atol=0.12
    )
    assert convergence(draws)[0].min() > 1000
    assert chains.stats["n_steps"].mean() < 12
    np.testing.assert_array_equal(chains.latent["path"], draws[:, 99::100])


@pytest.mark.parametrize("kind", [nuts.Nuts, hmc.Hmc])
def test_nan_proposals_are_rejected_and_counted(kind):
    chains = sample(wall=0.0, kind=kind)
    x = chains.draws["x"][..., 2]
    assert np.isfinite(chains.draws["x"]).all() and x.max() <= 0
    assert chains.stats["diverging"].any()
    assert x.mean() == pytest.approx(-np.sqrt(2 / np.pi), abs=0.12)


@dataclass(frozen=True)
class TwoModes(Plain):
    """x[0] has modes 16 standard deviations apart, and 50 other coordinates follow it."""

    def log_density(self, position, data):
        modes = jnp.log(jnp.array([0.8, 0.2])) - 8 * (position[0] - jnp.array([-2, 2])) ** 2
        return jax.nn.logsumexp(modes) - ((position[1:] - position[0] / 4) ** 2).sum() / 2


@pytest.mark.parametrize("kind", [nuts.Nuts, hmc.Hmc])
def test_jumps_give_each_mode_its_weight(kind, form):
    state = hamiltonian.initial(
        np.full((4, 51), 0.5) + 1.5 * np.eye(51)[0], np.r_[0.25, np.ones(50)], np.array([[51]]), 0.5
    )
    state = state._replace(
        jumps=jumps.candidates(np.array([0]), np.array([-1.8]), np.array([1.9]), 4)
    )
    plan = runner.Plan(warmup=400, draws=12_000, chunk=400)
    chains = run(kind(TwoModes(), stages=2), state, (), plan, KEY)
    minor = chains.draws["x"][..., 0] > 0
    assert np.diff(minor).sum() > 800
    assert minor.mean() == pytest.approx(0.2, abs=0.03)
    assert chains.draws["x"][minor][:, 1:].mean() == pytest.approx(0.5, abs=0.02)


def test_no_jumps_are_spent_on_the_two_flanks_of_one_mode():
    rng = np.random.default_rng(0)
    values = np.stack([rng.normal(size=500), rng.normal(rng.choice([-2, 2], 500), 0.25)])
    side = np.stack([values < 0, values > 0], -1)
    visits, sums, squares = ((side * values[..., None] ** k).sum(1)[None] for k in range(3))
    seen = jumps.candidates(np.arange(2), np.full(2, -2.0), np.full(2, 2.0), 1)._replace(
        visits=visits, sums=sums, squares=squares
    )
    for final in (False, True):
        chance = jumps.pooled(seen, final).chance[0]
        assert (chance[0] == 0).all() and (chance[1] > 0).all()


@dataclass(frozen=True)
class WrongInFloat32(Plain):
    def log_density(self, position, data):
        return -((position - 0.3 * (position.dtype == jnp.float32)) ** 2).sum() / 2


def test_hmc_has_the_float64_target_whatever_its_float32_forces():
    state = hamiltonian.initial(np.zeros((4, 1)), np.ones(1), np.array([[1]]), 0.5)
    sampler = hmc.Hmc(WrongInFloat32())
    plan = runner.Plan(0, 5000, chunk=1000)
    chains = run(sampler, state, (), plan, KEY)
    assert chains.stats["acceptance_rate"].mean() < 0.9, "the forces were not the wrong ones"
    assert chains.draws["x"].mean() == pytest.approx(0, abs=0.03)
    assert chains.draws["x"].std() == pytest.approx(1, abs=0.03)
