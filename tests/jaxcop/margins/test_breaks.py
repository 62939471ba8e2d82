"""A pegged currency (sd 5e-5) falls 17%, and then moves 1.5% a day."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop import margins
from jaxcop.margins import breaks

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
FALL = 500
KEY = np.zeros(2, np.uint32)
HELD = {"mu": 0, "level": [-9.2, -9.2, -19.8], "persistence": 0.9, "sigma2": 0.01, "nu": 30}
SPECS = {
    "garch": margins.Garch(),
    "egarch": margins.Egarch(dist="normal"),
    "empirical": margins.Gjr(dist="empirical"),
    "pooled": margins.Pooled(damping=0.4),
    "sv": margins.StochasticVolatility(ar=0, leverage=False, fixed=HELD, filter_particles=256),
}


def pegged(fall=-0.17, after=0.015, drift=0.0):
    returns = np.random.default_rng(0).normal(size=(FALL + 120, 3))
    returns[:, :2] *= 0.01
    returns[:, 2] *= np.where(np.arange(len(returns)) < FALL, 5e-5, after)
    returns[FALL, 2] = np.log1p(fall)
    returns[:, 2] += drift
    return returns


def advanced(fit, returns, day):
    return fit.advance(KEY, returns, day, np.zeros((len(returns), 0, 3)))


def quantile(fit, level):
    return np.asarray(fit.simulate(KEY, 0, np.full((1, 1, 3), stats.norm.ppf(level))))[0, 0, 2]


@pytest.mark.parametrize("fitted", [FALL - 10, FALL + 1, FALL + 4])
@pytest.mark.parametrize("kind", SPECS)
def test_volatility_follows_within_days_in_a_fit_or_an_update(kind, fitted, estimate):
    returns = pegged()
    fit = estimate(SPECS[kind], returns[:fitted])[0]
    for days, least, most in ((1, 0.03, 0.15), (5, 0.02, 0.06), (20, 0.025, 0.05)):
        if FALL + days > fitted:
            fit, fitted = advanced(fit, returns[fitted : FALL + days], fitted)[0], FALL + days
        assert least < -quantile(fit, 0.01) < most
    view = advanced(fit, returns[fitted:], fitted)[1]
    assert 0.8 < view.scores[:, 2].std() < 1.2
    np.testing.assert_allclose(np.median(view.volatility, 0), [0.01, 0.01, 0.015], rtol=0.2)


@pytest.mark.parametrize("kind", ["garch", "pooled"])
def test_densities_are_those_of_the_returns_at_their_own_size(kind, estimate):
    returns = pegged()
    fit, view, rows = estimate(SPECS[kind], returns)
    nu = rows.loc[("C", "nu"), "estimate"]
    law = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    expected = law.logpdf(view.residuals[:, 2]) - np.log(view.volatility[:, 2])
    np.testing.assert_allclose(view.log_density[:, 2], expected, rtol=1e-6)
    assert view.scores[FALL, 2] == -6 and view.volatility[FALL, 2] < 1e-4
    stepwise = fit.rewind(1)
    for first, end in ((0, FALL), (FALL, FALL + 1), (FALL + 1, len(returns))):
        saved = type(fit).from_arrays(fit.spec, fit.names, stepwise.to_arrays())
        stepwise = advanced(saved, returns[first:end], first)[0]
    np.testing.assert_allclose(stepwise.next_variance(), fit.next_variance(), rtol=1e-9)


@pytest.mark.parametrize("kind", ["garch", "pooled"])
def test_a_run_that_kept_no_regimes_follows_a_break(kind, estimate):
    returns = pegged()
    fit = estimate(SPECS[kind], returns[:FALL])[0].replace(regimes=None)
    later = advanced(fit, returns[FALL : FALL + 20], FALL)[0]
    assert 0.011 < np.sqrt(later.next_variance()[2]) < 0.02


def test_the_least_variance_portfolio_leaves_the_currency():
    returns = pd.DataFrame(pegged(), pd.bdate_range("2013-01-01", periods=FALL + 120), list("ABC"))
    fit = jc.Model.preset("portfolio").fit(returns[:FALL], progress=False)
    for days in (1, 19):
        scenarios = fit.update(returns[FALL : FALL + days]).forecast(draws=4000)
        assert jc.portfolio.min_variance(scenarios, replay=0)["C"] < 0.3
        risk = scenarios.risk({"C": 1}, 0.01, replay=0).iloc[0]
        assert 0.02 < risk["var_lower"] < risk["var"] < risk["var_upper"] < 0.2
        assert 0.02 < scenarios.risk({"C": 1}, 0.01, intervals=False)["var"][0] < 0.25
        replayed = scenarios.risk({"C": 1}, 0.01, intervals=False, replay=60).iloc[0]
        assert 0.7 < replayed["var"] / risk["var"] < 1.5


def test_a_rise_with_no_jump_is_followed_and_a_lone_jump_is_forgotten():
    rise = breaks.scaled(pegged(fall=0.001, after=0.0015)).scale[:, 2]
    assert (rise[: FALL + 1] == 1).all() and (rise[FALL + 10 :] > 15).all()
    np.testing.assert_allclose(rise[FALL + 40 :], 30, rtol=0.25)
    assert (breaks.scaled(pegged(after=5e-5)).scale[FALL + 25 :, 2] < 1.3).all()


def test_one_wrong_price_is_forgotten_within_weeks():
    returns = pegged()[:, :1]
    returns[FALL : FALL + 2, 0] = 0.5, -0.5
    scale = breaks.scaled(returns).scale[:, 0]
    assert scale[FALL + 2] > 10 and (scale[FALL + 20 :] < 1.3).all()


def test_a_crawling_pegs_drift_is_not_scaled(estimate):
    fit = estimate(margins.Garch(ar=0), pegged(drift=2e-4)[: FALL + 20])[0]
    assert abs(fit.mean_log_return(1)[0, 2]) < 0.003


def test_heavy_tails_are_no_break(garch_panel):
    returns = garch_panel.copy()
    returns[700, 0] = -25 * returns[:, 0].std()
    returns[100:130, 1] = np.nan
    days = breaks.scaled(returns)
    np.testing.assert_array_equal(days.calm, returns)
    assert (days.scale == 1).all()
