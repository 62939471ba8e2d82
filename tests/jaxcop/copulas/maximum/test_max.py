"""Max-copulas and mixtures, beside SciPy, pyvinecopulib, their own CDFs, and the paper's Table
3.
"""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxcop as jc
from bench.peers import max_scipy
from jaxcop.copulas import Max, Mixture
from jaxcop.copulas.maximum import bootstrap, fitted, likelihood, uncertainty
from jaxcop.copulas.maximum.parametrisation import PairParameters
from jaxcop_kernels.copulas.maximum import pairs as max_pairs
from jaxcop_kernels.distributions import bivariate
from jaxcop_kernels.numerics.compilation import jit
from tests.models import estimator_of

GROUPS = dict(zip("ABCDEFG", "xxyyzzw", strict=True))
MODEL = jc.Model(jc.margins.Garch(ar=0, dist="empirical"), Max(groups=GROUPS))
_normal_cdf = jit(bivariate.normal_cdf)
_on_grid = jit(fitted.on_grid, static_argnums=2)


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-0.999, 0.999))
def test_the_bivariate_normal_cdf_agrees_with_owens_t(h, k, rho):
    with jax.enable_x64(True):
        found = float(_normal_cdf(h, k, rho))
    assert found == pytest.approx(
        max_scipy.normal_cdf(h, k, rho), abs=1e-12 if abs(rho) < 0.95 else 1e-7
    )


def test_the_bivariate_t_cdf_agrees_with_quadrature(x64):
    h, k, rho, nu = np.array(
        [[-2, -2.001, 0.5, 2.5], [1, -0.3, -0.8, 4.5], [0, 3, 0.99, 30], [-1, 1, -0.1, 7]]
    ).T

    def exact(h, k, rho, nu):
        def inner(x):
            return stats.t.pdf(x, nu) * stats.t.cdf(
                (k - rho * x) / np.sqrt((nu + x**2) * (1 - rho**2) / (nu + 1)), nu + 1
            )

        return integrate.quad(inner, -np.inf, h)[0]

    found = jit(bivariate.t_cdf)(h, k, rho, nu, (stats.t.cdf(h, nu), stats.t.cdf(k, nu)))
    np.testing.assert_allclose(found, list(map(exact, h, k, rho, nu)), atol=1e-6)


