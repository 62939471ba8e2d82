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
from jaxcop.copulas.graphical import construction, parameters, posterior
from jaxcop_kernels import linear, pair_network, pairs, student_scores
from jaxcop_kernels.compilation import jit
from jaxcop_samplers import dags, nuts, robust_metropolis
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")
_run = jit(lambda values, left, right: pairs.run(values, pairs.start(values, 2), left, right))


def test_t_scores_agree_with_scipy():
    score, nu = np.linspace(-6, -1e-3, 200)[:, None], np.array([2, 2.3, 5, 40, 1e4])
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
    u, one = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (40, 2)), np.ones(1)
    family = pv.BicopFamily.student if nu else pv.BicopFamily.gaussian
    peer = pv.Bicop(family=family, parameters=np.array([[-0.6], [nu]] if nu else [[-0.6]]))
    values, (left, right) = (
        pairs.Pairs(0 * one, 0 * one, -0.6 * one, nu and nu * one),
        special.ndtri(u.T[..., None]),
    )
    found, state = _run(values, left, right), pair_network.for_paths(pairs.start(values, 2), 40)
    np.testing.assert_allclose(found.log_density[:, 0], np.log(peer.pdf(u)), atol=1e-7)
    np.testing.assert_allclose(special.ndtr(found.given[:, 0]), peer.hfunc2(u), atol=1e-8)
    np.testing.assert_allclose(
        special.ndtr(jit(pairs.invert)(values, state, left, right)[0][:, 0]),
        peer.hinv2(u),
        atol=1e-8,
    )


def test_a_dynamic_pair_with_a_gap_follows_equation_8():
    scores, (a, b, long_run, nu) = (
        np.random.default_rng(1).normal(size=(40, 2)),
        (0.2, 0.7, 0.4, 5.0),
    )
    scores[9, 0] = np.nan
    x, rho, expected = stats.t.ppf(special.ndtr(scores), nu), long_run, np.zeros(40)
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


def test_a_complete_graph_with_a_stock_is_pyvinecopulibs_c_vine():
    names, u = ["A", "B", "C", "S"], np.random.default_rng(2).uniform(0.02, 0.98, (30, 4))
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
    fit = spec.example(names, {"copula.a": 0, "copula.b": 0, "copula.rho": rho, "copula.nu": nu})[0]
    np.testing.assert_allclose(fit.filtered(special.ndtri(u))[1], np.log(vine.pdf(u)), atol=1e-6)


@given(st.integers(0, 10**6))
def test_gaussian_pairs_on_any_admissible_graph_give_the_normal_copula(seed):
    rng, names = np.random.default_rng(seed), list("SABCDET")
    rank = rng.permutation(5)
    matrix = (rank[:, None] < rank) & (rng.random((5, 5)) < 0.55)
    while bad := [
        edge for edge in construction.edges(dags.from_adjacency(matrix)) if edge.right is None
    ]:
        matrix[bad[0].parent, bad[0].child] = False
    spec = Graphical(
        family="gaussian",
        factors=names[1:6],
        graph=[(names[1 + i], names[1 + j]) for i, j in np.argwhere(matrix)],
    )
    layout = construction.Layout(names, spec.factors, dags.from_adjacency(matrix))
    partial, scores = rng.uniform(-0.5, 0.5, len(layout.labels)), 0.4 * rng.normal(size=(4, 7))
    with jax.enable_x64(True):
        fit, terms = spec.example(names, {"copula.a": 0, "copula.b": 0, "copula.rho": partial})[
            0
        ].filtered(scores)
        loadings = fit._loadings(0, np.arange(7))[0]
    matrix = np.where(np.eye(7), 1, loadings @ loadings.T)
    expected = stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum(
        1
    )
    np.testing.assert_allclose(terms, expected, atol=1e-9)
    for label, value in zip(layout.labels, partial, strict=True):
        at = [names.index(name) for name in label.replace("|", ",").split(",")]
        precision = np.linalg.inv(matrix[np.ix_(at, at)])
        assert -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]) == pytest.approx(value)


@pytest.mark.parametrize("method", ["nuts", "ram"])
def test_both_samplers_pass_gewekes_test(method):
    spec = Graphical(
        factors=list("ABC"), priors={"nu": "Uniform(4, 12)", "rho": "Uniform(-0.7, 0.7)"}
    )
    layout = construction.Layout(spec.factors, spec.factors, (0, 1, 3))
    limits, priors = parameters.limits(spec, layout.labels)
    target, wiring = posterior.Posterior(2), jax.tree.map(jnp.asarray, layout.wiring)
    data, scale = posterior.Data(None, limits, priors, wiring), np.full(12, 1.2)
    first = jax.tree.map(
        lambda leaf: jnp.asarray(leaf[0]),
        nuts.initial(np.zeros((1, 12)), scale, np.array([[12]]), 0.4),
    )
    walker = robust_metropolis.initial(np.zeros((3, 4)), scale.reshape(3, 4), 3)

    def step(key, position, wrong):
        values = (target.describe(position, data)[0]["values"][:, None], jnp.zeros((3, 0, 4)))
        both = tuple(map(parameters.as_pairs, values))
        states = pair_network.for_paths(tuple(pair_network.start(part, 2) for part in both), 1)
        shocks = jax.random.normal(key, (5, 1, 3))
        scores = jax.lax.scan(
            lambda at, day: pair_network.step(wiring, both, at, day), states, shocks
        )[1][:, 0]
        fresh, key = (
            data._replace(scores=scores.at[:, 2].add(0.5 * wrong * scores[:, 1])),
            jax.random.fold_in(key, 1),
        )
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
