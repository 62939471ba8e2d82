"""Closing times, trading weeks and seldom-priced series, as they are learnt from a panel."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxcop as jc
from jaxcop.data import closing_times, schedule, timing, trading
from jaxcop.data.kinds import log_returns
from jaxcop.data.markets import Response


def one_market(index, series=4, seed=0):
    """Daily returns with an sd of 0.01 and correlations of 0.64."""
    rng = np.random.default_rng(seed)
    z = 0.8 * rng.normal(size=(len(index), 1)) + 0.6 * rng.normal(size=(len(index), series))
    return pd.DataFrame(0.01 * z, index).rename(columns=str)


def weekdays(count):
    return pd.bdate_range(end="2023-06-30", periods=count)


def three_markets(days, size=3):
    """Asia, Europe and America close 8 hours apart, and all follow one stream of news."""
    rng = np.random.default_rng(1)
    news = np.cumsum(rng.normal(size=3 * days + 3)) / np.sqrt(3)
    common = np.diff(news.reshape(-1, 3), axis=0).repeat(size, 1)
    values = 0.01 * (common + 0.5 * rng.normal(size=common.shape))
    return pd.DataFrame(values, weekdays(days)).rename(columns=str)


def learnt(frame):
    trades = trading.with_blanks(trading.find(frame.to_numpy()), frame, len(frame))
    found, notes = timing.learn(frame, trades)
    return found, found.shocks(frame.to_numpy(), trades), notes


def test_the_moving_average_has_the_long_run_covariance_of_markets_that_close_apart():
    found, shocks, (note,) = learnt(three_markets(8000))
    lagged = found.lagged
    assert lagged.slopes.any(1).tolist() == [True] * 6 + [False] * 3
    total = np.eye(9) + lagged.slopes @ (lagged.weights / (lagged.weights != 0).sum(1)[:, None])
    np.testing.assert_allclose(
        total @ np.cov(shocks.T) @ total.T / 1e-4, 1 + np.eye(9) / 4, atol=0.1
    )
    assert np.abs(np.corrcoef(shocks[1:].T, shocks[:-1].T)[:9, 9:]).max() < 0.05
    assert "inference.synchronize" in note


def test_a_large_panel_with_holidays_late_listings_and_opposite_signs_is_found_out():
    frame = three_markets(600, size=60)
    frame.iloc[:, 1::2] *= -1
    frame.iloc[5::23, :60] = frame.iloc[7::31, 120:] = frame.iloc[:300, 100:150] = np.nan
    found, shocks, _ = learnt(frame)
    follows = found.lagged.slopes.any(1)
    assert follows[:100].all() and not follows[120:].any()
    assert np.array_equal(np.isnan(shocks), frame.isna())
    assert abs(pd.Series(shocks[1:, 1]).corr(pd.Series(shocks[:-1, 170]))) < 0.12


@pytest.mark.parametrize("series", [2, 5, 30])
def test_series_that_close_together_are_left_exactly_as_they_are(series):
    """Even with their own autocorrelations, a market that reverses, and common volatility."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        frame = one_market(weekdays(1500), series, seed)
        frame *= np.exp(signal.lfilter([0.15], [1, -0.98], rng.normal(size=(1500, 1)), 0))
        frame -= 0.2 * (seed % 2) * frame.shift(fill_value=0).mean(axis=1).to_numpy()[:, None]
        for name in frame if seed % 3 else ():
            frame[name] = signal.lfilter([1], [1, -rng.uniform(-0.2, 0.5)], frame[name])
        _, shocks, notes = learnt(frame)
        assert not notes
        np.testing.assert_array_equal(shocks, frame)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize(
    "name", ["us150_2010_2015", "us200_2008_2013_unbalanced", "dow30_2004_2011"]
)
def test_no_window_of_one_market_has_a_lead(shared_data, name):
    returns = jc.read_panel(shared_data / f"{name}.csv", quiet=True)
    for frame in (returns, *(returns[first:][:250] for first in range(0, 1100, 250))):
        frame = frame.loc[:, frame.count() > 100]
        values = frame.to_numpy()
        np.testing.assert_array_equal(learnt(frame)[1], trading.find(values).daily(values))


