"""A stochastic fit's filter and scenarios, beside plain simulations of all its states at once."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcop.copulas import StochasticFactor
from jaxcop.copulas.stochastic import filters
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
MU = np.array([0.2, 1.0])
PHI = 0.6
SIGMA2 = 0.3
LAST = np.array([1.2, 3.0])


def after_the_last_day(draws):
    """Equal draws, whose states were `LAST` on the last day."""
    truth = {"copula.mu": MU, "copula.phi": PHI, "copula.sigma2": SIGMA2}
    one = estimator_of(StochasticFactor(family="gaussian")).example(["A", "B"], truth)[0]
    values = {name: np.repeat(one.to_arrays()[name], draws, 0) for name in ("mu", "phi", "sigma2")}
    start = filters.start(
        one._model, values, np.tile(LAST, (draws, 1, 1)), np.random.default_rng(0).standard_normal
    )
    return one.replace(**values, filtered=start, paths=np.zeros((draws, 1, 0, 2)))


def states(days):
    rng = np.random.default_rng(1)
    path = [LAST]
    for _ in range(days):
        path.append(MU + PHI * (path[-1] - MU) + rng.normal(0, SIGMA2**0.5, (200_000, 2)))
    return np.array(path[1:])


def correlation(state):
    """The first series is the anchor, whose state is the log of its loading."""
    unscaled = np.stack([np.exp(state[..., 0]), state[..., 1]])
    return (unscaled / np.hypot(1, unscaled)).prod(0)


def test_scenarios_have_the_mean_correlation_of_each_later_day():
    scores = np.asarray(after_the_last_day(1).simulate(jax.random.key(0), 0, 200_000, 6))
    found = 1 - ((scores[..., 0] - scores[..., 1]) ** 2).mean(1) / 2
    np.testing.assert_allclose(found, correlation(states(6)).mean(1), atol=0.007)


def test_a_day_gives_the_density_and_the_next_states_of_importance_sampling():
    x, y = day = np.array([-1.5, 0.3])
    fit, found = after_the_last_day(1000).advance(
        jax.random.key(0), day[None], 0, np.zeros((1, 0, 2))
    )
    today, tomorrow = states(2)
    rho = correlation(today)
    weights = stats.norm.pdf(x, rho * y, np.sqrt(1 - rho**2)) / stats.norm.pdf(x)
    assert found.item() == pytest.approx(np.log(weights.mean()), abs=0.02)
    means = fit.filtered.state_mean[:, 0]
    roots = fit.filtered.state_root[:, 0, 0]
    np.testing.assert_allclose(means.mean(0), np.average(tomorrow, 0, weights), atol=0.02)
    np.testing.assert_allclose(
        means.var(0) + (roots**2).mean(0), np.diag(np.cov(tomorrow.T, aweights=weights)), rtol=0.03
    )
