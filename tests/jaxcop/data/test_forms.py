"""A panel written in any ordinary form reads back as the same returns."""

import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcop as jc

NAMES = ["NA", "OPEN", "0005.HK", "BRK/B", "=A1", "<b>", "7203", "Nestlé", "LOW", "a, b"]
DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%A, %d %B %Y",
    "%m/%d/%y",
    "%Y-%m-%d 00:00:00-05:00",
    "%Y-%m-%dT16:00:00Z",
    "%m/%d/%Y 4:00 PM",
]
NUMBERS = {
    "plain": lambda x: f"{x:.2f}",
    "padded": lambda x: f" {x:.2f} ",
    "dollars": lambda x: f"${x:,.2f}",
    "comma": lambda x: f"{x:.2f}".replace(".", ","),
    "euros": lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")),
    "french": lambda x: f"{x:,.2f}".translate(str.maketrans(",.", "\u00a0,")),
    "swiss": lambda x: f"CHF {x:,.2f}".replace(",", "'"),
    "power": lambda x: f"{x:.8E}",
}


def prices_of(names, seed):
    rng = np.random.default_rng(seed)
    index = pd.bdate_range("2019-12-02", periods=45, name="date")
    prices = pd.DataFrame(
        np.round(990 * np.exp(rng.normal(0, 0.02, (45, len(names))).cumsum(0)), 2), index, names
    )
    prices.iloc[:3, 0] = prices.iloc[[9, 20], -1] = np.nan
    return prices


def expected_of(prices):
    return pd.concat(
        {name: np.log(column.dropna()).diff() for name, column in prices.items()}, axis=1, sort=True
    ).dropna(how="all")


def check(sources, prices, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcopWarning)
        found = jc.read_panel(*sources, quiet=True, **options)
    assert set(found.columns) == set(prices.columns)
    pd.testing.assert_frame_equal(
        found[prices.columns],
        expected_of(prices),
        check_freq=False,
        check_index_type=False,
        atol=1e-12,
    )


def rows_of(prices, layout, date, number, missing, case):
    cells = prices.map(lambda x: missing if np.isnan(x) else number(x)).set_axis(
        prices.index.strftime(date)
    )
    names = list(prices.columns)
    days = list(zip(cells.index, cells.to_numpy().tolist(), strict=True))
    if layout == "wide":
        return [[case("Date"), *names]], [[day, *row] for day, row in days]
    if layout == "long":
        header = [list(map(case, ["Ticker", "Date", "Close", "Adj Close"]))]
        return header, [
            [name, day, number(5), cell]
            for day, row in days
            for name, cell in zip(names, row, strict=True)
        ]
    fields = [case(field) for field in ("Open", "Close") for _ in names]
    header = [
        [case("Price"), *fields],
        [case("Ticker"), *names, *names],
        [case("Date")] + [""] * len(fields),
    ]
    return header, [[day, *[number(5)] * len(names), *row] for day, row in days]


