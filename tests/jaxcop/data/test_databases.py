"""Long tables from CRSP, Compustat and CSMAR, and columns of names that have to be pointed out."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.data import panel
from jaxcop.data.settings import DataSettings
from tests.runs import run_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def crsp(closes):
    stocks = [
        pd.DataFrame({"PERMNO": 90001 + i, "TICKER": name, "PRC": prc, "RET": prc.pct_change()})
        for i, (name, prc) in enumerate(closes.items())
    ]
    return pd.concat(stocks).reset_index()[["PERMNO", "date", "TICKER", "PRC", "RET"]]


def later(table, permno, day="2023-01-19"):
    return (table["PERMNO"] == permno) & (table["date"] >= day)


def update(first, path, forget=()):
    """Reads a later file as the command does, from what a run's manifest keeps."""
    source = {k: v for k, v in json.loads(json.dumps(first.source)).items() if k not in forget}
    earlier = run_of(first)._replace(source=source)
    return panel.read([path], DataSettings(**source["settings"]), earlier).returns


def test_a_renamed_stock_is_one_series_under_its_last_ticker(crsp, file, reads_as):
    crsp.loc[later(crsp, 90001), "TICKER"] = "AAX"
    crsp.loc[later(crsp, 90001, "2023-02-03"), "TICKER"] = None
    reads_as(file(crsp), ["AAX", "BBB"])
    reads_as(crsp, ["AAX", "BBB"])
    reads_as(file(crsp), ["90001", "90002"], name="permno")
    old = crsp["date"] < "2023-01-19"
    halves = [file(crsp[old], "a.csv"), file(crsp[~old], "b.csv")]
    reads_as(halves, ["AAX", "BBB"])
    reads_as(halves, ["AAX"], columns="AAX")


def test_firms_that_shared_a_ticker_stay_apart(crsp, file, reads_as):
    reads_as(file(crsp.assign(TICKER="AAA")), ["AAA.90001", "AAA.90002"])
    crsp.loc[later(crsp, 90002), "PERMNO"] = 90003
    found = jc.read_panel(file(crsp), quiet=True)
    assert found.count().to_dict() == {"AAA": 23, "BBB.90002": 11, "BBB": 12}


def test_an_update_keeps_the_names_of_the_run(crsp, file, closes):
    first = panel.read([file(crsp[crsp["date"] < "2023-01-19"])], DataSettings())
    new = crsp[crsp["date"] >= "2023-01-19"]
    newcomer = new[new["PERMNO"] == 90002].assign(PERMNO=90003, TICKER="AAA")
    renamed = pd.concat([new.replace({"TICKER": {"AAA": "AAX"}}), newcomer])
    found = update(first, file(renamed))
    assert list(found.columns) == ["AAA", "BBB", "AAA.90003"]
    np.testing.assert_allclose(found[["AAA", "BBB"]], np.log(closes).diff()["2023-01-19":])
    assert list(update(first, file(new.drop(columns="TICKER"))).columns) == ["AAA", "BBB"]
    crsp.loc[later(crsp, 90001, "2023-01-25"), "TICKER"] = "AAX"
    assert list(update(first, file(crsp), forget=["labels"]).columns) == ["AAA", "BBB"]


@pytest.mark.parametrize(
    "header",
    [
        "permno,date,ticker,prc,ret",
        "PERMNO,DlyCalDt,Ticker,DlyPrc,DlyRet",
        "lpermno,mthcaldt,tic,mthprc,mthret",
    ],
)
@pytest.mark.parametrize("code", ["C", "B", ".B", -66, -77.0, -88, -99])
def test_returns_are_simple_and_codes_are_missing(crsp, file, reads_as, header, code):
    crsp["RET"] = crsp["RET"].astype(object).where(crsp["RET"].notna(), code)
    crsp["PRC"] /= np.where(later(crsp, 90001), 2, 1)  # a split, which the returns leave out
    reads_as(file(crsp.set_axis(header.split(","), axis=1)), ["AAA", "BBB"])


def test_the_trading_date_is_found_among_other_dates(crsp, file, reads_as):
    others = {"SecInfoStartDt": "2001-05-04"} | {f"Flag{i}": "N" for i in range(20)}
    table = crsp.assign(**others).rename(columns={"date": "DlyCalDt"})
    table = table[["PERMNO", *others, "TICKER", "DlyCalDt", "RET", "PRC"]]
    reads_as(file(table), ["AAA", "BBB"])
    reads_as(table, ["AAA", "BBB"])
    reads_as(file(table[table["PERMNO"] == 90001]), ["AAA"])


def test_wild_or_rising_returns_are_still_decimals(file):
    for returns in ([0.4, -0.35, 0.5, -0.3], [0.01, 0.02, 0.03, 0.01]):
        days = pd.date_range("2023-01-31", periods=4, freq="ME")
        path = file(pd.DataFrame({"permno": 90001, "date": days, "ret": returns}))
        np.testing.assert_allclose(jc.read_panel(path, quiet=True)["90001"], np.log1p(returns))


