import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import predictive
from jaxcop_kernels.copulas.stochastic import loadings
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Cloud
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.margins import sv

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def dense_log_density(unscaled, y):
    rho = unscaled / np.sqrt(1 + (unscaled**2).sum(0))
    matrix = rho.T @ rho + np.diag(1 - (rho**2).sum(0))
    return stats.multivariate_normal(cov=matrix).logpdf(y) + len(y) * np.log(2 * np.pi) / 2


def test_woodbury_densities_equal_dense_ones():
    unscaled = RNG.normal(size=(3, 7))
    y = RNG.normal(size=7)
    seen = np.arange(7) != 2
    s = loadings.scale(unscaled)
    integral = loadings.factor_posterior(unscaled, y * s, seen).log_integral()
    assert float((seen * (np.log(s) - (y * s) ** 2 / 2)).sum() + integral) == pytest.approx(
        dense_log_density(unscaled[:, seen], y[seen])
    )
    design = loadings.Blocks((0, 1, 0, 1, 1, 0, 0))
    state = RNG.normal(size=(3, 1, 1))
    found = design.log_weight(state, design.days(y, None, seen * 1.0, None))
    assert found.item() == pytest.approx(
        dense_log_density(np.asarray(design.loadings(state))[:, 0, seen], y[seen])
    )


def test_anchors_are_triangular_with_a_positive_diagonal():
    found = loadings.Separate((2, 0), 3).loadings(-jnp.ones((2, 3)))
    np.testing.assert_allclose(found, [[-1, -1, np.exp(-1)], [np.exp(-1), -1, 0]])


@pytest.mark.parametrize(
    "shape",
    [(-4.0, 2.0, -0.5), (-0.5, 0.5, 0.3), (2.0, 1.0, -1.0), (-60.0, 0.5, -6.0), (1.0, 150.0, 3.0)],
)
def test_hyperbolic_curves_against_scipy(shape):
    order, concentration, gamma = (jnp.array([value]) for value in shape)
    law = Gig.general(order, concentration)
    curve = jax.jit(tabulated.solved_curve)(law, gamma)
    scores = np.array([[-5.9], [-2.0], [0.3], [4.0]])
    x = np.asarray(tabulated.quantile(curve, scores))[:, 0]
    chi = law.chi.item()
    psi = law.psi.item()
    peer = stats.genhyperbolic(
        shape[0], np.sqrt(chi * (psi + shape[2] ** 2)), np.sqrt(chi) * shape[2], scale=np.sqrt(chi)
    )
    np.testing.assert_allclose(
        stats.norm.logpdf(scores) - tabulated.log_slope(curve, scores),
        peer.logpdf(x[:, None]),
        atol=1e-6,
    )
    tails = [
        integrate.quad(peer.pdf, at - 3000, at, points=at - np.array([1, 5, 30, 200]), epsabs=0)[0]
        for at in x[:2]
    ]
    np.testing.assert_allclose(tails, special.ndtr(scores[:2, 0]), rtol=1e-6)
    mixing = stats.geninvgauss(*shape[:2], scale=np.sqrt(chi / psi))
    u = np.array([[0.001], [0.4], [0.99]])
    np.testing.assert_allclose(mixing.cdf(np.exp(law.log_quantile(u))), u, atol=1e-4)


def mean_density(design, parameters, cloud, scores, group, copies=40_000):
    def day(key):
        return stochastic.filter_day(
            key, design, parameters, Cloud(cloud), scores, np.zeros((0, len(scores))), group
        )[2]

    found = jax.jit(jax.vmap(day))(jax.random.split(jax.random.key(0), copies))
    return special.logsumexp(found) - np.log(copies)


