"""The dynamic-correlation densities and samplers, beside independent versions."""

import itertools

import jax
import jax.numpy as jnp
import multiarch
import numpy as np
import pytest
from blackjax.mcmc import hmc
from scipy import signal, special, stats

import jaxcop as jc
from jaxcop.copulas.dcc import mle
from jaxcop.core.schema import Inference
from jaxcop.fitting.joint import Joint
from jaxcop.inference.job import Job
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.copulas.dcc import simulation as dcc_paths
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.mcmc import hamiltonian, nuts
from tests import geweke
from tests.dcc import Applied
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64")


def panel(days, series, seed=0):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.standard_normal((days, series)) + 0.6 * rng.standard_normal((days, 1))


def papers_log_density(u, a, b, nu, long_run, seen=None, window=5):
    """Equations 3 to 5 of Ausin and Lopes, a day at a time."""
    x = stats.t.ppf(u, nu)
    matrix = long_run
    terms = []
    for day, today in enumerate(x):
        at = np.arange(len(today)) if seen is None else np.flatnonzero(seen[day])
        joint = stats.multivariate_t(shape=matrix[np.ix_(at, at)], df=nu).logpdf(today[at])
        terms.append(joint - stats.t.logpdf(today[at], nu).sum())
        if day + 1 >= window:
            moment = x[day + 1 - window : day + 1].T @ x[day + 1 - window : day + 1]
            root = np.sqrt(np.diag(moment))
            matrix = (1 - a - b) * long_run + a * moment / np.outer(root, root) + b * matrix
    return np.array(terms)


@pytest.mark.parametrize("series", [3, 6])
def test_tse_tsui_with_gaps_is_the_papers_density(series):
    scores = panel(40, series)
    long_run = 0.4 + 0.6 * np.eye(series)
    scores[:7, 1] = scores[20, 0] = np.nan
    found = Applied(scores, targeting=False)
    values = {"a": [0.1], "b": [0.8], "nu": [5.0], "rho": long_run[np.triu_indices(series, 1)]}
    ours = jit(found.target.by_day)({k: np.array(v) for k, v in values.items()}, found.data)[0]
    expected = papers_log_density(
        special.ndtr(found.data.scores), 0.1, 0.8, 5, long_run, ~np.isnan(scores)
    )
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_the_composite_likelihood_is_the_sum_over_pairs():
    scores = panel(30, 6)
    scores[3, 2] = np.nan
    found = Applied(scores, targeting=False, likelihood="composite")
    values = {
        "a": np.array([0.1]),
        "b": np.array([0.8]),
        "nu": np.array([5.0]),
        "rho": np.full(15, 0.3),
    }
    expected = sum(
        papers_log_density(
            special.ndtr(found.data.scores[:, pair]),
            0.1,
            0.8,
            5,
            0.3 + 0.7 * np.eye(2),
            ~np.isnan(scores[:, pair]),
        )
        for pair in itertools.combinations(range(6), 2)
    )
    ours = jit(found.target.by_day)(values, found.data, found.steps.offsets)[0]
    np.testing.assert_allclose(ours, expected, atol=1e-4)


@pytest.mark.parametrize("dynamics", ["tse-tsui", "adcc"])
def test_the_composite_gradient_agrees_with_differences(dynamics):
    scores = panel(30, 6)
    scores[3, 2] = np.nan
    found = Applied(scores, dynamics=dynamics, targeting=True, likelihood="composite")
    data = found.data
    position = found.prepared.start
    rng = np.random.default_rng(0)
    turn = rng.normal(size=len(position))
    shift = rng.normal(size=scores.shape)

    def along(step):
        moved = data._replace(scores=data.scores + step * shift)
        return found.evaluate(position + step * turn, np.array([1, 3, 0]), moved)

    slope = (along(1e-6).terms - along(-1e-6).terms).sum() / 2e-6
    written = along(0).position @ turn + (along(0).scores * shift).sum()
    np.testing.assert_allclose(written, slope, rtol=1e-6)


def test_the_rough_search_has_some_pairs_at_any_size():
    for series in range(54, 400):
        two, share = mle.Parts.of(100, series, pair_offsets.offsets(series, 10**6)).sample()
        assert 0 < share < 0.2 and (two[:, 0] > 0).all()


def test_empty_rows_do_not_count_in_the_bic(quick_fit):
    fit = quick_fit(
        jc.Model(None, jc.copulas.Dcc()), special.ndtr(panel(60, 2)), method="mle", kept=2
    )
    scores = np.r_[np.full((20, 2), np.nan), fit.copula.scores]
    found = fit.copula.replace(scores=scores, trained=np.array(80)).criteria()
    assert found["bic"] - found["aic"] == pytest.approx(4 * (np.log(60) - 2))
    assert (fit.summary().query("parameter == 'copula.a'")["lower"] >= 0).all()


@pytest.mark.parametrize(("dynamics", "series"), [("dcc", 3), ("adcc", 5)])
@pytest.mark.long
def test_engles_dcc_agrees_with_multiarch(dynamics, series, quick_fit):
    fixed = {"a": 0.04, "b": 0.9} | ({"g": 0.03} if dynamics == "adcc" else {}) | {"nu": 7.0}
    peer = multiarch.DCC(panel(200, series), model=dynamics, copula="t")
    theirs = peer.fix([0, 0.1, 0.05, 0.85] * series + list(fixed.values()))
    z = np.asarray(theirs.std_resid)
    copula = jc.copulas.Dcc(  # multiarch takes the sample's moments as they are
        dynamics=dynamics, targeting=True, target="sample", shrinkage=0, fixed=fixed
    )
    fit = quick_fit(jc.Model(None, copula), special.ndtr(z), kept=2)
    margins = (stats.norm.logpdf(z) - np.log(np.asarray(theirs.conditional_volatility))).sum()
    assert fit.criteria()["log_likelihood"] == pytest.approx(theirs.loglik - margins, abs=1e-4)
    path = fit.correlation(*fit.returns.columns[:2])["estimate"]
    np.testing.assert_allclose(path, theirs.correlation(0, 1), atol=1e-6)


