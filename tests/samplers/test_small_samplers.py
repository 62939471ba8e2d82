import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy import optimize, stats

from jaxcop_samplers import metropolis, quasi_newton, threads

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


def test_quasi_newton_solves_each_problem_and_drops_finished_ones():
    shifts, sizes = np.arange(5.0)[:, None], []

    def objective(x, which):
        sizes.append(len(which))
        at = x - shifts[which]
        return np.array([optimize.rosen(row) for row in at]), np.array(
            [optimize.rosen_der(row) for row in at]
        )

    found = quasi_newton.minimise(objective, np.ones((5, 2)))
    assert found.converged.all()
    np.testing.assert_allclose(found.position, 1 + shifts + np.zeros(2), atol=2e-3)
    assert sizes[-1] < 5


def test_quasi_newton_reports_failure():
    found = quasi_newton.minimise(
        lambda x, _: (np.array([np.nan, x[-1, 0]])[-len(x) :], np.ones_like(x)),
        np.zeros((2, 1)),
        calls=20,
    )
    assert not found.converged.any()


def test_blas_keeps_to_one_thread_inside_a_thread_map_and_is_then_restored():
    def counts(_=None):
        return {
            one["num_threads"]
            for one in threadpoolctl.threadpool_info()
            if one["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2):
        assert threads.thread_map(counts, range(2)) == [{1}, {1}]
        assert counts() == {2}


def test_nested_thread_maps_do_not_wait_for_each_other():
    def row(i):
        return threads.thread_map(lambda j: i * j, range(3))

    count = 2 * threads.cores()
    assert threads.thread_map(row, range(count)) == [[0, i, 2 * i] for i in range(count)]
