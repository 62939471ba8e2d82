from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from jaxcop_kernels.distributions import bivariate, mixing, skew_t, student_scores
from jaxcop_kernels.numerics import arrays
from jaxcop_kernels.numerics.bessel import log_bessel_k
from tests import twins

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
mp.mp.dps = 30
t_cdf = partial(skew_t.cdf, gamma=0)
t_quantile = partial(skew_t.quantile, gamma=0)


def close(value):
    return pytest.approx(value, rel=1e-10, abs=0)


def batched(function, argnum, *arguments):
    """The value and one derivative, under jit and vmap."""
    both = jax.jit(jax.vmap(jax.value_and_grad(function, argnum)))
    return [np.asarray(part).tolist() for part in both(*map(jnp.array, arguments))]


def test_the_mixing_normaliser_against_mpmath():
    def exact(nu):
        return nu / 2 * mp.log(nu / 2) - nu / 2 - mp.loggamma(nu / 2)

    nus = [0.01, 1.0, 2.05, 7.3, 40.0, 1e4]
    value, slope = batched(mixing.log_normaliser, 0, nus)
    assert value == pytest.approx([float(exact(mp.mpf(nu))) for nu in nus], abs=1e-13)
    assert slope == close([float(mp.diff(exact, nu)) for nu in nus])


def test_the_ts_constant_against_mpmath():
    def exact(nu):
        return mp.loggamma((nu + 1) / 2) - mp.loggamma(nu / 2) - mp.log(mp.pi * nu) / 2

    nus = [2.0, 2.05, 7.3, 40.0, 1e4]
    value, slope = batched(student_scores.log_constant, 0, nus)
    assert value == pytest.approx([float(exact(mp.mpf(nu))) for nu in nus], abs=1e-12)
    assert slope == pytest.approx([float(mp.diff(exact, nu)) for nu in nus], rel=1e-8)


def test_t_quantile():
    value, slope = batched(t_quantile, 1, [0.01, 1e-10], [5.0, 5.0])
    assert value == close([-3.364929998907, -156.8255927089])
    assert slope[0] == close(0.2813942873602)


def test_t_cdf():
    assert batched(t_cdf, 1, [-2.0], [5.0]) == [
        close([0.05096973941493]),
        close([-0.005696884352186]),
    ]
    assert float(jax.grad(t_cdf)(0.0, 5.0)) == close(0.3796066898225)
    assert float(skew_t.log_cdf(-1e9, 5.0, 0)) == close(-101.3660729489)


def test_t_against_scipy():
    u, nu = np.meshgrid([1e-30, 1e-9, 1e-3, 0.2, 0.499, 0.7, 0.9999], [1.0, 2.0, 4.5, 30.0, 1e4])
    x = np.asarray(t_quantile(u, nu))
    np.testing.assert_allclose(stats.t.cdf(x, nu), u, rtol=1e-10)
    np.testing.assert_allclose(t_cdf(x, nu), u, rtol=1e-10)
    np.testing.assert_allclose(
        skew_t.symmetric_log_density(x, nu), stats.t.logpdf(x, nu), rtol=1e-10
    )


def test_ends_of_the_range():
    x = t_quantile(jnp.array([0, 1, 1.2, -0.1, np.nan, 0.5]), 5.0)
    np.testing.assert_allclose(x, [-np.inf, np.inf, np.nan, np.nan, np.nan, 0], atol=1e-14)
    assert skew_t.cdf(jnp.array([-np.inf, np.inf]), 5.0, -0.5).tolist() == [0, 1]


def test_bessel_cases():
    value, slope = batched(log_bessel_k, 0, [3.2, 3.2, 52.5], [1.5, 1000.0, 1e-6])
    assert value == close([0.8758767817506, -1003.223093786, 915.3941947266])
    assert slope == close([1.378073897332, 0.003198396285568, 18.45991686538])


@given(st.floats(-300, 300), st.floats(-10, 7))
def test_bessel_against_mpmath(order, log_x):
    expected = float(mp.log(mp.besselk(order, 10**log_x)))
    assert float(log_bessel_k(order, 10**log_x)) == pytest.approx(expected, rel=1e-11, abs=1e-11)


