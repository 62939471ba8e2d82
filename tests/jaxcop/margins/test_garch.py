import jax
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxcop as jc
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins import Egarch, Garch, Gjr, checks
from jaxcop.margins.garch import posterior
from jaxcop.margins.garch.structure import Structure
from tests import twins
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64")


def estimate(spec, returns, **inference):
    returns = np.asarray(returns).reshape(len(returns), -1)
    fitted, filtered, report, _ = estimator_of(spec).fit(
        returns,
        list("ABCDEF")[: returns.shape[1]],
        Job(Inference(**inference)),
        returns[:, None][:, :0],
    )
    table = report.table.assign(parameter=report.table["parameter"].str.removeprefix("margins."))
    return fitted, filtered, table.set_index(["label", "parameter"])


def sample(spec, days=1500, **truth):
    model = jc.Model(spec, jc.copulas.StaticFactor(family="gaussian"))
    return model.simulate(
        days, list("AB"), {f"margins.{name}": value for name, value in truth.items()}, seed=2
    )


def test_the_dem2gbp_benchmark(shared_data):
    returns = pd.read_csv(shared_data / "dem2gbp.csv")["ret_pct"]
    _, filtered, table = estimate(Garch(ar=0, dist="normal"), returns)
    np.testing.assert_allclose(
        table["estimate"], [-0.00619041, 0.0107614, 0.153134, 0.805974], rtol=3e-4
    )
    assert filtered.log_density.sum() == pytest.approx(-1106.60788, abs=1e-5)
    # The robust errors of Fiorentini, Calzolari and Panattoni's benchmark.
    np.testing.assert_allclose(
        table["sd"], [0.00918935, 0.00649319, 0.0535317, 0.0724614], rtol=5e-3
    )


@pytest.mark.parametrize(
    "spec",
    [
        Garch(),
        Gjr(ar=2, p=2, q=2, dist="normal"),
        Egarch(dist="skew-t"),
        Garch(ar=0, q=0, dist="normal"),
    ],
    ids=str,
)
def test_fit_matches_a_plain_twin_recovers_the_truth_and_ignores_units(spec):
    returns, truth = sample(spec)
    _, filtered, table = estimate(spec, returns)
    at = table.loc["A", "estimate"]
    lags = [at.filter(regex=f"^{name}").to_numpy() for name in ("phi", "alpha", "leverage", "beta")]
    shocks, variance = twins.garch(
        returns["A"].to_numpy(), at["mu"], lags[0], at["omega"], *lags[1:], spec.model == "egarch"
    )
    np.testing.assert_allclose(filtered.volatility[:, 0], np.sqrt(variance), rtol=1e-9)
    nu = at.get("nu", 1e12)
    gamma = at.get("gamma", 0)
    z = shocks / np.sqrt(variance)
    mean = gamma * nu / (nu - 2)
    sd = np.sqrt(nu / (nu - 2) + 2 * mean**2 / (nu - 4))
    density = (
        stats.norm.logpdf(z)
        if spec.dist == "normal"
        else twins.skew_t_log_density(mean + sd * z, nu, gamma) + np.log(sd)
    )
    np.testing.assert_allclose(
        filtered.log_density[:, 0], density - np.log(variance) / 2, atol=1e-6
    )
    uniform = (
        special.ndtr(z[7])
        if spec.dist == "normal"
        else twins.skew_t_cdf(mean + sd * z[7], nu, gamma)
    )
    assert special.ndtr(filtered.scores[7, 0]) == pytest.approx(uniform, abs=1e-6)

    truth = truth.assign(parameter=truth["parameter"].str.removeprefix("margins.")).set_index(
        ["label", "parameter"]
    )
    if (
        spec.p == 1
    ):  # the second lags' true values are on the boundary, where the errors do not apply
        assert ((table["estimate"] - truth["truth"]).abs() / table["sd"]).max() < 4
    for scale in (0.01, 100):
        _, scaled, other = estimate(spec, returns * scale)
        np.testing.assert_allclose(scaled.scores, filtered.scores, atol=1e-3)
        unitless = ~table.index.isin(["mu", "omega"], level=1)
        np.testing.assert_allclose(
            other["estimate"][unitless], table["estimate"][unitless], rtol=1e-3, atol=1e-4
        )


def test_estimates_and_robust_errors_agree_with_arch():
    returns = 100 * sample(Garch())[0]
    table = estimate(Garch(), returns)[2].loc["A"]
    peer = arch_model(returns["A"], mean="AR", lags=1, dist="t").fit(
        disp="off", backcast=returns["A"].var()
    )
    assert (np.abs(table["estimate"].to_numpy() - peer.params) < 0.1 * peer.std_err).all()
    np.testing.assert_allclose(table["sd"], peer.std_err, rtol=0.05)


def test_a_large_mean_and_autoregression_agree_with_arch():
    returns = 100 * sample(Garch(), mu=0.02, phi1=0.5)[0]
    table = estimate(Garch(), returns)[2].loc["A"]
    peer = arch_model(returns["A"], mean="AR", lags=1, dist="t").fit(
        disp="off", backcast=0.75 * returns["A"].var()
    )
    assert (np.abs(table["estimate"].to_numpy() - peer.params) < 0.2 * peer.std_err).all()


