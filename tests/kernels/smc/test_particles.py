import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.smc import particles, resampling

pytestmark = pytest.mark.usefixtures("x64")
DAYS = 11
PHI = 0.9
STEP = 0.5
ERROR = 0.8
Y = np.random.default_rng(0).normal(0, 1.5, DAYS)
PRIOR = STEP**2 / (1 - PHI**2) * PHI ** np.abs(np.subtract.outer(*[np.arange(DAYS)] * 2))
# What the Kalman smoother gives, by conditioning the joint normal directly.
COVARIANCE = np.linalg.inv(np.linalg.inv(PRIOR) + np.eye(DAYS) / ERROR**2)
MEAN = COVARIANCE @ Y / ERROR**2


class Linear:
    def initial(self, shocks):
        return PRIOR[0, 0] ** 0.5 * shocks

    def advance(self, shocks, state, day):
        return PHI * state + STEP * shocks

    def log_transition(self, state, following, day):
        return -(((following - PHI * state)[0] / STEP) ** 2) / 2

    def log_weight(self, state, day):
        return jax.scipy.stats.norm.logpdf(day, state[0], ERROR)


class WrongBackwards(Linear):
    def log_transition(self, state, following, day):
        return super().log_transition(state, following, day) / 2


def worst_z(model, count, every, systems=20_000):
    """After three sweeps from exact draws: the worst z-score among the whitened first and second
    moments.
    """
    first = path = (
        np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCE, systems).T[:, None]
    )
    sweep = jax.jit(lambda key, path: particles.conditional_smc(key, model, path, Y, count, every))
    for key in jax.random.split(jax.random.key(0), 3):
        path, failed = sweep(key, path)
    assert not failed.any() and (path != first).mean() > 0.5
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), np.asarray(path[:, 0]) - MEAN[:, None])
    second = (white @ white.T / systems - np.eye(DAYS)) / np.sqrt(1 + np.eye(DAYS))
    return max(np.abs(white.mean(1)).max(), np.abs(second).max()) * np.sqrt(systems)


@pytest.mark.parametrize(("count", "every"), [(3, 1), (8, 4), (40, 1)])
def test_conditional_smc_leaves_the_kalman_smoother_invariant(count, every, form):
    assert worst_z(Linear(), count, every) < 4


def test_a_wrong_backward_weight_does_not(form):
    assert worst_z(WrongBackwards(), 3, 1) > 10


@pytest.mark.long
def test_a_system_whose_weights_all_vanish_keeps_its_path_and_is_counted(form):
    y = np.tile(Y[:, None], 3)
    y[4, 1], y[7, 2] = np.inf, np.nan
    reference = jnp.ones((DAYS, 1, 3))
    path, failed = particles.conditional_smc(jax.random.key(0), Linear(), reference, y, 8)
    assert failed.tolist() == [False, True, True]
    assert (path[..., 1:] == 1).all() and np.isfinite(path).all() and (path[..., 0] != 1).any()


@pytest.mark.parametrize("count", [16, 300])
def test_the_filter_s_likelihood_is_unbiased(count, form):
    start = Linear().initial(jax.random.normal(jax.random.key(1), (1, count, 300_000 // count)))
    log_densities = jax.jit(lambda key: particles.particle_filter(key, Linear(), start, Y)[1])(
        jax.random.key(2)
    )
    ratio = np.exp(
        log_densities.sum(0)
        - stats.multivariate_normal(cov=PRIOR + ERROR**2 * np.eye(DAYS)).logpdf(Y)
    )
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / len(ratio) ** 0.5 < 0.05


@pytest.mark.parametrize(("count", "systems"), [(8, 3), (100, 3), (100, 40), (300, 3)])
def test_particles_are_chosen_as_by_a_search_of_the_running_sums(count, systems, x64):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(count, systems)) * (rng.random((count, systems)) < 0.8)
    uniforms = rng.random((50, systems))
    expected = (weights.cumsum(0) < (uniforms * weights.sum(0))[:, None]).sum(1)
    np.testing.assert_array_equal(jax.jit(resampling.choose)(weights, uniforms), expected)


def test_noise_is_jax_s_generator():
    key = jax.random.key(42)
    counts = np.r_[np.arange(12), np.full(12, 7)].astype(np.uint32)
    np.testing.assert_array_equal(
        np.ravel(noise.words(key, 7, noise.cells((3, 4)))),
        threefry_2x32(jax.random.key_data(key), counts),
    )


def test_noise_has_the_right_distributions():
    centred = np.r_[np.linspace(-0.999, 0.999, 999), 1 - 2.0 ** -np.arange(10, 25)].astype(
        np.float32
    )
    np.testing.assert_allclose(
        noise.normal_quantile(centred),
        special.ndtri((1 + centred.astype(float)) / 2),
        rtol=1e-6,
        atol=1e-7,
    )
    normal, uniform = (
        np.asarray(draw(jax.random.key(0), 3, (200_000,), float))
        for draw in (noise.normal, noise.uniform)
    )
    assert (
        min(
            stats.kstest(normal, "norm").pvalue,
            stats.kstest(uniform, "uniform").pvalue,
            stats.pearsonr(normal, uniform).pvalue,
        )
        > 0.001
    )


@pytest.mark.usefixtures("x64")
def test_the_quick_draws_are_jaxs_own():
    key = jax.random.key(3)
    for ours, theirs in (
        (noise.jax_normal, jax.random.normal),
        (noise.jax_uniform, jax.random.uniform),
    ):
        np.testing.assert_allclose(ours(key, (300, 7), float), theirs(key, (300, 7)), atol=1e-4)
