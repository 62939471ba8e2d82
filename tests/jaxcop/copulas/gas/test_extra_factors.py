"""The GAS copula with extra factors, against dense normal densities: likelihood, prediction,
sampler and recovery.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas import GasFactor, StaticFactor
from jaxcop.copulas.gas import extra, static
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.copulas.gas.structure import Structure
from jaxcop.core.schema import Inference
from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import extra as gas_extra
from jaxcop_kernels.copulas.gas import extra_predictive, likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.mcmc import hmc
from tests import geweke
from tests.models import estimator_of


def correlation_matrix(f, h, w, group):
    own = np.tanh(h / 2)
    within = np.where(np.eye(len(f)), 1, (group[:, None] == group) * np.outer(own, own))
    left = 1 / (np.cosh(f / 2) * np.sqrt(1 + (w**2).sum(0)))
    return np.outer(np.tanh(f / 2), np.tanh(f / 2)) + np.outer(left, left) * (w.T @ w + within)


def loadings(rng, series, factors=3):
    f = rng.uniform(0.5, 2, series)
    h = rng.uniform(-0.5, 1.5, series)
    return f, h, 0.3 * rng.normal(size=(factors, series)), np.arange(series) % 2


@pytest.mark.parametrize("gaps", [False, True])
def test_the_gain_against_scipy(gaps, x64):
    rng = np.random.default_rng(0)
    f, h, w, group = loadings(rng, 9)
    e = rng.normal(size=(6, 9))
    seen = np.ones((6, 9), bool)
    seen[0], seen[2:4, 1::2], seen[4, :3] = False, not gaps, not gaps
    matrix = correlation_matrix(0 * f, h, w, group)
    expected = sum(
        stats.multivariate_normal(cov=matrix[np.ix_(there, there)]).logpdf(day[there])
        - stats.norm.logpdf(day[there]).sum()
        for day, there in zip(e[1:], seen[1:], strict=True)
    )
    gain = jit(gas_extra.gain, static_argnums=5)(h, w, e, 1.0 * seen, np.eye(2)[group], gaps)
    assert gain == pytest.approx(expected)


@pytest.mark.parametrize(("series", "shock", "u"), [(8, 0, 1), (120, -4, 1), (120, -2, 16)])
def test_the_predictive_density_against_brute_force(series, shock, u, x64):
    """Two groups' skew-t: the mixing variables by a dense grid, and every normal in closed form."""
    rng = np.random.default_rng(0)
    nu = np.array([5.0, 9.0])
    gamma = np.array([-0.3, 0.1])
    f, h, w, group = loadings(rng, series)
    x = 0.8 * rng.normal(size=series) + 0.6 * shock + u * w[0]
    seen = np.arange(series) != 3
    normal = stats.multivariate_normal(cov=correlation_matrix(f, h, w, group)[np.ix_(seen, seen)])

    def day(key, shape):
        return extra_predictive.integrate(key, x, f, 1.0 * seen, np.eye(2)[group], shape, h, w)

    keys = jax.random.split(jax.random.key(0), 400)
    constant = seen.sum() * np.log(2 * np.pi) / 2
    assert jit(day)(keys[0], None)[0] - constant == pytest.approx(normal.logpdf(x[seen]))
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 5, 226)] * 2), -1).reshape(-1, 2)
    root = np.exp(grid[:, group[seen]] / 2)
    terms = normal.logpdf(x[seen] / root - gamma[group[seen]] * root) - np.log(root).sum(1)
    terms += (stats.invgamma.logpdf(np.exp(grid), nu / 2, scale=nu / 2) + grid + np.log(0.04)).sum(
        1
    )
    values, _, log_mixing = jit(jax.vmap(day, (0, None)))(keys, (nu, gamma))
    errors = np.asarray(values) - constant - special.logsumexp(terms)
    assert abs(np.log(np.exp(errors).mean())) < 0.005 and errors.std() < 0.05
    gap = log_mixing.mean(0) - special.softmax(terms) @ grid
    assert (abs(gap) < 4 * log_mixing.std(0) / np.sqrt(len(keys))).all()


