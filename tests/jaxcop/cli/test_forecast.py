"""`jaxcop forecast` as a daily job: books, contributions and a history."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.storage import histories
from jaxcop.storage.text import csv_bytes

QUICK = "--draws", 2000, "--level", 0.05, "--set", "portfolio.replay=0"
FORECAST = "forecast", "run", *QUICK, "--weights", "book.csv"
APPEND = *FORECAST, "--contributions", "--out", "log/risk.csv", "--append"


@pytest.fixture
def run(fit, jaxcop):
    """A run whose last prices are 50 and 20, and a book."""
    source = {"last_date": f"{fit.returns.index[-1]:%F}", "last_prices": {"A": 50.0, "=A1": 20.0}}
    replace(fit, info=fit.info | {"source": source}).save("run")
    Path("book.csv").write_text("ticker,value\nA,4000000\n=A1,-2000000\nA,1000000\n")
    return jc.load("run")


def test_books_of_money_and_of_quantities(run, jaxcop, simulated):
    Path("q.csv").write_text("ticker,quantity\nA,100000\n=A1,-100000\n")
    code, out, err = jaxcop(*FORECAST, "--weights", "shares=q.csv", "--contributions")
    risk = pd.read_csv("run/risk.csv")
    assert code == 0 and list(risk["book"]) == ["book", "shares"] and "sum to" not in err
    assert list(risk.columns[:5]) == ["horizon", "level", "var", "cvar", "sd"]
    assert risk["var"][0] == risk["var"][1] and f" {risk['var'][0]:,.0f} " in out
    assert "shares is worth 3,000,000 net and 7,000,000 gross" in err
    parts = pd.read_csv("run/contributions.csv")
    assert set(parts["name"]) == {"A", "'=A1", "x", "y"}
    sums = parts.groupby(["book", "by"])[["var", "cvar"]].sum()
    np.testing.assert_allclose(sums, risk[["var", "cvar"]].iloc[[0] * 4])

    days = simulated[0].iloc[500:502]  # prices move on with days that are added in Python
    later = run.update(days).forecast(draws=2000).contributions("q.csv", replay=0)
    assert later["weight"]["A"] == pytest.approx(5e6 * np.exp(days["A"].sum()))


def test_a_history_has_each_forecast_once(run, jaxcop, simulated):
    files = Path("log/risk.csv"), Path("log/risk_contributions.csv")
    assert jaxcop(*APPEND)[0] == 0 and not Path("run/risk.csv").exists()
    first = [file.read_bytes() for file in files]
    assert jaxcop(*APPEND)[0] == 0 and [file.read_bytes() for file in files] == first

    run.update(simulated[0].iloc[500:501]).save("run", overwrite=True)
    assert jaxcop(*APPEND)[0] == 0
    Path("book.csv").write_text("ticker,value\nA,4000000\n")
    assert "replaced 1 of the same day" in jaxcop(*APPEND)[2]
    assert all(file.read_bytes().startswith(old) for file, old in zip(files, first, strict=True))
    assert [list(pd.read_csv(f).groupby("origin").size()) for f in files] == [[1, 1], [4, 2]]

    kept = files[0].read_text()
    code, _, err = jaxcop(*FORECAST, "--out", files[0])
    assert code == 2 and "is a history" in err and files[0].read_text() == kept
    files[0].write_text(kept := kept + "checked by me")
    code, _, err = jaxcop(*APPEND, "--seed", 1)
    assert code == 2 and "not as jaxcop last wrote it" in err and files[0].read_text() == kept
    assert jaxcop(*APPEND, "--level", 0.1)[0] == 0
    assert files[0].read_text().startswith(kept + "\n")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "book.csv"], "jaxcop did not write it"),
        (["--out", "book.csv", "--append"], "does not have the columns"),
        (["--out", "run/risk.csv", "--append"], "a run's own file"),
        (["--out", "run", "--append"], "is a folder"),
        (["--append"], "needs --out"),
        (["--weights", "other/book.csv"], "Two books are called 'book'"),
    ],
)
def test_refusals_leave_the_user_s_files(run, jaxcop, options, words):
    before = Path("book.csv").read_bytes()
    code, _, err = jaxcop(*FORECAST, *options)
    assert code == 2 and words in err and Path("book.csv").read_bytes() == before


def test_optimize_gives_the_trades_in_money(run, jaxcop):
    options = "--draws", 2000, "--set", "portfolio.replay=0", "--objective", "variance"
    code, out, _ = jaxcop("optimize", "run", *options, "--previous", "book.csv")
    rows = pd.read_csv("run/weights.csv", index_col=0)
    assert code == 0 and "these weights of 3,000,000" in out
    assert list(rows.sum()) == pytest.approx([1, 3e6, 0], abs=1e-3)
    assert (rows["value"] - rows["trade"])["A"] == pytest.approx(5e6)


ROWS = st.lists(st.tuples(st.sampled_from(["a", "b,", 'c"\n']), st.integers(0, 2)), min_size=1)


@given(st.lists(ROWS, min_size=1, max_size=4))
def test_a_history_keeps_each_key_s_latest_rows(tmp_path_factory, days):
    path, latest = tmp_path_factory.mktemp("history") / "h.csv", {}
    for rows in days:
        table = pd.DataFrame(rows, columns=["book", "var"])
        latest |= table.groupby("book", sort=False)["var"].agg(list).to_dict()
        path.write_bytes(histories.merged(path, csv_bytes(table), ["book"]).content)
    assert pd.read_csv(path).groupby("book")["var"].agg(list).to_dict() == latest
    assert histories.merged(path, csv_bytes(table), ["book"]) == (path.read_bytes(), 0, 0)
