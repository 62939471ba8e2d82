"""The next day's paths, pairs' quantiles, summaries, the log-likelihood by day, and their plots."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop import copulas

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCD")
SHORT = {"chains": 2, "warmup": 30, "draws": 30, "kept": 20, "progress": False}
COPULAS = {
    "dcc": copulas.Dcc(family="gaussian", dynamics="dcc", targeting=True),
    "shrunk": copulas.Dcc(dynamics="shrunk"),
    "sectors": copulas.GasFactor(groups=list("xxyy"), sector_factors=True),
    "stochastic": copulas.StochasticFactor(family="gaussian"),
    "graphical": copulas.Graphical(factors=["A", "B"], graph=["A -> B"]),
    "max": copulas.Max(),
}


def test_the_next_day_s_row_is_what_an_update_then_shows(fit, simulated):
    later = fit.update(simulated[0].iloc[500:501])
    for path in ("volatility", "loadings", "correlation", "correlation_quantiles"):
        ahead = getattr(fit, path)(next_day=True)
        pd.testing.assert_frame_equal(ahead, getattr(later, path)(), check_freq=False, rtol=1e-6)
    tails = fit.tail_dependence("A", "B", next_day=True).iloc[-1]["lower_tail"]
    assert tails["lower"] < tails["estimate"] < tails["upper"]


def test_a_list_of_series_is_like_a_group(fit):
    pd.testing.assert_frame_equal(fit.correlation(["A", "B", "C"]), fit.correlation("x"))
    pd.testing.assert_frame_equal(fit.correlation(("A",), ["y"]), fit.correlation("A", "y"))
    with pytest.raises(jc.InputError, match="No series or group is called 'Z'"):
        fit.correlation(["A", "Z"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "dcc")) for name in COPULAS]
)
def test_quantiles_are_those_of_the_pairs_own_paths(name):
    model = jc.Model(None, COPULAS[name])
    uniforms = jc.Model(None, copulas.Dcc()).simulate(150, NAMES).returns
    fit = model.fit(uniforms, **SHORT | ({"method": "mle"} if name == "dcc" else {}))
    pairs = [("A", "B"), ("C", "A"), ("C", "D")]
    paths = np.array([fit.correlation(*pair, next_day=True)["estimate"] for pair in pairs])
    found = fit.correlation_quantiles(pairs=pairs, quantiles=(0, 0.5, 1), next_day=True)
    # The max-copula's are at the estimate, and not the mean over its draws.
    np.testing.assert_allclose(found.T, np.sort(paths, 0), atol=0.05 if name == "max" else 1e-4)
    assert len(found) == 151


def test_summaries_have_shortest_intervals_inefficiencies_and_groups(fit):
    rows = fit.summary("hpd", inefficiency=True).set_index(["parameter", "label"])
    draws = fit.posterior["copula.nu"].sel(group="x").values
    ordered = np.sort(draws.ravel())
    assert np.ptp(rows.loc["copula.nu"].loc["x", ["lower", "upper"]]) == pytest.approx(
        (ordered[190:] - ordered[:10]).min()
    )
    expected = draws.size / arviz.ess(draws, method="mean")
    assert rows.loc[("copula.nu", "x"), "inefficiency"] == pytest.approx(expected, rel=0.02)
    groups = fit.summary_by_group().set_index(["parameter", "group"])
    own = rows.loc["copula.f_c"].loc[["A", "B", "C"]]
    found = groups.loc[("copula.f_c", "x"), ["entries", "mean", "max", "sd"]]
    np.testing.assert_allclose(found, [3, own.estimate.mean(), own.estimate.max(), own.sd.mean()])
    halves = fit.summary_by_group(list("pppqqq")).query("parameter == 'margins.beta'")
    assert halves["group"].tolist() == ["p", "q"]


def test_the_log_likelihood_by_day_is_the_static_copula_s_own_density(tmp_path):
    """So the factor is integrated out, and each draw is the one that its label names."""
    model = jc.Model(None, copulas.StaticFactor(family="gaussian"))
    uniforms = model.simulate(150, NAMES).returns
    settings = SHORT | {"warmup": 100, "draws": 200, "kept": 200}
    fit = model.fit(uniforms, log_likelihood=True, out=tmp_path / "run", **settings)
    stored = arviz.from_netcdf(tmp_path / "run/posterior.nc")
    terms = stored.log_likelihood["copula"].isel(chain=1, draw=7)
    rho = np.tanh(fit.posterior["copula.f_c"].sel(chain=1, draw=terms["draw"]).values / 2)
    x = special.ndtri(uniforms.to_numpy())
    normal = stats.multivariate_normal(cov=np.outer(rho, rho) + np.diag(1 - rho**2))
    np.testing.assert_allclose(terms, normal.logpdf(x) - stats.norm.logpdf(x).sum(1), atol=1e-6)
    loo = arviz.loo(stored)
    effective = loo.p_loo if arviz.__version__.startswith("0.") else loo.p
    assert 2 < effective < 6  # there are four parameters


@pytest.mark.long
@pytest.mark.parametrize("name", ["dcc", "sectors", "stochastic"])
def test_the_log_likelihood_by_day_agrees_with_the_log_score(name):
    model = jc.Model(None, COPULAS[name])
    fit = model.fit(model.simulate(150, NAMES).returns, log_likelihood=True, **SHORT)
    mean = np.log(np.exp(fit.log_likelihood["copula"]).mean(("chain", "draw")))
    assert abs(mean.values - fit.log_score()["copula"]).mean() < 0.1


@pytest.mark.long
def test_a_joint_fit_s_terms_hold_its_margins_and_compare_gives_its_dic():
    model = jc.Model(jc.margins.Garch(ar=0, fixed={"mu": 0}), copulas.Dcc())
    returns = model.simulate(300, 2).returns
    fit = model.fit(returns, joint=True, log_likelihood=True, **SHORT | {"warmup": 100})
    total = fit.log_likelihood["returns"].sum("day").mean().item()
    assert -12 < total - fit.log_score()["total"].sum() < 3
    row = jc.compare([fit, fit]).iloc[0]
    assert abs(row["dic"] - row["aic"]) < 10


def test_what_a_fit_lacks_is_said(fit):
    with pytest.raises(jc.InputError, match="inference.log_likelihood=true"):
        fit.log_likelihood  # noqa: B018
    with pytest.raises(jc.InputError, match="nothing to smooth"):
        fit.volatility_band("A", smoothed=True)
    with pytest.raises(jc.InputError, match="needs posterior draws"):
        jc.Model(copula=copulas.Max()).fit(fit.returns, log_likelihood=True)


def test_risk_by_weight_is_the_risk_of_those_portfolios(fit):
    scenarios = fit.forecast(draws=2000)
    table = scenarios.risk_by_weight("A", [-0.5, 0.4], 0.05, rest={"B": 0.25, "C": 0.75})
    wanted = scenarios.risk({"A": 0.4, "B": 0.15, "C": 0.45}, 0.05).select_dtypes("number")
    np.testing.assert_allclose(table[wanted.columns].iloc[1], wanted.iloc[0])
    figure = jc.plots.risk_by_weight({"one": table, "other": table})
    assert [len(axes.lines) for axes in figure.axes] == [2, 2, 2]


def test_plots_overlay_several_fits_under_their_names(fit):
    fits = {"_first": fit, "$x^$": fit}
    for plot in (jc.plots.correlation, jc.plots.volatility, jc.plots.news_impact):
        axes = plot(fits).axes[0]
        assert len(axes.lines) == 2
        assert [text.get_text() for text in axes.get_legend().texts] == ["_first", r"\$x^\$"]
    line = jc.plots.correlation([fit], ["A", "B"], next_day=True).axes[0].lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), fit.correlation("A", "B", next_day=True)["estimate"]
    )
    assert len(jc.plots.news_impact(fit).axes[0].lines) == 6