def test_the_written_gradient_over_several_blocks(x64):
    rng = np.random.default_rng(1)
    table = tables.table("t")
    by_group = np.ones(2)
    f, h, w, group = loadings(rng, 100)
    scores = rng.normal(size=(301, 100))
    scores[:40, 1] = np.nan
    panel = jit(likelihood.prepare, static_argnums=2)(scores, group, 2, table)

    def of(function):
        def value(f, a, b, nu, h, w, *latent):
            parameters = gas.Parameters(f, a, b, nu, 0 * nu, Recursion(h, 0 * h, 0 * h), w)
            return function(parameters, *latent, panel, table).sum()

        return value

    point = [f, 0.05 * by_group, 0.9 * by_group, 8 * by_group, h, w]
    point += [rng.normal(size=301), 0.2 * rng.normal(size=(301, 2))]
    value, slopes = jit(jax.value_and_grad(of(likelihood.total), range(8)))(*point)
    plain = jit(of(likelihood.by_group))
    assert value == pytest.approx(float(plain(*point)))
    for i, slope in enumerate(slopes):
        away = 1e-6 * rng.normal(size=slope.shape)
        ends = [plain(*point[:i], point[i] + step, *point[i + 1 :]) for step in (away, -away)]
        assert float(ends[0] - ends[1]) / 2 == pytest.approx(np.vdot(slope, away), rel=1e-4)


def test_the_information_against_finite_differences():
    f, h, w, group = loadings(np.random.default_rng(0), 9, 2)
    point = np.vstack([h, w])

    def at(point):
        return correlation_matrix(0 * f, point[0], point[1:], group)

    steps = 1e-6 * np.eye(27).reshape(27, 3, 9)
    slopes = np.linalg.solve(at(point), [(at(point + d) - at(point - d)) / 2e-6 for d in steps])
    expected = np.einsum("aij,bji->ab", slopes, slopes) / 2
    np.testing.assert_allclose(extra.information(h, w, group), expected, atol=1e-7)


def test_the_start_finds_the_market_when_half_the_series_are_turned_over(x64):
    rng = np.random.default_rng(0)
    signs = np.repeat([1, -1], 20)
    group = np.arange(40) % 4
    matrix = correlation_matrix(np.full(40, 1.5), np.ones(40), 0.6 * extra.typical(2, 40), group)
    scores = signs * rng.multivariate_normal(np.zeros(40), matrix, 4000)
    market = jit(static.with_sectors, static_argnums=2)(scores, np.eye(4)[group], 2).loading
    np.testing.assert_allclose(market * signs * np.sign(market[0]), np.tanh(0.75), atol=0.06)


@pytest.mark.long
def test_hmc_passes_gewekes_test(x64):
    days = 4
    priors = {"f_c": "Uniform(-2, 2)", "h_c": "Uniform(-2, 2)", "w": "Normal(0, 0.8)"}
    spec = StaticFactor(
        family="gaussian",
        groups=list("xxxxyyyz"),
        sector_factors=True,
        extra_factors=2,
        priors=priors,
    )
    structure = Structure(spec, list("ABCDEFGH"))
    anchors = extra.anchors(extra.typical(2, 8), np.ones(8)) / 20
    group = jnp.array(structure.group)
    target = Posterior()
    panel = likelihood.prepare(jnp.zeros((days, 8)), group, 3, None)
    data = Data(panel, None, structure.parameters(), structure.owner, structure.home)
    data = data._replace(sectors=structure.sectors, anchors=anchors)
    where = slices(data)
    size = where["factor"].start
    rng = np.random.default_rng(0)
    data = data._replace(ridges=(np.full(size, 0.1), *0.1 * rng.normal(size=(2, size, size)) / 4))
    scale = np.ones(where["mixing"].stop)
    scale[where["w"]] = 0.15

    def fresh(key, position, wrong):
        parameters = data.expand(target.describe(position, data)[0])
        factor = position[where["factor"]]
        parameters = parameters._replace(w=parameters.w * (1 + 3 * wrong))
        scores = gas.observe(
            key,
            parameters,
            None,
            parameters.first_state(),
            group,
            factor[:, None],
            jnp.zeros((days, 1, 3)),
        )[:, 0]
        return data._replace(
            panel=likelihood.prepare(scores.at[-1, 0].set(jnp.nan), group, 3, None)
        ), position

    def to_uniforms(draws):
        precision = np.eye(16) / 0.8**2 + anchors.T @ anchors
        normals = draws["factor"], draws["w"] @ np.linalg.cholesky(precision)
        sizes = stats.chi2(16).cdf((normals[1] ** 2).sum(1))
        return [draws["f_c"] / 4 + 0.5, draws["h_c"] / 4 + 0.5, sizes, *map(special.ndtr, normals)]

    geweke.check_nuts(target, fresh, 0 * scale, scale, 9000, to_uniforms, kind=hmc.Hmc)


