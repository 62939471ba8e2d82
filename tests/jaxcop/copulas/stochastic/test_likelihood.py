"""The likelihood of stochastic loadings over many days, beside filters on grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bench.agreement import stochastic_likelihood
from bench.designs import stochastic as stochastic_design
from bench.peers import stochastic_grid
from jaxcop.copulas.stochastic import likelihood
from jaxcop_kernels.copulas.stochastic import filtered
from jaxcop_kernels.distributions import t_proposal


@pytest.mark.parametrize(
    ("nu", "series", "days"),
    [(None, 30, 200), pytest.param(8.0, 20, 200, marks=pytest.mark.long)],
)
def test_many_days_agree_with_a_grid_for_each_series(nu, series, days, x64):
    design = stochastic_design.simulate(series, days, nu=nu)
    found = stochastic_likelihood.criteria(design, nu)
    assert found["mc_error"] < 1
    assert found["log_likelihood"] == pytest.approx(
        stochastic_grid.log_likelihood(design, nu), abs=2
    )


def test_noisy_runs_combine_with_little_bias_and_a_fair_error():
    """Each run's likelihood has mean 1, and its log has mean -5."""
    noise = np.random.default_rng(0).normal(-0.005, 0.1, (400, 4, 1000))
    values, errors = np.transpose([likelihood.combined(runs) for runs in noise])
    assert abs(values.mean()) < 0.3 * errors.mean()
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


@pytest.mark.parametrize("components", [1, 2, 3, 5])
def test_the_nodes_have_the_moments_that_they_stand_for(components, x64):
    rng = np.random.default_rng(components)
    mean = rng.normal(size=components)
    root = np.tril(rng.uniform(0.2, 1, (components, components)))
    parts = mean, root, 0 * mean
    nodes, weights = filtered.Moments(*(jnp.array(part[..., None]) for part in parts)).nodes()
    np.testing.assert_allclose(nodes[..., 0] @ weights, mean)
    covariance = np.cov(nodes[..., 0], aweights=weights, bias=True)
    np.testing.assert_allclose(covariance, root @ root.T)


def test_draws_from_skewed_moments_have_that_skewness(x64):
    moments = filtered.Moments(jnp.array([[0.3]]), jnp.array([[[2.0]]]), jnp.array([[-0.5]]))
    draws = np.ravel(moments.sample(jax.random.key(0), 400_000))
    found = draws.mean(), draws.std(), stats.skew(draws)
    np.testing.assert_allclose(found, [0.3, 2, -0.5], atol=0.02)


def test_the_proposals_quantile_is_the_t_laws(x64):
    u = special.ndtr(np.linspace(-5, 5, 20))
    np.testing.assert_allclose(t_proposal.quantile(jnp.array(u)), stats.t.ppf(u, 4), rtol=1e-6)


def test_a_crash_day_is_scored_as_steadily_as_any(x64):
    """The rough mode of this day's factor is 12 standard deviations from the true one."""
    design = stochastic_design.simulate(60, 600, nu=8.0)
    runs = stochastic_likelihood.runs(design._replace(scores=design.scores[490:523]), 8.0)
    assert runs[:, -1].min() > 200 and np.ptp(runs[:, -1]) < 1
