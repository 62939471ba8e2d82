"""The nightly job's update, from the command line."""

from pathlib import Path

import pytest

import jaxcop as jc
from tests.jaxcop.model.test_deliveries import EAST, FITTED, NEW, PRICES, RETURNS, WEST, assert_same

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]


def test_two_markets_a_repeat_and_a_wrong_price(jaxcop):
    def update(table, *flags):
        table.to_csv("night.csv")
        return jaxcop("update", "run", "night.csv", *flags)

    def files():
        return {path.name: path.read_bytes() for path in Path("run").glob("[!.]*")}

    PRICES[:FITTED].to_csv("prices.csv")
    assert jaxcop("fit", "prices.csv", "--out", "run")[0] == 0
    right = jc.load("run").update(RETURNS[:-6])
    assert "Added 1 day" in update(NEW[:1][EAST])[1]
    assert "Filled in 2 late values" in update(NEW[:1][WEST] * [10, 1])[1]
    assert update(NEW[1:2])[0] == 0 and "C" in jc.load("run").flagged

    before = files()
    for repeat_or_holiday in NEW[1:2], NEW[3:4][["D"]]:
        code, out, _ = update(repeat_or_holiday)
        assert code == 0 and "Nothing changed" in out and files() == before
    code, _, err = update(NEW[:1][WEST])
    assert code == 2 and "C on 2021-02-24" in err and "--revise" in err and files() == before

    code, out, _ = update(NEW[:1][WEST], "--revise")
    assert code == 0 and "Revised C on 2021-02-24, C on 2021-02-25" in out
    assert_same(jc.load("run"), right)
