"""An instrument's other fields, and the parts of a date, are no assets."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data.covariates import as_table

pytestmark = pytest.mark.filterwarnings("error")


def bars(close, header):
    """A table under this header, in which the field with a star is the close."""
    date, *titles = header.split(",")
    table = {
        title.strip("*"): close if "*" in title else close ** (1.1 + i / 10)
        for i, title in enumerate(titles)
    }
    return pd.DataFrame(table).rename_axis(date).reset_index()


@pytest.mark.parametrize(
    "header",
    [
        "Dates,PX_BID,*PX_LAST,PX_ASK",
        "Date,*PX_LAST,EQY_DVD_YLD_IND,BEST_EPS,VOLATILITY_30D",
        "Date,PX_LAST,*TOT_RETURN_INDEX_GROSS_DVDS,CUR_MKT_CAP",
        "Date,*Close,Bid,Ask,P/E",
        "Date,*Close,Volume,RSI,MACD,SMA",
        "日期,开盘,最高,最低,*收盘,成交量",
        "日期,開盤價,最高價,最低價,*收盤價",
        "交易日期,开盘价(元),*收盘价(元),成交量(股)",
        "日付,始値,高値,安値,終値,出来高,*調整後終値",
        "날짜,시가,고가,저가,*종가,거래량",
        "Data,*Último,Abertura,Máxima,Mínima,Vol.,Var%",
        "Data,Abertura,*Fechamento,Variação",
    ],
)
def test_one_instrument(closes, file, reads_as, header):
    reads_as(file(bars(closes["AAA"], header)), ["p"])


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("日期,开盘,*收盘", "gbk"), ("日付,始値,*終値", "shift_jis"), ("날짜,시가,*종가", "euc_kr")],
)
def test_east_asian_headers(closes, file, reads_as, header, encoding):
    table = bars(closes["AAA"], header)
    form = "%Y년 %m월 %d일" if encoding == "euc_kr" else "%Y年%m月%d日"
    path = file(table.to_csv(index=False, date_format=form).encode(encoding))
    reads_as(path, ["p"], encoding=encoding)


def test_tickers_that_are_also_fields_stay_series(closes, file):
    for header in (
        "date,OPEN,LOW,BID,PE",
        "date,NAV,LOW,A,B,C",
        "date,Y,M,D,DAY",
        "date,Close,VIX",
    ):
        found = jc.read_panel(file(bars(closes["AAA"], header)), quiet=True)
        assert list(found.columns) == header.split(",")[1:]


def test_quotes_without_a_close_need_a_choice(closes, file, reads_as):
    path = file(bars(closes["AAA"], "Dates,PX_ASK,*PX_BID"))
    with pytest.raises(jc.InputError, match="data.value"):
        jc.read_panel(path)
    reads_as(path, ["p"], value="PX_BID")


def test_fields_remain_as_covariates(closes, file):
    table = bars(closes["AAA"], "date,*price,pe,vix")
    np.testing.assert_allclose(as_table(file(table))[["price", "pe", "vix"]], table.iloc[:, 1:])
    table = closes.assign(month=closes.index.month)
    np.testing.assert_allclose(as_table(file(table.to_csv())), table)


@pytest.mark.parametrize(
    "header",
    [
        ",A,,B,\n,Last Price,Market Cap,Last Price,Beta\nDates,PX_LAST,CUR_MKT_CAP,PX_LAST,BETA",
        "date,A PX_LAST,A PX_BID,B PX_LAST,B PX_BID",
        "date,close_A,bid_A,close_B,bid_B",
    ],
)
def test_several_instruments(closes, file, reads_as, header):
    table = closes.assign(x=closes["AAA"] ** 2, y=closes["BBB"] ** 2)[["AAA", "x", "BBB", "y"]]
    reads_as(file(f"{header}\n{table.to_csv(header=False)}"), ["A", "B"])


def candles(close):
    first = close.shift().bfill()
    opened = close.index.as_unit("ms").astype("int64")
    table = {
        "open_time": opened,
        "open": first,
        "high": np.maximum(first, close) + 0.3,
        "low": np.minimum(first, close) - 0.3,
        "close": close,
        "volume": 86188,
        "close_time": opened + 86_399_999,
    }
    return pd.DataFrame(table | {f"taker_{i}": 4915 for i in range(5)})


def test_klines(closes, file, reads_as):
    table = candles(closes["AAA"])
    for header in (False, True):
        months = [
            file(part.to_csv(index=False, header=header), f"BTCUSDT-1d-2023-0{i}.csv")
            for i, part in enumerate([table[:"2023-01"], table["2023-02":]], 1)
        ]
        reads_as(months, ["BTCUSDT"])
    reads_as(table.to_numpy(), ["S1"])
    coinbase = table.assign(open_time=table["open_time"] // 1000).iloc[::-1, [0, 3, 2, 1, 4, 5]]
    reads_as(file(coinbase.to_csv(index=False, header=False)), ["p"])


def test_four_assets_in_the_order_of_a_candle_stay_four(closes, file):
    table = pd.DataFrame({i: k * closes["AAA"] for i, k in enumerate([2, 4, 1, 3])})
    assert jc.read_panel(file(table.to_csv(header=False)), quiet=True).shape == (23, 4)


@pytest.mark.parametrize(
    ("title", "cells"), [("series", "EQ"), ("series", ["EQ", "BE"] * 12), ("asset", "Equity")]
)
def test_a_class_is_not_a_name(closes, file, reads_as, title, cells):
    paths = [
        file(bars(close, "Date,OPEN,HIGH,*close").assign(**{title: cells}), f"{name}.csv")
        for name, close in closes.items()
    ]
    reads_as(paths, ["AAA", "BBB"])
    reads_as(paths, ["AAA"], columns="AAA")


def test_a_constant_ticker_is_a_name(closes, file, reads_as):
    reads_as(file(bars(closes["AAA"], "Date,Open,*Close").assign(Series="EQ", Symbol="X")), ["X"])
    reads_as(file(bars(closes["AAA"], "date,*close").assign(series="GE")), ["GE"])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("year mon day AAA BBB\n", "%Y %m %d"),
        ("yr,mo,day,AAA,BBB\n", "%y,%m,%d"),
        ("Day,Month,Year,AAA,BBB\n", "%d,%b,%Y"),
        ("年;月;日;AAA;BBB\n", "%Y;%m;%d"),
        ("date,year,month,weekday,AAA,BBB\n", "%Y-%m-%d,%Y,%m,%w"),
        ("", "%Y,%m,%d"),
    ],
)
def test_dates_in_parts(closes, file, reads_as, header, form):
    mark = form[-3]
    rows = [f"{day:{form}}{mark}{a}{mark}{b}\n" for day, a, b in closes.itertuples()]
    reads_as(file(header + "".join(rows)), ["AAA", "BBB"] if header else ["S1", "S2"])


def test_months_quarters_years_and_a_day_that_does_not_exist(file):
    for text, day in [
        ("year,month,A\n2020,1,1.5\n2020,2,1.6\n", "2020-02-29"),
        ("year,quarter,A\n2020,1,1.5\n2020,2,1.6\n", "2020-06-30"),
        ("year,month,DOW\n2020,1,15000\n2020,2,16000\n", "2020-02-29"),
        ("Year,A\n2019,1.5\n2020,1.6\n", "2020-12-31"),
    ]:
        found = jc.read_panel(file(text), quiet=True)
        assert found.squeeze(axis=1).to_dict() == {
            pd.Timestamp(day): pytest.approx(np.log(16 / 15))
        }
    with pytest.raises(jc.InputError, match="row 3, column y: cannot read '2021-2-30' as a date"):
        jc.read_panel(file("y,m,d,A\n2021,2,26,1.5\n2021,2,30,1.6\n2021,3,1,1.7\n"))


def test_datenums(closes, file, reads_as):
    table = closes.set_axis(738889 + (closes.index - closes.index[0]).days).rename_axis("Date")
    reads_as(file(table.to_csv()), ["AAA", "BBB"])
    reads_as(file(table.to_csv(header=False)), ["S1", "S2"])
    reads_as(table, ["AAA", "BBB"])
    path = file("Date,A\n730103,1.5\n730104,1.6\n")
    with pytest.raises(jc.InputError, match="date_format=%y%m%d.*date_format=datenum"):
        jc.read_panel(path)
    for form, day in (("%y%m%d", "1973-01-04"), ("datenum", "1998-12-15")):
        assert jc.read_panel(path, date_format=form, quiet=True).index[0] == pd.Timestamp(day)


@pytest.mark.parametrize("units", [",-,-,-", ",USD,USD,shares"])
def test_units_are_not_names(closes, file, reads_as, units):
    text = bars(closes["AAA"], "Date,Open,*Close,Volume").to_csv(index=False)
    reads_as(file(text.replace("\n", f"\n{units}\n", 1)), ["p"])


def test_remarks_are_not_fields(closes, file, reads_as):
    reads_as(file(bars(closes["AAA"], "Date,*Close").assign(Remarks="checked")), ["p"])
    stacked = pd.concat({"Close": closes, "Open": closes**2}, axis=1)
    stacked["Remarks", "checked"] = "checked"
    reads_as(file(stacked.to_csv().replace("date,,,,,", "date,,,,,checked")), ["AAA", "BBB"])


def test_a_first_row_with_a_word_for_its_date_is_no_header(file):
    with pytest.raises(jc.InputError, match="row 2, column Date: cannot read 'today'"):
        jc.read_panel(file("Date,Close\ntoday,1.7\n2020-01-03,1.6\n2020-01-02,1.5\n"))


def test_bloomberg_gives_reasons_for_missing_values(closes, file, reads_as):
    text = closes.to_csv() + "2023-02-06,#N/A Invalid Security,#N/A Field Not Applicable\n"
    reads_as(file(text), ["AAA", "BBB"])
