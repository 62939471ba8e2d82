"""The model's own means, beside closed forms, adaptive quadrature and long simulations."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from jaxcop import portfolio
from jaxcop.margins.garch.laws import Empirical
from jaxcop.risk import means
from tests.models import estimator_of, restored

pytestmark = pytest.mark.usefixtures("x64")
STEADY = {"margins.mu": 3e-4, "margins.omega": 4e-4, "margins.alpha": 0, "margins.beta": 0}


def stated(margins, days):
    return means.of_margins(margins, jax.random.key(0), days)


@pytest.mark.parametrize(("days", "error"), [(1, 1e-10), (5, 3e-6)])
def test_normal_returns_have_the_lognormal_mean(days, error):
    margins = estimator_of(jc.margins.Garch(ar=0, dist="normal")).example(["A"], STEADY)[0]
    found = stated(margins, days)
    assert found.log.item() == pytest.approx(days * 3e-4, abs=1e-15)
    assert found.simple.item() == pytest.approx(np.expm1(days * (3e-4 + 2e-4)), abs=error)


def test_t_returns_have_the_mean_of_exp_bent_to_its_tangent():
    def mean(nu):
        law = stats.t(nu, scale=0.02 * np.sqrt(1 - 2 / nu))
        parts = [
            integrate.quad(lambda y: np.exp(min(y, 1)) * max(y, 1) * law.pdf(y), *ends)[0]
            for ends in ((-np.inf, -1), (-1, 0), (0, 1), (1, np.inf))
        ]
        return np.exp(3e-4) * sum(parts) - 1

    margins = estimator_of(jc.margins.Garch(ar=0)).example(
        ["A", "B"], STEADY | {"margins.nu": [3, 8]}
    )[0]
    np.testing.assert_allclose(stated(margins, 1).simple[0], [mean(3), mean(8)], atol=5e-7)


def test_empirical_innovations_have_their_own_mean():
    law = Empirical(np.random.default_rng(0).gumbel(size=(300, 2)) - 0.5)
    scores = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    np.testing.assert_allclose(
        law.mean, law.from_score(np.c_[scores, scores]).mean(0), atol=1e-5, rtol=0
    )
    margins = estimator_of(jc.margins.Garch(ar=0, dist="empirical")).example(["A"], STEADY)[0]
    margins = margins.replace(residuals=np.random.default_rng(0).normal(0.1, 1, (300, 1)))
    daily = 3e-4 + 0.02 * Empirical(margins.residuals).mean.item()
    assert stated(margins, 1).log.item() == pytest.approx(daily, abs=1e-12)
    assert stated(margins, 5).log.item() == pytest.approx(5 * daily, abs=5e-6)


@pytest.mark.parametrize("days", [1, 3])
def test_stochastic_volatilitys_means_are_those_of_its_paths(days):
    given = {"margins.phi1": 0.4, "margins.phi2": -0.2, "margins.gamma": -4e-3}
    known = estimator_of(jc.margins.StochasticVolatility(ar=2, dist="skew-t")).example(
        ["A"], given
    )[0]
    arrays = {name: value for name, value in known.to_arrays().items() if name != "known"}
    margins = restored(known.spec, ["A"], arrays | {"lags": np.array([[0.02], [-0.01]])})
    scores = np.random.default_rng(0).normal(size=(days, 200_000, 1))
    logs = margins.simulate(None, 0, np.concatenate([scores, -scores], 1)).sum(0)
    found = stated(margins, days)
    assert found.log.item() == pytest.approx(logs.mean(), abs=5e-5)
    assert (found.simple - found.log).item() == pytest.approx(
        (np.expm1(logs) - logs).mean(), rel=0.03
    )


def test_means_are_averaged_over_the_margins_draws():
    spec = jc.margins.Garch(ar=0, dist="normal")
    sets = [
        estimator_of(spec)
        .example(["A"], STEADY | {"margins.mu": mu, "margins.omega": omega})[0]
        .to_arrays()
        for mu, omega in ((0.5, 1), (1e-4, 1e-4), (7e-4, 9e-4))
    ]
    margins = restored(
        spec, ["A"], {key: np.concatenate([s[key] for s in sets]) for key in sets[0]}
    )
    each = np.array([1e-4 + 0.5e-4, 7e-4 + 4.5e-4])
    np.testing.assert_allclose(stated(margins, 1).simple[:, 0], np.expm1(each), atol=1e-10)
    assert stated(margins, 5).simple.mean() == pytest.approx(np.expm1(5 * each).mean(), abs=2e-5)


def test_a_forecasts_mean_is_the_autoregressions_whatever_the_seed(fit):
    table = fit.summary().set_index(["parameter", "label"])["estimate"]
    logs = table["margins.mu"] + table["margins.phi1"] * fit.returns.iloc[-1]
    one = fit.forecast(draws=2000)
    other = fit.forecast(draws=4000, seed=7)
    expected = np.expm1(logs[one.assets] + np.diag(one.covariance("log")) / 2)
    np.testing.assert_allclose(one.mean("log"), logs[one.assets], atol=1e-12)
    np.testing.assert_allclose(one.mean(), expected, atol=1e-6)
    for scenarios in (one, other):
        table, weights = portfolio.frontier(scenarios, "variance", 3)
        np.testing.assert_allclose(table["mean"], weights @ expected, atol=1e-6)
        assert weights.iloc[-1][expected.idxmax()] == pytest.approx(1, abs=1e-4)
        target = table["mean"].iloc[1]
        best = portfolio.min_cvar(scenarios, target_mean=target)
        assert best @ expected == pytest.approx(target, abs=1e-6)
    assert one.mean().equals(other.mean())
    # 500 days cannot tell which asset has the highest mean.
    bands = portfolio.weight_intervals(one, "variance", target_mean=one.mean().max())
    assert (bands["upper"] - bands["lower"]).max() > 0.5


def test_several_days_means_do_not_depend_on_the_seed(fit):
    one, other = (fit.forecast(horizon=3, draws=4000, seed=seed) for seed in (0, 7))
    assert one.mean().equals(other.mean())
    gap = (one.returns() - one.returns("log")).mean()
    np.testing.assert_allclose(one.mean() - one.mean("log"), gap, rtol=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_the_daxs_mean_and_frontier_are_the_same_for_any_seed(shared_data):
    returns = jc.read_panel(shared_data / "dax_djia_1998_2004.csv", quiet=True)
    model = jc.Model(jc.margins.Garch(ar=0), jc.copulas.Dcc())
    fit = model.fit(returns, method="mle", kept=4, synchronize=False, progress=False)
    for seed in (0, 5, 7):
        scenarios = fit.forecast(seed=seed)
        assert scenarios.mean("log")["DAX"] == pytest.approx(2.10e-4, abs=1e-6)
        weights = portfolio.frontier(scenarios, "variance", 3, kind="log").weights
        assert (np.diff(weights["DJIA"]) > 0).all()
