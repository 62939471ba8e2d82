"""`estimator` is the engine's own fit, and `Fit.functional` is the copula that was fitted."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop import functional as jf
from jaxcop.copulas import Dcc, GasFactor, Graphical, Max, StaticFactor, StochasticFactor

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
SHORT = {"chains": 2, "warmup": 4, "draws": 6}
CONSTANT = Dcc(family="gaussian", dynamics="constant")


def uniforms(seed, days=96, series=4):
    rng = np.random.default_rng(seed)
    return special.ndtr(
        0.7 * rng.normal(size=(days, 1)) + 0.51**0.5 * rng.normal(size=(days, series))
    )


def fitted(copula, u, **settings):
    return jc.Model(None, copula).fit(u, progress=False, **settings)


def estimates(fit, name):
    return fit.summary().query(f"parameter == 'copula.{name}'")["estimate"].to_numpy()


def test_a_vmap_of_chains_gives_each_panels_own_fit(x64):
    copula = StaticFactor(family="gaussian")
    panels = np.stack([uniforms(0), uniforms(1), uniforms(2)])
    panels[2, 5, 1] = 1.5
    estimate = jf.estimator(copula, 4, method="gibbs", **SHORT)
    draws = jax.jit(jax.vmap(estimate))(jax.vmap(jax.random.key)(np.arange(3)), panels)
    assert draws.keys() == {"f_c"} and np.isnan(draws["f_c"][2]).all()
    for seed in range(2):
        fit = fitted(copula, panels[seed], method="gibbs", seed=seed, **SHORT)
        np.testing.assert_allclose(draws["f_c"][seed], fit.posterior["copula.f_c"], atol=1e-8)


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.long)])
def test_the_default_sampler_finds_the_truth(precision, x64):
    length = {"chains": 2, "warmup": 60, "draws": 100}
    estimate = jf.estimator(StaticFactor(family="gaussian"), 4, precision=precision, **length)
    keys = jax.random.split(jax.random.key(0), 2)
    f_c = jax.jit(jax.vmap(estimate))(keys, np.stack([uniforms(0, 600), uniforms(1, 600)]))["f_c"]
    assert f_c.shape == (2, 2, 100, 4)
    loadings = np.tanh(np.asarray(f_c) / 2)
    assert (np.abs(loadings.mean((1, 2)) - 0.7) < 4 * loadings.std((1, 2))).all()
    np.testing.assert_allclose(loadings.std((1, 2)), 0.025, rtol=0.4)


@pytest.mark.long_when("copula1", "copula2", "copula3")
@pytest.mark.parametrize(
    "copula",
    [
        CONSTANT,
        Max(),
        Dcc(dynamics="shrunk"),
        Graphical(factors=["A"], graph=[], family="gaussian"),
    ],
)
def test_an_optimum_is_the_engines(copula, x64):
    u = uniforms(3, 300)
    draws = jax.jit(jf.estimator(copula, list("ABCD"), method="mle"))(jax.random.key(0), u)
    frame = jc.Model(None, CONSTANT).simulate(300, list("ABCD")).returns
    frame[:] = u
    fit = fitted(copula, frame, method="mle")
    assert {f"copula.{name}" for name in draws} == set(fit.summary()["parameter"])
    for name, values in draws.items():
        np.testing.assert_allclose(values[0, 0], estimates(fit, name), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("copula", "settings", "words"),
    [
        ("gas", {}, "copula must be like"),
        (GasFactor(groups="auto"), {}, "learnt on the host"),
        (GasFactor(), {"seed": 1}, "give the function a key"),
        (GasFactor(), {"method": "mle"}, "does not apply"),
        (GasFactor(), {"chain": 2}, "chains"),
    ],
)
def test_what_cannot_be_pure_is_refused(copula, settings, words):
    with pytest.raises(jc.InputError, match=words):
        jf.estimator(copula, 8, **settings)


def test_float32_is_refused():
    with pytest.raises(jc.InputError, match="jax_enable_x64"):
        jf.estimator(GasFactor(), 4)(jax.random.key(0), uniforms(0))


def test_data_of_the_wrong_shape_are_refused(x64):
    with pytest.raises(jc.InputError, match=r"needs \(days, 4\)"):
        jf.estimator(GasFactor(), 4)(jax.random.key(0), uniforms(0, series=3))
    with pytest.raises(jc.InputError, match=r"covariates .* needs \(96, 1, 4\)"):
        jf.estimator(StochasticFactor(covariates=["x"]), 4)(jax.random.key(0), uniforms(0))


def test_a_constant_copulas_module_has_scipys_density_at_the_estimate(x64):
    u = uniforms(4)
    fit = fitted(CONSTANT, u, method="mle")
    module = fit.functional()
    x = special.ndtri(u)
    assert module.rho[0, 3] == estimates(fit, "rho")[2]
    expected = (
        stats.multivariate_normal.logpdf(x, cov=module.rho).sum() - stats.norm.logpdf(x).sum()
    )
    assert module.log_prob(u) == pytest.approx(expected)
    with pytest.raises(jc.InputError, match="not sampled"):
        fit.functional(0)


@pytest.mark.long
@pytest.mark.parametrize(
    "copula",
    [
        Dcc(dynamics="adcc", targeting=False, regularised=False),
        Graphical(factors=["A"], graph=[]),
    ],
)
def test_a_module_has_the_fits_log_likelihood(copula, x64):
    u = jc.Model(None, Dcc()).simulate(400, list("AB")).returns
    fit = fitted(copula, u, method="mle")
    assert fit.functional().log_prob(u.to_numpy()) == pytest.approx(
        fit.criteria()["log_likelihood"], rel=1e-3
    )


def test_a_draw_of_a_gas_fit_replays_the_fits_own_loadings(x64):
    u = uniforms(5)
    copula = GasFactor(family="gaussian", groups=list("xxyy"), block_equal=True)
    fit = fitted(copula, u, method="gibbs", kept=2, **SHORT)
    last = fit.functional(11)
    assert last.groups == (0, 0, 1, 1)
    np.testing.assert_array_equal(last.b, fit.posterior["copula.b"][1, 5])
    own = list(fit.copula.loading_paths(np.arange(4)))[1][0]
    np.testing.assert_allclose(last.loadings(u, fit.copula.factor[1].astype(float)), own, atol=1e-9)
    with pytest.raises(jc.InputError, match="under 12"):
        fit.functional(12)
