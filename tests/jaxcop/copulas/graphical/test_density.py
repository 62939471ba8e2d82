"""The pair copulas and their network, beside pyvinecopulib, SciPy and the paper's equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from blackjax.mcmc import hmc
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxcop.copulas import Graphical
from jaxcop.copulas.graphical import construction, posterior, structure
from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.distributions import student_scores
from jaxcop_kernels.numerics import linear
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.graphs import dags
from jaxcop_samplers.mcmc import hamiltonian, nuts, robust_metropolis
from tests import geweke, twins
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64")
_run = jit(lambda values, left, right: pairs.run(values, pairs.start(values, 2), left, right))


def test_t_scores_agree_with_scipy():
    score = np.linspace(-6, -1e-3, 200)[:, None]
    nu = np.array([2, 2.3, 5, 40, 1e4])
    x = stats.t.ppf(special.ndtr(score), nu)
    found, z = jit(student_scores.quantile)(nu, score)
    np.testing.assert_allclose(found, x, rtol=1e-8)
    np.testing.assert_allclose(student_scores.log_density(nu, z), stats.t.logpdf(x, nu), atol=1e-7)
    np.testing.assert_allclose(jit(student_scores.to_score)(nu, -x), -score + 0 * x, atol=1e-8)
    slope = jit(jax.grad(lambda nu: student_scores.quantile(nu, special.ndtri(0.01))[0]))(5.0)
    assert slope == pytest.approx(0.2813942873602, rel=1e-6)


@pytest.mark.parametrize("shape", [(), (3,), (9, 3)])
def test_both_forms_of_a_linear_recursion_agree(shape):
    rng = np.random.default_rng(0)
    given = rng.uniform(-1, 1, shape), rng.normal(size=(9, 3)), rng.normal(size=3)
    for one, other in zip(
        jit(linear.sequential)(*given), jit(linear.parallel)(*given), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=1e-13)


@pytest.mark.parametrize("nu", [None, 4.5])
def test_a_static_pair_agrees_with_pyvinecopulib(nu):
    u = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (40, 2))
    one = np.ones(1)
    family = pv.BicopFamily.student if nu else pv.BicopFamily.gaussian
    peer = pv.Bicop(family=family, parameters=np.array([[-0.6], [nu]] if nu else [[-0.6]]))
    values = pairs.Pairs(0 * one, 0 * one, -0.6 * one, nu and nu * one)
    left, right = special.ndtri(u.T[..., None])
    found = _run(values, left, right)
    state = pair_network.for_paths(pairs.start(values, 2), 40)
    np.testing.assert_allclose(found.log_density[:, 0], np.log(peer.pdf(u)), atol=1e-7)
    np.testing.assert_allclose(special.ndtr(found.given[:, 0]), peer.hfunc2(u), atol=1e-8)
    np.testing.assert_allclose(
        special.ndtr(jit(pairs.invert)(values, state, left, right)[0][:, 0]),
        peer.hinv2(u),
        atol=1e-8,
    )


def test_a_dynamic_pair_with_a_gap_follows_equation_8():
    scores = np.random.default_rng(1).normal(size=(40, 2))
    a = 0.2
    b = 0.7
    long_run = 0.4
    nu = 5.0
    scores[9, 0] = np.nan
    x = stats.t.ppf(special.ndtr(scores), nu)
    rho = long_run
    expected = np.zeros(40)
    for day, today in enumerate(x):
        if day != 9:
            joint = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=nu)
            expected[day] = joint.logpdf(today) - stats.t.logpdf(today, nu).sum()
        moment = x[day - 1 : day + 1].T @ x[day - 1 : day + 1]
        news = (
            long_run if day in (0, 9, 10) else moment[0, 1] / np.sqrt(moment[0, 0] * moment[1, 1])
        )
        rho = (1 - a - b) * long_run + a * news + b * rho
    found = _run(pairs.Pairs(*np.array([[a], [b], [long_run], [nu]])), *scores.T[..., None])
    np.testing.assert_allclose(found.log_density[:, 0], expected, atol=1e-7)
    assert found.state.rho[0] == pytest.approx(rho)


def test_simulating_moves_the_correlation_as_filtering_does():
    values = pairs.Pairs(*np.array([[0.3], [0.6], [0.4], [5.0]]))
    given, right = np.random.default_rng(4).normal(size=(2, 12, 1))

    def day(state, today):
        return pairs.invert(values, state, *today)[::-1]

    left = jax.lax.scan(day, pairs.start(values, 2), (given, right))[1]
    x, y = stats.t.ppf(special.ndtr([left, right]), 5)
    rho = _run(values, left, right).rho
    np.testing.assert_allclose(twins.t_pair(x, y, rho, 5)[1], special.ndtr(given), atol=1e-6)


def test_a_complete_graph_with_a_stock_is_pyvinecopulibs_c_vine():
    names = ["A", "B", "C", "S"]
    u = np.random.default_rng(2).uniform(0.02, 0.98, (30, 4))
    labels = [["S,A", "C,A", "B,A"], ["S,B|A", "C,B|A"], ["S,C|A,B"]]
    rho = dict(zip(sum(labels, []), [0.5, -0.3, 0.6, 0.2, 0.4, -0.25], strict=True))
    nu = dict(zip(rho, [4.0, 5, 6, 7, 8, 9], strict=True))
    vine = pv.Vinecop.from_structure(
        structure=pv.CVineStructure([4, 3, 2, 1]),
        pair_copulas=[
            [
                pv.Bicop(family=pv.BicopFamily.student, parameters=np.array([[rho[p]], [nu[p]]]))
                for p in tree
            ]
            for tree in labels
        ],
    )
    spec = Graphical(factors=names[:3], graph=["A -> B", "A -> C", "B -> C"])
    fit = estimator_of(spec).example(
        names, {"copula.a": 0, "copula.b": 0, "copula.rho": rho, "copula.nu": nu}
    )[0]
    np.testing.assert_allclose(
        fit.advance(None, special.ndtri(u), 0, None)[1], np.log(vine.pdf(u)), atol=1e-6
    )


@given(st.integers(0, 10**6))
@pytest.mark.long
def test_gaussian_pairs_on_any_graph_give_the_normal_copula(seed):
    rng = np.random.default_rng(seed)
    names = list("SABCDET")
    rank = rng.permutation(5)
    matrix = (rank[:, None] < rank) & (rng.random((5, 5)) < 0.55)
    spec = Graphical(
        family="gaussian",
        factors=names[1:6],
        graph=[(names[1 + i], names[1 + j]) for i, j in np.argwhere(matrix)],
    )
    layout = construction.Layout(names, spec.factors, dags.from_adjacency(matrix))
    partial = rng.uniform(-0.5, 0.5, len(layout.labels))
    scores = 0.4 * rng.normal(size=(4, 7))
    with jax.enable_x64(True):
        fit, terms = (
            estimator_of(spec)
            .example(names, {"copula.a": 0, "copula.b": 0, "copula.rho": partial})[0]
            .advance(None, scores, 0, None)
        )
        loadings = next(fit._loadings(np.arange(1), np.arange(7)))[0]
    matrix = np.where(np.eye(7), 1, loadings @ loadings.T)
    expected = stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum(
        1
    )
    np.testing.assert_allclose(terms, expected, atol=1e-9)
    for label, value in zip(layout.labels, partial, strict=True):
        at = [names.index(name) for name in label.replace("|", ",").split(",")]
        precision = np.linalg.inv(matrix[np.ix_(at, at)])
        assert -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]) == pytest.approx(value)


def test_a_sampled_stock_meets_each_factor_given_the_earlier_ones():
    labels = ["S,A", "S,B|A"]
    rng = np.random.default_rng(3)
    scores = rng.normal(size=(30, 3))
    position = rng.normal(size=8) / 2
    target = posterior.Posterior(2)
    data = posterior.Data(scores, *structure.limits(Graphical(factors=["A", "B"]), labels), None)
    density = jit(target.log_density)
    found = density(position, data) - density(position, data._replace(scores=np.nan * scores))
    values = np.asarray(jit(target.describe)(position, data)[0]["values"])
    uniforms = dict(zip("ABS", special.ndtr(scores.T), strict=True))
    expected = twins.graphical(uniforms, dict(zip(labels, values, strict=True))).sum()
    assert float(found) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["nuts", "ram"])
@pytest.mark.long_when("nuts")
def test_both_samplers_pass_gewekes_test(method):
    spec = Graphical(
        factors=list("ABC"), priors={"nu": "Uniform(4, 12)", "rho": "Uniform(-0.7, 0.7)"}
    )
    layout = construction.Layout(spec.factors, spec.factors, (0, 1, 3))
    limits, priors = structure.limits(spec, layout.labels)
    target = posterior.Posterior(2)
    wiring = jax.tree.map(jnp.asarray, layout.wiring)
    data = posterior.Data(None, limits, priors, wiring)
    scale = np.full(12, 1.2)
    first = jax.tree.map(
        lambda leaf: jnp.asarray(leaf[0]),
        hamiltonian.initial(np.zeros((1, 12)), scale, np.array([[12]]), 0.4),
    )
    walker = robust_metropolis.initial(np.zeros((3, 4)), scale.reshape(3, 4), 3)

    def step(key, position, wrong):
        values = (target.describe(position, data)[0]["values"][:, None], jnp.zeros((3, 0, 4)))
        both = tuple(map(structure.as_pairs, values))
        states = pair_network.for_paths(tuple(pairs.start(part, 2) for part in both), 1)
        shocks = jax.random.normal(key, (5, 1, 3))
        scores = jax.lax.scan(
            lambda at, day: pair_network.step(wiring, both, at, day), states, shocks
        )[1][:, 0]
        fresh = data._replace(scores=scores.at[:, 2].add(0.5 * wrong * scores[:, 1]))
        key = jax.random.fold_in(key, 1)
        if method == "ram":
            state = walker._replace(
                position=position.reshape(3, 4), factor=jnp.asarray(walker.factor)
            )
            state, record = robust_metropolis.RobustMetropolis(target).step(
                key, state, fresh, jnp.array(False)
            )
        else:
            value, gradient = jax.value_and_grad(target.log_density)(position, fresh)
            white = hmc.HMCState(0 * position, value, gradient * scale)
            state = first._replace(origin=position, white=white, ready=jnp.array(True))
            state, record = nuts.Nuts(target, max_depth=2).step(key, state, fresh, jnp.array(False))
        return state.position.ravel(), record.draw["values"]

    def to_uniforms(draws):
        return [
            stats.beta(1, 2).cdf(draws[..., :2]),
            draws[..., 2] / 1.4 + 0.5,
            (draws[..., 3] - 4) / 8,
        ]

    geweke.check(step, first.position, 12_000, to_uniforms)
