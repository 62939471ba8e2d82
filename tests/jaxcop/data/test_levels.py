"""Levels, percent and interpolated prices are refused, and unusual returns are not."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data import checks, quality, units
from tests.runs import unseen

DAYS = pd.bdate_range("2019-01-01", periods=1000, name="date", unit="us")
MONTHS = pd.date_range("1940", periods=1000, freq="ME", name="date", unit="us")
SHOCKS = np.random.default_rng(0).normal(size=(1000, 4))
STOCKS = pd.DataFrame(0.01 * SHOCKS[:, :3], DAYS, list("ABC"))
YIELD = np.linspace(0.6, -0.5, 1000) + 0.02 * SHOCKS[:, 3]
RATE = 1.1 * np.exp(0.005 * SHOCKS[:, 3].cumsum())


@pytest.mark.parametrize("index", [DAYS, MONTHS, pd.RangeIndex(1000)])
@pytest.mark.parametrize(
    "table",
    [
        {"X": RATE, "Y": YIELD},
        {"X": YIELD, "Y": 4 * YIELD[::-1]},
        {"X": RATE, "Y": 0.01 * SHOCKS[:, 0]},
    ],
)
def test_levels_beside_values_below_zero_are_refused(file, index, table):
    frame = pd.DataFrame(table, index)
    with pytest.raises(jc.InputError, match="X.* have an autocorrelation near 1"):
        jc.read_panel(file(frame.to_csv()))
    with pytest.raises(jc.InputError, match="X.* have an autocorrelation near 1"):
        checks.check_for_fit(frame, 40)


@pytest.mark.parametrize("level", [RATE, YIELD, YIELD / 100, 0.03 + YIELD / 100, 1 + STOCKS["A"]])
def test_one_level_among_returns_is_refused(level):
    with pytest.raises(jc.InputError, match="values of X have an autocorrelation near 1"):
        jc.Model(jc.margins.Garch(), jc.copulas.Dcc()).fit(STOCKS.assign(X=level))


@pytest.mark.parametrize(
    ("index", "values"),
    [
        (DAYS, 0.0002 + 0.0001 * SHOCKS[:, 3]),  # a bill fund
        (DAYS, np.linspace(0.0005, 0.0025, 1000)),  # bills under high inflation
        (DAYS, np.linspace(1e-4, -3e-5, 1000)),  # and as rates turn negative
        (DAYS, 0.15 * SHOCKS[:, 3]),  # a small coin
        (MONTHS, np.linspace(0.001, 0.013, 1000)),
        (MONTHS, 0.5 * SHOCKS[:, 3]),
        (pd.RangeIndex(1000), 0.5 * SHOCKS[:, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:The units may be mixed")
def test_steady_and_wild_returns_pass(index, values):
    frame = STOCKS.set_axis(index).assign(X=values)
    np.testing.assert_array_equal(jc.read_panel(frame, quiet=True), frame)
    np.testing.assert_array_equal(checks.as_frame(frame), frame)
    assert checks.check_for_fit(frame, 40) == []


def test_a_bill_fund_is_not_in_another_unit():
    assert quality.warnings(STOCKS.assign(X=0.0002 + 0.0001 * SHOCKS[:, 3])) == []


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize(
    "name",
    [
        "financials_shares_cds_2008_2013.csv",
        "fx_seven_days.csv",
        "exports/french_factors_daily.CSV",
        "exports/french_49_industries_monthly.CSV",
    ],
)
def test_market_returns_pass_in_every_window(shared_data, name):
    returns = jc.read_panel(shared_data / name, quiet=True).dropna(axis=1, how="all")
    returns.attrs = {}
    checks.check_for_fit(returns, 40)
    for start in range(0, len(returns), 125):
        units.check(returns[start : start + 250])


@pytest.mark.parametrize("index", [DAYS, MONTHS, pd.RangeIndex(1000)])
@pytest.mark.parametrize(("factors", "named"), [(100, "A, B, C"), ([1, 100, 1], "B")])
def test_percent_is_refused_with_how_to_convert(index, factors, named):
    read = jc.read_panel(100 * np.exp(STOCKS.cumsum()).set_axis(index), quiet=True)
    with pytest.raises(jc.InputError, match=f"returns of {named} have.*Divide log returns by 100"):
        checks.check_for_fit(read * factors, 40)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_returns_as_wild_as_percent_pass_if_they_are_surely_decimals():
    power = STOCKS.assign(X=0.4 * np.diff(SHOCKS[:, 3], prepend=0))
    stated = jc.read_panel(power, kind="log-returns", percent=False, quiet=True)
    for sure in (stated, jc.read_panel(40 * np.exp(power.cumsum()), quiet=True)):
        assert checks.check_for_fit(checks.as_frame(sure)[100:], 40) == []
    with pytest.raises(jc.InputError, match="returns of X have"):
        checks.check_for_fit(jc.read_panel(power, quiet=True), 40)


@pytest.mark.parametrize(
    "new",
    [
        pd.DataFrame([[0.8, -1.1, 0.1]], DAYS[900:901], list("ABC")),
        pd.DataFrame([[51.4, 128.4, 1.1]], DAYS[900:901], list("ABC")),
        STOCKS[900:920] * [1, 100, 1],
    ],
)
def test_an_update_in_percent_or_prices_is_refused(new):
    with pytest.raises(jc.InputError, match="B.* are about .* percent or prices"):
        unseen(STOCKS[:900], new)


def test_a_crash_and_a_broken_peg_update_a_fit():
    old = STOCKS[:900] * [1, 1, 0.005]
    for new in (
        STOCKS[900:920] * 1.5,
        pd.DataFrame([[-2.8, -0.26, -0.17]], DAYS[900:901], [*"ABC"]),
    ):
        np.testing.assert_array_equal(unseen(old, new), new)


@pytest.mark.parametrize("every", [5, 21])
def test_interpolated_prices_are_refused(every):
    levels = 100 * np.exp(STOCKS.cumsum())
    levels["B"] = levels["B"].where(np.arange(1000) % every == 0).interpolate()
    with pytest.raises(jc.InputError, match="prices of B move in straight lines"):
        checks.check_for_fit(np.log(levels).diff()[1:], 40)
