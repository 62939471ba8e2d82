"""The checks that every panel gets, whichever way it comes in. No copula is fitted here."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxcop as jc
from jaxcop.core.errors import by_series, collected, whole_number
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.data import checks, quality, schedule, trading
from jaxcop.fitting import pipeline
from jaxcop.model.specification import covariate_values
from jaxcop.risk.bands import check_share
from tests.runs import unseen

ROWS = np.arange(600)
THIN = np.random.default_rng(1).random(600) < 0.7


@pytest.fixture
def returns():
    shocks = np.random.default_rng(0).standard_t(6, (600, 4)) / np.sqrt(1.5)
    days = pd.bdate_range("2020-01-01", periods=600, name="date", unit="us")
    return pd.DataFrame(shocks * [0.005, 0.01, 0.02, 0.03], days, list("ABCD"))


def daily(frame, trained=None):
    return trading.find(frame.to_numpy(), trained).daily(frame.to_numpy())


def carried_forward(series, stale):
    return series.cumsum().mask(stale).ffill().diff().fillna(0)


def test_occasional_zeros_and_holidays_are_kept(returns):
    returns.iloc[::12, 0] = returns.iloc[100:104, 1] = 0.0
    np.testing.assert_array_equal(daily(returns), returns)
    assert quality.warnings(returns) == []


@pytest.mark.parametrize("name", ["us150_2010_2015", "c_ge_pfe_1995_2012", "dax_djia_1998_2004"])
@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_liquid_stocks_lose_no_day(shared_data, name):
    returns = jc.read_panel(shared_data / f"{name}.csv", quiet=True)
    assert (returns == 0).sum().max() > 40
    np.testing.assert_array_equal(daily(returns), returns)


def test_a_spread_that_stopped_being_quoted_is_missing_and_named(shared_data):
    with collected():
        path = shared_data / "financials_shares_cds_2008_2013.csv"
        returns = jc.read_panel(path, quiet=True, columns="STT,STT_CDS", end="2011-11-02")[-500:]
    assert trading.find(returns.to_numpy()).stale[-30:].sum(0).tolist() == [0, 30]
    assert quality.warnings(returns)[0].series == ("STT_CDS",)


def test_a_price_filled_back_is_as_if_it_were_empty(returns):
    returns.iloc[260, 3] = 0.0
    filled, empty = (returns.assign(D=returns["D"].mask(ROWS < 250, v)) for v in (0, np.nan))
    np.testing.assert_array_equal(daily(filled), empty)
    assert list(by_series(quality.warnings(filled))) == ["D"]


@pytest.mark.parametrize("fill", [carried_forward, lambda series, stale: series.mask(stale, 0)])
def test_thin_trading_leaves_the_size_of_a_day_s_move(returns, fill):
    thin = returns.assign(D=fill(returns["D"], THIN))
    found = daily(thin)[:, 3]
    assert not (found == 0).any() and np.nanstd(found) == pytest.approx(0.03, rel=0.15)
    assert [message.series for message in quality.warnings(thin)] == [("D",)]


def test_a_halt_that_straddles_the_fit_s_end_and_a_holiday(returns):
    returns.iloc[497:520, 3] = 0.0
    returns.iloc[500, 3] = np.nan
    found = trading.find(returns.to_numpy(), 500)
    assert np.flatnonzero(found.stale[:, 3]).tolist() == list(range(502, 520))
    assert found.spans[520, 3] == 23


def test_no_new_day_is_judged_by_a_later_one(returns):
    values = returns.assign(D=carried_forward(returns["D"], THIN & (ROWS > 490))).to_numpy()
    whole = trading.find(values, 500)
    for end in range(501, 600):
        last = trading.find(values[:end], 500, end - 1)
        assert (last.stale[-1] == whole.stale[end - 1]).all()
        assert (last.spans[-1] == whole.spans[end - 1]).all()
    assert (whole.stale[520:, 3] == THIN[520:]).all()


def test_a_series_that_hardly_trades_leaves_the_fit(returns):
    thin = returns.assign(B=returns["B"].mask(ROWS % 20 > 0, 0))
    model = jc.Model(copula=jc.copulas.GasFactor(groups=list("xxyy")), flip=["B", "C"])
    model, kept, (message,) = pipeline._without_untraded(model, thin)
    assert list(kept) == ["A", "C", "D"] and model.flip == ("C",)
    assert model.copula.groups["C"] == "y" and message.series == ("B",) and "B (30)" in message
    with pytest.raises(jc.InputError, match=r"too few days with a trade for B \(30\)"):
        jc.Model().fit(thin[["A", "B"]])


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize(("own", "others"), [(100, 1), (1, 100), (0.01, 1)])
def test_mixed_units_name_the_odd_column(returns, column, own, others):
    mixed = returns * np.where(np.arange(4) == column, own, others)
    assert f"units may be mixed: the returns of {'ABCD'[column]} have" in quality.warnings(mixed)[0]


@pytest.mark.parametrize("factor", [100, 0.01])
def test_an_update_in_other_units_warns_once(returns, factor):
    returns.iloc[550:, 1] *= factor
    (message,) = quality.new_warnings(returns, trading.every_day(returns.shape), 500, 550)
    assert "units may have changed" in message and message.series == ("B",)


@pytest.mark.parametrize("ratio", [35, 1 / 35, 1.7, 2, 0.001, 1e300])
def test_a_jump_of_any_ratio_is_named_with_its_date(returns, ratio):
    returns.iloc[-3, 1] += np.log(ratio)
    new = quality.new_warnings(returns, trading.every_day(returns.shape), 500, 597)
    for (message,) in (quality.warnings(returns), new):
        assert "B on 2022-04-15" in message and message.series == ("B",)


def test_a_reader_s_warning_is_kept_and_not_given_twice(returns):
    returns.iloc[-30:, 3] = 0.0
    messages = quality.warnings(returns)
    source = {"warnings": [str(messages[0])]}
    checked = pipeline._Checked(jc.Model(), returns, Inference(), source, {}, messages)
    with collected() as said:
        job = pipeline._ready(checked).case.job
    assert said == [] and list(by_series(job.warnings)) == ["D"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.assign(date=table["date"].dt.date),
        lambda table: table.assign(date=table["date"].astype(str)),
        lambda table: table.assign(date=table["date"].dt.strftime("%Y%m%d").astype(int)),
        lambda table: table[["A", "B", "date", "C", "D"]].iloc[::-1],
        pl.from_pandas,
        lambda table: pl.from_pandas(table).with_columns(pl.col("date").cast(pl.Date)).lazy(),
        pa.Table.from_pandas,
        lambda table: pa.Table.from_pandas(table.set_index("date")),
    ],
)
def test_every_frame_gives_what_the_pandas_frame_gives(returns, convert):
    returns.iloc[5, 2] = np.nan
    found = checks.as_frame(convert(returns.reset_index()))
    found.index = found.index.as_unit("us")
    pd.testing.assert_frame_equal(found, returns, check_freq=False)


def test_dates_that_a_frame_cannot_settle_are_refused(returns):
    table = returns.reset_index()
    with pytest.raises(jc.InputError, match="read_panel reads other spellings"):
        checks.as_frame(table.assign(date=table["date"].dt.strftime("%d/%m/%Y")))
    with pytest.raises(jc.InputError, match="date, again all hold dates"):
        checks.as_frame(table.assign(again=table["date"]))


def stamped(frame, hour, zone=None, shown_in=None):
    index = (frame.index + pd.Timedelta(hours=hour)).tz_localize(zone)
    return frame.set_axis(index.tz_convert(shown_in) if shown_in else index)


STAMPS = [
    (0,),
    (16,),
    (5, "UTC"),
    (0, "UTC"),
    (0, "America/New_York"),
    (16, "America/New_York", "Asia/Tokyo"),
    (0, "Asia/Tokyo", "UTC"),
]


# The last two are written a day late and a day early, so against each other they are refused.
@pytest.mark.parametrize(
    ("old", "new"), [(a, b) for a in STAMPS for b in STAMPS if {a, b} != set(STAMPS[-2:])]
)
@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_days_already_seen_are_skipped_at_any_hour_and_in_any_zone(returns, old, new):
    seen = stamped(returns.iloc[:500], *old)
    found = unseen(seen, stamped(returns.iloc[490:510], *new))
    np.testing.assert_array_equal(found, returns.iloc[500:510])
    assert found.index.equals(stamped(returns.iloc[500:510], *old).index)


def test_a_changed_past_is_refused_at_any_hour(returns):
    with pytest.raises(jc.InputError, match="no update can change"):
        unseen(returns.iloc[:500], stamped(returns.iloc[499:510] + 0.01, 16))
    with pytest.raises(jc.InputError, match="no update can change"):
        unseen(stamped(returns[:500], *STAMPS[-2]), stamped(returns[490:], *STAMPS[-1]))


def test_two_dates_for_one_month_s_end_are_one_row(returns):
    old = returns.iloc[:62].set_axis(pd.date_range(end="2021-02-26", periods=62, freq="BME"))
    new = returns.iloc[61:63].set_axis(pd.to_datetime(["2021-02-28", "2021-03-31"]))
    assert unseen(old, new).index.tolist() == [pd.Timestamp("2021-03-31")]


@pytest.mark.parametrize("start", [0, 100, 480, 499, 500])
def test_an_array_that_repeats_rows_skips_them(returns, start):
    values = returns.to_numpy()
    old = checks.as_frame(values[100:500])
    found = unseen(old, checks.as_frame(values[start:520].astype(np.float32)))
    np.testing.assert_allclose(found, values[500:520], rtol=1e-6)
    assert found.index.tolist() == list(range(400, 420))
    assert unseen(old, checks.as_frame(values[300:310])).empty


def test_a_second_day_of_zeros_is_not_a_repeat(returns):
    old = checks.as_frame(np.r_[returns.to_numpy(), np.zeros((1, 4))])
    assert len(unseen(old, checks.as_frame(np.zeros((1, 4))))) == 1


def test_gaps_warn_with_their_dates_and_holidays_do_not(returns):
    old = returns.iloc[:500]
    (gap,) = quality.new_gaps(old, returns.iloc[555:])
    assert "55 trading days between 2021-11-30 and 2022-02-16" in gap
    assert quality.new_gaps(old, returns.iloc[502:]) == []
    assert "55 trading days" in quality.warnings(pd.concat([old, returns.iloc[555:]]))[0]
    monthly = returns.set_axis(pd.date_range("1970", periods=600, freq="BME"))
    assert quality.new_gaps(monthly.iloc[:500], monthly.iloc[500:]) == []
    assert "out 1 row" in quality.new_gaps(monthly.iloc[:500], monthly.iloc[501:])[0]
    with pytest.raises(jc.InputError, match="on 2021-11-29 differs.*has no value.*Fit again"):
        unseen(old.drop(old.index[-2]), returns.iloc[490:])


@pytest.mark.parametrize(
    ("end", "step", "expected"),
    [
        ("2021-02-26", "BME", ["2021-03-31", "2021-04-30", "2021-05-31"]),
        ("2021-06-30", "BME", ["2021-07-30", "2021-08-31", "2021-09-30"]),
        ("2021-06-30", "ME", ["2021-07-31", "2021-08-31", "2021-09-30"]),
        ("2021-05-03", "BMS", ["2021-06-01", "2021-07-01", "2021-08-02"]),
        ("2021-03-31", "QE", ["2021-06-30", "2021-09-30", "2021-12-31"]),
        ("2021-02-26", "W-FRI", ["2021-03-05", "2021-03-12", "2021-03-19"]),
        ("2021-02-26", "B", ["2021-03-01", "2021-03-02", "2021-03-03"]),
        ("2021-02-26", "D", ["2021-02-27", "2021-02-28", "2021-03-01"]),
        ("2021-02-26 10:00", "h", ["2021-02-26 11:00", "2021-02-26 12:00", "2021-02-26 13:00"]),
        (
            "2021-02-25",
            pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
            ["2021-02-28", "2021-03-01", "2021-03-02"],
        ),
    ],
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_the_next_rows_follow_the_panel_s_calendar(end, step, expected, zone):
    index = pd.DatetimeIndex(list(pd.date_range(end=end, periods=60, freq=step))).tz_localize(zone)
    assert schedule.following(index, 3).tolist() == [pd.Timestamp(t, tz=zone) for t in expected]


def test_whole_numbers_name_series_in_every_setting():
    given = {101: 0.3, np.int64(102): 0.7}
    assert Portfolio(max_weight=given).max_weight == {"101": 0.3, "102": 0.7}
    assert Backtesting(portfolio=given).portfolio == {"101": 0.3, "102": 0.7}
    copula = jc.copulas.GasFactor(groups={101: 1, 102: 2}, fixed={"nu": {1: 8}})
    assert copula.groups == {"101": "1", "102": "2"} and copula.fixed == {"nu": {"1": 8}}
    assert jc.Model(flip=[101]).flip == jc.Model(flip=np.int64(101)).flip == ("101",)
    with pytest.raises(jc.InputError, match="names '101' twice"):
        Portfolio(max_weight={101: 0.3, "101": 0.4})


@pytest.mark.parametrize(
    "refused",
    [
        lambda: whole_number("days", np.float64(2.5)),
        lambda: Portfolio(level=np.float64(2.5)),
        lambda: check_share("coverage", np.float64(2.5)),
        lambda: checks.as_frame(pd.DataFrame({"A": [0.1, 0.2]}, [2.5, 3.5])),
    ],
)
def test_messages_show_plain_numbers(refused):
    with pytest.raises(jc.InputError, match=r" 2\.5[.:]"):
        refused()


def test_covariates_go_by_date_whatever_the_hour(returns):
    model = jc.Model(jc.margins.StochasticVolatility(covariates=["A"]))
    found = covariate_values(
        model, returns, returns.set_axis(returns.index + datetime.timedelta(0.5))
    )
    np.testing.assert_array_equal(found["margins"][:, 0, 1], returns["A"])