def test_the_gumbel_density_near_its_corner(x64):
    form = max_pairs.Components(("gumbel",))
    depth = -np.log([0.998])
    found = _on_grid(PairParameters(1.0, 1.0, (np.array([60.0]),)), depth, form)
    assert max_pairs.log_density(found, 2 * depth).item() == pytest.approx(8.918415866336, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "mixture"),
    [("gaussian-gumbel", False), ("t-clayton", False), ("gaussian-gumbel", True)],
)
def test_the_density_is_the_mixed_derivative_of_the_cdf(family, mixture, x64):
    form = max_pairs.Components(tuple(family.split("-")), mixture)
    c = 0.6
    step = 1e-4
    u = np.array([0.03, 0.4, 0.8, 0.97])
    peers = {
        "gaussian": ("gaussian", [0.5]),
        "t": ("student", [0.5, 5]),
        "gumbel": ("gumbel", [2.0]),
        "clayton": ("clayton", [2.0]),
    }
    first, second = (
        pv.Bicop(
            family=getattr(pv.BicopFamily, peers[name][0]),
            parameters=np.array(peers[name][1])[:, None],
        )
        for name in form.families
    )

    def cdf(left, right):
        at = np.stack(np.meshgrid(u + left, u + right, indexing="ij"), -1).reshape(-1, 2)
        return (
            c * first.cdf(at) + (1 - c) * second.cdf(at)
            if mixture
            else first.cdf(at**c) * second.cdf(at ** (1 - c))
        )

    found = _on_grid(PairParameters(c, 5.0, (np.array([0.5]), np.array([2.0]))), -np.log(u), form)
    mixed = (cdf(step, step) - cdf(step, -step) - cdf(-step, step) + cdf(-step, -step)) / (
        4 * step**2
    )
    np.testing.assert_allclose(found.cdf.ravel(), cdf(0, 0), atol=1e-6)
    np.testing.assert_allclose((found.both / np.outer(u, u)).ravel(), mixed, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize(
    "spec",
    [Max(), Max(family="t-clayton"), Mixture(family="gaussian-t")],
    ids=lambda spec: spec.family,
)
@pytest.mark.long_when("t-clayton")
def test_simulations_have_the_closed_form_dependence(spec, x64):
    truth = {"copula.c": 0.3}  # at a half, the components' weights could be swapped unseen
    fit = (
        estimator_of(spec.replace(groups=GROUPS))
        .example(list(GROUPS), truth)[0]
        .replace(days=np.array(1))
    )
    scores = fit.simulate(jax.random.key(0), 0, 100_000, 1)[0]
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 1e-3
    for pair in ([4, 5], [0, 6]):
        sides = np.array(pair)[:, None]
        x = scores[:, pair]
        tails = [(side * x < special.ndtri(0.05)).all(1).mean() / 0.05 for side in (1, -1)]
        np.testing.assert_allclose(fit.tail_dependence(*sides, 0.05).ravel(), tails, atol=0.025)
        assert fit.kendall_tau(*sides).item() == pytest.approx(
            stats.kendalltau(*x.T).statistic, abs=0.006
        )
        assert fit.correlation(*sides).item() == pytest.approx(np.corrcoef(x.T)[0, 1], abs=0.008)


@pytest.fixture(scope="module")
def simulated():
    returns, truth = MODEL.simulate(1020, list(GROUPS), seed=2)
    returns.iloc[:200, 1] = returns.iloc[1010, 3] = np.nan
    return returns, truth


@pytest.fixture(scope="module")
def fit(simulated, quick_fit):
    return quick_fit(MODEL, simulated[0].iloc[:1000])


def test_the_block_model_is_recovered_with_its_tail_on_losses(fit, simulated):
    rows = fit.summary().merge(simulated[1]).query("parameter.str.startswith('copula')")
    assert len(rows) == 12  # the group of one has no gamma or alpha
    assert ((rows["estimate"] - rows["truth"]).abs() < 3.5 * rows["sd"]).all()
    limits = fit.tail_dependence("x", quantile=0).iloc[0]
    table = fit.quantile_dependence(quantiles=[0.05])
    at = fit.copula.to_arrays()
    assert limits["lower_tail", "estimate"] == pytest.approx(
        ((1 - at["c"][:, 0]) * (2 - 2 ** (1 / at["alpha"][:, 1]))).mean()
    )
    assert limits["upper_tail", "estimate"] == 0
    assert table["model"].between(table["lower"], table["upper"]).all()
    assert table.loc[("lower", 0.05), "sample"] > table.loc[("upper", 0.05), "upper"]


def test_the_score_is_composite_and_survives_saving(fit, simulated, tmp_path):
    fit.save(tmp_path / "run")
    new = simulated[0].iloc[1000:]
    whole = fit.update(new)
    stepwise = jc.load(tmp_path / "run").update(new.iloc[:1]).update(new)
    pd.testing.assert_frame_equal(whole.log_score(), stepwise.log_score())
    assert list(whole.log_score()) == ["composite_per_pair", "margins"]
    assert len(whole.kendall_tau()) == 1020
    np.testing.assert_allclose(whole.forecast(2, 50).paths, stepwise.forecast(2, 50).paths)


@pytest.fixture(scope="module")
def single(quick_fit):
    model = jc.Model(None, Max(bootstrap=40))
    return quick_fit(
        model,
        model.simulate(800, 3, {"copula.alpha": 2.0, "copula.beta": 0.7}).returns.rank() / 801,
    )


@pytest.mark.long
def test_the_likelihood_and_the_sandwich_agree_with_a_scipy_version(single, x64):
    u = 1 - single.returns.to_numpy()
    model = single.copula._structure.space
    position = single.copula.position
    shifts = 1e-4 * np.eye(5)

    def by_day(position, u=u):
        at = model.values(position)
        return max_scipy.log_densities(
            u, at["c"], np.outer(at["beta"], at["beta"])[np.triu_indices(3, 1)], at["alpha"]
        ).mean(1)

    def slopes(position, u=u):
        return (
            np.array([by_day(position + h, u) - by_day(position - h, u) for h in shifts]).T / 2e-4
        )

    np.testing.assert_allclose(
        single.log_score()["composite_per_pair"], by_day(position), atol=1e-9
    )
    assert np.abs(slopes(position).sum(0)).max() < 0.05
    hessian = np.array([slopes(position + h) - slopes(position - h) for h in shifts]).sum(1) / 2e-4
    scores = slopes(position)
    for column, h in zip(u.T, 1e-6 * np.eye(3), strict=True):  # the term Q of theorem 3
        scores += (
            ((column[:, None] <= column) - column)
            * (1 - np.eye(800))
            @ (slopes(position, u + h) - slopes(position, u - h))
            / 2e-6
            / 800
        )
    expected = np.linalg.inv(hessian) @ np.cov(scores.T) @ np.linalg.inv(hessian) * 800
    panels = jit(likelihood.losses_of)(-special.ndtri(u), model.circle)
    derivatives = jit(uncertainty.derivatives)(position, panels, np.array([1]), model)
    found = uncertainty.covariance(jax.device_get(derivatives), -special.ndtri(u), None)
    np.testing.assert_allclose(
        np.sqrt(np.diag(found)), np.sqrt(np.diag(expected)) * abs(np.sin(2 * position)), rtol=0.03
    )


@pytest.mark.long
def test_a_day_with_gaps_scores_the_pairs_that_it_has(single, x64):
    fit = single.copula
    u = single.returns.to_numpy()[:4]
    at = fit._structure.space.values(fit.position)
    scores = special.ndtri(u)
    scores[[0, 1, 2, 3, 3], [2, 1, 0, 0, 1]] = np.nan
    rho = np.outer(at["beta"], at["beta"])[np.triu_indices(3, 1)]
    pairs = max_scipy.log_densities(1 - u, at["c"], rho, at["alpha"])
    found = fit.advance(jax.random.key(0), scores, 800, None)[1]
    np.testing.assert_allclose(found, [*np.diag(pairs), 0], atol=1e-9)


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_sandwich_and_its_test_has_power(single, quick_fit):
    errors = single.copula.tables()["Standard errors"]
    draws = np.concatenate(list(single.copula.parameter_draws().values()), 1)
    np.testing.assert_allclose(errors["bootstrap"], draws.std(0, ddof=1))
    # The sandwich's errors are central ranges. A few refits with other signs would rule an sd.
    central = np.ptp(np.quantile(draws, [0.1587, 0.8413], 0), axis=0) / 2
    assert (central / errors["sandwich"]).median() == pytest.approx(1, abs=0.35)
    wrong = quick_fit(jc.Model(None, Max(family="clayton", bootstrap=40)), single.returns)
    assert wrong.criteria()["cramer_von_mises_p"] < 0.05 < single.criteria()["cramer_von_mises_p"]
    assert wrong.criteria()["composite_aic"] > single.criteria()["composite_aic"]


def test_the_empirical_copula_counts_rows_below():
    points, reference = np.random.default_rng(0).integers(9, size=(2, 150, 3))
    np.testing.assert_allclose(
        jit(bootstrap.counts_below)(points[:40], reference),
        (reference <= points[:40, None]).all(2).sum(1),
    )


def test_the_tests_statistic_is_that_of_scipys_ranks_with_ties_and_gaps(x64):
    rng = np.random.default_rng(0)
    own = rng.normal(size=(60, 2)).round(1)
    theirs = rng.normal(size=(500, 1)) + rng.normal(size=(500, 2))
    own[[3, 9], [0, 1]] = np.nan
    u, v = (stats.rankdata(x, axis=0) / (len(x) + 1) for x in (np.delete(own, [3, 9], 0), theirs))
    empirical, model = ((x <= u[:, None]).all(2).mean(1) for x in (u, v))
    assert jit(bootstrap.distance)(own, theirs) == pytest.approx(((empirical - model) ** 2).sum())


@pytest.mark.long
def test_three_stocks_give_table_3_and_a_warning_of_the_higher_maximum(shared_data):
    returns = jc.read_panel(shared_data / "c_ge_pfe_1995_2012.csv", quiet=True)
    with pytest.warns(jc.JaxcopWarning, match="copula.optimum=highest"):
        fit = jc.Model(jc.margins.Garch(dist="empirical"), Max()).fit(returns, progress=False)
    # c, alpha and the three betas, with the standard deviations of the paper's bootstrap.
    values = np.array([0.58, 1.98, 0.67, 0.82, 0.41])
    errors = np.array([0.07, 0.37, 0.07, 0.06, 0.12])
    rows = fit.summary().query("parameter.str.startswith('copula')")
    np.testing.assert_array_less(abs(rows["estimate"] - values), errors / 2)
    np.testing.assert_array_less(abs(rows["estimate"] - values), rows["sd"])
    np.testing.assert_array_less(rows["sd"], errors)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"groups": GROUPS, "fixed": {"alpha": [2, 3, 1.5, 3]}},
            "copula.alpha of y must be at least the 2 between",
        ),
        ({"fixed": {"gamma": 1}}, "copula.gamma needs two groups"),
        ({"family": "gumbel", "fixed": {"c": 0.5}}, "fixed.c is not a parameter"),
    ],
)
def test_bad_settings_are_refused(settings, words, simulated):
    with pytest.raises(jc.InputError, match=re.escape(words)):
        jc.Model(copula=Max(**settings)).fit(simulated[0])
