"""Fits and forecasts of series that are priced at different hours or on different days."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data.kinds import log_returns
from jaxcop.inference.job import stream
from jaxcop.model import halts, simulators, walk
from jaxcop.risk.calendar import on_trading_days
from jaxcop.risk.days import Request
from jaxcop.risk.simulator import key_pairs

pytestmark = [
    pytest.mark.usefixtures("unoptimised", "x64"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]

NAMES = list("ABCD")
WEEKDAYS = pd.bdate_range(end="2023-06-30", periods=1000)
MODEL = jc.Model(jc.margins.Garch(), jc.copulas.Dcc())
POOLED = jc.Model(jc.margins.Pooled(), jc.copulas.Dcc(dynamics="shrunk"))


def fitted(returns, model=MODEL):
    return model.fit(returns, method="mle", progress=False)


def one_market(index):
    """An sd of 0.01 and correlations of 0.64."""
    rng = np.random.default_rng(0)
    z = 0.8 * rng.normal(size=(len(index), 1)) + 0.6 * rng.normal(size=(len(index), 4))
    return pd.DataFrame(0.01 * z, index, NAMES)


@pytest.fixture(scope="module")
def apart():
    """C and D hear A's and B's news a row later. The last day's news is a fall of 3%."""
    rng = np.random.default_rng(5)
    news = np.r_[rng.normal(size=1000), -3]
    common = np.c_[news[1:], news[1:], news[:-1], news[:-1]]
    noise = rng.normal(size=(1000, 4))
    noise[-1] = 0
    return pd.DataFrame(0.01 * common + 0.005 * noise, WEEKDAYS, NAMES)


@pytest.fixture(scope="module")
def apart_fit(apart):
    return fitted(apart)


@pytest.fixture(scope="module")
def weekends():
    """Three stocks and a coin, up to a Friday."""
    returns = one_market(pd.date_range(end="2023-06-30", periods=1000)) + 0.002
    returns.loc[returns.index.day_of_week > 4, ["A", "B", "C"]] = np.nan
    return returns


def test_an_early_market_answers_the_last_days_news(apart_fit):
    """The mean of A and B has 8/9 of its variance from the news."""
    scenarios = apart_fit.forecast()
    np.testing.assert_allclose(scenarios.mean("log"), [0, 0, -0.0267, -0.0267], atol=0.003)
    np.testing.assert_allclose(scenarios.returns("log").mean(), scenarios.mean("log"), atol=3e-4)
    sds = np.sqrt(np.diag(scenarios.covariance("log")))
    np.testing.assert_allclose(sds, [0.0112, 0.0112, 0.006, 0.006], rtol=0.15)
    assert "hours apart" in apart_fit.info["notes"][0]


def test_ten_days_have_the_risk_of_markets_that_move_together(apart_fit):
    """A and C share nine days' news, and C's first day's is known but for 1/9 of its variance."""
    returns = apart_fit.forecast(10).returns("log")
    assert returns["A"].corr(returns["C"]) == pytest.approx(9 / np.sqrt(12.5 * 11.61), abs=0.05)
    assert returns.mean(axis=1).std() == pytest.approx(0.01 * np.sqrt(9.28 + 0.625), rel=0.1)


def test_a_stress_starts_from_what_the_early_market_has_yet_to_answer(apart_fit):
    returns = apart_fit.stress("C", value=-0.04, beyond=False).returns()
    np.testing.assert_allclose(returns["C"], -0.04, atol=1e-5)
    assert returns["D"].mean() < -0.028
    assert apart_fit.stress_test("A", replay=0).loc["C", "mes"] == pytest.approx(0.026, abs=0.004)


def test_the_replay_skips_a_day_on_which_only_a_new_listing_trades():
    returns = one_market(WEEKDAYS)
    returns.iloc[:-100, 3] = returns.iloc[-95, :3] = np.nan
    weights = jc.portfolio.min_variance(fitted(returns, POOLED).forecast(), replay=100)
    assert weights.attrs["replayed"] == 98  # that day is neither a target nor an origin


