"""Fitting graphical copulas, and using the fits."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxcop as jc
from jaxcop.copulas import Graphical
from jaxcop.copulas.graphical import estimate
from tests import twins
from tests.models import estimator_of

FACTORS = ["A", "B", "C"]
NAMES = ["S", "A", "B", "C", "=T"]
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
    network = learnt.network()
    rows = learnt.summary().merge(simulated[1]).set_index("parameter")
    assert network.graphs["edges"][0] == KNOWN.copula.graph
    assert network.edges.query("probability > 0.5").equals(network.edges.query("in_class"))
    rho = rows.loc["copula.rho"]
    assert len(rho) == 8
    assert ((rho["estimate"] - rho["truth"]).abs() < 3.5 * rho["sd"]).all()
    assert "missing on 1 day" in learnt.info["notes"][0]


def test_the_score_is_the_bic_and_new_graphs_compile_nothing(learnt, quick_fit, compiled):
    model = jc.Model(None, learnt.model.copula.replace(average=1))
    fit = quick_fit(model, learnt.uniforms[FACTORS], method="mle", kept=1, seed=5)
    assert not {"jit(maximise)", "jit(uncertainty)"} & set(compiled)
    compiled.clear()
    turned = learnt.uniforms[FACTORS[::-1]].set_axis(FACTORS, axis=1)
    other = quick_fit(model, turned, method="mle", kept=1)
    assert not compiled
    assert other.network().graphs["edges"][0] != fit.network().graphs["edges"][0]
    assert fit.network().graphs["score"][0] == pytest.approx(-fit.criteria()["bic"] / 2, abs=0.5)


@pytest.mark.parametrize("method", ["nuts", "ram"])
@pytest.mark.long
def test_sampled_stocks_agree_with_their_sequential_estimates(method, learnt, quick_fit):
    copula = Graphical(factors=["A", "C"], graph=["A -> C"], family="gaussian", fixed={"b": 0.9})
    uniforms = learnt.uniforms[["A", "C", "S", "=T"]]
    draws = 60 if method == "nuts" else 600
    sampled = quick_fit(
        jc.Model(None, copula.replace(stocks="mcmc")),
        uniforms,
        method=method,
        warmup=draws,
        draws=draws,
        kept=2,
    )
    if method == "ram":  # left to themselves, the two stages still end with as many draws
        free = quick_fit(sampled.model, uniforms, method=method, warmup=draws, draws=None, kept=2)
        assert free.posterior.sizes["draw"] == free.sample_stats.sizes["draw"] > draws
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
    whole = learnt.update(new)
    stepwise = jc.load(tmp_path / "run").update(new.iloc[:1]).update(new)
    pd.testing.assert_frame_equal(whole.log_score(), stepwise.log_score())
    np.testing.assert_allclose(whole.forecast(2, 50).paths, stepwise.forecast(2, 50).paths)
    pd.testing.assert_frame_equal(whole.network().edges, stepwise.network().edges)


def test_scenarios_have_the_paths_correlation_and_the_garch_variances(learnt, simulated):
    scenarios = learnt.forecast(include_factors=True)
    after = learnt.update(simulated[0].iloc[600:601])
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
    at = learnt.copula.to_arrays()
    tails = learnt.tail_dependence("A", "S", quantile=0)
    rho, nu = at["stocks"][:, 0, 0, 2:].T
    assert tails["lower_tail", "estimate"].iloc[0] == pytest.approx(t_limit(rho, nu).mean())


@pytest.fixture(scope="module")
def two_stocks():
    """S and T each have a constant t copula with F, of correlations 0.8 and 0.7 and 4 degrees."""
    truth = {"copula.a": 0, "copula.b": 0, "copula.rho": [0.8, 0.7], "copula.nu": 4}
    with jax.enable_x64(True):
        return (
            estimator_of(Graphical(factors=["F"]))
            .example(list("FST"), truth)[0]
            .advance(None, np.ones((1, 3)), 0, None)[0]
        )


def tails_of(fit, left, right, quantile):
    return fit.tail_dependence(np.array([left]), np.array([right]), quantile).ravel()


def t_limit(rho, nu):
    return 2 * special.stdtr(nu + 1, -np.sqrt((nu + 1) * (1 - rho) / (1 + rho)))


def test_tails_at_a_quantile_agree_with_integrals_over_the_factor(two_stocks, x64):
    """The stocks' copula is no t copula, so the nearest one gives their tails only roughly."""
    edge = stats.t.ppf(0.05, 4)

    def density(factor, *correlations):
        falls = [twins.t_pair(edge, factor, rho, 4)[1] for rho in correlations]
        return stats.t.pdf(factor, 4) * np.prod(falls) / 0.05

    direct = integrate.quad(density, -np.inf, edge, (0.8,))[0]
    np.testing.assert_allclose(tails_of(two_stocks, 0, 1, 0.05), direct, atol=1e-4)
    indirect = integrate.quad(density, -np.inf, np.inf, (0.8, 0.7))[0]
    np.testing.assert_allclose(tails_of(two_stocks, 1, 2, 0.05), indirect, atol=0.015)


