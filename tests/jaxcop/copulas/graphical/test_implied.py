"""Graphs whose conditional distributions need integration."""

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import special, stats

import jaxcop as jc
from bench.papers import graphical
from bench.papers.workshop import published
from jaxcop.copulas import Graphical
from jaxcop.copulas.graphical import construction, posterior, structure
from jaxcop_kernels.copulas.graphical import pair_network
from jaxcop_kernels.numerics.compilation import jit
from tests.models import estimator_of

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("1234")
# The last edge needs F(3 | 2), which is the integral over 1.
DIAMOND = Graphical(factors=NAMES, graph="1 -> 2, 1 -> 3, 2 -> 4, 3 -> 4")
TRUTH = {"copula.rho": [0.8, 0.6, 0.5, 0.7], "copula.nu": [5, 7, 6, 8]}


def pair(number):
    values = [[TRUTH[f"copula.{name}"][number]] for name in ("rho", "nu")]
    return pv.Bicop(family=pv.BicopFamily.student, parameters=np.array(values, float))


def test_an_implied_pair_is_near_the_integral_of_equation_20():
    fit = estimator_of(DIAMOND).example(NAMES, TRUTH | {"copula.a": 0, "copula.b": 0})[0]
    assert fit._layouts[0].labels == ["2,1", "3,1", "4,2", "4,3|2"]
    scores = fit.simulate(jax.random.key(0), 0, 200, 1)[0]
    shares = (np.arange(2000) + 0.5) / 2000
    exact = []
    for u in special.ndtr(scores):
        first = pair(0).hinv1(np.c_[np.full(2000, u[1]), shares])
        exact.append(pair(1).hfunc1(np.c_[first, np.full(2000, u[2])]).mean())
    wiring, (values, _), (state, _) = fit._draw(0)
    wiring = wiring._replace(residual=wiring.right[3:4])
    found = jit(pair_network.filter_factors)(wiring, structure.as_pairs(values), state, scores)
    gap = special.ndtr(found.residual[0, :, 0]) - exact
    ignored = special.ndtr(scores[:, 2]) - exact
    assert np.sqrt((gap**2).mean()) < 0.01 < np.sqrt((ignored**2).mean()) / 10


@pytest.mark.long_when("accelerator")
def test_filtering_undoes_simulation_and_the_gradient_is_the_density_s(form):
    fit = estimator_of(DIAMOND).example(NAMES, TRUTH)[0]
    wiring, values, states = fit._draw(0)
    both = tuple(map(structure.as_pairs, values))
    shocks = np.random.default_rng(0).normal(size=(30, 1, 4))
    step = jit(pair_network.step)
    moving = pair_network.for_paths(states, 1)
    scores = []
    for today in shocks:
        moving, found = step(wiring, both, moving, today)
        scores.append(found[0])
    scores = np.array(scores)
    back = jit(pair_network.filter_factors)(wiring, both[0], states[0], scores)
    np.testing.assert_allclose(back.residual[..., 0].T, shocks[:, 0], atol=1e-6)

    layout = fit._layouts[0]
    limits, priors = structure.limits(DIAMOND, layout.labels)
    padded = structure.Limits(*map(layout.padded, limits))
    data = posterior.Data(scores, padded, priors, wiring)
    density = jit(jax.value_and_grad(posterior.Posterior(2).log_density))
    at, way = np.random.default_rng(1).normal(size=(2, padded.low.size)) / 2
    slope = (density(at + 1e-5 * way, data)[0] - density(at - 1e-5 * way, data)[0]) / 2e-5
    assert density(at, data)[1] @ way == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize("table", ["S2", "5"])
def test_the_paper_s_graphs_are_accepted_with_the_paper_s_pairs(table):
    rows = published("graphical")[table]
    values = rows["truth"] if table == "S2" else rows.stack().swaplevel()
    factors = [str(i + 1) for i in range(10)] if table == "S2" else graphical.HONG_KONG.split()
    spec = graphical.design(values, factors)[0].copula
    layout = construction.Layout(factors, factors, construction.given_graph(factors, spec.graph))
    assert set(layout.labels) == set(values["rho"].index) and layout.spare


@pytest.mark.long
def test_a_study_learns_such_a_graph_and_recovers_its_pairs(tmp_path):
    model = jc.Model(None, DIAMOND.replace(iterations=100))
    inference = {"method": "mle", "kept": 2}
    model.study(2, 1000, 4, TRUTH, inference=inference, learn_graph=True, out=tmp_path / "study")
    study = jc.load(tmp_path / "study")
    summary = study.graph_summary(0.5, of="class_probability").iloc[0]
    assert summary["right_class"] == summary["accuracy"] == summary["auroc"] == 1
    assert (tmp_path / "study/graphs.csv").exists() and "Graphs" in study.report()
    returns, truth = model.simulate(1000, 4, TRUTH)
    assert stats.kstest(returns["4"], "uniform").pvalue > 0.01
    fit = model.fit(returns, chains=2, warmup=100, draws=100, kept=20, log_likelihood=True)
    rows = fit.summary().merge(truth).query("parameter == 'copula.rho'")
    assert (np.abs(rows["estimate"] - rows["truth"]) < 3 * rows["sd"]).all()
    assert fit.log_likelihood["copula"].shape == (2, 10, 1000)
    exact = jc.Model(None, model.copula.replace(graph=None, graphs="exact")).fit(
        returns, **inference
    )
    assert not exact.copula._layouts[0].spare
