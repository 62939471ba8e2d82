"""Stress scenarios, beside the Gaussian closed form and beside free scenarios that happen to meet
the condition.
"""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from jaxcop import copulas
from jaxcop.copulas.shocks import Shocks
from jaxcop.risk.condition import Condition
from jaxcop.risk.sample import Sample
from jaxcop.risk.simulator import Simulator
from jaxcop.risk.stress import Stressed
from tests.models import estimator_of

NAMES = list("ABCDEF")
GROUPS = list("xxxyyy")
GRAPH = {"factors": ["B", "A", "C"], "graph": ["A -> B", "A -> C", "B -> C"]}


KEY = np.array([0, 1], np.uint32)
PATHS = 20_000


def shocked(fit, columns, scores, beyond, paths=PATHS, key=KEY):
    scores = np.array(scores, float)
    shocks = Shocks(columns, scores, np.sign(scores) if beyond else None)
    simulated, log_chance = fit.simulate_shocked(key, 0, shocks, paths)
    return np.asarray(simulated), float(log_chance)


def free_scores(fit, lots=1):
    keys = map(jax.random.key, range(lots))
    return np.concatenate([fit.simulate(key, 0, 400_000, 1)[0] for key in keys])


def assert_alike(ours, kept):
    """Means and covariances, to within five standard errors of the two samples."""
    error = 5 * np.sqrt(1 / len(kept) + 2 / len(ours))
    sd = np.maximum(kept.std(0), 0.2)
    np.testing.assert_array_less(np.abs(ours.mean(0) - kept.mean(0)), error * sd)
    gaps = np.abs(np.cov(ours.T) - np.cov(kept.T))
    np.testing.assert_array_less(gaps, 1.5 * error * np.outer(sd, sd))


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
    matrix = np.corrcoef(free_scores(fit).T)
    for columns, scores in (
        ((4,), [-2.5]),
        ((2, 4, 0), [-2.5, -1, 0.5]),
    ):
        ours, log_density = shocked(fit, columns, scores, beyond=False)
        among, across = matrix[np.ix_(columns, columns)], matrix[list(columns)]
        slopes = np.linalg.solve(among, across)
        np.testing.assert_allclose(ours.mean(0), scores @ slopes, atol=0.03)
        np.testing.assert_allclose(np.cov(ours.T), matrix - across.T @ slopes, atol=0.03)
        exact = stats.multivariate_normal.logpdf(scores, cov=among)
        assert log_density == pytest.approx(exact, abs=0.1)


@pytest.fixture
def student(x64):
    """A t copula of 5 degrees of freedom, and its correlations."""
    fit = estimator_of(copulas.Dcc(dynamics="constant")).example(NAMES, {"copula.nu": 5.0})[0]
    loadings = fit.next_mixture(KEY, 0, 1).loadings
    return fit, loadings.T @ loadings


def to_t(scores):
    return -np.sign(scores) * stats.t.ppf(stats.norm.sf(np.abs(scores)), 5)


@pytest.mark.parametrize("scores", [[-2.5, -1, -2], [-4.5, 4, -3]], ids=["mild", "opposed"])
def test_t_scenarios_at_several_shocks_are_a_conditional_t(student, scores):
    fit, matrix = student
    ours, log_density = shocked(fit, (0, 1, 2), scores, beyond=False)
    np.testing.assert_allclose(ours[:, :3], np.tile(scores, (PATHS, 1)), atol=1e-4)
    x = to_t(scores)
    slopes = np.linalg.solve(matrix[:3, :3], matrix[:3, 3:])
    size = (5 + x @ np.linalg.solve(matrix[:3, :3], x)) / 8
    weights = np.array([1, -0.5, 2])
    scale = np.sqrt(size * weights @ (matrix[3:, 3:] - matrix[3:, :3] @ slopes) @ weights)
    law = stats.t(8, x @ slopes @ weights, scale)
    assert stats.kstest(to_t(ours[:, 3:]) @ weights, law.cdf).statistic < 0.015
    jacobian = (stats.norm.logpdf(scores) - stats.t.logpdf(x, 5)).sum()
    exact = stats.multivariate_t.logpdf(x, shape=matrix[:3, :3], df=5) + jacobian
    assert log_density == pytest.approx(exact, abs=0.06)


