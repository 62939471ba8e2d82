"""Weekly, monthly, quarterly and yearly data have one row a period, however they are dated."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.core.errors import collected
from jaxcop.data import checks, panel
from jaxcop.data.settings import DataSettings
from tests.runs import run_of, unseen

pytestmark = pytest.mark.filterwarnings("error")
STAMPS = [("MS", "ME"), ("BMS", "BME"), ("W-MON", "W-FRI"), ("QS", "QE"), ("YS", "YE")]


def prices(step, names="ABCD", rows=120):
    """The same prices under any dates, from 2001 on."""
    shocks = np.random.default_rng(0).normal(0, 0.03, (120, 5))
    values = 100 * np.exp((shocks[:, :1] + 0.75 * shocks[:, 1:]).cumsum(0))
    days = pd.date_range("2001-01-01", periods=120, freq=step, name="date", unit="us")
    return pd.DataFrame(values, days, list("ABCD"))[list(names)].iloc[:rows]


def returns_of(levels):
    return np.log(levels).diff().iloc[1:]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, atol=1e-12)


def with_live_row(levels, days):
    live = levels.iloc[-1:] * 1.002
    return pd.concat([levels, live.set_axis(live.index + pd.Timedelta(days=days))])


@pytest.mark.parametrize(("early", "late"), [*STAMPS, ("BME", "ME")])
def test_series_that_date_a_period_differently_share_its_row(file, early, late):
    first, last = prices(early, "AB"), prices(late, "CD")
    expected = returns_of(prices(late))
    side_by_side = pd.concat([first, last], axis=1, sort=True)
    for sources in (
        [file(first.to_csv(), "first.csv"), file(last.to_csv(), "last.csv")],
        [side_by_side],
        [side_by_side.stack().dropna().rename_axis(["date", "ticker"]).rename("price")],
        [returns_of(first), last],
    ):
        assert_same(jc.read_panel(*sources, quiet=True)[list("ABCD")], expected)
    with pytest.warns(jc.JaxcopWarning, match="rows were matched by"):
        joined = pd.concat([returns_of(first), returns_of(last)], axis=1, sort=True)
        assert_same(checks.as_frame(joined), expected)


def test_a_month_that_only_one_file_has_is_dated_like_the_rest():
    found = jc.read_panel(prices("MS", "AB"), prices("ME", "CD", 119), quiet=True)
    assert found.index.equals(prices("ME").index[1:])
    assert_same(checks.as_frame(found), found)


def test_data_end_cuts_both_files_at_one_month():
    found = jc.read_panel(prices("MS", "AB"), prices("ME", "CD"), end="2005-06-15", quiet=True)
    assert_same(found, returns_of(prices("ME"))[:"2005-05-31"])


@pytest.mark.parametrize("step", ["ME", "W-SUN"])
def test_a_close_that_is_dated_in_the_next_period_is_refused(step):
    next_day = prices(step, "AB").shift(1, freq="D")
    with pytest.raises(jc.InputError, match="A, B are dated earlier.*than C, D.*before"):
        jc.read_panel(next_day, prices(step, "CD"))


@pytest.mark.parametrize(
    ("step", "days"),
    [("MS", 6), ("MS", 28), ("ME", 7), ("BME", 20), ("W-MON", 4), ("W-FRI", 5), ("QE", 45)],
)
def test_a_live_row_is_left_out(step, days):
    whole = prices(step)
    reading = panel.read([with_live_row(whole, days)], DataSettings())
    assert_same(reading.returns, returns_of(whole))
    assert reading.source["last_prices"] == whole.iloc[-1].to_dict()
    assert any("cover only part" in note for note in reading.notes)
    with pytest.warns(jc.JaxcopWarning, match="cover only part"):
        assert_same(checks.as_frame(returns_of(with_live_row(whole, days))), returns_of(whole))


@pytest.mark.parametrize("step", ["B", "28D", "SME", "BME", "W-FRI"])
def test_whole_periods_and_other_calendars_are_kept(step):
    levels = prices(step)
    if step == "W-FRI":  # Good Friday
        levels = levels.rename(index={levels.index[-1]: levels.index[-1] - pd.Timedelta(days=1)})
    assert_same(jc.read_panel(levels, quiet=True), returns_of(levels))


@pytest.mark.parametrize(("step", "days"), [("MS", 6), ("ME", 7), ("W-FRI", 3)])
def test_an_update_leaves_out_a_live_row(step, days):
    whole = prices(step)
    old = panel.read([whole[:-1]], DataSettings())
    new = panel.read([with_live_row(whole[-1:], days)], DataSettings(kind="prices"), run_of(old))
    assert_same(unseen(old.returns, new.returns), returns_of(whole)[-1:])
    assert new.source["last_prices"] == whole.iloc[-1].to_dict()
    with collected() as said:
        given = returns_of(with_live_row(whole, days))
        assert_same(unseen(old.returns, given[-2:]), returns_of(whole)[-1:])
        assert unseen(returns_of(whole), given[-1:]).empty
    assert "cover only part" in said[0]


@pytest.mark.parametrize(("old", "new"), [*STAMPS, *(pair[::-1] for pair in STAMPS)])
def test_an_update_may_date_its_periods_differently(old, new):
    run = panel.read([prices(old, rows=118)], DataSettings())
    reading = panel.read([prices(new)[-3:]], DataSettings(kind="prices"), run_of(run))
    for given in (reading.returns, returns_of(prices(new))[-5:]):
        assert_same(unseen(run.returns, given), returns_of(prices(new))[-2:])


def test_a_month_that_a_holiday_cut_short_may_end_a_backtest_s_update():
    levels = prices("BME").rename(index={pd.Timestamp("2009-01-30"): pd.Timestamp("2009-01-23")})
    whole = checks.as_frame(returns_of(levels))
    month = checks.as_frame(whole.loc[["2009-01-23"]], one_day=True)
    assert_same(unseen(whole[:"2008"], month), month)


def test_daily_rows_cannot_update_a_monthly_fit():
    daily = returns_of(prices("B")).shift(3653, freq="D")
    with pytest.raises(jc.InputError, match="go by month, but the new rows are more frequent"):
        unseen(returns_of(prices("ME")), daily)
