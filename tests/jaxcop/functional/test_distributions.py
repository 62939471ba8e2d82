"""The t and the skew-t beside SciPy, and inside NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from jaxcop import functional as jf
from tests import twins

pytestmark = pytest.mark.usefixtures("unoptimised")
X = np.array([-9.0, -1.5, 0.2, 4.0])


def test_the_t_is_scipys(x64):
    ours = jf.StudentT(4.5)
    np.testing.assert_allclose(ours.log_prob(X), stats.t.logpdf(X, 4.5), rtol=1e-10)
    np.testing.assert_allclose(ours.cdf(X), stats.t.cdf(X, 4.5), rtol=1e-9)
    np.testing.assert_allclose(ours.icdf(stats.t.cdf(X, 4.5)), X, rtol=1e-8)
    assert (ours.mean, ours.variance) == pytest.approx(stats.t.stats(4.5))
    assert stats.kstest(ours.sample(jax.random.key(0), (20_000,)), "t", (4.5,)).pvalue > 0.01


def test_the_skew_t_has_its_twins_density_and_draws_from_it(x64):
    ours = jf.SkewT(9.0, -0.6)
    np.testing.assert_allclose(ours.log_prob(X), twins.skew_t_log_density(X, 9, -0.6), rtol=1e-9)
    chances = np.array([twins.skew_t_cdf(x, 9, -0.6) for x in X])
    np.testing.assert_allclose(ours.cdf(X), chances, rtol=1e-8)
    draws = np.asarray(ours.sample(jax.random.key(0), (100_000,)))
    errors = np.sqrt(chances * (1 - chances) / len(draws))
    assert (np.abs((draws[:, None] < X).mean(0) - chances) < 4 * errors + 1e-5).all()
    assert (draws.mean(), draws.var()) == pytest.approx(
        [ours.mean.item(), ours.variance.item()], rel=0.03
    )


def test_a_quantile_is_differentiable_in_both_shapes(x64):
    found = jax.jit(jax.grad(lambda shape: jf.SkewT(*shape).icdf(0.02)))(jnp.array([7.0, -0.4]))
    slopes = [
        (
            twins.skew_t_quantile(0.02, 7 + i, -0.4 + j)
            - twins.skew_t_quantile(0.02, 7 - i, -0.4 - j)
        )
        for i, j in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(found, np.array(slopes) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_batch_is_right_under_a_plain_jit(x64, dtype):
    """At this size XLA's CPU fusions once took log(c x) for log(x), and were out by log(2 pi) /
    2.
    """
    x, nu, gamma = np.linspace([-5, 5, 0.1], [5, 20, 1], 20_000).T.astype(dtype)
    found = jax.jit(lambda x, *shape: jf.SkewT(*shape).log_prob(x))(x, nu, gamma)
    some = np.c_[x, nu, gamma][::1000].astype(float)
    expected = [twins.skew_t_log_density(*row) for row in some]
    assert found.dtype == dtype
    np.testing.assert_allclose(found[::1000], expected, atol=1e3 * np.finfo(dtype).eps ** 0.9)


def test_they_work_in_a_numpyro_model(x64):
    def model():
        gamma = numpyro.sample("gamma", jf.StudentT(3.0))
        with numpyro.plate("days", len(X)):
            numpyro.sample("x", jf.SkewT(6.0, gamma), obs=X)

    found = jax.jit(lambda gamma: log_density(model, (), {}, {"gamma": gamma})[0])(0.5)
    expected = stats.t.logpdf(0.5, 3) + twins.skew_t_log_density(X, 6, 0.5).sum()
    assert found == pytest.approx(expected)
