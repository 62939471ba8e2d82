"""Stress scenarios, beside the Gaussian closed form and beside free scenarios that happen to meet
the condition.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop import copulas
from tests.models import estimator_of

NAMES = list("ABCDEF")
GROUPS = list("xxxyyy")
GRAPH = {"factors": ["B", "A", "C"], "graph": ["A -> B", "A -> C", "B -> C"]}


def given(fit, column, scores):
    return np.asarray(fit.simulate_given(jax.random.key(1), 0, column, scores))


@pytest.mark.parametrize(
    "spec",
    [
        copulas.GasFactor(family="gaussian", groups=GROUPS, sector_factors=True),
        copulas.Dcc(family="gaussian"),
        copulas.Graphical(family="gaussian", **GRAPH),
    ],
    ids=lambda spec: spec.model,
)
def test_gaussian_scenarios_have_the_closed_form(spec, x64):
    fit = estimator_of(spec).example(NAMES, {})[0]
    matrix = np.corrcoef(np.asarray(fit.simulate(jax.random.key(0), 0, 400_000, 1))[0].T)
    for column in (0, 2, 4):
        found = given(fit, column, np.full(20_000, -2.5))
        slope = matrix[column]
        np.testing.assert_allclose(found.mean(0), -2.5 * slope, atol=0.03)
        np.testing.assert_allclose(np.cov(found.T), matrix - np.outer(slope, slope), atol=0.03)


@pytest.mark.parametrize(
    "spec",
    [
        copulas.GasFactor(family="skew-t", groups=GROUPS),
        copulas.StochasticFactor(),
        copulas.Graphical(**GRAPH),
    ],
    ids=lambda spec: spec.model,
)
@pytest.mark.long
def test_heavy_tailed_scenarios_are_those_of_rejection(spec, x64):
    fit = estimator_of(spec).example(NAMES, {"copula.nu": 4.5})[0]
    free = np.asarray(fit.simulate(jax.random.key(0), 0, 400_000, 1))[0]
    for column in (2, 4):
        kept = free[np.argsort(free[:, column])[:20_000]]
        found = given(fit, column, kept[:, column])
        np.testing.assert_allclose(found[:, column], kept[:, column], atol=1e-4)
        np.testing.assert_allclose(found.mean(0), kept.mean(0), atol=0.04)
        np.testing.assert_allclose(np.cov(found.T), np.cov(kept.T), atol=0.06)


def test_covar_and_mes_of_normal_returns_have_the_closed_form(quick_fit):
    copula = copulas.Dcc(family="gaussian", dynamics="constant", fixed={"rho": 0.6})
    model = jc.Model(jc.margins.Garch(ar=0, dist="normal"), copula, flip="A")
    fit = quick_fit(model, model.simulate(290, ["A", "B"]).returns, method="mle", kept=2)
    free = fit.forecast(draws=200_000)
    mean_a, mean = free.returns("log").mean()
    sd_a, sd = np.sqrt(np.diag(free.covariance("log")))
    row = fit.stress_test("A", quantile=0.05, draws=200_000).loc["B"]
    z = stats.norm.ppf(0.05)
    assert row["covar"] == pytest.approx(-np.expm1(mean + sd * (-0.6 * z + 0.8 * z)), abs=0.02 * sd)
    assert row["delta_covar"] == pytest.approx(0.6 * z * sd, rel=0.04)
    assert row["mes"] == pytest.approx(-mean - 0.6 * sd * stats.norm.pdf(z) / 0.05, rel=0.03)
    one, other = (fit.stress("A", quantile=0.05, draws=10, seed=seed) for seed in (0, 7))
    assert one.mean().equals(other.mean())
    assert one.mean("log")["B"] == pytest.approx(
        mean + 0.6 * sd * stats.norm.pdf(z) / 0.05, abs=0.01 * sd
    )
    np.testing.assert_allclose(
        fit.stress("A", value=-0.03, beyond=False, draws=10).returns()["A"], -0.03, atol=1e-6
    )
    assert fit.stress("A", quantile=0.99, draws=1000).returns("log")["A"].min() == pytest.approx(
        mean_a + 2.326 * sd_a, abs=0.02 * sd_a
    )
    for words, call in (
        ("no market factor", {"quantile": 0.1}),
        ("chance under 1e-9", {"given": "A", "value": -0.9}),
        ("not both", {}),
    ):
        with pytest.raises(jc.InputError, match=words):
            fit.stress(**call)


def test_the_market_factor_moves_each_series_by_its_loading(x64):
    fit, truth = estimator_of(copulas.StaticFactor(family="gaussian")).example(NAMES, {})
    np.testing.assert_allclose(
        given(fit, None, np.full(20_000, -2.0)).mean(0), -2 * np.tanh(truth["truth"] / 2), atol=0.03
    )
