"""Simulation-based calibration: the prior's draws, the test of ranks, and a sampler under both."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from bench.posteriors import sbc
from jaxcop.core.schema import Simulation
from jaxcop.model.simulation import panel_size, true_parts
from jaxcop.runs import config, uniformity
from jaxcop.study import priors

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]


def test_the_band_is_simultaneous_and_is_the_test():
    samples = np.random.default_rng(5).uniform(size=(4000, 80))
    low, high = uniformity.band(80)
    counts = np.array([uniformity.counts(ranks) for ranks in samples])
    outside = ((counts < low) | (counts > high)).any(1)
    assert 0.035 < outside.mean() < 0.06
    assert (outside == [uniformity.p_value(ranks) <= 0.05 for ranks in samples]).all()
    narrow = stats.norm.cdf(1.5 * stats.norm.ppf(samples[:3].ravel()))
    assert uniformity.p_value(narrow) < 0.001


def test_draws_are_the_prior_cut_off_where_the_model_is():
    given = {"a": "Uniform(0, 1)", "b": "Uniform(0, 1)", "nu": "Normal(3, 2)"}
    model = jc.Model(None, jc.copulas.Dcc(dynamics="dcc", priors=given, fixed={"rho": 0.3}))
    with jax.enable_x64():
        draws = [priors.drawn(model, "AB", Simulation(), seed).parameters for seed in range(200)]
    a, b, nu = (np.ravel([one[f"copula.{name}"] for one in draws]) for name in given)
    assert stats.kstest(a, stats.beta(1, 2).cdf).pvalue > 0.01 and (a + b < 1).all()
    assert stats.kstest(nu, stats.truncnorm(-0.475, np.inf, 3, 2).cdf).pvalue > 0.01


def test_stochastic_loadings_start_as_their_sampler_supposes():
    """The paper's first state has the variance 100 sigma2, and a plain simulation's has sigma2."""
    model = sbc.samplers()["stochastic-particle-gibbs"].model
    with jax.enable_x64():
        draw = priors.drawn(model, "ABC", Simulation(), 1)
    for size, scale in ((draw, 100), (Simulation(parameters=draw.parameters), 1)):
        first = true_parts(model, "ABC", size).copula.filtered
        np.testing.assert_allclose(first.state_mean.ravel(), draw.parameters["copula.mu"])
        variance = first.state_root.ravel() ** 2
        np.testing.assert_allclose(variance / scale, draw.parameters["copula.sigma2"])


def test_a_right_sampler_passes_and_one_of_another_posterior_fails(tmp_path):
    right = jc.Model(None, jc.copulas.Dcc(dynamics="constant", family="gaussian"))
    wrong = jc.Model(None, right.copula.replace(priors={"rho": "Normal(0, 0.15)"}))
    right.study(
        100,
        40,
        2,
        "prior",
        estimators={"right": right, "wrong": wrong},
        accuracy=False,
        inference={"method": "nuts", "chains": 1, "warmup": 100, "draws": 300, "kept": 2},
        progress=False,
        out=tmp_path,
    )
    study = jc.load(tmp_path)
    passes, fails = study.calibration()["adjusted_p_value"]
    assert passes > 0.05 and fails < 0.001 and study.failures.empty
    rows = study.select(estimator="right").estimates
    assert stats.kstest(rows["truth"], stats.uniform(-1, 2).cdf).pvalue > 0.01
    # A correlation's sd is near (1 - rho^2) / sqrt(days (1 + rho^2)), and the prior spans 1.9.
    sd = np.median((1 - rows["truth"] ** 2) / np.sqrt(40 * (1 + rows["truth"] ** 2)))
    assert study.calibration()["width_ratio"][0] == pytest.approx(3.92 * sd / 1.9, rel=0.15)
    strongest = rows.loc[rows["truth"].idxmax()]
    assert study.panel(int(strongest["replication"])).corr().iloc[0, 1] > 0.9
    assert "rejected for 1 of 2" in study.report()


@pytest.mark.long
@pytest.mark.parametrize("name", list(sbc.samplers()))
def test_each_model_of_the_benchmark_has_a_prior_to_draw(name):
    model, _, series, section = sbc.samplers()[name]
    names, size = panel_size(model, 300, series, None)
    with jax.enable_x64():
        first, second = (priors.drawn(model, names, size, seed).parameters for seed in (1, 2))
    assert first and all(key.startswith(section) and first[key] != second[key] for key in first)


@pytest.mark.parametrize(
    ("margins", "copula", "words"),
    [
        (None, jc.copulas.GasFactor(), "sign is not identified.*copula.priors.f_c"),
        (None, jc.copulas.Max(), "no sampler"),
        (None, jc.copulas.Dcc(targeting=True), "targeting=false"),
        (jc.margins.Garch(), jc.copulas.Dcc(), "margins.priors or margins.fixed"),
    ],
)
def test_a_prior_that_cannot_be_drawn_is_refused(margins, copula, words):
    with pytest.raises(jc.InputError, match=words):
        jc.Model(margins, copula).study(2, 300, 3, "prior")


def test_the_setting():
    assert config.gather(overrides=[("simulate.parameters", "prior")]).from_prior