def test_a_wrong_price_in_a_leader_is_not_passed_on():
    frame = three_markets(1000, size=5)
    right = learnt(frame)[1]
    frame.iloc[500, 12] += np.log(100)
    change = (learnt(frame)[1] - right)[:, :10]
    assert np.abs(change).max() < 0.04 and change.std() < 0.002


def test_an_answer_waits_through_a_holiday_but_not_for_a_listing():
    response = Response(np.zeros(3), np.array([[1.0, 0, 0]]), np.array([[0], [0.5], [0.5]]))
    nan = np.nan
    daily = np.array([[2, 1, nan], [4, nan, nan], [nan, 5, nan], [8, 1, nan], [0, 7, 9]])
    spans = np.ones(daily.shape)
    after = closing_times.pending(response, daily, spans)
    shocks = closing_times.shocks(daily, spans, after)
    np.testing.assert_array_equal(shocks[:, 1], [1, nan, 5 - (2 + 4) / 2, 1, 7 - 8 / 2])
    assert shocks[-1, 2] == 9 - 8 / 2
    np.testing.assert_array_equal(closing_times.pending(response, daily, spans, after[:2]), after)


@pytest.mark.parametrize("gaps", ["blank", "filled"])
@pytest.mark.parametrize("priced", ["fridays", "month ends", "at random"])
def test_a_seldom_priced_series_gets_a_days_mean_sd_and_correlation(priced, gaps):
    index = weekdays(20_000)
    prices = np.exp((one_market(index) + np.array([0, 0, 0, 0.002])).cumsum())
    seen = {
        "fridays": index.day_of_week == 4,
        "month ends": np.diff(index.month, append=0) != 0,
        "at random": np.random.default_rng(1).random(len(index)) < 0.4,
    }[priced]
    prices.loc[~seen, "3"] = np.nan
    _, shocks, (note,) = learnt(log_returns(prices.ffill() if gaps == "filled" else prices))
    shocks = pd.DataFrame(shocks)
    assert shocks[3].mean() == pytest.approx(0.002, abs=0.0007)
    assert shocks[3].std() == pytest.approx(0.01, rel=0.06)
    assert shocks[3].corr(shocks[0]) == pytest.approx(0.64, abs=0.05)
    assert "returns of 3 cover several days" in note


def test_returns_that_are_only_missing_and_weekends_cover_one_day():
    frame = one_market(pd.date_range(end="2023-06-30", periods=2000))
    frame.loc[frame.index.day_of_week > 4, ["0", "1"]] = np.nan
    frame.loc[np.random.default_rng(1).random(2000) < 0.4, "2"] = np.nan
    frame.iloc[100:130, 0] = frame.iloc[::25, 1] = np.nan
    np.testing.assert_array_equal(learnt(frame)[1], frame)


def test_a_weekly_price_beside_stocks_and_a_coin_covers_five_days():
    frame = one_market(pd.date_range(end="2023-06-30", periods=700))
    frame.loc[frame.index.day_of_week > 4, "0"] = np.nan
    frame.loc[frame.index.day_of_week != 4, "1"] = np.nan
    frame.loc[frame.index.day_of_week.isin([4, 5]), "2"] = 0  # Sunday to Thursday, filled forward
    weeks = schedule.weeks(frame.index, frame.to_numpy())
    assert ["".join(str(int(day)) for day in week) for week in weeks.T] == [
        "1111100",
        "1111100",
        "1111001",
        "1111111",
    ]
    spans = trading.with_blanks(trading.every_day(frame.shape), frame, 500).spans
    assert set(spans[frame["1"].notna(), 1]) == {5} and (spans[:, [0, 2, 3]] == 1).all()


@pytest.mark.parametrize("index", [pd.RangeIndex(99), pd.date_range("2020", periods=99, freq="ME")])
def test_rows_that_are_not_days_have_no_weeks(index):
    assert schedule.weeks(index, one_market(index).to_numpy()).all()