def test_the_nested_filter_agrees_with_quadrature_for_constant_loadings():
    group = np.arange(30) % 3
    nu = jnp.array([5.0, 9, 20])
    gamma = jnp.array([-0.4, 0.2, -1])
    mu = np.linspace(0.2, 1.4, 30)
    scores = np.r_[np.nan, RNG.normal(-1.2, 0.8, 29)]
    curve = tabulated.curve(tables.table("skew-t"), nu, gamma)
    f = 2 * np.arcsinh(np.r_[np.exp(mu[0]), mu[1:]])
    exact = jax.jit(predictive.filter_day)(
        jax.random.key(0), gas.Parameters(f, 0 * nu, 0 * nu, nu, gamma), curve, f, scores, group
    )[2]
    dynamics = loadings.Dynamics(mu[None], np.ones((1, 30)), np.zeros((1, 30)))
    parameters = stochastic.Parameters(
        dynamics, np.zeros((0, 30)), stochastic.Tails(Gig.inverse_gamma(nu), curve.take(group))
    )
    assert mean_density(
        loadings.Separate((0,), 30), parameters, jnp.array(mu)[None, None], scores, group
    ) == pytest.approx(float(exact), abs=0.015)


def test_the_nested_filter_averages_over_every_combination_of_particles():
    cloud = jnp.array(RNG.normal(0.7, 0.5, (1, 4, 3)))
    scores = np.array([-2.0, -1.1, 0.4])
    design = loadings.Separate((0,), 3)
    each = np.asarray(design.loadings(cloud))
    exact = [
        dense_log_density(each[:, index, np.arange(3)], scores) for index in np.ndindex(4, 4, 4)
    ]
    parameters = stochastic.Parameters(
        loadings.Dynamics(*[np.ones((1, 3))] * 3), np.zeros((0, 3)), None
    )
    expected = special.logsumexp(exact) - np.log(64) + scores @ scores / 2
    assert mean_density(design, parameters, cloud, scores, np.zeros(3, int)) == pytest.approx(
        expected, abs=0.005
    )


@pytest.mark.parametrize("gamma", [None, -0.7])
def test_a_day_s_density_with_the_mixing_variable_s_place_integrated_out(gamma):
    """It is the mixture's density of y, for a calm day, an outlier, and a tiny variance."""
    nu = 6.0
    h = np.array([0.3, -1.0, -6.0])
    y = np.array([0.4, -9.0, -0.8])
    model = sv.HeavyTailed(*np.ones((4, 1)), np.array([nu]), gamma and np.array([gamma]))
    places = np.linspace(-12, 28, 2001)[:, None]
    w = np.linspace(-6, 16, 22001)[:, None]

    log_density = model.observe(h, (y, places))[1] + model.log_constant
    back = model.place(h, y, model.log_mixing(h, (y, places)))

    joint = stats.norm.pdf(y, (gamma or 0) * np.exp(w), np.exp((h + w) / 2))
    joint *= stats.invgamma.pdf(np.exp(w), nu / 2, scale=nu / 2) * np.exp(w)
    found = np.exp(log_density).sum(0) * 0.02 / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found, joint.sum(0) * 0.001, rtol=1e-6)
    np.testing.assert_allclose(back, places + 0 * h, atol=1e-9)


def test_the_volatility_filter_against_a_grid():
    """One day: the uniform, the density, and the mean of tomorrow's log variance with leverage."""
    model = sv.Volatility(*map(np.array, ([-0.2], [0.9], [0.3], [-0.6])))
    nu = 6.0
    gamma = -0.3
    y = np.array([-7.0, 0.4, 2.5])
    cloud = jnp.tile(0.5 * special.ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None], 3)
    following, score, log_density, _ = jax.jit(sv.filter_day)(
        jax.random.key(0), model, (np.array([nu]), np.array([gamma])), cloud, y
    )
    h = np.linspace(-4, 4, 201)[:, None, None]
    w = np.linspace(-4, 9, 651)[:, None]
    weight = (
        stats.norm.pdf(h, 0, 0.5)
        * stats.invgamma.pdf(np.exp(w), nu / 2, scale=nu / 2)
        * np.exp(w)
        * 0.04
        * 0.02
    )
    error = (y - gamma * np.exp(w)) / np.exp((h + w) / 2)
    joint = weight * stats.norm.pdf(error) / np.exp((h + w) / 2)
    np.testing.assert_allclose(
        score, special.ndtri((weight * special.ndtr(error)).sum((0, 1))), atol=0.01
    )
    np.testing.assert_allclose(log_density, np.log(joint.sum((0, 1))), atol=0.02)
    np.testing.assert_allclose(
        following.mean(0),
        (joint * model.mean_after(h, error)).sum((0, 1)) / joint.sum((0, 1)),
        atol=0.02,
    )