def test_a_joint_tail_far_too_rare_for_rejection_has_its_chance_and_mean(student):
    fit, matrix = student
    rho, high = matrix[0, 1], to_t(4.0)

    def moment(power):
        def term(score):
            x = to_t(score)
            second = stats.t.sf(high, 6, rho * x, np.sqrt((1 - rho**2) * (5 + x**2) / 6))
            return min(-score, 6) ** power * stats.norm.pdf(score) * second

        return integrate.quad(term, -9, -4.5, epsabs=0, epsrel=1e-6)[0]

    ours, log_chance = shocked(fit, (0, 1), [-4.5, 4], beyond=True)
    assert ours[:, 0].max() < -4.499 and ours[:, 1].min() > 3.999
    assert log_chance == pytest.approx(np.log(moment(0)), abs=0.06)
    assert -ours[:, 0].mean() == pytest.approx(moment(1) / moment(0), abs=0.01)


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
    free = free_scores(fit, 5)
    for columns, scores in (
        ((2,), [-1.7]),
        ((4,), [-1.7]),
        ((0, 2, 4), [-1.7, -1.5, -1.7]),
        ((1, 4, 5), [-1.0, -1.0, 0.7]),
    ):
        kept = free[(np.sign(scores) * (free[:, columns] - scores) > 0).all(1)]
        ours, log_chance = shocked(fit, columns, scores, beyond=True)
        assert_alike(ours, kept)
        assert log_chance == pytest.approx(np.log(len(kept) / len(free)), abs=0.06)
        keys = np.arange(160, dtype=np.uint32).reshape(-1, 2)  # as under many posterior draws
        assert_alike(
            np.vstack([shocked(fit, columns, scores, True, 256, k)[0] for k in keys]), kept
        )
    for columns in (2, 4), (4, 5), (2, 0):
        kept = free[(np.abs(free[:, columns] - [-1.6, -0.3]) < 0.1).all(1)]
        ours, log_density = shocked(fit, columns, [-1.6, -0.3], beyond=False)
        np.testing.assert_allclose(ours[:, columns] - [-1.6, -0.3], 0, atol=1e-4)
        assert_alike(ours, kept)
        assert log_density == pytest.approx(np.log(len(kept) / len(free) / 0.04), abs=0.1)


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
    both = fit.stress({"A": -0.03}, quantile={"B": 0.99}).returns()
    assert both["A"].max() == pytest.approx(-0.03, abs=1e-5)
    assert np.log1p(both["B"].min()) == pytest.approx(mean + 2.326 * sd, abs=0.02 * sd)
    for words, call in (
        ("latent, and has no return", {"given": {"market": -0.03}}),
        ("beside every series", {"given": ["market", "A", "B"], "quantile": 0.1}),
        ("chance under 1e-9", {"given": "A", "value": -0.9}),
        ("not both", {}),
    ):
        with pytest.raises(jc.InputError, match=words):
            fit.stress(**call)


def test_the_market_factor_moves_each_series_by_its_loading(x64):
    fit, truth = estimator_of(copulas.StaticFactor(family="gaussian")).example(NAMES, {})
    loadings = np.tanh(truth["truth"] / 2)
    alone = shocked(fit, (None,), [-2], beyond=False)[0]
    np.testing.assert_allclose(alone.mean(0), -2 * loadings, atol=0.03)
    beside = shocked(fit, (3, None), [1, -2], beyond=False)[0]
    np.testing.assert_allclose(
        beside.mean(0), np.where(np.arange(6) == 3, 1, -2 * loadings), atol=0.03
    )


