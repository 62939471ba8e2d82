import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcop.inference import tables
from jaxcop_kernels.distributions import hyperbolic, innovations, piecewise, skew_t, tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.arrays import floats
from jaxcop_kernels.numerics.compilation import jit
from tests import twins

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SCORES = np.linspace(-6, 6, 37)[:, None]


@jax.jit
def direct_quantile(score, nu, gamma):
    score, nu, gamma = floats(score, nu, gamma)
    return hyperbolic.from_score(score, Gig.inverse_gamma(nu), gamma)


def shapes(family, count=200):
    """The whole stated range, corners included, with most weight on the hard end."""
    covers = tables.RANGES[family]
    rng = np.random.default_rng(1)
    nu = covers.nu_min * (covers.nu_max / covers.nu_min) ** rng.random(count) ** 3
    gamma = covers.gamma_max * rng.choice([-1, 1], count) * 10 ** rng.uniform(-6, 0, count)
    nu[:30], nu[30:40] = covers.nu_min, covers.nu_max
    gamma[::10], gamma[1::10] = 0, -covers.gamma_max
    return jnp.array(nu), jnp.array(gamma)


@pytest.mark.parametrize("family", ["t", "skew-t"])
def test_tables_are_good_to_one_in_a_million(family):
    nu, gamma = shapes(family)
    table = tables.table(family)
    curve = jax.jit(tabulated.curve)(table, nu, gamma)
    x = direct_quantile(SCORES, nu, gamma)
    size = np.maximum(1, np.abs(x))
    assert (np.abs(jax.jit(tabulated.quantile)(curve, SCORES) - x) / size).max() < 1e-6
    density = stats.norm.logpdf(SCORES) - jax.jit(tabulated.log_slope)(curve, SCORES)
    assert np.abs(density - skew_t.log_density(x, nu, gamma)).max() < 1e-6
    tail = stats.norm.logcdf(-np.abs(jax.jit(tabulated.to_score)(curve, x)))
    assert np.abs(tail - stats.norm.logcdf(-np.abs(SCORES))).max() < 1e-6

    scores = jnp.broadcast_to(SCORES, x.shape)
    placed = piecewise.locate(
        scores, jnp.ones_like(x), jnp.arange(len(nu)), jnp.eye(len(nu)), table.range.terms[0]
    )
    pieces = jax.jit(piecewise.pieces)(table, placed.moments, nu, gamma)
    assert (
        np.abs(piecewise.interpolate(pieces.cubics, placed.piece, placed.offset) - x) / size
    ).max() < 1e-6
    np.testing.assert_allclose(
        pieces.log_jacobian, (stats.norm.logpdf(SCORES) - density).sum(0), atol=1e-9
    )


def test_table_against_mpmath_in_the_far_tail():
    curve = tabulated.curve(
        tables.table("skew-t"), jnp.array([4.3, 75.0]), jnp.array([-0.08, -3.2])
    )
    x = tabulated.quantile(curve, jnp.array(stats.norm.ppf(1e-9)))
    assert float(twins.mp_skew_t_cdf(float(x[0]), 4.3, -0.08)) == pytest.approx(
        1e-9, rel=1e-6, abs=0
    )
    assert float(twins.mp_skew_t_cdf(float(x[1]), 75, -3.2)) == pytest.approx(1e-9, rel=1e-6, abs=0)


def test_shape_derivatives_match_the_direct_kernel():
    nu = jnp.array([5.0, 12.0, 80.0, 9.0])
    gamma = jnp.array([0.4, -0.2, -3.0, 0.0])
    score = -2.5
    table = tables.table("skew-t")
    fast = jax.jit(
        jax.grad(
            lambda *shape: tabulated.quantile(tabulated.curve(table, *shape), score).sum(), (0, 1)
        )
    )
    direct = jax.grad(lambda *shape: direct_quantile(score, *shape).sum(), (0, 1))
    np.testing.assert_allclose(fast(nu, gamma), direct(nu, gamma), rtol=1e-4)


def test_shapes_out_of_range_are_not_clamped():
    curve = tabulated.curve(
        tables.table("skew-t"), jnp.array([3.9, 2e4, 8.0]), jnp.array([0, 0, -21.0])
    )
    assert np.isnan(tabulated.quantile(curve, 0.5)).all()


def test_the_shipped_table_is_what_build_gives():
    rebuilt = tabulated.table(np.asarray(tabulated.build(tabulated.STUDENT_T)), tabulated.STUDENT_T)
    np.testing.assert_allclose(rebuilt.coefficients, tables.table("t").coefficients, atol=1e-9)


def test_skewed_innovations_against_scipy():
    x = np.linspace(-40, 12, 200)[:, None] + np.zeros(3)
    nu = np.array([4.2, 9, 60])
    gamma = np.array([-0.1, 0.5, -2])
    mean, sd = map(np.asarray, skew_t.moments(nu, gamma))
    expected = [
        twins.skew_t_log_density(mean[i] + sd[i] * x[:, i], nu[i], gamma[i]) for i in range(3)
    ]
    got = jax.jit(innovations.skewed_t)(x, nu, gamma)
    np.testing.assert_allclose(got, np.transpose(expected) + np.log(sd), atol=1e-6)


@pytest.mark.long
def test_many_hyperbolic_curves_at_once_equal_a_few(x64):
    """With XLA's library fusions on, a batch this large comes out wrong."""
    order, concentration, gamma = np.linspace([-8, 0.5, -2], [3, 50, 2], 48).T
    solve = jit(lambda *shape: tabulated.solved_curve(Gig.general(*shape[:2]), shape[2]).log_slope)
    few = solve(order[::24], concentration[::24], gamma[::24])
    np.testing.assert_allclose(solve(order, concentration, gamma)[:, ::24], few, atol=1e-9)