def test_several_days_means_are_those_of_many_scenarios(apart):
    fit = fitted(4 * apart + [0.01, 0.01, 0, 0])
    scenarios = fit.forecast(5, 200_000)
    logs = scenarios.returns("log").mean()
    np.testing.assert_allclose(scenarios.mean("log"), logs, atol=8e-4)
    gap = scenarios.returns().mean() - logs
    np.testing.assert_allclose(scenarios.mean() - scenarios.mean("log"), gap, atol=5e-4)


def test_the_setting_leaves_the_returns_as_they_are(apart, apart_fit):
    plain = MODEL.fit(apart, method="mle", synchronize=False, progress=False)
    np.testing.assert_array_equal(plain.history.shocks, apart)
    gain = (apart_fit.history.filtered.log_density - plain.history.filtered.log_density).mean(0)
    np.testing.assert_allclose(gain, [0, 0, *[np.log(1.25 / 0.361) / 2] * 2], atol=0.06)


def past_forecasts(fit, days, horizon, draws, request):
    with jax.enable_x64(True):
        spans = walk.back(fit, days, walk.Settings(horizon, draws, 0, False))
        return [answer(request) for _, answer in walk.forecasts(spans, [request])]


def test_updates_replays_and_saved_runs_agree(apart, tmp_path):
    prices = np.exp(apart.cumsum())
    prices.iloc[[500, 992, 993], 2] = prices.iloc[[600, 995], :2] = np.nan
    prices.loc[WEEKDAYS.day_of_week != 4, "D"] = np.nan
    returns = log_returns(prices)
    stepwise = [fitted(returns[:-10])]
    stepwise[0].save(tmp_path)
    for row in range(len(returns) - 10, len(returns)):
        stepwise.append(stepwise[-1].update(returns[row : row + 1]))
    at_once = jc.load(tmp_path).update(returns)
    np.testing.assert_allclose(at_once.log_score(), stepwise[-1].log_score(), atol=1e-9)

    margins = at_once.margins.rewind(1)
    again = margins.advance(None, at_once.history.shocks, 0, None)[1]
    np.testing.assert_allclose(again.scores, at_once.history.filtered.scores, atol=1e-9)
    for horizon in (1, 2):
        replayed = past_forecasts(at_once, 10, horizon, 100, Request("log"))
        for forecast, fit in zip(replayed, stepwise[:-1:horizon], strict=True):
            expected = fit.forecast(horizon, 100).mean("log")
            np.testing.assert_allclose(forecast.means, expected, atol=1e-12)


def test_a_backtest_forecasts_the_early_market_from_the_late_one(apart):
    run = MODEL.backtest(
        apart,
        start=960,
        portfolio={"C": 1},
        draws=2000,
        limits={"replay": 0},
        inference={"method": "mle"},
        progress=False,
    )
    rows = run.forecasts.query("level == 0.05")
    assert np.corrcoef(rows["var"], rows["realized"])[0, 1] < -0.7


@pytest.mark.long
def test_a_joint_fit_answers_the_day_before_too(apart):
    fit = MODEL.fit(apart, joint=True, chains=1, warmup=60, draws=40, kept=8, progress=False)
    assert fit.forecast().mean("log")["C"] == pytest.approx(-0.0267, abs=0.003)


@pytest.mark.parametrize("model", [MODEL, POOLED], ids=["garch", "pooled"])
def test_stocks_stand_still_at_the_weekend(weekends, model):
    fit = fitted(weekends, model)
    week = fit.forecast(7)
    assert week.target == pd.Timestamp("2023-07-07")
    moves = (week.paths != 0).any(0)
    assert moves[:, 0].tolist() == [False] * 2 + [True] * 5 and moves[:, 3].all()
    np.testing.assert_array_equal(week.days, moves)
    five_days = fitted(weekends.dropna(), model).forecast(5).returns("log").std()
    np.testing.assert_allclose(week.returns("log").std()[:3], five_days[:3], rtol=0.03)
    np.testing.assert_allclose(week.mean("log"), week.returns("log").mean(), atol=6e-4)
    assert week.returns("log").corr().loc["A", "D"] == pytest.approx(
        0.64 * (5 / 7) ** 0.5, abs=0.08
    )
    saturday = fit.forecast()
    covariance = saturday.covariance().to_numpy()
    assert not covariance[:3].any() and not saturday.mean()[:3].any()
    assert covariance[3, 3] == pytest.approx(1e-4, rel=0.3)