def test_two_stocks_limit_is_that_of_the_t_copula_nearest_to_a_simulation(two_stocks, x64):
    rng = np.random.default_rng(0)
    rho = np.array([[0.8], [0.7]])
    factor = rng.standard_t(4, 40_000)
    x = rho * factor + np.sqrt((1 - rho**2) * (4 + factor**2) / 5) * rng.standard_t(5, (2, 40_000))
    u = special.stdtr(4, x)
    nu = optimize.minimize_scalar(
        lambda nu: -twins.t_pair(*special.stdtrit(nu, u), rho.prod(), nu)[0].sum(),
        bounds=(3, 20),
        options={"xatol": 0.05},
    ).x
    np.testing.assert_allclose(tails_of(two_stocks, 1, 2, 0), t_limit(rho.prod(), nu), atol=0.025)
    np.testing.assert_allclose(tails_of(two_stocks, 0, 2, 0), t_limit(0.7, 4))


@pytest.fixture(scope="module")
def averaged(learnt, quick_fit):
    """Equally correlated normal scores, whose complete graphs the data can hardly tell apart."""
    rng = np.random.default_rng(3)
    scores = 0.7 * rng.normal(size=(600, 1)) + 0.51**0.5 * rng.normal(size=(600, 5))
    uniforms = pd.DataFrame(special.ndtr(scores), columns=NAMES)
    return quick_fit(jc.Model(None, learnt.model.copula), uniforms, method="mle", kept=10)


def test_graphs_share_the_draws_in_proportion_to_the_exponential_of_their_scores(averaged):
    graphs = averaged.network().graphs
    np.testing.assert_allclose(graphs["probability"], special.softmax(graphs["score"]))
    shares = special.softmax(graphs["score"][:3])
    assert 0.1 < shares.min() < 0.22  # so equal weights, or one graph, would fail
    np.testing.assert_allclose(graphs["weight"][:3], shares, atol=0.1)  # one draw in ten
    counts = np.bincount(averaged.copula.graph_of, minlength=len(graphs))
    np.testing.assert_allclose(counts, 10 * graphs["weight"])
    assert counts[:3].sum() == 10


@pytest.mark.parametrize(
    ("odds", "draws", "counts"),
    [([6, 3, 1], 1000, [600, 300, 100]), ([70, 28, 2], 10, [7, 3, 0]), ([1, 1, 1], 1, [1, 0, 0])],
)
def test_shares_are_rounded_and_the_best_graph_always_has_one(odds, draws, counts):
    assert estimate._shares(5000 + np.log(odds), draws).tolist() == counts


def test_the_log_score_is_the_mixture_of_the_graphs_own_densities(averaged):
    at = averaged.copula.to_arrays()
    graphs = averaged.network().graphs
    terms = []
    for rank, edges, stocks in zip(at["graph_of"], at["edges"], at["stocks"], strict=True):
        graph = graphs["edges"][rank]
        table = estimator_of(KNOWN.copula.replace(graph=graph)).example(NAMES, {})[1]
        values = np.r_[edges[: len(graph), 0], stocks.reshape(-1, 4)]
        pairs = dict(zip(table["label"].unique(), values, strict=True))
        found = twins.graphical(averaged.uniforms, pairs)
        # A draw of 4 parameters an edge is a little less likely than its own graph's optimum.
        optimum = graphs["score"][rank] + 2 * len(graph) * np.log(600)
        assert 0 < optimum - found[: len(graph)].sum() < 15
        terms.append(found.sum(0))
    mixture = special.logsumexp(terms, 0) - np.log(10)
    np.testing.assert_allclose(averaged.log_score()["copula"], mixture, atol=1e-5)


def test_each_pairs_estimate_is_its_maximum_given_the_earlier_pairs(averaged):
    table = averaged.summary().set_index(["label", "parameter"])["estimate"]
    pairs = {
        label: table[label][["copula.a", "copula.b", "copula.rho", "copula.nu"]].to_numpy()
        for label in table.index.unique("label")
    }
    best = twins.graphical(averaged.uniforms, pairs).sum(1)
    assert averaged.criteria()["log_likelihood"] == pytest.approx(best.sum(), abs=1e-3)
    for row, (label, values) in enumerate(pairs.items()):
        for step in (-0.005, 0.005):
            moved = pairs | {label: values + np.array([0, 0, step, 0])}
            assert twins.graphical(averaged.uniforms, moved)[row].sum() < best[row], label


def test_factors_are_not_assets(learnt):
    scenarios = learnt.forecast(draws=2000)
    assert scenarios.assets == ["S", "=T"]
    with pytest.raises(jc.InputError, match="A, which is a factor"):
        scenarios.risk({"S": 2, "A": -1})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"graph": "1 -> 2, 2 -> 3, 3 -> 1"}, "3 -> 1 in copula.graph closes a cycle"),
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
