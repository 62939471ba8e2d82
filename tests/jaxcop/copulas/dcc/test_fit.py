"""Fitting dynamic-correlation copulas, and using the fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas import Dcc

MODEL = jc.Model(jc.margins.Garch(ar=0), Dcc())
TRUTH = {"copula.a": 0.08, "copula.b": 0.88, "copula.nu": 6, "copula.rho": 0.5}


@pytest.fixture(scope="module")
def simulated():
    returns, truth = MODEL.simulate(620, ["A", "B"], TRUTH, seed=3)
    returns.iloc[100, 0] = np.nan
    return returns, truth


@pytest.fixture(scope="module")
def joint(simulated, quick_fit):
    return quick_fit(MODEL, simulated[0].iloc[:600], joint=True, kept=10)


@pytest.fixture(scope="module")
def optimum(simulated, quick_fit):
    return quick_fit(MODEL, simulated[0].iloc[:600], method="mle", kept=10)


def test_both_estimators_recover_the_truth(simulated, joint, optimum):
    for fit in (joint, optimum):
        rows = fit.summary().merge(simulated[1])
        assert len(rows) == 14
        assert ((rows["estimate"] - rows["truth"]).abs() < 3.5 * rows["sd"]).all()
    assert joint.geweke().shape == (14, 2)
    assert "NUTS" in joint.info["notes"][0]


def test_each_draws_margins_stay_with_its_copula(joint):
    draws = joint.posterior.stack(sample=("chain", "draw"))
    rows = [np.argmin(abs(draws["copula.a"].values[0] - a)) for a in joint.copula.a[:, 0]]
    np.testing.assert_allclose(joint.margins.vectors[1:, 0], draws["margins.mu"].values.T[rows])


def test_paths(joint):
    volatility = joint.volatility_band("B")
    correlation = joint.correlation()
    assert (volatility["lower"] < joint.volatility()["B"]).mean() > 0.95
    assert (volatility["upper"] > joint.volatility()["B"]).mean() > 0.95
    np.testing.assert_allclose(
        joint.kendall_tau()["estimate"], 2 / np.pi * np.arcsin(correlation["estimate"]), atol=0.01
    )
    nu, rho = (joint.copula.to_arrays()[name] for name in ("nu", "rho"))
    limit = 2 * stats.t.cdf(-np.sqrt((nu + 1) * (1 - rho) / (1 + rho)), nu + 1)
    assert joint.tail_dependence(quantile=0)["upper_tail", "estimate"].iloc[0] == pytest.approx(
        limit.mean()
    )


@pytest.mark.parametrize("which", ["joint", "optimum"])
def test_saving_updating_and_forecasting(which, request, simulated, tmp_path):
    fit = request.getfixturevalue(which)
    new = simulated[0].iloc[600:]
    fit.save(tmp_path / "run")
    whole = fit.update(new)
    stepwise = jc.load(tmp_path / "run").update(new.iloc[:1]).update(new)
    pd.testing.assert_frame_equal(whole.log_score(), stepwise.log_score())
    pd.testing.assert_frame_equal(whole.correlation().iloc[:600], fit.correlation())
    tomorrow = fit.forecast(draws=20_000).returns()
    expected = whole.kendall_tau()["estimate"].iloc[600]
    assert stats.kendalltau(tomorrow["A"], tomorrow["B"])[0] == pytest.approx(expected, abs=0.015)


def test_going_on_from_a_state_is_filtering_from_the_first_day(optimum, simulated):
    new = simulated[0].iloc[len(optimum.returns) :][:12]
    by_days = optimum.update(new[:1]).update(new[1:9]).update(new[9:])
    at_once = optimum.update(new)
    assert len(new) == 12 > optimum.copula.days_at_once
    np.testing.assert_allclose(by_days.history.copula_scores, at_once.history.copula_scores)
    paths = [fit.forecast(1, 400).paths for fit in (by_days, at_once)]
    np.testing.assert_allclose(*paths, rtol=1e-6, atol=1e-9)


def test_maximum_likelihood_has_no_draws(optimum):
    for ask in (optimum.geweke, lambda: optimum.posterior, lambda: optimum.volatility_band("A")):
        with pytest.raises(jc.InputError, match="maximum likelihood|mcmc"):
            ask()


def test_standard_errors_allow_for_the_margins(quick_fit):
    """With normal margins the two steps give the sample correlation, whose error is (1 - rho^2) /
    sqrt(n).

    Known margins would make it smaller by sqrt(1 + rho^2).
    """
    returns = 0.01 * np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, 0.8], [0.8, 1]], 4000
    )
    model = jc.Model(
        jc.margins.Garch(ar=0, q=0, dist="normal"), Dcc(family="gaussian", dynamics="constant")
    )
    assert quick_fit(model, returns, method="mle").summary()["sd"].iloc[-1] == pytest.approx(
        0.36 / 4000**0.5, rel=0.06
    )


def test_without_dynamics_it_is_the_static_copula(quick_fit):
    scores = np.random.default_rng(0).standard_normal((80, 2))
    fit = quick_fit(
        jc.Model(None, Dcc(family="gaussian", fixed={"a": 0, "b": 0, "rho": 0.3})),
        special.ndtr(scores),
    )
    static = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).logpdf(scores) - stats.norm.logpdf(
        scores
    ).sum(1)
    np.testing.assert_allclose(fit.log_score()["copula"], static, atol=1e-8)
    assert fit.summary()["fixed"].all()


def test_a_large_panel_gets_targeting_and_the_composite_likelihood(quick_fit):
    model = jc.Model(None, Dcc(family="gaussian", dynamics="dcc"))
    uniforms = model.simulate(800, 32, {"copula.a": 0.03, "copula.b": 0.94}, seed=0).returns
    fit = quick_fit(model, uniforms, kept=4)
    assert "composite likelihood of 496 pairs and correlation targeting" in fit.info["notes"][0]
    rows = fit.summary().iloc[:2].set_index("parameter")
    assert (
        (rows["estimate"] - pd.Series({"copula.a": 0.03, "copula.b": 0.94})).abs() < 3 * rows["sd"]
    ).all()


def test_a_priors_lower_limit_keeps_the_recursion_stationary(quick_fit):
    uniforms = jc.Model(None, Dcc()).simulate(300, 2).returns
    copula = Dcc(family="gaussian", dynamics="adcc", priors={"a": "Uniform(0.1, 0.3)"})
    a, b, g, _ = quick_fit(jc.Model(None, copula), uniforms, method="mle").summary()["estimate"]
    assert a >= 0.1
    assert a + b + g / 2 < 1


def test_a_near_copy_is_named_and_bounded():
    scores = np.random.default_rng(0).standard_normal((80, 2)) @ [[1, 1], [0, 1e-5]]
    with pytest.warns(jc.JaxcopWarning) as caught:
        fit = jc.Model(None, Dcc(family="gaussian", dynamics="constant")).fit(
            pd.DataFrame(special.ndtr(scores), columns=["P", "Q"]), method="mle"
        )
    assert any("P" in str(w.message) and "Q" in str(w.message) for w in caught)
    assert 0.99 < fit.summary()["estimate"].iloc[0] < 1


@pytest.mark.parametrize(
    ("copula", "shape", "settings", "words"),
    [
        (Dcc(shrinkage=0), (30, 40), {}, "rank"),
        (Dcc(), (60, 2), {"joint": True}, "GARCH-family margins"),
        (Dcc(likelihood="composite"), (60, 2), {"method": "nuts"}, "no posterior"),
        (Dcc(fixed={"a": 0.2, "b": 0.8}), (60, 2), {}, "under 1"),
        (Dcc(fixed={"rho": [0.9, 0.9, -0.9]}), (60, 3), {}, "not a correlation matrix"),
    ],
)
def test_refusals(copula, shape, settings, words, quick_fit):
    with pytest.raises(jc.InputError, match=words):
        quick_fit(jc.Model(None, copula), np.random.default_rng(0).uniform(size=shape), **settings)


def test_constant_targeted_correlations_leave_nothing_to_optimise(quick_fit, tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 6)) @ np.triu(np.ones((6, 6)))
    x /= x.std(0)
    model = jc.Model(None, Dcc(family="gaussian", dynamics="constant", shrinkage=0))
    quick_fit(model, special.ndtr(x)).save(tmp_path / "run")
    fit = jc.load(tmp_path / "run")
    rows = fit.summary().query("parameter == 'copula.rho'")
    np.testing.assert_allclose(
        np.sort(rows["estimate"]), np.sort(np.corrcoef(x.T)[np.triu_indices(6, 1)]), atol=0.01
    )
    assert fit.simulate(2).shape == (2, 6)
