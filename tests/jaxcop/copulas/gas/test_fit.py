import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxcop as jc
from bench.designs.gas import simulate
from jaxcop.copulas import GasFactor, StaticFactor

# So few series say little about b, whose long tail would need far longer chains.
PERSISTENT = {"b": "Beta(60, 2)"}


def estimates(fit, name):
    return fit.summary().query(f"parameter == 'copula.{name}'").set_index("label")


@pytest.fixture(scope="module")
def design():
    return simulate("skew-t", seed=3, series=16, days=700, groups=2)


@pytest.fixture(scope="module")
def recovered(design, quick_fit):
    model = jc.Model(None, GasFactor(family="skew-t", groups=design.groups, priors=PERSISTENT))
    return quick_fit(model, design.uniforms, warmup=250, draws=1000)


def test_short_chains_recover_an_independent_simulation(design, quick_fit):
    model = jc.Model(None, GasFactor(family="skew-t", groups=design.groups, priors=PERSISTENT))
    fit = quick_fit(model, design.uniforms, kept=2)
    for name, truth in design.truth.items():
        rows = estimates(fit, name)
        np.testing.assert_array_less(abs(rows["estimate"] - truth), 3.5 * rows["sd"], name)
    # Wide intervals would hold any truth.
    for name, widest in {"a": 0.03, "f_c": 0.25, "gamma": 0.15}.items():
        assert estimates(fit, name)["sd"].max() < widest, name
    assert estimates(fit, "nu")["sd"]["G01"] < 0.6


@pytest.mark.long
def test_an_independent_simulation_is_recovered(design, recovered):
    for name, truth in design.truth.items():
        rows = estimates(recovered, name)
        assert (np.abs(rows["estimate"] - truth) < 3.5 * rows["sd"]).all(), name
    assert recovered.summary()["r_hat"].max() < 1.05


@pytest.mark.long
def test_gibbs_agrees_with_nuts(design, recovered, quick_fit):
    other = quick_fit(
        recovered.model, design.uniforms, method="gibbs", warmup=500, draws=1500
    ).summary()
    exact = recovered.summary()
    assert (np.abs(other["estimate"] - exact["estimate"]) < exact["sd"]).all()


@pytest.mark.long
def test_float32_agrees_with_float64(design, recovered, quick_fit):
    other = quick_fit(
        recovered.model, design.uniforms, precision="float32", warmup=150, draws=250
    ).summary()
    exact = recovered.summary()
    assert (np.abs(other["estimate"] - exact["estimate"]) < 0.5 * exact["sd"]).all()


@pytest.mark.long
def test_criteria_and_log_score_prefer_the_true_family(design, recovered, quick_fit):
    gaussian = quick_fit(
        jc.Model(None, GasFactor(family="gaussian", groups=design.groups)), design.uniforms
    )
    better = recovered.criteria()
    worse = gaussian.criteria()
    assert (better["parameters"], worse["parameters"]) == (24, 20)
    assert (better[["aic", "bic", "dic"]] < worse[["aic", "bic", "dic"]]).all()
    assert better["bic"] - better["aic"] == pytest.approx(24 * (np.log(700) - 2))
    assert recovered.log_score()["copula"].mean() > gaussian.log_score()["copula"].mean() + 0.2


@pytest.mark.long
def test_block_equal_t_with_priors_and_fixed_values(design, quick_fit, tmp_path):
    copula = GasFactor(
        groups=design.groups,
        block_equal=True,
        fixed={"b": 0.97, "nu": {"G02": 12}},
        priors={
            "a": dist.Normal(0.2, 0.0005),
            "nu": dist.TransformedDistribution(
                dist.Exponential(0.1), dist.transforms.AffineTransform(3, 1)
            ),
        },
    )
    fit = quick_fit(jc.Model(None, copula), design.uniforms, draws=200)
    assert list(estimates(fit, "f_c").index) == ["G01", "G02"]
    np.testing.assert_allclose(estimates(fit, "a")["estimate"], 0.2, atol=0.01)
    assert estimates(fit, "nu")["fixed"].tolist() == [False, True]
    held = fit.summary().query("fixed")
    assert held["estimate"].tolist() == [0.97, 0.97, 12] and (held["sd"] == 0).all()
    assert not any("copula.b" in message or "nu[G02]" in message for message in fit.warnings)
    fit.save(tmp_path / "run")
    assert jc.load(tmp_path / "run").model.copula.priors["a"] == "Normal(loc=0.2, scale=0.0005)"


