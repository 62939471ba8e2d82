"""Vendors' files, unedited, against pandas told exactly how each is written."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc


def prices(column, **options):
    def read(path):
        table = (
            pd.read_csv(path, index_col=0, parse_dates=True, **options)[column]
            .sort_index()
            .dropna()
        )
        return (
            np.log(pd.DataFrame(table).replace(r"[$ ]", "", regex=True).astype(float))
            .diff()
            .iloc[1:]
        )

    return read


def french(skip, footer, form):
    def read(path):
        table = pd.read_csv(
            path, index_col=0, skiprows=skip, skipfooter=footer, engine="python", na_values=[-99.99]
        )
        dates = pd.to_datetime(table.index.astype(str), format=form)
        return np.log1p(table / 100).set_axis(
            dates if "%d" in form else dates + pd.offsets.MonthEnd(0)
        )

    return read


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize(
    ("name", "expected", "first"),
    [
        ("yahoo_SPY.csv", prices("Adj Close"), "yahoo_SPY"),
        ("yfinance_multi_3header.csv", prices("Close", header=[0, 1]), "AAPL"),
        ("yfinance_single_3header.csv", prices("Close", header=[0, 1]), "EQNR.OL"),
        ("investing_SPX.csv", prices("Price", thousands=","), "investing_SPX"),
        ("nasdaq_AAPL_HistoricalQuotes.csv", prices(" Close/Last"), "nasdaq_AAPL_HistoricalQuotes"),
        ("stooq_spx_d.csv", prices("Close"), "stooq_spx_d"),
        ("fred_DCOILWTICO.csv", prices("DCOILWTICO", na_values="."), "DCOILWTICO"),
        ("french_factors_daily.CSV", french(4, 2, "%Y%m%d"), "Mkt-RF"),
        ("french_49_industries_monthly.CSV", french(11, 0, "%Y%m"), "Agric"),
    ],
)
def test_exports(shared_data, name, expected, first):
    path = shared_data / "exports" / name
    found = jc.read_panel(path, quiet=True)
    expected = expected(path)
    assert found.columns[0] == first and list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_the_reader_says_that_it_took_the_adjusted_close(shared_data, capsys):
    jc.read_panel(shared_data / "exports" / "yahoo_SPY.csv")
    assert "adjusted close 'Adj Close', not 'Close'" in capsys.readouterr().err


def test_real_listings_delistings_and_stale_quotes(shared_data, capsys):
    with pytest.warns(jc.JaxcopWarning) as caught:
        returns = jc.read_panel(shared_data / "financials_shares_cds_2008_2013.csv")
    assert "Delisted, and so left out of forecasts: LEH" in capsys.readouterr().err
    assert any("Stale prices" in str(warning.message) for warning in caught)
    assert len(returns) == 1347 and returns.loc["2009":, "LEH"].isna().all()


CASES = {
    "bdh_bid_ask.csv": ["bdh_bid_ask"],
    "bdh_builder2.csv": ["AAA US Equity", "BBB US Equity"],
    "bdh_ratios.csv": ["bdh_ratios"],
    "cn_ohlc.csv": ["cn_ohlc"],
    "crsp_letter.csv": ["AAA", "BBB"],
    "crsp_lower.csv": ["90001", "90002"],
    "crsp_neg_prc.csv": ["AAA", "BBB"],
    "crsp_renamed.csv": ["AAX", "BBB"],
    "crsp_reused_ticker.csv": ["AAA", "BBB.90002", "BBB"],
    "crsp_share_classes.csv": ["AAA.90001", "AAA.90002"],
    "csmar.csv": ["009901", "009902"],
    "datenum.csv": ["AAA", "BBB"],
    "investing_pt.csv": ["investing_pt"],
    "klines.csv": ["klines"],
    "mac.zip": ["AAA", "BBB", "CCC"],
    "many.zip": ["AAA", "BBB", "CCC"],
    "nse_AAA.csv nse_BBB.csv": ["nse_AAA", "nse_BBB"],
    "p.dta": ["AAA", "BBB", "CCC"],
    "sheets.xlsx": ["AAA", "BBB"],
    "ymd_columns.txt": ["AAA", "BBB"],
}


@pytest.mark.parametrize("files", CASES)
def test_two_stocks_as_many_programs_write_them(shared_data, files):
    found = jc.read_panel([shared_data.parent / "cases" / name for name in files.split()])
    assert list(found.columns) == CASES[files]
    assert list(found.index) == list(pd.bdate_range("2023-01-04", "2023-02-03"))
    expected = np.log([51.70 / 51.38, 130.63 / 128.42])[: found.shape[1]]
    np.testing.assert_allclose(found.iloc[0, :2], expected, atol=5e-7)  # returns have 6 decimals
