"""A walk's forecasts are those of `update` and `forecast` a day at a time, and see no later day."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.model import halts, origins, walk
from jaxcop.risk import daily, measures
from jaxcop.risk.days import Request
from jaxcop.risk.scenarios import source_of
from jaxcop.risk.simulator import seed_of_row

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCDE")
START = 300
SETTINGS = walk.Settings(horizon=1, draws=1001, seed=5, factors=False)
LEVELS = 0.01, 0.05
PRESET = jc.Model.preset("portfolio")
NORMAL = margins.Garch(ar=0, dist="normal")


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


MODELS = [
    jc.Model(PRESET.margins, PRESET.copula, flip="B"),
    jc.Model(margins.Garch(), copulas.GasFactor()),
    jc.Model(NORMAL, copulas.Dcc(dynamics="dcc", targeting=True)),
    long(jc.Model(margins.Gjr(method="mcmc", dist="skew-t"), copulas.GasFactor(family="skew-t"))),
    long(jc.Model(NORMAL, copulas.Dcc(dynamics="tse-tsui"))),
    long(jc.Model(margins.Garch(dist="empirical"), PRESET.copula)),
]


@pytest.fixture(scope="module")
def returns():
    """With a holiday, a delisting and a break in volatility after the fit's last day."""
    panel = PRESET.simulate(START + 16, NAMES, seed=1).returns
    panel.iloc[START + 2, 0] = panel.iloc[START + 1 :, 3] = np.nan
    panel.iloc[: START + 4, 4] /= 8
    panel.iloc[START + 4 :, 4] *= 6
    panel.iloc[START + 4, 4] = 0.3
    return panel


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: model.copula.model)
def fit(request, returns, quick_fit):
    short = (
        {"warmup": 20, "draws": 20} if request.param.copula.model != "dcc" else {"method": "mle"}
    )
    return quick_fit(request.param, returns[:START], kept=8, **short)


def walked(spans):
    """Each day's forecast of both forms, and its risk of equal weights of both kinds."""
    requests = Request("simple"), Request("log", scenarios=True)
    days = []
    with jax.enable_x64(True):
        for span in spans:
            forecasts = [
                [answer(one) for one in requests] for _, answer in span.forecasts(requests)
            ]
            held = np.array([np.isin(NAMES, day.market.series) for day in span.days])
            weights = np.repeat(held[:, None] / held.sum(1)[:, None, None], 2, 1)
            risk = span.risk(weights, ["simple", "log"], LEVELS)
            days += [(*own, *(part[day] for part in risk)) for day, own in enumerate(forecasts)]
    return days


def test_a_walk_is_an_update_and_a_forecast_each_day(fit, returns):
    days = walked(walk.ahead(fit, returns[START:], None, SETTINGS))
    assert len(days) == 16 and days[-1][0].assets == list("ABCE")
    assert days[-1][0].covariance[3, 3] > 100 * days[0][0].covariance[4, 4]
    for row, (moments, table, var, cvar, sd, _) in enumerate(days, START):
        scenarios = fit.forecast(draws=SETTINGS.draws, seed=seed_of_row(SETTINGS.seed, row))
        assert moments.assets == scenarios.assets
        np.testing.assert_allclose(moments.means, scenarios.mean(), rtol=1e-6, atol=1e-12)
        covariance = scenarios.covariance(replay=0).to_numpy()
        scales = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
        np.testing.assert_allclose(moments.covariance / scales, covariance / scales, atol=1e-4)
        expected = np.sort(source_of(scenarios).sample.bounded("log"), 0)
        np.testing.assert_allclose(np.sort(table.scenarios, 0), expected, rtol=1e-4, atol=1e-6)
        for own, kind in enumerate(("simple", "log")):
            risk = scenarios.risk(None, LEVELS, kind=kind, intervals=False, replay=0)
            ours = np.c_[var[own], cvar[own], [sd[own]] * 2]
            np.testing.assert_allclose(ours, risk[["var", "cvar", "sd"]], rtol=1e-4)
        fit = fit.update(returns[row : row + 1])


def test_a_walks_log_scores_are_those_of_single_days(fit, returns):
    with jax.enable_x64(True):
        scores = [span.log_scores() for span in walk.ahead(fit, returns[START:], None, SETTINGS)]
    ours = np.concatenate([span["copula_log_score"] for span in scores])
    np.testing.assert_allclose(ours, fit.log_score(returns[START:])["copula"], atol=1e-8)
    for row in range(START, len(returns)):
        fit = fit.update(returns[row : row + 1])
    np.testing.assert_allclose(ours, fit.history.copula_scores, atol=1e-8)


