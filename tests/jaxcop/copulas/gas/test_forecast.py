"""A GAS fit's filter, log scores and scenarios, beside the paper's recursion and SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxcop.copulas import GasFactor
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.numerics.noise import jax_normal
from tests import twins
from tests.models import estimator_of, restored

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
NAMES = list("ABC")
F_C = np.array([0.8, 1.6, 2.4])
TRUTH = {"copula.f_c": F_C, "copula.a": 0.3, "copula.b": 0.8}


@pytest.fixture
def student():
    return estimator_of(GasFactor(family="t")).example(NAMES, TRUTH | {"copula.nu": 4.5})[0]


def test_the_filter_and_the_replay_both_end_at_tomorrows_state(student):
    scores = np.array([[-2.5, -2.0, -2.2], [0.3, np.nan, 1.1], [1.5, -0.7, 0.2]])
    fit = student.advance(jax.random.key(0), scores, 0, None)[0]
    latent = fit.factor[0], np.exp(fit.log_mixing[0])
    expected = twins.gas(scores, [0, 0, 0], F_C, [0.3], [0.8], [4.5], [0], *latent)[1][-1]
    np.testing.assert_allclose(fit.state[0], expected, atol=1e-5)
    np.testing.assert_allclose(next(fit.replay(np.arange(len(fit.names))))[-1], expected, atol=1e-5)


def test_t_scenarios_are_those_of_scipys_multivariate_t(student):
    state = np.array([2.5, -1.0, 1.5])
    fit = student.replace(state=state[None])
    x = stats.t.ppf(special.ndtr(fit.simulate(jax.random.key(0), 0, 40_000, 1)[0]), 4.5)
    rho = np.tanh(state / 2)
    squares = (x @ np.linalg.inv(np.outer(rho, rho) + np.diag(1 - rho**2)) * x).sum(1)
    assert stats.kstest(squares / 3, stats.f(3, 4.5).cdf).pvalue > 0.001


def test_a_log_score_averages_the_draws_densities():
    spec = GasFactor(family="gaussian")
    scores = np.array([[-1.5, 0.4, -2.0]])
    draws = [
        estimator_of(spec).example(NAMES, TRUTH | {"copula.f_c": f_c})[0] for f_c in (F_C, F_C / 4)
    ]
    shared = {name: draws[0].to_arrays()[name] for name in ("group", "scores")}
    both = jax.tree.map(lambda *parts: np.concatenate(parts), *(fit.to_arrays() for fit in draws))
    found = restored(spec, NAMES, both | shared).advance(jax.random.key(0), scores, 0, None)[1]
    densities = [
        stats.multivariate_normal(cov=np.outer(rho, rho) + np.diag(1 - rho**2)).pdf(scores[0])
        for rho in np.tanh([F_C / 2, F_C / 8])
    ]
    assert found.item() == pytest.approx(np.log(np.mean(densities) / stats.norm.pdf(scores).prod()))


def test_a_paths_later_loadings_follow_its_own_scores():
    key = jax.random.key(0)
    z = np.array([2.0, -1.5, 0.3, 1.0])
    parameters = gas.Parameters(F_C, *np.array([[0.3], [0.8], [0], [0]]))
    given = F_C, np.zeros(3, int), z[:, None], np.zeros((4, 1, 1))
    y = np.asarray(gas.observe(key, parameters, None, *given))[:, 0]
    rho = np.tanh(twins.gas(y, [0, 0, 0], F_C, [0.3], [0.8], None, None, z, None)[1][:-1] / 2)
    noise = (y - rho * z[:, None]) / np.sqrt(1 - rho**2)
    np.testing.assert_allclose(noise, jax_normal(key, (4, 1, 3), float)[:, 0], atol=1e-10)
