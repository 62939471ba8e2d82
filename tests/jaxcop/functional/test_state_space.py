"""Particle methods on a linear Gaussian model, whose answers are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import linalg, stats

from jaxcop import functional as jf

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
DAYS = 12
PRIOR = linalg.toeplitz(0.8 ** np.arange(DAYS))
Y = np.random.default_rng(0).multivariate_normal(np.zeros(DAYS), PRIOR + np.eye(DAYS), 2).T
GAIN = PRIOR @ np.linalg.inv(PRIOR + np.eye(DAYS))
MODEL = jf.StateSpaceModel(
    initial=lambda shocks: shocks,
    transition=lambda shocks, state, day: 0.8 * state + 0.6 * shocks,
    log_transition=lambda state, following, day: norm.logpdf(following, 0.8 * state, 0.6).sum(),
    log_observation=lambda state, day: norm.logpdf(day, state).sum(),
    shape=(2,),
)


def test_the_filter_gives_the_likelihood_and_the_last_mean():
    found = jax.jit(lambda key: jf.particle_filter(key, MODEL, Y, 40_000))(jax.random.key(0))
    expected = stats.multivariate_normal(cov=PRIOR + np.eye(DAYS)).logpdf(Y.T).sum()
    assert found.log_likelihood == pytest.approx(expected, abs=0.1)
    np.testing.assert_allclose(found.means[-1], (GAIN @ Y)[-1], atol=0.03)
    np.testing.assert_allclose(found.particles.mean(0), 0.8 * (GAIN @ Y)[-1], atol=0.03)


def test_particle_gibbs_draws_the_exact_posterior(form):
    sampler = jf.particle_gibbs(MODEL, Y, particles=8)

    def step(state, key):
        state, info = sampler.step(key, state)
        return state, (state.position, info)

    keys = jax.random.split(jax.random.key(0), 12_000)
    paths, info = jax.lax.scan(step, sampler.init(jnp.zeros((DAYS, 2))), keys)[1]
    np.testing.assert_allclose(paths.mean(0), GAIN @ Y, atol=0.06)
    np.testing.assert_allclose(paths.var(0).mean(1), np.diag(GAIN), atol=0.04)
    assert 0.2 < info.update_rate.mean() < 1 and not info.failed.any()
    again = jf.conditional_smc(keys[1], MODEL, paths[0], Y, 8)
    np.testing.assert_allclose(again, paths[1], atol=1e-6)


def test_a_day_that_no_particle_explains_is_not_hidden():
    found = jf.conditional_smc(jax.random.key(0), MODEL, np.zeros_like(Y), Y * [1, np.nan], 4)
    assert np.isnan(found).all()