@pytest.fixture(scope="module")
def gaussian_panel():
    """The first series has no loading, and one loads negatively."""
    rho = np.array([0.0, 0.8, 0.7, -0.6, 0.5])
    rng = np.random.default_rng(0)
    x = rho * rng.normal(size=(600, 1)) + np.sqrt(1 - rho**2) * rng.normal(size=(600, 5))
    return pd.DataFrame(special.ndtr(x), columns=list("ABCDE")), rho


STATIC = jc.Model(None, StaticFactor(family="gaussian"))


def test_the_sign_is_identified_whatever_the_first_series(gaussian_panel, quick_fit):
    uniforms, rho = gaussian_panel
    fit = quick_fit(STATIC, uniforms, chains=4, draws=300)
    assert fit.summary()["r_hat"].max() < 1.05
    loadings = fit.loadings()["estimate"]
    np.testing.assert_allclose(loadings.iloc[0], rho, atol=0.1)
    np.testing.assert_allclose(loadings.iloc[0], loadings.iloc[-1])
    matrix = np.outer(*[loadings.iloc[0]] * 2) + np.diag(1 - loadings.iloc[0] ** 2)
    x = special.ndtri(uniforms)
    exact = stats.multivariate_normal(cov=matrix).logpdf(x) - stats.norm.logpdf(x).sum(1)
    assert fit.log_score()["total"].mean() == pytest.approx(exact.mean(), abs=0.003)


def test_flip_turns_a_series_for_the_copula_and_back_for_simulation(gaussian_panel, quick_fit):
    fit = quick_fit(jc.Model(None, STATIC.copula, flip=["D"]), gaussian_panel[0])
    assert fit.correlation("B", "D")["estimate"].iloc[0] > 0.4
    assert fit.simulate(2000).corr().loc["B", "D"] < -0.35
    np.testing.assert_allclose(fit.uniforms, gaussian_panel[0], atol=1e-12)


def test_exact_zeros_and_ones_are_clipped_with_a_notice(gaussian_panel, quick_fit):
    uniforms = gaussian_panel[0].copy()
    uniforms.iloc[3, 1], uniforms.iloc[9, 2] = 0, 1
    fit = quick_fit(STATIC, uniforms)
    assert np.isfinite(fit.summary()["estimate"]).all()
    assert any("B on row 3, C on row 9" in message for message in fit.warnings)


def test_a_near_copy_is_named_and_its_estimate_bounded(gaussian_panel, quick_fit):
    uniforms = gaussian_panel[0].assign(E=gaussian_panel[0]["B"] * (1 - 1e-6))
    fit = quick_fit(STATIC, uniforms)
    assert any("B and E" in message for message in fit.warnings)
    assert fit.summary()["estimate"].abs().max() <= 5


def test_one_chain_and_one_draw_keep_their_axes(gaussian_panel, quick_fit):
    fit = quick_fit(STATIC, gaussian_panel[0], chains=1, draws=1)
    assert fit.posterior["copula.f_c"].shape == (1, 1, 5)
    assert fit.simulate(1).shape == (1, 5)
    assert any("too few draws" in message for message in fit.warnings)


def test_the_seed_decides_the_result(gaussian_panel, quick_fit):
    first, again, other = (
        quick_fit(STATIC, gaussian_panel[0], seed=seed).posterior for seed in (5, 5, 6)
    )
    assert first.equals(again) and not first.equals(other)


def test_a_prior_that_leans_negative_sets_the_sign(gaussian_panel, quick_fit):
    copula = STATIC.copula.replace(priors={"f_c": "Normal(-1, 1)"})
    loadings = quick_fit(jc.Model(None, copula), gaussian_panel[0]).loadings()["estimate"]
    np.testing.assert_allclose(loadings.iloc[0], -gaussian_panel[1], atol=0.1)


def test_undated_rows_are_not_counted_twice(gaussian_panel, quick_fit):
    fit = quick_fit(STATIC, gaussian_panel[0])
    more = np.random.default_rng(0).random((3, 5))
    assert list(fit.update(more).returns.index[-4:]) == [599, 600, 601, 602]
    assert fit.update(np.r_[gaussian_panel[0], more]).returns.equals(fit.update(more).returns)
