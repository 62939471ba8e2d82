import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcop_samplers.mcmc import metropolis

pytestmark = pytest.mark.usefixtures("x64")


def gamma_log_density(x):
    return 2 * jnp.log(x) - x  # NaN below 0


def test_metropolis_moves_keep_their_target_and_count_nans():
    exact = jnp.array(np.random.default_rng(0).gamma(3, size=40_000))
    walked = jumped = exact
    for key in jax.random.split(jax.random.key(0), 10):
        walked, _, bad = metropolis.random_walk(
            key, walked, jnp.ones_like(exact), gamma_log_density, jnp.array(0.0)
        )
        jumped, worse = metropolis.independence(
            key, jumped, jnp.array(2.0), jnp.array(1.4), gamma_log_density
        )
    for moved in (walked, jumped):
        assert (moved != exact).mean() > 0.95
        assert stats.kstest(np.asarray(moved), stats.gamma(3).cdf).pvalue > 0.001
    assert bad > 0 and worse > 0
