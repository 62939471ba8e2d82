"""Tables of quotes: adjusted previous closes, bars with no header, and series outside the dates."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data import panel
from jaxcop.data.settings import DataSettings
from tests.runs import run_of

pytestmark = pytest.mark.filterwarnings("error")
EX_DATE = 12
FORMS = {
    "pre_close": lambda close, before: before,
    "PREV. CLOSE": lambda close, before: before,
    "前收盘价": lambda close, before: before,
    "涨跌额": lambda close, before: close - before,
    "pct_chg": lambda close, before: 100 * (close / before - 1),
    "Change %": lambda close, before: (100 * (close / before - 1)).map("{:.12f}%".format),
    "등락률": lambda close, before: close / before - 1,
}


def quotes(adjusted, title):
    """Unadjusted closes of a stock that gives 2 bonus shares for 10, and one more field."""
    close = adjusted * np.where(np.arange(len(adjusted)) < EX_DATE, 1.2, 1)
    before = close * (adjusted.shift().bfill() / adjusted)
    return pd.DataFrame({"close": close, title: FORMS[title](close, before), "volume": 1000})


@pytest.mark.parametrize("title", FORMS)
def test_a_bonus_issue_is_no_loss(closes, file, reads_as, title):
    tables = {name: quotes(close, title) for name, close in closes.items()}
    long = pd.concat(tables, names=["ts_code"]).iloc[::-1]
    stacked = pd.concat(tables, axis=1)
    reads_as([file(table.to_csv(), f"{name}.csv") for name, table in tables.items()], list(closes))
    reads_as(file(long.to_csv()), ["AAA"], columns="AAA")
    reads_as(file(stacked.to_csv()), list(closes))
    by_year = tables["AAA"][:EX_DATE], tables["AAA"][EX_DATE:]
    reads_as([file(t.to_csv(), f"{2022 + i}/AAA.csv") for i, t in enumerate(by_year)], ["AAA"])


@pytest.mark.parametrize("title", ["pre_close", "pct_chg"])
def test_an_update_on_the_ex_date(closes, title):
    table = quotes(closes["AAA"], title)
    run = panel.read([table[:EX_DATE]], DataSettings())
    new = panel.read([table.iloc[[EX_DATE]]], DataSettings(**run.source["settings"]), run_of(run))
    assert new.returns.iat[0, 0] == pytest.approx(np.log(closes["AAA"]).diff().iloc[EX_DATE])


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize("title", ["pre_close", "pct_chg"])
def test_a_previous_close_that_is_not_the_row_before_s_is_not_used(closes, title):
    table = quotes(closes["AAA"], title)
    blank = table[EX_DATE:].assign(close=lambda t: t["close"].mask(np.arange(len(t)) == 9))
    for rows, settings in ((table[::3], {}), (blank, {}), (table, {"value": "close"})):
        expected = np.log(rows["close"].dropna()).diff()[1:]
        np.testing.assert_allclose(jc.read_panel(rows, quiet=True, **settings)["S1"], expected)


@pytest.mark.parametrize("time", ["16:00", "000000", 0, 1600, 173000])
@pytest.mark.parametrize("ticker", [[], ["AAA"]])
def test_bars_with_a_time_and_no_header(closes, file, reads_as, time, ticker):
    close = closes["AAA"]
    first = close.shift().bfill()
    high = np.maximum(first, close) + 0.3
    high.iloc[7] -= 0.4  # a vendor's error
    columns = [*ticker, close.index.strftime("%Y%m%d"), time, first, high]
    table = pd.DataFrame(dict(enumerate([*columns, np.minimum(first, close) - 0.3, close, 86188])))
    reads_as(file(table.to_csv(index=False, header=False), "AAA.csv"), ["AAA"])


def test_bars_that_are_few_undated_or_within_a_day(closes, file):
    close = closes["AAA"]
    table = pd.DataFrame({"t": "16:00", "o": close - 0.1, "h": close + 0.3, "l": close - 0.3})
    table = table.assign(c=close, v=86188)
    within = pd.concat([table.assign(t="09:30", c=close + 0.2), table]).sort_index(kind="stable")
    for text, rows in (
        (table[:2].to_csv(header=False), 1),
        (table.iloc[:, 1:].to_csv(header=False, index=False), 23),
        (within.to_csv(header=False), 23),
    ):
        with warnings.catch_warnings(action="ignore", category=jc.JaxcopWarning):
            found = jc.read_panel(file(text), quiet=True, duplicates="last")
        np.testing.assert_allclose(found, np.log(close.to_frame()).diff()[1 : rows + 1])


@pytest.mark.parametrize("cut", ["end", "start"])
def test_series_outside_the_dates_are_left_out_with_a_note(closes, file, capsys, cut):
    other = closes["BBB"][15:] if cut == "end" else closes["BBB"][:8]
    expected = np.log(closes).diff()[1:]
    expected = expected[:"2023-01-18"] if cut == "end" else expected["2023-01-18":]
    for sources in ([closes.assign(C=other)], [closes, file(other.rename("C").to_csv())]):
        found = jc.read_panel(*sources, **{cut: "2023-01-18"})
        assert list(found) == ["AAA", "BBB"]
        np.testing.assert_allclose(found, expected)
        assert "Left out C, with no return" in capsys.readouterr().err