def test_later_days_follow_the_recursion():
    truth = {"mu": 0.5, "phi1": 0.4, "omega": 0.2, "alpha": 0.1, "leverage": 0.2, "beta": 0.6}
    given = {f"margins.{name}": value for name, value in truth.items()}
    fitted = estimator_of(Gjr()).example(["A"], given)[0]
    scores = np.array([-2.0, 1.0, -0.3, 0.8])
    value = 0.5 / 0.6
    variance = 1.0
    expected = []  # the long-run mean and variance
    for innovation in stats.t.ppf(special.ndtr(scores), 7) * np.sqrt(5 / 7):
        shock = np.sqrt(variance) * innovation
        value = 0.5 + 0.4 * value + shock
        variance = 0.2 + (0.1 + 0.2 * (shock < 0)) * shock**2 + 0.6 * variance
        expected.append(value)
    found = fitted.simulate(jax.random.key(0), 0, scores[:, None, None])
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-7)


def test_the_skew_ts_prior_is_the_stated_one_times_the_jacobian():
    form = Structure("gjr", 1, 1, 1, "skew-t")
    log_prior = jax.jit(posterior.Posterior(form, "gamma")._log_prior)
    constrain = jax.jit(lambda position: form.constrain(position, False))

    def by_hand(position):
        *_, nu, gamma = constrain(position)
        slopes = [constrain(position + h) - constrain(position - h) for h in 1e-5 * np.eye(8)]
        stated = stats.gamma.logpdf(nu, 2, loc=4, scale=2) + stats.norm.logpdf(gamma)
        return stated + np.linalg.slogdet(slopes)[1]

    gaps = [log_prior(at) - by_hand(at) for at in np.random.default_rng(0).normal(size=(4, 8))]
    assert np.ptp(gaps) < 1e-6


def test_missing_days_are_skipped_not_filled():
    returns = sample(Garch())[0].to_numpy(copy=True)
    gaps = np.r_[:100, 400, 401, 900, 1450:1500]
    returns[gaps, 0] = np.nan
    _, filtered, table = estimate(Garch(), returns)
    packed = np.column_stack(
        [np.r_[np.delete(returns[:, 0], gaps), np.full(len(gaps), np.nan)], returns[:, 1]]
    )
    _, plain, expected = estimate(Garch(), packed)
    pd.testing.assert_frame_equal(table, expected, rtol=1e-4)
    np.testing.assert_allclose(
        np.delete(filtered.scores[:, 0], gaps), plain.scores[: -len(gaps), 0], atol=1e-5
    )
    assert np.isnan(filtered.scores[gaps, 0]).all()


def test_empirical_margins_are_ranks_and_keep_the_training_distribution():
    returns = sample(Garch())[0].to_numpy()
    fitted, filtered, _ = estimate(Garch(dist="empirical"), returns)
    np.testing.assert_allclose(
        special.ndtr(filtered.scores), stats.rankdata(filtered.residuals, axis=0) / 1501
    )
    later, crash = fitted.advance(jax.random.key(0), np.array([[-0.6, 0.0]]), 1500, None)
    assert -6 <= crash.scores[0, 0] < filtered.scores.min() and np.isfinite(crash.log_density).all()
    np.testing.assert_array_equal(later.residuals, fitted.residuals)
    simulated = fitted.simulate(jax.random.key(0), 0, np.array([[[-2.0, 1.0]]]))
    np.testing.assert_allclose(
        fitted.advance(jax.random.key(0), np.asarray(simulated[0]), 1500, None)[1].scores, [[-2, 1]]
    )
    grid = np.linspace(-30, 30, 60_001)[:, None] + np.zeros(2)
    np.testing.assert_allclose(
        np.exp(fitted.empirical.log_density(grid)).sum(0) * 1e-3, 1, atol=2e-3
    )


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.long
def test_nuts_matches_importance_sampling_of_the_flat_prior():
    """A wrong Jacobian of the constraints would shift these means by a large part of a standard
    deviation.
    """
    returns = sample(Garch(ar=0, dist="normal"), 200, omega=0.3, alpha=0.3, beta=0.4)[0].to_numpy()
    fitted, _, table = estimate(
        Garch(ar=0, dist="normal", method="mcmc"), returns, chains=2, warmup=300, draws=2000
    )
    rng = np.random.default_rng(0)
    x = returns[:, 0]
    mu = rng.uniform(-0.4, 0.4, 400_000)
    omega = rng.uniform(0, 2, 400_000)
    alpha, beta, _ = rng.dirichlet(np.ones(3), 400_000).T
    square = variance = (x**2).mean() - 2 * mu * x.mean() + mu**2
    log_weight = 0
    for value in x:
        variance = omega + alpha * square + beta * variance
        square = (value - mu) ** 2
        log_weight -= (np.log(variance) + square / variance) / 2
    means = np.stack([mu, omega, alpha, beta]) @ special.softmax(log_weight)
    assert (np.abs(table.loc["A", "estimate"] - means) < 0.12 * table.loc["A", "sd"]).all()
    first, last = (
        fitted.simulate(jax.random.key(0), draw, np.ones((1, 1, 2)))
        for draw in (0, fitted.draws - 1)
    )
    assert fitted.draws == 200 and (first != last).all()


def test_checks_agree_with_statsmodels_and_scipy():
    x = np.random.default_rng(0).standard_t(6, 500)
    np.testing.assert_allclose(checks.ljung_box(x, 10), acorr_ljungbox(x, [10]).iloc[0])
    np.testing.assert_allclose(checks.arch_lm(x, 5), tuple(het_arch(x, 5))[:2])
    for scores in (x / x.std(), x / 1.1):
        peer = stats.goodness_of_fit(
            stats.norm, scores, known_params={"loc": 0, "scale": 1}, statistic="ad", rng=0
        )
        statistic, p_value = checks.anderson_darling(scores)
        assert statistic == pytest.approx(peer.statistic) and p_value == pytest.approx(
            peer.pvalue, abs=0.015
        )