@pytest.mark.parametrize("way", ["ahead", "back"])
def test_later_days_change_no_earlier_forecast(fit, returns, way):
    def through(panel):
        if way == "ahead":
            return walked(walk.ahead(fit, panel[START:], None, SETTINGS))
        return walked(walk.back(fit.update(panel), 16, SETTINGS))

    changed = returns.copy()
    changed.iloc[START + 8 :] *= -3
    changed.iloc[START + 8 :, 1] = np.nan
    ours, other = through(returns), through(changed)
    np.testing.assert_equal(other[:9], ours[:9])
    assert (other[9][2] != ours[9][2]).all()


def test_a_backtest_is_a_users_own_loop(returns):
    weights = {"A": 0.7, "C": 0.5, "E": -0.2}
    settings = {"start": START, "draws": 1001, "portfolio": weights, "progress": False}
    backtest = PRESET.backtest(returns[: START + 2], limits={"replay": 0}, **settings)
    fit = PRESET.fit(returns[:START], progress=False)
    for row, (_, ours) in enumerate(backtest.forecasts.groupby("origin"), START):
        scenarios = fit.forecast(draws=1001, seed=seed_of_row(0, row))
        expected = scenarios.risk(weights, intervals=False, replay=0)[["var", "cvar", "sd"]]
        np.testing.assert_allclose(ours[["var", "cvar", "sd"]], expected, rtol=1e-4)
        fit = fit.update(returns[row : row + 1])
        score = fit.history.copula_scores[-1]
        np.testing.assert_allclose(ours["copula_log_score"], score, rtol=1e-10)
    assert len(fit.returns) == START + 2


def test_risk_counts_every_held_series_of_a_wide_panel():
    """A CPU takes them in blocks: here of all, of two blocks' worth, of the last, and of none."""
    panel = PRESET.simulate(START + 4, 35, seed=2).returns
    fit = PRESET.fit(panel[:START], progress=False)
    weights = np.random.default_rng(0).normal(size=(4, 1, 35))
    weights[1, :, 1::2] = weights[2, :, :-1] = weights[3] = 0
    with jax.enable_x64(True):
        [span] = walk.ahead(fit, panel[START:], None, SETTINGS)
        risk = span.risk(weights, ["simple"], LEVELS)
    for day, row in enumerate(range(START, START + 4)):
        scenarios = fit.forecast(draws=SETTINGS.draws, seed=seed_of_row(SETTINGS.seed, row))
        expected = scenarios.risk(weights[day, 0], LEVELS, intervals=False, replay=0)
        ours = np.c_[risk.var[day, 0], risk.cvar[day, 0]]
        np.testing.assert_allclose(ours, expected[["var", "cvar"]], rtol=1e-4)
        fit = fit.update(panel[row : row + 1])


@pytest.mark.parametrize("kind", ["simple", "log"])
def test_the_devices_bounds_are_the_hosts(kind):
    random = np.random.default_rng(0)
    logs = random.standard_t(2.5, (999, 6)) * [0.001, 0.02, 0.05, 0.2, 0.02, 0]
    logs += [0, 0, 0, 0, -0.3, 0]
    logs[0, 4] = 0.25  # beyond its bound, though it is not far from 0
    expected = logs.clip(*measures.bounds(logs, kind))
    assert (expected != logs).any(0)[2:5].all()
    ends = daily._bounds(jax.numpy.float32(logs), kind)
    np.testing.assert_allclose(logs.clip(*ends), expected, atol=1e-6)


def test_the_origins_that_are_passed_over_have_nothing_to_find():
    """A panel with weekends for one series, stale prices, holidays and a delisting."""
    random = np.random.default_rng(0)
    index = pd.date_range("2020-01-01", periods=500)
    panel = pd.DataFrame(random.normal(0, 0.01, (500, 5)), index, NAMES)
    panel.loc[(index >= index[300]) & (index.day_of_week > 4), "B"] = np.nan
    panel.iloc[200:202, 0] = panel.iloc[240:262, 2] = 0
    panel.iloc[[220, 280], 3] = panel.iloc[470:, 4] = np.nan
    fit = PRESET.fit(panel, progress=False)
    rows = range(180, 500)
    ours = origins.before_rows(fit, rows, hindsight=False)
    for row, origin in zip(rows, ours, strict=True):
        then = fit.history.until(row)
        assert (origin.ended, origin.unpriced) == (then.ended(), halts.unpriced(then))
        np.testing.assert_array_equal(origin.weeks, then.weeks())
    assert {name for origin in ours for name in origin.ended} == {"C", "E"}
    assert {name for origin in ours for name in origin.unpriced} == set(NAMES)
    assert ours[0].weeks.all() and not ours[-1].weeks.all()
