"""Bad and ambiguous files are refused with their place, and doubtful ones draw a warning."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.core import limits
from jaxcop.data.holdings import read_holdings

GOOD = (
    "date,A,B\n2020-01-02,10.5,20.5\n2020-01-03,10.6,20.4\n"
    "2020-01-06,10.7,20.3\n2020-01-07,10.8,20.2\n"
)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            GOOD.replace("20.3", "0"),
            "p.csv, row 4, column B: B is 0 on 2020-01-06, but a price must be positive",
            {"missing": "0"},
        ),
        ("Title\n\n" + GOOD.replace("10.6", "-1"), "row 5, column A", {"start": "2020-01-06"}),
        (
            GOOD.replace("20.3", "oops"),
            "row 4, column B: cannot read 'oops' as a number",
            {"missing": "oops"},
        ),
        (GOOD.replace("20.3", "inf"), "row 4, column B", {"columns": "A"}),
        (
            GOOD.replace("2020-01-06", "2020-13-06"),
            "row 4, column date: cannot read '2020-13-06' as a date",
            None,
        ),
        (GOOD.replace("2020-01-02", "2020-01-32"), "row 2, column date", None),
        (GOOD.replace("2020-01-07", "2020-01-37"), "row 5, column date", None),
        (GOOD.replace("2020-01-06", ""), "row 4, column date: it has values but no date", None),
        (
            GOOD.replace("01-06", "01-03"),
            "row 4: A has a duplicate date, 2020-01-03, with another value than in row 3",
            {"duplicates": "last"},
        ),
        (
            GOOD.replace("10.7", "1,010.7"),
            "row 4, column 4: it holds a value, but the column has no name",
            None,
        ),
        (GOOD.replace("10.7", '"10.7'), "row 4: a quotation mark is not closed", None),
        (GOOD.replace("A,B", "A,A"), "two columns are called 'A'", None),
        (
            "date,A\n03/04/2020,10.5\n04/04/2020,10.6\n05/04/2020,10.7\n",
            "data.date_format=dmy",
            {"date_format": "dmy"},
        ),
        (
            "date;A\n2020-01-02;999\n2020-01-03;1.001\n",
            "'1.001' could have a decimal mark",
            {"decimal": ","},
        ),
        (
            "date,A\nday 2 of 2020,10.5\nday 3 of 2020,10.6\n",
            "data.date_format",
            {"date_format": "day %j of %Y"},
        ),
        (
            "date,name,bid,ask\n2020-01-02,A,1.5,1.6\n2020-01-03,A,1.6,1.7\n",
            "data.value",
            {"value": "bid"},
        ),
        (
            "date,A\n2020-01-02,0.2\n2020-01-03,-0.15\n2020-01-06,0.1\n",
            "data.percent=true",
            {"percent": False},
        ),
        (
            "date,株価\n2020-01-02,1.5\n2020-01-03,1.6\n、\n".encode("shift_jis"),
            "data.encoding",
            {"encoding": "shift_jis"},
        ),
        ("", "it is empty", None),
        ("date,A,B\n", "no rows of numbers", None),
        (GOOD[:30], "needs two prices", None),
        (gzip.compress(GOOD.encode(), mtime=0)[:-12], "damaged or cut short", None),
        (b"PAR1 and then nonsense", "not a Parquet file", None),
        (bytes(range(256)), "data.encoding", None),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_refusals_name_the_place_and_the_cure(file, content, message, cure):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        jc.read_panel(file(content))
    if cure:
        assert jc.read_panel(file(content), **cure).notna().any().all()


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16", "utf-16-le", "utf-32"])
def test_no_encoding_is_guessed(file, encoding):
    path = file("date,Газпром\n2020-01-02,1.5\n2020-01-03,1.6\n".encode(encoding))
    with pytest.raises(jc.InputError, match="p.csv.*data.encoding"):
        jc.read_panel(path)
    assert list(jc.read_panel(path, encoding=encoding)) == ["Газпром"]


def test_days_up_to_12_are_settled_by_order_and_spacing(file):
    months = pd.date_range("2018-01-01", periods=30, freq="MS")
    for form in ("%d/%m/%Y", "%m/%d/%Y"):
        text = "date,A\n" + "".join(f"{day:{form}},{10.5 + i}\n" for i, day in enumerate(months))
        assert list(jc.read_panel(file(text)).index) == list(months[1:])


def test_only_the_first_of_two_tables_is_read_and_that_is_said(file):
    with pytest.warns(jc.JaxcopWarning, match="a second table starts at row 8"):
        assert (
            len(jc.read_panel(file(GOOD + "\nEqual weighted\n" + GOOD.replace("10.", "11.")))) == 3
        )


def test_doubts(file):
    rng = np.random.default_rng(0)
    prices = pd.DataFrame(
        50 * np.exp(rng.normal(0, 0.01, (80, 3)).cumsum(0)),
        pd.bdate_range("2020-01-01", periods=80),
        list("ABC"),
    )
    prices.iloc[40:, 0] /= 2
    prices.iloc[20:28, 1] = prices.iloc[20, 1]
    with pytest.warns(jc.JaxcopWarning) as caught:
        returns = jc.read_panel(file(pd.concat([prices, prices.iloc[[5]]]).to_csv()))
    text = " ".join(str(warning.message) for warning in caught)
    assert "A on 2020-02-26 (2 for 1)" in text and "B (9% of days, up to 7 in a row)" in text
    assert "duplicate dates: 2020-01-08" in text and len(returns) == 79


def test_limits(file, monkeypatch):
    header = "date," + ",".join(f"S{i}" for i in range(5001))
    wide = file("\n".join([header, *(f"2020-01-0{day}" + f",1.{day}" * 5001 for day in (2, 3))]))
    with pytest.raises(
        jc.InputError, match="5,001 series; the limit is 5,000. Choose some with data.columns"
    ):
        jc.read_panel(wide)
    assert jc.read_panel(wide, columns=["S7", "S8"]).shape == (1, 2)
    with pytest.raises(jc.InputError, match="the limit is 100,000"):
        jc.read_panel(np.zeros((100_001, 2)), kind="log-returns")
    monkeypatch.setattr(limits, "MOST_BYTES", 2**20)
    with pytest.raises(jc.InputError, match="after decompression"):
        jc.read_panel(file(gzip.compress(b"0" * 2**21)))


def test_a_fit_too_large_for_the_machine_is_refused_at_once(model, simulated):
    with pytest.raises(jc.InputError, match="GB of memory.*inference.draws"):
        model.fit(simulated[0], chains=1000, draws=10_000_000)


@pytest.mark.parametrize(
    "content",
    [
        "ticker,sector\nNA,Real Estate\n0005,Banks\n=A1,Banks\n",
        "NA,Real Estate\n0005,Banks\n'=A1,Banks",
        (
            "Our sectors\r\n\r\nSECTOR;SYMBOL\r\n Real Estate "
            ";NA\r\n;\r\nBanks;0005\r\nBANKS;=A1\r\n\r\nSource: us\r\n"
        ).encode("utf-8-sig"),
        gzip.compress(
            b'Symbol\tSecurity\tGICS Sector\nNA\t"N, A"\tReal Estate\n'
            b"0005\tX\tBanks\n=A1\tY\tBanks\nZ\tZ\tN/A\n",
            mtime=0,
        ),
    ],
)
def test_groups_files(file, content):
    assert jc.read_groups(file(content)) == {"NA": "Real Estate", "0005": "Banks", "=A1": "Banks"}


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize(
    "content",
    [
        "asset,weight\nNA,1.25\nB,-0.25\n",
        "NA,1.25\nB,-0.25\n",
        "Titel;Gewicht\nNA;1,25\nB;-0,25\n",
        "Book\n\nWeight\tTicker\n125%\tNA\n(25%)\tB\n100%\tTotal\n",
        "asset,weight\nNA,125\nB,-25\n",
    ],
)
def test_weights_files(file, content):
    assert read_holdings(file(content)) == {"NA": 1.25, "B": -0.25}


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (jc.read_groups, "name,group\nA,x\nA,y\n", "row 3: A already has the group 'x', in row 2"),
        (jc.read_groups, "A\nB\n", "two columns"),
        (jc.read_groups, "A,b,c\nB,d,e\n", "more than two columns"),
        (read_holdings, "asset,weight\nA,0.5\nB,half\n", "row 3: cannot read the weight of B"),
        (read_holdings, "asset,weight\nA,0.5\nB,\n", "row 3: cannot read the weight of B"),
        (read_holdings, "asset,weight\nA,0,5\nB,0.5\n", "row 2: it has more cells than the header"),
    ],
)
def test_bad_groups_and_weights(file, read, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(file(content))


DAYS = ["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07"]
A = [10.5, 10.6, 10.7, 10.8]
B = [20.5, 20.4, 20.3, 20.2]


def rows(form, order=slice(None)):
    cells = zip(DAYS, [43832, 43833, 43836, 43837], A, B, strict=True)
    return "".join([form.format(d=d, serial=s, a=a, b=b) + "\n" for d, s, a, b in cells][order])


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize(
    "content",
    [
        "A,,B,\nDate,PX_LAST,Date,PX_LAST\n" + rows("{d},{a},{d},{b}"),
        ",A,B\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n" + rows("{d},{a},{b}"),
        "Name,A,B\nCode,U:A,U:B\nCURRENCY,U$,E\n" + rows("{d},{a},{b}"),
        "date,A,B\n-,USD,USD\n" + rows("{d},{a},{b}"),
        '"A" "B"\n' + rows('"{d}" {a} {b}'),
        "As Of Date,A,B\n" + rows("{serial},{a},{b}", slice(None, None, -1)),
        "Date,A.Open,A.Close,B.Open,B.Close\n" + rows("{d},1,{a},1,{b}"),
        ",20200102,20200103,20200106,20200107\nA,10.5,10.6,10.7,10.8\nB,20.5,20.4,20.3,20.2\n",
        ",A,B\n" + rows("{d},{a},{b}") + "\nAnnual\n,A,B\n2020,1.5,2.5\n",
    ],
)
def test_other_vendors_layouts(file, content):
    pd.testing.assert_frame_equal(jc.read_panel(file(content)), jc.read_panel(file(GOOD)))


def test_columns_with_their_own_dates_are_aligned(file):
    text = (
        "Date,A,Date,B\n2020-01-02,1.0,2020-01-02,1.0\n"
        "2020-01-03,2.0,2020-01-06,3.0\n2020-01-06,4.0,,\n"
    )
    np.testing.assert_allclose(np.exp(jc.read_panel(file(text))), [[2, np.nan], [2, 3]])


def test_a_header_that_changes_is_refused(file):
    with pytest.raises(jc.InputError, match="row 4: a different header"):
        jc.read_panel(file(GOOD.replace("2020-01-06", "date,B,A\n2020-01-06")))


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_wording_does_not_outweigh_the_values(file):
    returns = np.random.default_rng(0).normal(0, 0.01, (60, 2)).round(6)
    text = pd.DataFrame(returns).to_csv(index=False)  # its header is 0,1
    np.testing.assert_allclose(jc.read_panel(file(text, "pct_change.csv")), np.log1p(returns))


def test_totals_and_tickers_that_look_like_headers(file):
    assert read_holdings(file("Ticker,Weight (%)\nSUM,60\nW,37.5\nGrand Total,97.5\n")) == {
        "SUM": 0.6,
        "W": 0.375,
    }
    assert jc.read_groups(file("A,Tech\nB,Industry\n")) == {"A": "Tech", "B": "Industry"}
    assert jc.read_groups(file("ticker,region\nA,Asia\n")) == {"A": "Asia"}