MODEL = jc.Model(
    None, GasFactor(groups=list("xyz" * 8), sector_factors=True, extra_factors=2, family="t")
)


def test_simulations_and_stress_tests_have_the_models_correlations():
    spec = StaticFactor(**MODEL.copula.replace(family="gaussian").model_dump())
    names = list("ABCDEFGHIJKLMNOPQRSTUVWX")
    with jax.enable_x64(True):
        fit = estimator_of(spec).example(names, {})[0]
        key = jax.random.key(0)
        expected = correlation_matrix(
            *(fit.to_arrays()[name][0] for name in ("f_c", "h_c", "w")), np.arange(24) % 3
        )
        free = np.asarray(fit.simulate(key, 0, 40_000, 1))[0]
        given = np.asarray(fit.simulate_given(key, 0, 5, np.full(40_000, -2.0)))
    np.testing.assert_allclose(np.cov(free.T), expected, atol=0.03)
    np.testing.assert_allclose(given.mean(0), -2 * expected[5], atol=0.02)


@pytest.mark.parametrize(
    ("asked", "series", "method"), [(None, 3, "hmc"), (None, 20, "hmc"), ("nuts", 150, "nuts")]
)
def test_any_panel_takes_hmc_unless_told_otherwise(asked, series, method):
    assert MODEL.copula.method(Inference(method=asked), series) == method


@pytest.mark.long
def test_recovery_paths_and_updates(quick_fit, tmp_path):
    uniforms, truth = MODEL.simulate(810, 24, {"copula.f_c": 1.5, "copula.h_c": 1.2})
    fit = quick_fit(MODEL, uniforms.iloc[:800], warmup=100, draws=100)
    rows = (
        fit.summary()
        .merge(truth)
        .set_index("parameter")
        .loc[["copula.f_c", "copula.h_c", "copula.w"]]
    )
    assert (
        len(rows) == 96
        and ((rows["estimate"] - rows["truth"]).abs() < 3.5 * rows["sd"]).mean() > 0.95
    )
    assert not any("residuals" in message for message in fit.warnings)
    sample = special.ndtri(uniforms).corr()
    for pair in (uniforms.columns[[0, 3]], uniforms.columns[[1, 5]]):
        assert fit.correlation(*pair)["estimate"].mean() == pytest.approx(
            sample.loc[tuple(pair)], abs=0.1
        )
    fit.save(tmp_path / "run")
    whole = fit.update(uniforms)
    stepwise = jc.load(tmp_path / "run").update(uniforms.iloc[:801]).update(uniforms)
    pd.testing.assert_frame_equal(whole.loadings("x", factor=4), stepwise.loadings("x", factor=4))
    pd.testing.assert_frame_equal(whole.log_score(), stepwise.log_score())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sector_factors": False}, "needs copula.sector_factors=true"),
        ({"sector_dynamic": True}, "sector_dynamic=false"),
        ({"extra_factors": 7}, "24 series allow 6"),
        ({"priors": {"w": "Uniform(0, 1)"}}, "both signs"),
        ({"fixed": {"w": 0}}, "rotation"),
    ],
)
def test_settings_that_do_not_apply_are_refused(changes, words):
    with pytest.raises(jc.InputError, match=words):
        jc.Model(None, MODEL.copula.replace(**changes)).fit(
            np.random.default_rng(0).random((200, 24))
        )