def test_a_negative_price_is_a_midpoint_and_zero_is_missing(crsp, file, reads_as):
    crsp.loc[::3, "PRC"] *= -1
    reads_as(file(crsp.drop(columns="RET")), ["AAA", "BBB"])
    reads_as(file(crsp), ["AAA", "BBB"], kind="prices")
    crsp.loc[5, "PRC"] = 0
    found = jc.read_panel(file(crsp), value="prc", quiet=True)
    assert found.count().to_dict() == {"AAA": 22, "BBB": 23}


def test_compustat_goes_by_issue_and_is_adjusted_for_splits(crsp, file, reads_as):
    factor = np.where(later(crsp, 90001), 1, 4)
    table = pd.DataFrame(
        {
            "gvkey": "001690",
            "iid": np.where(crsp["PERMNO"] == 90001, "01", "02"),
            "datadate": crsp["date"].dt.strftime("%Y%m%d"),
            "tic": crsp["TICKER"],
            "ajexdi": factor,
            "prccd": crsp["PRC"] * factor,
        }
    )
    reads_as(file(table), ["AAA", "BBB"])
    reads_as(file(table.drop(columns="tic")), ["001690-01", "001690-02"])


@pytest.mark.parametrize("codes", [["009901", "009902"], ["200011", "200012"]])
def test_csmar(crsp, file, reads_as, codes):
    table = pd.DataFrame(
        {
            "Stkcd": np.repeat(codes, 24),
            "Trddt": crsp["date"],
            "Opnprc": 7.5,
            "Clsprc": crsp["PRC"],
        }
    )
    reads_as(file(table), codes)
    reads_as(file(table[:24]), codes[:1])
    reads_as(table.astype({"Stkcd": int}), codes)
    reads_as(file(table.assign(Clsprc=3.5, Dretwd=crsp["RET"])), codes)
    units = "\n证券代码,交易日期,日开盘价,日收盘价\n没有单位,没有单位,元/股,元/股\n"
    reads_as(file(table.to_csv(index=False).replace("\n", units, 1)), codes)


def test_unknown_codes_are_pointed_out_and_the_setting_lasts(crsp, file, reads_as):
    table = crsp.assign(Wkn=np.repeat(["0012", "0345"], 24))[["date", "Wkn", "PRC"]]
    table = table.rename(columns={"PRC": "Close"})
    with pytest.raises(jc.InputError, match=r"set data.name=Wkn\.$"):
        jc.read_panel(file(table))
    with pytest.raises(jc.InputError, match="Did you mean 'Wkn'"):
        jc.read_panel(file(table), name="Wkm")
    reads_as(file(table), ["0012", "0345"], name="Wkn")
    first = panel.read([file(table[table["date"] < "2023-02-03"])], DataSettings(name="Wkn"))
    found = update(first, file(table[table["date"] == "2023-02-03"]))
    assert list(found.columns) == ["0012", "0345"] and len(found) == 1

    bare = file(table.to_csv(index=False, header=False))
    with pytest.raises(jc.InputError, match=r"set data.name=2\.$"):
        jc.read_panel(bare)
    reads_as(bare, ["0012", "0345"], name=2)


def test_a_row_for_each_field(crsp, file, reads_as):
    table = crsp.assign(PX_VOLUME=5000.0).rename(columns={"PRC": "PX_LAST"})
    rows = table.melt(["date", "TICKER"], ["PX_VOLUME", "PX_LAST"], "field")
    reads_as(file(rows), ["AAA", "BBB"])


@pytest.mark.parametrize(("step", "rule"), [(1, "last"), (-1, "first")])
def test_the_advice_on_prices_within_a_day_keeps_the_close(closes, file, reads_as, step, rule):
    close = closes["AAA"]
    bars = pd.concat([(close**1.1).shift(10, "h"), close.shift(16, "h")]).sort_index()
    path = file(bars[::step].to_csv())
    with pytest.raises(jc.InputError, match=f"data.duplicates={rule} keeps the close"):
        jc.read_panel(path)
    with pytest.warns(jc.JaxcopWarning, match="duplicate dates"):
        reads_as(path, ["AAA"], duplicates=rule)


@pytest.mark.parametrize("form", ["{}.0", "{:,}"])
def test_identifiers_and_dates_in_a_number_format(crsp, file, reads_as, form):
    days = crsp["date"].dt.strftime("%Y%m%d").astype(int).map(form.format)
    table = crsp.assign(PERMNO=crsp["PERMNO"].map(form.format), date=days)
    text = table.drop(columns="TICKER").to_csv(index=False) + "Total,,4321.5,0.1\n"
    reads_as(file(text), ["90001", "90002"])
