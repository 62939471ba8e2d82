"""Fitting graphical copulas, and using the fits."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcop as jc
from jaxcop.copulas import Graphical

FACTORS, NAMES = ["A", "B", "C"], ["S", "A", "B", "C", "=T"]
KNOWN = jc.Model(jc.margins.Garch(ar=0), Graphical(factors=FACTORS, graph=["A -> C", "B -> C"]))
TRUTH = {
    "copula.rho": [0.6, -0.5, 0.7, 0.5, 0.3, -0.4, 0.2, 0.0],
    "copula.a": 0.06,
    "copula.b": 0.9,
}


@pytest.fixture(scope="module")
def simulated():
    returns, truth = KNOWN.simulate(620, NAMES, TRUTH, seed=1)
    returns.iloc[:30, 0] = returns.iloc[[100, 605], 2] = np.nan
    return returns, truth


@pytest.fixture(scope="module")
def learnt(simulated, quick_fit):
    copula = KNOWN.copula.replace(graph=None, iterations=100, average=3)
    return quick_fit(
        jc.Model(KNOWN.margins, copula), simulated[0].iloc[:600], method="mle", kept=10
    )


def test_the_graph_and_the_parameters_are_recovered(simulated, learnt):
    network, rows = learnt.network(), learnt.summary().merge(simulated[1]).set_index("parameter")
    assert network.graphs["edges"][0] == KNOWN.copula.graph
    assert network.edges.query("probability > 0.5").equals(network.edges.query("in_class"))
    assert network.graphs["weight"].sum() == pytest.approx(1)
    rho = rows.loc["copula.rho"]
    assert len(rho) == 8
    assert ((rho["estimate"] - rho["truth"]).abs() < 3.5 * rho["sd"]).all()
    assert "missing on 1 day" in learnt.info["notes"][0]


def test_the_score_is_the_bic_and_new_graphs_compile_nothing(learnt, quick_fit, compiled):
    model = jc.Model(None, learnt.model.copula.replace(average=1))
    fit = quick_fit(model, learnt.uniforms[FACTORS], method="mle", kept=1, seed=5)
    assert compiled == ["jit(_filter)"]  # for a panel with no stocks
    assert fit.network().graphs["score"][0] == pytest.approx(-fit.criteria()["bic"] / 2, abs=0.5)


@pytest.mark.parametrize("method", ["nuts", "ram"])
@pytest.mark.long
def test_sampled_stocks_agree_with_their_sequential_estimates(method, learnt, quick_fit):
    copula = Graphical(factors=["A", "C"], graph=["A -> C"], family="gaussian", fixed={"b": 0.9})
    uniforms, draws = learnt.uniforms[["A", "C", "S", "=T"]], 60 if method == "nuts" else 600
    sampled = quick_fit(
        jc.Model(None, copula.replace(stocks="mcmc")),
        uniforms,
        method=method,
        warmup=draws,
        draws=draws,
        kept=2,
    )
    optimum = quick_fit(jc.Model(None, copula), uniforms, method="mle", kept=2)
    rows = (
        sampled.summary().merge(optimum.summary(), on=["parameter", "label"]).query("not fixed_x")
    )
    assert sampled.posterior["copula.rho"].shape == (2, draws, 5)
    assert ((rows["estimate_x"] - rows["estimate_y"]).abs() < 1.5 * rows["sd_x"]).all()
    assert (rows["sd_x"] / rows["sd_y"]).median() == pytest.approx(1, abs=0.3)


def test_saving_and_updating(learnt, simulated, tmp_path):
    learnt.save(tmp_path / "run")
    new = simulated[0].iloc[600:]
    whole, stepwise = learnt.update(new), jc.load(tmp_path / "run").update(new.iloc[:1]).update(new)
    pd.testing.assert_frame_equal(whole.log_score(), stepwise.log_score())
    np.testing.assert_allclose(whole.forecast(2, 50).paths, stepwise.forecast(2, 50).paths)
    pd.testing.assert_frame_equal(whole.network().edges, stepwise.network().edges)


def test_scenarios_have_the_paths_correlation_and_the_garch_variances(learnt, simulated):
    scenarios, after = (
        learnt.forecast(include_factors=True),
        learnt.update(simulated[0].iloc[600:601]),
    )
    covariance = scenarios.covariance("log")
    np.testing.assert_allclose(np.diag(covariance), after.volatility().iloc[-1] ** 2)
    ranks = scenarios.returns().corr("kendall")
    for pair in (("S", "=T"), ("S", "C"), ("B", "C")):
        assert ranks.loc[pair] == pytest.approx(
            after.kendall_tau(*pair)["estimate"].iloc[-1], abs=0.03
        )
    pd.testing.assert_series_equal(
        after.loadings("S", factor=3)["estimate", "S"],
        after.correlation("S", "C")["estimate"],
        check_names=False,
    )


def test_tail_dependence(learnt):
    at, tails = learnt._copula.arrays, learnt.tail_dependence("A", "S", quantile=0)
    rho, nu = at["stocks"][:, 0, 0, 2:].T
    limit = 2 * special.stdtr(nu + 1, -np.sqrt((nu + 1) * (1 - rho) / (1 + rho)))
    assert tails["lower_tail", "estimate"].iloc[0] == pytest.approx(limit.mean())
    assert 0 < learnt.tail_dependence("S", "=T", quantile=0)["upper_tail", "estimate"].mean() < 0.5


def test_factors_are_not_assets(learnt):
    scenarios = learnt.forecast(draws=2000)
    assert scenarios.assets == ["S", "=T"]
    with pytest.raises(jc.InputError, match="A, which is a factor"):
        scenarios.risk({"S": 2, "A": -1})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"graph": "1 -> 2, 2 -> 3, 3 -> 1"}, "3 -> 1 in copula.graph closes a cycle"),
        (
            {"graph": "2 -> 4, 3 -> 4, 1 -> 5, 3 -> 5, 4 -> 5"},
            "4 -> 5 in copula.graph needs the distribution of 4 given 1, 3",
        ),
        # The paper's own test lets this one through: 2 and 3 share no edge, but both depend on 1.
        (
            {"graph": "1 -> 2, 1 -> 3, 2 -> 4, 3 -> 4"},
            "3 -> 4 in copula.graph needs the distribution of 3 given 2",
        ),
        ({"graph": ["1 -> 6"]}, "'6', which is not a factor"),
        ({"graph": ["1 > 2"]}, "not an edge"),
        ({"factors": []}, "copula.factors must name"),
        ({"factors": ["1", "7"]}, "'7', which is not a series"),
        ({"fixed": {"a": {"2,1": 0}}}, "not known in advance"),
        ({"fixed": {"a": 0.5, "b": 0.6}}, "would never revert"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    uniforms = pd.DataFrame(np.random.default_rng(0).random((50, 6)), columns=list("123456"))
    with pytest.raises(jc.InputError, match=re.escape(words)):
        jc.Model(None, Graphical(**{"factors": list("12345")} | settings)).fit(uniforms)