def test_a_volatility_moves_only_on_its_series_days(weekends):
    margins = fitted(weekends).margins
    scores = np.random.default_rng(0).normal(size=(9, 50, 4))
    trading = np.ones((9, 4), bool)
    trading[[0, 1, 7, 8], :3] = False
    shocks = on_trading_days(lambda own: margins.simulate(None, 0, own), scores, trading)
    np.testing.assert_allclose(shocks[2:7, :, :3], margins.simulate(None, 0, scores[2:7])[..., :3])
    np.testing.assert_allclose(shocks[..., 3], margins.simulate(None, 0, scores)[..., 3])


def test_draws_side_by_side_keep_the_calendar(apart, form):
    returns = apart.set_axis(pd.date_range(end="2023-06-30", periods=1000))
    returns.loc[returns.index.day_of_week > 4, "C"] = np.nan
    simulator = simulators.of(fitted(returns))
    keys, draws = key_pairs(stream(0, "test"), 2), np.zeros(2, int)
    for key, run in zip(keys, simulator.runs(keys, draws, 500, 4), strict=True):
        np.testing.assert_allclose(run, simulator.run(key, 0, 500, 4), atol=1e-6)
        assert not run[:, :2, 2].any() and run[:, 2, 2].mean() < -0.01  # Friday's fall, on Monday


def test_a_stock_keeps_its_price_over_a_weekend_and_a_week_of_holidays(weekends):
    fit = fitted(weekends)
    later = pd.DataFrame(0.01, pd.date_range("2023-07-01", periods=10), NAMES)
    later.loc[later.index.day_of_week > 4, ["A", "B", "C"]] = later["B"] = np.nan
    assert halts.unpriced(fit.update(later[:2]).history) == []
    assert halts.unpriced(fit.update(later[:9]).history) == ["B"]
    assert fit.update(later).history.ended() == []


def test_a_weekly_price_gives_a_days_risk():
    prices = np.exp(one_market(WEEKDAYS).cumsum())
    prices.loc[WEEKDAYS.day_of_week != 4, "D"] = np.nan
    returns = fitted(log_returns(prices)).forecast().returns("log")
    assert returns["D"].std() == pytest.approx(0.01, rel=0.15)
    assert returns["D"].corr(returns["A"]) == pytest.approx(0.64, abs=0.08)


def test_a_monthly_price_is_not_delisted_until_it_misses_two_months():
    index = pd.bdate_range(end="2023-06-30", periods=2600)
    prices = np.exp(one_market(index).cumsum())
    prices.loc[np.diff(index.month, append=0) == 0, "D"] = np.nan
    prices.iloc[-60:, 3] = np.nan  # its last price is of March
    history = fitted(log_returns(prices)).history
    assert history.until(len(index) - 40).ended() == [] and history.ended() == ["D"]


@pytest.mark.long
def test_new_york_and_tokyo_move_together_over_ten_days(shared_data):
    returns = jc.read_panel(shared_data / "world_2005_2012.csv", quiet=True)

    def together(sums):
        return sums.loc[:, "JPM":"IBM"].mean(axis=1).corr(sums["NIKKEI"], method="spearman")

    fit = fitted(returns, POOLED)
    replayed = past_forecasts(fit, len(returns) - 300, 10, 100, Request("log", scenarios=True))
    forecasts = [pd.DataFrame(one.scenarios, columns=one.assets) for one in replayed]
    sample = returns[300:].fillna(0).rolling(10).sum()
    assert together(pd.concat(forecasts, ignore_index=True)) == pytest.approx(
        together(sample), abs=0.1
    )