@settings(max_examples=250)
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True),
    seed=st.integers(0, 99),
    layout=st.sampled_from(["wide", "long", "stacked"]),
    date=st.sampled_from(DATES),
    number=st.sampled_from(list(NUMBERS)),
    missing=st.sampled_from(["", "NA", "n/a", "#N/A", "null", ".", "-", "NaN"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    order=st.sampled_from(["oldest", "newest", "shuffled"]),
    extras=st.sets(st.sampled_from(["title", "footer", "blank", "gzip"])),
)
def test_text(
    tmp_path_factory,
    names,
    seed,
    layout,
    date,
    number,
    missing,
    case,
    separator,
    quoting,
    ending,
    encoding,
    order,
    extras,
):
    prices = prices_of(names, seed)
    header, body = rows_of(prices, layout, date, NUMBERS[number], missing, case)
    body = {
        "oldest": body,
        "newest": body[::-1],
        "shuffled": [body[i] for i in np.random.default_rng(seed).permutation(len(body))],
    }[order]
    if "blank" in extras:
        body = [*body[:7], [], [""] * len(header[0]), *body[7:], []]
    title = [["Closing prices, daily"], ["As of", "2020-03-31"], []] * ("title" in extras)
    footer = [[], ["Source: an exchange, 2020"]] * ("footer" in extras)
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(
        title + header + body + footer
    )
    content = text.getvalue().encode(encoding)
    path = tmp_path_factory.mktemp("forms") / "prices.csv"
    path.write_bytes(gzip.compress(content) if "gzip" in extras else content)
    check([path], prices, **{} if encoding.startswith("utf-8") else {"encoding": encoding})


PRICES = prices_of(["NA", "OPEN", "0005.HK", "7203"], 0)
LONG = PRICES.rename_axis(columns="ticker").stack().rename("price").reset_index()
STACKED = pd.concat({"Close": 2 * PRICES**2, "Adj Close": PRICES}, axis=1)


@pytest.mark.parametrize(
    "frame",
    [
        PRICES,
        PRICES.reset_index(),
        PRICES.tz_localize("Asia/Tokyo"),
        LONG,
        LONG.set_index(["date", "ticker"]),
        STACKED,
        STACKED.swaplevel(axis=1),
    ],
)
def test_dataframes_and_parquet(frame, tmp_path):
    check([frame], PRICES)
    frame.to_parquet(tmp_path / "prices.parquet")
    check([tmp_path / "prices.parquet"], PRICES)


@pytest.mark.parametrize("frame", [PRICES, LONG, STACKED, PRICES.T])
def test_excel(frame, tmp_path):
    frame.to_excel(tmp_path / "prices.xlsx", startrow=2, startcol=1)
    check([tmp_path / "prices.xlsx"], PRICES)


def test_an_array():
    found = jc.read_panel(PRICES.to_numpy(), quiet=True)
    np.testing.assert_allclose(found, expected_of(PRICES), atol=1e-14)


def test_a_file_for_each_ticker_or_for_each_year(tmp_path):
    for name, column in PRICES.items():
        pd.DataFrame({"Open": 1, "Close": column.dropna(), "Volume": "3.3B"}).to_csv(
            tmp_path / f"{name}.csv"
        )
    check([tmp_path / f"{name}.csv" for name in PRICES], PRICES)
    check([PRICES.loc["2020"], PRICES.loc["2019"]], PRICES)


@pytest.mark.parametrize(
    ("values", "options", "said"),
    [
        (lambda r: r, {}, "Assumed log returns in decimals"),
        (lambda r: 100 * np.expm1(r), {}, "Assumed simple returns in percent"),
        (
            lambda r: np.expm1(r).map("{:.10%}".format, na_action="ignore"),
            {},
            "simple returns in percent",
        ),
        (np.expm1, {"kind": "returns"}, "simple returns in decimals"),
        (
            lambda r: 100 * r,
            {"kind": "log-returns", "percent": True},
            "Read as log returns in percent",
        ),
    ],
)
def test_kinds_of_returns(values, options, said, tmp_path, capsys):
    values(expected_of(PRICES)).to_csv(tmp_path / "r.csv")
    np.testing.assert_allclose(
        jc.read_panel(tmp_path / "r.csv", **options), expected_of(PRICES), atol=1e-11
    )
    assert said in capsys.readouterr().err


def test_uniforms_are_recognised_and_kept():
    uniforms = pd.DataFrame(np.random.default_rng(0).random((45, 4)), PRICES.index, PRICES.columns)
    found = jc.read_panel(uniforms, quiet=True)
    assert found.attrs["kind"] == "uniforms" and (found.to_numpy() == uniforms.to_numpy()).all()


@pytest.mark.parametrize("utc", [False, True])
def test_two_markets_are_aligned_by_trading_date(utc, tmp_path, capsys):
    prices = prices_of(["TOKYO", "NY"], 1)
    prices.iloc[30, 0] = np.nan
    markets = [
        prices["TOKYO"].dropna().tz_localize("Asia/Tokyo"),
        prices["NY"].dropna().shift(16, "h").tz_localize("America/New_York"),
    ]
    for market in markets:
        (market.tz_convert("UTC") if utc else market).to_csv(tmp_path / f"{market.name}.csv")
    check([tmp_path / "TOKYO.csv", tmp_path / "NY.csv"], prices)
    if utc:
        check(
            [pd.concat([market.tz_convert("UTC") for market in markets], axis=1, sort=True)], prices
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcopWarning)
        jc.read_panel(tmp_path / "TOKYO.csv", tmp_path / "NY.csv")
    assert "On 3 days some series have no value" in capsys.readouterr().err


def test_a_range_and_a_subset():
    found = jc.read_panel(
        PRICES, start="2020-01-02", end="2020-01-10", columns=["open", "7203"], quiet=True
    )
    pd.testing.assert_frame_equal(
        found,
        expected_of(PRICES).loc["2020-01-02":"2020-01-10", ["OPEN", "7203"]],
        check_freq=False,
        check_index_type=False,
    )


@pytest.mark.parametrize("footer", ["", "Source: an exchange\n"])
def test_the_path_for_large_files_agrees_with_the_careful_one(footer, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcop.data.files._LARGE", 0)
    for frame in (PRICES, LONG.set_index("date"), STACKED):
        (tmp_path / "p.csv").write_text(
            "\ufeffTitle\n\n" + frame.to_csv(sep=";", decimal=",") + footer, "utf-8", newline="\r\n"
        )
        check([tmp_path / "p.csv"], PRICES)
    (tmp_path / "p.csv").write_text(
        "Title\n" + PRICES.replace(PRICES.iat[5, 1], -1).to_csv() + footer
    )
    with pytest.raises(jc.InputError, match="row 8, column OPEN"):
        jc.read_panel(tmp_path / "p.csv")
