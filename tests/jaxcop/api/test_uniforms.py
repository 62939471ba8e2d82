"""Forecasts, stresses, backtests and the test of fit, with no margins."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.fitting.goodness_of_fit import compared, simulated, statistics

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
MODEL = jc.Model(None, jc.copulas.Dcc(family="gaussian", dynamics="constant"), flip="C")
QUIETLY = {"inference": {"method": "mle"}, "progress": False}


@pytest.fixture(scope="module")
def uniforms():
    panel = MODEL.simulate(320, list("ABC")).returns
    panel.iloc[[5, 303], 1] = np.nan
    return panel


@pytest.fixture(scope="module")
def fit(uniforms):
    return MODEL.fit(uniforms[:300], method="mle", progress=False)


@pytest.fixture(scope="module")
def backtest(uniforms):
    return MODEL.backtest(uniforms, start=300, window=300, refit_every=10, horizon=2, **QUIETLY)


def test_scenarios_are_uniforms_with_the_fitted_correlation(fit):
    paths = fit.forecast(2).paths
    assert paths.shape == (20_000, 2, 3)
    assert stats.kstest(paths[:, 1, 2], "uniform").pvalue > 0.01
    rho = fit.correlation("A", "C")["estimate"].iloc[-1]
    assert np.corrcoef(special.ndtri(paths[:, 0].T))[0, 2] == pytest.approx(-rho, abs=0.02)


def test_a_stress_gives_the_normal_conditional(fit):
    paths = fit.stress("A", quantile=0.01, beyond=False).paths[:, 0]
    rho = fit.correlation("A", "B")["estimate"].iloc[-1]
    np.testing.assert_allclose(paths[:, 0], 0.01)
    assert special.ndtri(paths[:, 1]).mean() == pytest.approx(rho * special.ndtri(0.01), abs=0.03)
    assert fit.stress("C", quantile=0.05).paths[:, 0, 2].max() <= 0.05


def test_what_needs_returns_is_refused(fit):
    scenarios = fit.forecast(draws=100)
    methods = "returns", "mean", "covariance", "contributions", "risk"
    for call in (
        *(getattr(scenarios, name) for name in methods),
        lambda: scenarios.risk_by_weight("A"),
        lambda: jc.portfolio.min_variance(scenarios),
        lambda: jc.portfolio.min_cvar(scenarios),
        lambda: jc.portfolio.frontier(scenarios),
        lambda: jc.portfolio.weight_intervals(scenarios),
        lambda: fit.stress("A", value=-0.05),
        lambda: fit.stress_test("A"),
    ):
        with pytest.raises(jc.InputError, match="no margins"):
            call()


def test_a_backtest_has_the_log_scores_of_each_windows_own_fit(backtest, uniforms, fit):
    later = MODEL.fit(uniforms[10:310], method="mle", progress=False)
    days = pd.concat([fit.log_score(uniforms[300:310]), later.log_score(uniforms[310:])])["copula"]
    rows = backtest.forecasts
    np.testing.assert_allclose(rows["copula_log_score"], days.to_numpy().reshape(-1, 2).sum(1))
    assert list(rows["target"]) == list(days.index[1::2])
    assert rows["scored"].tolist() == [6, 5, *[6] * 8]


def test_a_backtest_is_saved_reported_and_compared(backtest, uniforms, tmp_path):
    backtest.save(tmp_path / "run")
    loaded = jc.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.forecasts, backtest.forecasts)
    assert "Log scores" in loaded.report() and "mean_copula_log_score" in loaded._repr_html_()
    once = MODEL.backtest(uniforms, start=300, horizon=2, **QUIETLY)
    table = jc.compare({"refitted": loaded, "once": once}).set_index("run")
    assert table.loc["once", "mean"] == pytest.approx(once.forecasts["copula_log_score"].mean())


def test_a_backtest_has_no_portfolio(backtest, uniforms):
    methods = "tests", "summary", "wealth", "performance", "stepping_out", "comparison"
    plots = jc.plots.var, jc.plots.wealth, jc.plots.weights
    for call in (*(getattr(jc.Backtest, name) for name in methods), *plots):
        with pytest.raises(jc.InputError, match="of uniforms"):
            call(backtest)
    with pytest.raises(jc.InputError, match="Leave out backtest.portfolio.* backtest.baselines"):
        MODEL.backtest(uniforms, portfolio="min-cvar", baselines="all")


def test_the_statistics_are_their_sums_written_out():
    e = np.random.default_rng(0).standard_normal((30, 3))
    e[4, 1] = e[9] = np.nan
    pairs = [e[:, i] * e[:, j] for i, j in itertools.combinations(range(3), 2)]
    skews = np.array([e[:, i] * (e[:, j] ** 2 - 1) for i, j in itertools.permutations(range(3), 2)])
    lagged = np.concatenate([one[lag:] * one[:-lag] for one in pairs for lag in range(1, 21)])
    days = np.delete(e, 9, 0)
    radii = stats.chi2.cdf(np.nansum(days**2, 1), np.isfinite(days).sum(1))

    def standardised(terms):
        return np.nansum(terms) / np.sqrt(np.isfinite(terms).sum())

    expected = (
        np.mean([standardised(one) ** 2 for one in pairs]),
        stats.goodness_of_fit(
            stats.uniform, radii, known_params={"loc": 0, "scale": 1}, n_mc_samples=1
        ).statistic,
        standardised(skews) ** 2 / 2,
        standardised(lagged),
    )
    np.testing.assert_allclose(statistics(e), expected)


def test_p_values_are_uniform_among_exchangeable_panels():
    panels = np.random.default_rng(0).chisquare(3, (20, 4))
    p_values = [compared(panels[i], np.delete(panels, i, 0))[1] for i in range(20)]
    np.testing.assert_allclose(np.sort(p_values, 0).T, np.tile(np.arange(1, 21) / 20, (5, 1)))


def test_the_test_keeps_the_right_copula_and_names_the_fault_of_a_wrong_one(fit):
    assert fit.goodness_of_fit(39, progress=False).loc["overall", "p_value"] > 0.05
    heavy = jc.Model(None, jc.copulas.Dcc(dynamics="constant"))
    panel = heavy.simulate(300, list("ABC"), {"copula.nu": 3}).returns
    table = MODEL.fit(panel, method="mle", progress=False).goodness_of_fit(39, progress=False)
    assert table.loc[["overall", "tails"], "p_value"].tolist() == [1 / 40] * 2
    with pytest.raises(jc.InputError, match="replications"):
        fit.goodness_of_fit(5)


def test_bootstrap_panels_have_the_datas_ties_and_gaps(uniforms):
    tied = uniforms[:300].mask((uniforms - 0.5).abs() < 0.25, 0.5)
    ranks = tied.rank() / (tied.count() + 1)
    fit = jc.Model(None, MODEL.copula).fit(ranks, method="mle", progress=False)
    panels = simulated(fit, np.arange(3), 19, 0)
    for panel in panels:
        assert panel.isna().equals(ranks.isna()) and not panel.equals(ranks)
        np.testing.assert_array_equal(np.sort(panel, 0), np.sort(ranks, 0))
        assert panel["A"].corr(panel["B"]) == pytest.approx(ranks["A"].corr(ranks["B"]), abs=0.2)
    assert simulated(fit, np.array([2]), 19, 0)[0].equals(panels[2])
    assert fit.goodness_of_fit(39, progress=False).loc["tails", "p_value"] > 0.05


@pytest.mark.long
def test_a_copula_with_covariates_is_simulated_along_them():
    rng = np.random.default_rng(0)
    crisis = np.arange(300) // 30 % 2 * 1.0
    common = rng.standard_normal((300, 2, 1)) * np.c_[0.5 + 0 * crisis, 3 * crisis][..., None]
    panel = pd.DataFrame(common.sum(1) + rng.standard_normal((300, 4)), columns=list("ABCD"))
    panel /= np.sqrt(1.25 + 9 * crisis)[:, None]
    copula = jc.copulas.StochasticFactor(family="gaussian", covariates=["crisis"])
    quickly = {"warmup": 100, "draws": 100, "chains": 2, "progress": False}
    covariates = pd.DataFrame({"crisis": crisis})
    fit = jc.Model(None, copula).fit(panel.rank() / 301, covariates=covariates, **quickly)
    again = simulated(fit, np.arange(1), 1, 0)[0]
    calm, wild = (again[crisis == value].corr().iloc[0, 1] for value in (0, 1))
    assert calm < 0.5 and wild > 0.75
    assert fit.goodness_of_fit(19, progress=False).loc["overall", "p_value"] > 0.05


@pytest.mark.long
def test_a_gumbel_copula_is_rejected_where_joint_gains_are_as_likely():
    uniforms = MODEL.simulate(1000, list("ABC"), {"copula.rho": 0.7}).returns
    copula = jc.copulas.Max(family="gumbel", bootstrap=20)
    fit = jc.Model(None, copula, flip="C").fit(uniforms, progress=False)
    table = fit.goodness_of_fit(39, progress=False)
    assert table.loc[["overall", "asymmetry"], "p_value"].max() <= 0.05
