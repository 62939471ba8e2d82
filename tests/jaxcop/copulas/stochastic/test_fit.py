import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from bench.designs.stochastic import simulate
from jaxcop.copulas import Equicorrelation, StochasticFactor

DESIGN = simulate(series=30, days=520, seed=1)
UNIFORMS = pd.DataFrame(
    special.ndtr(DESIGN.scores), pd.bdate_range("2020-01-01", periods=520)
).add_prefix("S")
UNIFORMS.iloc[:100, 5] = UNIFORMS.iloc[[200, 505], 7] = np.nan


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(
        jc.Model(None, StochasticFactor(family="gaussian")),
        UNIFORMS.iloc[:500],
        warmup=200,
        draws=1000,
        kept=100,
    )


def test_parameters_and_paths_are_recovered_with_calibrated_intervals(fit):
    rows = fit.summary()
    assert rows["r_hat"].max() < 1.05
    for name in ("mu", "sigma2"):
        part = rows[rows["parameter"] == f"copula.{name}"]
        truth = getattr(DESIGN, name)
        assert ((part["lower"] < truth) & (truth < part["upper"])).mean() >= 0.85
    unscaled = np.c_[np.exp(DESIGN.states[:500, 0]), DESIGN.states[:500, 1:]]
    truth = unscaled / np.sqrt(1 + unscaled**2)
    bands = fit.loadings(coverage=0.8)
    assert ((bands["lower"] < truth) & (truth < bands["upper"])).to_numpy().mean() == pytest.approx(
        0.8, abs=0.035
    )


@pytest.mark.long
def test_moving_loadings_beat_constant_ones_and_the_constant_likelihood_is_exact(fit, quick_fit):
    constant = quick_fit(
        jc.Model(None, StochasticFactor(family="gaussian", dynamic=False)), UNIFORMS.iloc[:500]
    )
    better = fit.criteria()
    worse = constant.criteria()
    assert (better["parameters"], worse["parameters"]) == (90, 30)
    assert better["aic"] + 20 * better["mc_error"] < worse["aic"] and 0 < better["mc_error"] < 10
    mu = constant.summary()["estimate"].to_numpy()
    rho = np.r_[np.exp(mu[0]), mu[1:]] / np.hypot(1, np.r_[np.exp(mu[0]), mu[1:]])
    matrix = np.outer(rho, rho) + np.diag(1 - rho**2)
    exact = 0
    for x in special.ndtri(UNIFORMS.iloc[:500].to_numpy()):
        seen = ~np.isnan(x)
        exact += (
            stats.multivariate_normal(cov=matrix[seen][:, seen]).logpdf(x[seen])
            - stats.norm.logpdf(x[seen]).sum()
        )
    assert worse["log_likelihood"] == pytest.approx(exact, abs=1e-6) and worse["mc_error"] < 1e-6
    assert len(constant.update(UNIFORMS.iloc[500:]).correlation()) == 520
    assert fit.log_score()["copula"].mean() == pytest.approx(better["log_score"], abs=0.15)


@pytest.mark.long
def test_updates_agree_however_they_are_batched_and_saved(fit, tmp_path):
    at_once = fit.update(UNIFORMS.iloc[500:])
    fit.update(UNIFORMS.iloc[500:501]).update(UNIFORMS.iloc[501:507]).save(tmp_path / "run")
    stepwise = jc.load(tmp_path / "run").update(UNIFORMS.iloc[507:])
    pd.testing.assert_frame_equal(stepwise.simulate(5), at_once.simulate(5))
    pd.testing.assert_frame_equal(
        stepwise.kendall_tau("S1", "S7"), at_once.kendall_tau("S1", "S7"), check_freq=False
    )
    assert stats.kstest(at_once.simulate(3000)["S3"], "uniform").pvalue > 0.001


@pytest.mark.long
def test_two_blocks_with_hyperbolic_tails_are_recovered_and_forecast(quick_fit):
    copula = Equicorrelation(
        family="gh",
        groups={name: name[0] for name in ("x1", "x2", "x3", "x4", "y1", "y2", "y3", "y4")},
        fixed={"concentration": 2},
    )
    model = jc.Model(jc.margins.Garch(), copula)
    returns, truth = model.simulate(500, 8, {"copula.mu": [0.2, 0.5, -0.2], "copula.gamma": -0.5})
    fit = quick_fit(model, returns, warmup=150, draws=250, kept=10)
    rows = truth.merge(fit.summary()).query("parameter.str.startswith('copula') and not fixed")
    assert rows.query("parameter == 'copula.mu'")["label"].tolist() == ["x", "y", "y:2"]
    assert (np.abs(rows["estimate"] - rows["truth"]) < 3.5 * rows["sd"]).all()
    np.testing.assert_allclose(fit.correlation("x1", "y2"), fit.correlation("x", "y"))
    tails = fit.tail_dependence("x", quantile=0.02).mean()
    assert tails["lower_tail", "estimate"] > tails["upper_tail", "estimate"]
    assert 0.01 < fit.forecast(draws=2000).risk(levels=0.05, intervals=False)["var"].item() < 0.04


@pytest.mark.long
def test_two_factors_and_a_covariate_are_recovered(quick_fit):
    rng = np.random.default_rng(0)
    days = 900
    v = pd.DataFrame(
        {"v": rng.gamma(2, 0.5, days + 2)}, pd.bdate_range("2020-01-01", periods=days + 2)
    )
    first = np.r_[1.2, np.full(11, 0.8)]
    second = np.r_[0, np.resize([1, -0.7], 11)]
    beta = np.repeat([0.8, -0.6], 6)
    unscaled = np.stack(np.broadcast_arrays(first, second, beta * v.to_numpy()))
    x = (
        (unscaled * rng.normal(size=(3, days + 2, 1))).sum(0) + rng.normal(size=(days + 2, 12))
    ) / np.sqrt(1 + (unscaled**2).sum(0))
    uniforms = pd.DataFrame(special.ndtr(x), v.index).add_prefix("S")
    model = jc.Model(
        None, StochasticFactor(family="gaussian", dynamic=False, latent_factors=2, covariates=["v"])
    )
    with pytest.raises(jc.InputError, match="covariate v has no value on 2020-01-01"):
        model.fit(uniforms, covariates=v.iloc[1:])
    fit = quick_fit(model, uniforms.iloc[:days], covariates=v, warmup=1000, draws=1500)
    rows = fit.summary()
    assert "S0:2" not in set(rows["label"]) and len(rows) == 35
    assert (
        np.abs(rows["estimate"] - np.r_[np.log(1.2), first[1:], 0, second[2:], beta])
        < 4 * rows["sd"]
    ).all()
    assert (fit.loadings("S0", factor=2) == 0).all().all()
    assert len(fit.update(uniforms.iloc[days:], covariates=v).log_score()) == days + 2
    with pytest.raises(jc.InputError, match="data.covariates"):
        fit.update(uniforms.iloc[days:])