@given(st.floats(-9, 9), st.floats(0, 2.7), st.floats(-20, 20))
@example(0.0, 2.5, 6.0)
def test_skew_t_density_against_mpmath(asinh_x, log_nu, gamma):
    point = float(np.sinh(asinh_x)), 10**log_nu, gamma
    expected = float(mp.log(twins.mp_skew_t_density(*point)))
    assert float(skew_t.log_density(*point)) == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(
    "point",
    [
        (-2, 4, -0.3),
        (-4e5, 4, -10),
        (-300, 4, -0.002),
        (-12, 70, -3),
        (-0.5, 1, -1),
        (-9, 130, -6),
        (-25, 5, -20),
    ],
)
def test_skew_t_heavy_tail_against_mpmath(point):
    expected = float(twins.mp_skew_t_cdf(*point))
    point = tuple(map(float, point))
    assert float(skew_t.cdf(*point)) == close(expected)
    assert float(skew_t.quantile(expected, *point[1:])) == close(point[0])


@pytest.mark.parametrize(
    "point", [(-6.0, 4.0, 1.5), (-0.2, 8.0, 3.0), (0.5, 60.0, 6.0), (9.0, 4.0, 20.0)]
)
def test_skew_t_light_tail_against_quadrature(point):
    assert float(skew_t.cdf(*point)) == close(twins.skew_t_cdf(*point))


def test_skew_t_shape_derivatives_against_mpmath():
    x = -3.0
    nu = 7.0
    gamma = -0.6
    in_nu = mp.diff(lambda v: twins.mp_skew_t_cdf(x, v, gamma), nu, h=1e-8)
    in_gamma = mp.diff(lambda v: twins.mp_skew_t_cdf(x, nu, v), gamma, h=1e-8)
    assert list(map(float, jax.grad(skew_t.cdf, (1, 2))(x, nu, gamma))) == close(
        [float(in_nu), float(in_gamma)]
    )
    moved = jax.grad(skew_t.quantile, 2)(float(twins.mp_skew_t_cdf(x, nu, gamma)), nu, gamma)
    assert float(moved) == close(float(-in_gamma / twins.mp_skew_t_density(x, nu, gamma)))


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (skew_t.cdf, -2.0, stats.t.cdf(-2, 5)),
        (skew_t.log_density, -2.0, stats.t.logpdf(-2, 5)),
        (skew_t.quantile, 0.01, stats.t.ppf(0.01, 5)),
    ],
)
def test_no_skewness_is_the_t(function, at, expected):
    value, slopes = batched(function, (0, 1, 2), [at, at], [5.0, 5.0], [0.0, 1e-12])
    assert value == close([expected, expected])
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(*np.transpose(slopes), rtol=1e-9)


def test_kernels_follow_their_inputs_dtype():
    x = jnp.float32(0.3)
    for value in (skew_t.quantile(x, 5, -0.2), skew_t.log_density(x, 5, -0.2), log_bessel_k(2, x)):
        assert value.dtype == jnp.float32
    assert float(skew_t.quantile(x, 5, -0.2)) == pytest.approx(
        twins.skew_t_quantile(0.3, 5, -0.2), rel=1e-4
    )


def test_vectorised_log():
    x = np.r_[np.exp(np.linspace(-700, 700, 5001)), 1 + np.linspace(-0.5, 1, 1001), 1 + 1e-13]
    np.testing.assert_allclose(arrays.log(jnp.array(x)), np.log(x), rtol=1e-15)
    assert np.isnan(arrays.log(jnp.array([0.0, -1.0, np.nan, np.inf]))).all()


@pytest.mark.parametrize("nu", [2.0, 9.0, 150.0])
def test_mixing_variable(nu):
    law = stats.invgamma(nu / 2, scale=nu / 2)
    draws = mixing.sample(jax.random.key(0), jnp.array(nu), (50_000,))
    assert stats.kstest(np.asarray(draws), law.cdf).pvalue > 0.001
    assert float(mixing.log_density(jnp.log(1.3), jnp.array(nu))) == close(
        law.logpdf(1.3) + np.log(1.3)
    )


@pytest.mark.parametrize(
    ("rho", "error"), [(-0.9, 1e-14), (0.3, 1e-14), (0.95, 1e-14), (0.998, 1e-6)]
)
def test_bivariate_normal(rho, error):
    for h, k in [(-2.5, -2.4), (0.3, -1.0), (1.0, 1.3)]:
        expected = mp.quad(
            lambda x, k=k: mp.npdf(x) * mp.ncdf((k - rho * x) / mp.sqrt(1 - mp.mpf(rho) ** 2)),
            mp.linspace(-10, h, 40),
        )
        assert float(bivariate.normal_cdf(*map(jnp.array, (h, k, rho)))) == pytest.approx(
            float(expected), abs=error
        )
