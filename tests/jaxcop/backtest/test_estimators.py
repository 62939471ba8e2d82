"""The baselines' estimators, against `arch`, plain loops and the truth."""

import numpy as np
import pytest
from arch import arch_model
from arch.univariate import SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from jaxcop.backtest.baselines import garch, shrinkage
from jaxcop.backtest.baselines.dcc_nl import DccNl
from jaxcop.risk.univariate import gjr, past


def plain_qis(returns):
    """The formulas of Ledoit and Wolf (2022), an eigenvalue at a time."""
    n, p = len(returns) - 1, returns.shape[1]
    c = p / n
    values, axes = np.linalg.eigh(np.cov(returns.T))
    inverse = 1 / values[-min(n, p) :]
    h = min(c**2, c**-2) ** 0.35 * p**-0.35
    shrunk = [1 / ((c - 1) * inverse.mean()) for _ in range(p - n)]
    for x in inverse:
        theta = np.mean([y * (y - x) / ((y - x) ** 2 + (h * y) ** 2) for y in inverse])
        hilbert = np.mean([h * y * y / ((y - x) ** 2 + (h * y) ** 2) for y in inverse])
        square = theta**2 + hilbert**2
        few = (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * square
        shrunk.append(1 / (x * (few if p <= n else square)))
    return axes @ np.diag(shrunk) @ axes.T * values.sum() / sum(shrunk)


@pytest.mark.parametrize("days", [60, 300])
def test_shrinkage_is_the_papers_and_is_nearly_the_oracle(days):
    truth = np.repeat([1.0, 3.0, 10.0], [20, 40, 40])
    returns = np.random.default_rng(0).normal(size=(days, 100)) * np.sqrt(truth)
    found = shrinkage.shrunk_covariance(returns)
    np.testing.assert_allclose(found, plain_qis(returns), atol=1e-9)
    sample = np.cov(returns.T)
    axes = np.linalg.eigh(sample)[1]
    oracle = (axes * (truth @ axes**2)) @ axes.T
    ours, best, plain = (((one - np.diag(truth)) ** 2).sum() for one in (found, oracle, sample))
    assert plain - ours > 0.9 * (plain - best)


@given(st.integers(3, 40), st.integers(1, 40), st.booleans(), st.integers(0, 99), st.floats(-6, 3))
def test_shrinkage_is_definite_and_follows_scale_and_order(days, series, copied, seed, power):
    random = np.random.default_rng(seed)
    returns = random.normal(size=(days, series))
    returns[:, -1] = returns[:, 0 if copied else -1]
    order = random.permutation(series)
    found = shrinkage.shrunk_covariance(returns)
    assert np.linalg.eigvalsh(found).min() > 0
    assert np.trace(found) == pytest.approx(returns.var(0, ddof=1).sum())
    moved = shrinkage.shrunk_covariance(10**power * returns[:, order]) / 100**power
    np.testing.assert_allclose(moved, found[np.ix_(order, order)], atol=1e-7)


@pytest.fixture(scope="module")
def series():
    model = gjr.Gjr(0.02, 0.03, 0.02, 0.16, 0.88, gjr.SkewedT(7.0, -0.15))
    returns = model.paths(1.0, 2000, 1, seed=1)[0]
    return (returns - returns.mean()) / returns.std()


def test_garch_is_that_of_arch(series):
    theirs = arch_model(series, mean="Zero").fit(disp="off")
    parameters, variances = garch.fit(series / 100)
    np.testing.assert_allclose(parameters * [1e4, 1, 1], theirs.params, atol=1e-3)
    np.testing.assert_allclose(100 * np.sqrt(variances), theirs.conditional_volatility, rtol=1e-3)


def test_gjr_is_that_of_arch(series):
    theirs = arch_model(series, o=1, dist="skewt").fit(disp="off")
    mean, omega, rise, fall, beta, (nu, skew) = found = gjr.fit(series)
    ours = [mean, omega, rise, fall - rise, beta, nu, skew]
    assert (np.abs(ours - theirs.params) < 0.05 * theirs.std_err).all()
    paths = found.paths(found.variances(series)[-1], 5, 200_000, seed=0)
    ahead = theirs.forecast(horizon=5, method="simulation", simulations=200_000, rng=_shocks(found))
    np.testing.assert_allclose(paths.var(0), ahead.variance.iloc[-1], rtol=0.03)


def _shocks(model):
    return SkewStudent(seed=0).simulate(list(model.shocks))


@pytest.mark.parametrize("shape", [(4.0, -0.3), (12.0, 0.6)])
def test_the_skewed_t_is_hansens(shape):
    ours = gjr.SkewedT(*shape)
    chances = np.array([0.01, 0.05, 0.5])
    quantiles = SkewStudent().ppf(chances, shape)
    np.testing.assert_allclose(ours.quantile(chances), quantiles)
    theirs = SkewStudent().loglikelihood(shape, quantiles, np.ones(3), individual=True)
    np.testing.assert_allclose(ours.log_density(quantiles), theirs)
    tails = [integrate.quad(SkewStudent().ppf, 0, p, (shape,))[0] / p for p in chances]
    np.testing.assert_allclose(ours.tail_mean(chances), tails, rtol=1e-6)


@pytest.fixture(scope="module")
def dynamic():
    """Returns from a DCC model with a = 0.04 and b = 0.92, and each day's true covariance."""
    random = np.random.default_rng(2)
    target = 0.4 + 0.6 * np.eye(12)
    q = target
    variances = np.ones(12)
    returns, covariances = [], []
    for _ in range(1600):
        correlation = q / np.sqrt(np.outer(np.diag(q), np.diag(q)))
        residuals = np.linalg.cholesky(correlation) @ random.normal(size=12)
        returns.append(np.sqrt(variances) * residuals)
        covariances.append(correlation * np.sqrt(np.outer(variances, variances)))
        q = 0.04 * target + 0.04 * np.outer(residuals, residuals) + 0.92 * q
        variances = 0.05 + 0.1 * returns[-1] ** 2 + 0.85 * variances
    return np.array(returns), np.array(covariances)


def test_dcc_nl_finds_the_dynamics_and_filters_as_a_plain_loop_does(dynamic):
    returns, _ = dynamic
    model = DccNl(returns[:1500])
    assert (model.a, model.b) == pytest.approx((0.04, 0.92), abs=0.015)
    for day in returns[1500:]:
        model.advance(day)
    q = model.target
    variances = np.ones(12)
    for shocks in returns - model.means:
        scaled = shocks / np.sqrt(variances)
        q = (
            (1 - model.a - model.b) * model.target
            + model.a * np.outer(scaled, scaled)
            + model.b * q
        )
        variances = model.omega + model.alpha * shocks**2 + model.beta * variances
    scales = np.sqrt(variances / np.diag(q))
    np.testing.assert_allclose(model.covariance(1), q * np.outer(scales, scales), rtol=1e-8)
    lasting = np.sqrt(model.omega / (1 - model.alpha - model.beta))
    distant = model.covariance(1001) - model.covariance(1000)
    np.testing.assert_allclose(distant, model.target * np.outer(lasting, lasting), rtol=1e-6)


def test_dcc_nl_stays_near_the_truth_with_gaps_and_a_late_listing(dynamic):
    returns, truth = dynamic
    gappy = np.where(np.random.default_rng(3).random(returns.shape) < 0.03, np.nan, returns)
    gappy[:900, 0] = np.nan
    model = DccNl(gappy[:1500])
    errors = []
    for day in range(1500, 1600):
        errors.append([model.covariance(1) - truth[day], np.cov(returns[:day].T) - truth[day]])
        model.advance(gappy[day])
    ours, constant = np.square(errors).mean((0, 2, 3))
    assert ours < constant / 4


def test_a_late_listing_is_filled_with_its_variance_and_its_correlations():
    random = np.random.default_rng(4)
    returns = random.normal(size=(4000, 1)) * np.linspace(2, 0.5, 30)
    returns += random.normal(size=(4000, 30))
    gappy = returns.copy()
    gappy[:3000, 0] = np.nan
    whole = past.filled(gappy)
    np.testing.assert_array_equal(whole[3000:], returns[3000:])
    np.testing.assert_allclose(np.cov(whole.T)[0], np.cov(returns.T)[0], rtol=0.12)


def test_a_garch_variance_does_not_decay_to_nothing():
    """The likeliest model of a short, calming sample has no long-run variance at all."""
    shocks = np.random.default_rng(0).choice([-1, 1], 80) * 0.985 ** np.arange(80)
    omega, alpha, beta = garch.fit(shocks)[0]
    assert omega / (1 - alpha - beta) > 0.249 * shocks.var()
