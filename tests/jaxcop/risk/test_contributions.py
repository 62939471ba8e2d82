"""Euler contributions to the VaR, against closed forms and integrals."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxcop.risk.measures import var_and_cvar, var_contributions

COVARIANCE = np.array([[4.0, 1.2, -0.6], [1.2, 1.0, 0.2], [-0.6, 0.2, 2.0]])
HELD = np.array([1.0, -0.8, 0.7])
MEAN = np.array([0.3, 0.1, -0.2])


def _mean_over_seeds(simulate, held, level):
    each = [var_contributions(simulate(np.random.default_rng(s)), held, level) for s in range(40)]
    return np.mean(each, 0), np.std(each, 0)


@pytest.mark.parametrize("level", [0.01, 0.05])
@pytest.mark.parametrize("law", [stats.norm(), stats.t(4)], ids=["normal", "t"])
def test_elliptical_returns_have_a_closed_form(law, level):
    def simulate(rng):
        mixing = rng.chisquare(4, (20_000, 1)) / 4 if law.args else 1
        return MEAN + rng.multivariate_normal(np.zeros(3), COVARIANCE, 20_000) / np.sqrt(mixing)

    sd = np.sqrt(HELD @ COVARIANCE @ HELD)
    exact = HELD * (law.isf(level) * COVARIANCE @ HELD / sd - MEAN)
    mean, spread = _mean_over_seeds(simulate, HELD, level)
    assert (abs(mean - exact) < 3.5 * spread / np.sqrt(40)).all()
    # The one scenario at the VaR is off by at least a normal part's sd given the loss.
    given_loss = HELD**2 * (np.diag(COVARIANCE) - (COVARIANCE @ HELD / sd) ** 2)
    assert (spread < np.sqrt(given_loss) / 4).all()


def test_a_heavy_tail_beside_a_light_one_matches_the_integral():
    """The heavy one's part is far from linear in the loss, and from its part of the CVaR."""
    grid = np.linspace(-8, 8, 4001)
    normal = stats.norm.pdf(grid) * (grid[1] - grid[0])
    var = optimize.brentq(lambda x: normal @ stats.t.sf(x - 2 * grid, 3) - 0.01, 0, 20)
    given_var = normal * stats.t.pdf(var - 2 * grid, 3)
    light = 2 * grid @ given_var / given_var.sum()

    def simulate(rng):
        return np.c_[rng.standard_t(3, 20_000), rng.normal(size=20_000)]

    mean, _ = _mean_over_seeds(simulate, np.array([1.0, 2.0]), 0.01)
    assert mean == pytest.approx([var - light, light], abs=0.015 * var)


@given(st.integers(1, 300), st.floats(0.001, 0.5), st.integers(0, 99), st.booleans())
def test_the_parts_sum_to_the_var(count, level, seed, tied):
    returns = np.random.default_rng(seed).normal(size=(count, 3))
    returns = returns.round() if tied else returns
    held = np.array([1.0, -0.5, 0.0])
    parts = var_contributions(returns, held, level)
    assert parts.sum() == pytest.approx(var_and_cvar(-returns @ held, level)[0], abs=1e-9)
    assert parts[2] == 0


def test_a_device_gives_the_same_parts(x64):
    returns = np.random.default_rng(0).normal(size=(500, 3))
    on_device = var_contributions(jnp.asarray(returns), HELD, 0.05)
    np.testing.assert_allclose(on_device, var_contributions(returns, HELD, 0.05))