def test_a_graphical_copulas_common_factor_is_standard_normal(x64):
    fit = estimator_of(copulas.Graphical(family="gaussian", **GRAPH)).example(NAMES, {})[0]
    factor = np.random.default_rng(0).normal(size=PATHS)
    ours = fit.simulate_given(KEY, 0, fit.common_factor(), factor)
    assert_alike(ours, free_scores(fit))
    assert np.corrcoef(factor, ours.mean(1))[0, 1] > 0.8


@pytest.mark.long
def test_rare_distress_by_a_graphical_copulas_common_factor_is_that_of_counting(x64):
    fit = estimator_of(copulas.Graphical(**GRAPH)).example(NAMES, {"copula.nu": 4.5})[0]
    factor = np.random.default_rng(0).normal(-2.5, 1, 200_000)
    ours = fit.simulate_given(KEY, 0, fit.common_factor(), factor)
    weights = stats.norm.pdf(factor) / stats.norm.pdf(factor, -2.5)
    counted = (free_scores(fit, 2)[:, 3:] < -1.6).all(1)
    weighted = (ours[:, 3:] < -1.6).all(1) * weights
    error = np.hypot(stats.sem(counted), stats.sem(weighted))
    assert abs(weighted.mean() - counted.mean()) < 4 * error < 0.2 * counted.mean()


@pytest.mark.parametrize("beyond", [False, True])
def test_posterior_draws_count_by_their_chance_of_the_shocks(beyond, x64):
    """Of two draws, the one with the higher correlation makes a joint fall far likelier."""
    spec = copulas.Dcc(family="gaussian", dynamics="constant")
    fits = [estimator_of(spec).example(NAMES[:3], {"copula.rho": rho})[0] for rho in (0.1, 0.8)]
    fit = fits[0].replace(rho=np.concatenate([one.rho for one in fits]))
    condition = Condition({"A": 0.02, "B": 0.02}, {}, beyond)
    ours = Sample(Stressed.of(Simulator(None, fit, ()), condition), 1, PATHS, 0).paths[:, 0]
    ours = stats.norm.ppf(ours)
    rng, end = np.random.default_rng(0), stats.norm.ppf(0.02)
    laws = [stats.multivariate_normal(cov=rho + (1 - rho) * np.eye(3)) for rho in (0.1, 0.8)]
    free = np.vstack([law.rvs(2_000_000, rng) for law in laws])
    gaps = free[:, :2] - end
    kept = free[(gaps < 0 if beyond else np.abs(gaps) < 0.1).all(1)]
    assert ours[:, 2].mean() == pytest.approx(kept[:, 2].mean(), abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "quantiles", "values"),
    [
        ((None, 0.01, None), {"market": 0.01}, {}),
        ((3, None, -0.1), {}, {"3": -0.1}),
        ((["A", "B"], 0.01, None), {"A": 0.01, "B": 0.01}, {}),
        (({"A": -0.1, "B": 0}, None, None), {}, {"A": -0.1, "B": 0}),
        ((None, {"A": 0.01, "B": 0.9}, None), {"A": 0.01, "B": 0.9}, {}),
        (({"A": -0.1}, {"market": 0.01}, None), {"market": 0.01}, {"A": -0.1}),
        (({"A": -0.1, "market": None}, 0.01, None), {"market": 0.01}, {"A": -0.1}),
    ],
)
def test_the_forms_of_a_condition(arguments, quantiles, values):
    assert Condition.of(*arguments) == Condition(quantiles, values)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"A": -0.1}, 0.01, None), "quantile applies to none"),
        (({"A": -0.1}, None, -0.2), "return applies to none"),
        (({"A": -0.1}, {"A": 0.01}, None), "A more than once"),
        ((["A", "A"], 0.01, None), "A more than once"),
        ((["A", "B"], {"A": 0.01}, None), "a quantile or a return for B"),
        (({}, None, None), "needs a series"),
        (({"A": -5}, None, None), "The return of A"),
        (({"A": np.nan}, None, None), "The return of A"),
        ((None, {"A": 5}, None), "The quantile of A"),
    ],
)
def test_an_ambiguous_condition_is_refused(arguments, words):
    with pytest.raises(jc.InputError, match=words):
        Condition.of(*arguments)