@pytest.mark.long
def test_the_joint_density_and_its_gradient():
    returns = 0.01 * panel(120, 2)
    job = Job(Inference(joint=True, method="nuts"))
    first = estimator_of(jc.margins.Garch(ar=0)).problem(returns, ["A", "B"], job)
    second = estimator_of(jc.copulas.Dcc(regularised=False)).problem(
        first.scores(), ["A", "B"], job
    )
    own = first.start()[0]
    rest = second.start()[0]
    target = Joint(first.target, second.target, own.shape)
    data = first.data, second.data, np.ones(2)
    evaluate = jit(jax.value_and_grad(target.log_density))

    @jit
    def parameters(position):
        margins = first.target.vectors(position[: own.size].reshape(own.shape), first.data)
        values = second.target.unpack(position[own.size :], second.data)[0]
        return jnp.concatenate(
            [margins.ravel(), *(values[name] for name in ("a", "b", "nu", "rho"))]
        )

    def by_hand(position):
        *margins, a, b, eta, rho = np.asarray(parameters(position))
        shifts = 1e-6 * np.eye(len(position))
        slopes = (
            np.array([parameters(position + h) - parameters(position - h) for h in shifts]) / 2e-6
        )
        value = np.linalg.slogdet(slopes)[1] - np.log1p(eta**2)
        uniforms = []
        for x, (mu, omega, alpha, beta, nu) in zip(
            first.data.packed.T, np.reshape(margins, own.shape), strict=True
        ):
            start = np.mean((x - mu) ** 2)
            drive = omega + alpha * np.r_[start, (x[:-1] - mu) ** 2]
            law = stats.t(
                nu,
                mu,
                np.sqrt(
                    signal.lfilter([1], [1, -beta], drive, zi=[beta * start])[0] * (nu - 2) / nu
                ),
            )
            value = value + law.logpdf(x).sum() - np.log1p(nu**2)
            uniforms = [*uniforms, law.cdf(x)]
        return (
            value
            + papers_log_density(
                np.transpose(uniforms), a, b, eta, rho + (1 - rho) * np.eye(2)
            ).sum()
        )

    centre = np.r_[own.ravel(), rest]
    away = 0.2 * np.random.default_rng(1).standard_normal(len(centre))
    value, gradient = evaluate(centre, data)
    change = evaluate(centre + away, data)[0] - value
    assert change == pytest.approx(by_hand(centre + away) - by_hand(centre), abs=1e-3)
    ends = [evaluate(centre + side * 1e-5 * away, data)[0] for side in (1, -1)]
    assert float(gradient @ away) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-4)


def test_nuts_passes_gewekes_test():
    days = 6
    settings = {"dynamics": "dcc", "priors": {"nu": "Uniform(4, 12)"}, "regularised": False}
    found = Applied(panel(6, 3), "nuts", **settings)
    target = found.target
    data = found.data
    form = found.steps.equations
    scale = np.array([1.3, 1.3, 1.3, 0.4, 0.4, 0.4])
    first = jax.tree.map(
        lambda leaf: jnp.asarray(leaf[0]),
        hamiltonian.initial(np.zeros((1, 6)), scale, np.array([[6]]), 0.5),
    )

    def step(key, position, wrong):
        values = target.describe(position, data)[0]
        recursion = form.recursion(values, form.targets(values, data.scores, None, None))
        x = dcc_paths.simulate(
            key, recursion, 0, recursion.first, jnp.zeros((1, 3)), values["nu"][0], 1, days
        )[:, 0]
        scores = form.scores(values, x)
        fresh = data._replace(scores=scores.at[:, 1].add(0.3 * wrong * scores[:, 0]))
        value, gradient = jax.value_and_grad(target.log_density)(position, fresh)
        state = first._replace(
            origin=position,
            white=hmc.HMCState(0 * position, value, gradient * scale),
            ready=jnp.array(True),
        )
        state, record = nuts.Nuts(target, max_depth=2).step(
            jax.random.fold_in(key, 1), state, fresh, jnp.array(False)
        )
        return state.position, record.draw

    def to_uniforms(draws):
        triangle = [stats.beta(1, 2).cdf(draws[name]) for name in "ab"]
        return [*triangle, (draws["nu"] - 4) / 8, stats.beta(1.5, 1.5, -1, 2).cdf(draws["rho"])]

    geweke.check(step, first.position, 9000, to_uniforms)


@pytest.mark.parametrize("window", [0, 3])
def test_both_ways_of_simulating_give_one_law(window):
    target = jnp.array([[1, 0.6], [0.6, 1.0]])
    q = jnp.array([[1, -0.5], [-0.5, 1.0]])
    recursion = dcc.Recursion(target, 0.1 * target, 0.3, 0.6, None)
    recent = jnp.array(panel(max(window, 1), 2))
    simulate = jit(dcc_paths.simulate, static_argnums=(2, 6, 7))
    short, long = (
        np.asarray(
            simulate(jax.random.key(days), recursion, window, q, recent, None, 20_000, days)
        )[:4]
        for days in (4, 65)
    )
    assert short[0].prod(1).mean() == pytest.approx(-0.5, abs=0.03)
    for first, second in ((short, long), (short[1:] * short[:-1], long[1:] * long[:-1])):
        np.testing.assert_allclose(first.prod(2).mean(1), second.prod(2).mean(1), atol=0.08)
