"""Telling weights, money and quantities apart."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.core.errors import collected
from jaxcop.data import markup
from jaxcop.data.holdings import read_holdings
from jaxcop.risk.weights import as_positions


@pytest.mark.parametrize(
    ("content", "unit", "a", "b"),
    [
        ("ticker,market_value\nA,2.5\nB,-1\nA,0.5\n", "money", 3, -1),
        ("ticker,amount\nA,60\nB,40\n", "money", 60, 40),
        ("ticker,value\nA,3\nB,4\n", "money", 3, 4),
        ("ticker,value\nA,0.6\nB,0.4\n", "weights", 0.6, 0.4),
        ("A,1000100\nB,-1000000\n", "money", 1000100, -1e6),
        ("A,1000001\nB,-1000000\n", "money", 1000001, -1e6),
        ("A,500\nB,-500\n", "money", 500, -500),
        ("A,0.5\nB,-0.5\n", "weights", 0.5, -0.5),
        ("A,12\nB,-11\n", "weights", 12, -11),
        ("asset,weight\nA,12\nB,-12\n", "weights", 12, -12),
        ("asset,weight\nA,2000000\nB,500000\n", "money", 2e6, 5e5),
        ("A,$3\nB,($2)\n", "money", 3, -2),
        ('ticker,value\nA,"250,000"\nB,"500,000"\nTotal,"750,000"\n', "money", 25e4, 5e5),
        ('A,"250,000"\nB,"500,000"\n', "money", 25e4, 5e5),
        ('ticker,value\nA,"250,000"\nB,900\n', "money", 25e4, 900),
        ("Titel;Kurswert\nA;250.000\nB;900\n", "money", 25e4, 900),
        ("Symbol,Qty,Price,Market Value (USD)\nA,2,1.5,3\nB,1,4,4\n", "money", 3, 4),
        ("Symbol,Qty,Market Value,Weight\nA,2,3,0.75\nB,1,1,0.25\n", "weights", 0.75, 0.25),
        ("ticker,quantity\nA,60\nB,40\n", "quantities", 60, 40),
        ("ticker,quantity\nA,2\nB,-1\n", "quantities", 2, -1),
        ("ticker,No. of shares,cost\nA,2,7\nB,1,8\nA,3,9\n", "quantities", 5, 1),
        ("Wertpapier;Stück\nA;10\nB;20\n", "quantities", 10, 20),
        ("ticker,amount\nA,0.1\nA,0.2\nA,-0.3\nB,5\n", "money", 0, 5),
        ("ticker,side,market_value\nA,Long,30\nB,Short,20\nTotal,,50\n", "money", 30, -20),
        ("ticker,side,market_value\nA,Long,30\nB,Short,-20\n", "money", 30, -20),
        ("ticker,quantity,L/S\nA,30,L\nB,20,S\nA,5,S\n", "quantities", 25, -20),
        ("ticker,quantity,Gross Exposure\nA,1,50\nB,-1,50\n", "money", 50, -50),
        ("ticker,quantity,market_value\nA,-,50\nB,(1),50\n", "money", 50, -50),
        ("ticker,term,market_value\nA,Long,30\nB,Short,20\n", "money", 30, 20),
        ("ticker,Position (USD)\nA,30\nB,20\n", "money", 30, 20),
        ("ticker,ccy,market_value_base\nA,USD,30\nB,JPY,20\n", "money", 30, 20),
        ("ticker,ccy,quantity\nA,USD,30\nB,JPY,20\n", "quantities", 30, 20),
        ("ticker,trade_date,amount\nA,1/2,3\nB,1/2,2\nA,1/3,4\n", "money", 7, 2),
    ],
)
def test_a_file_s_unit(file, content, unit, a, b):
    with collected() as messages:
        held = read_holdings(file(content))
    assert (held.unit, dict(held), messages) == (unit, {"A": a, "B": b}, [])


@pytest.mark.parametrize("header", ["", "ticker,value\n", "ticker,holding\n"])
def test_a_sum_of_100_is_still_percent(file, header):
    with pytest.warns(jc.JaxcopWarning, match="taken as percent"):
        held = read_holdings(file(f"{header}A,130\nB,-30\n"))
    assert (held.unit, dict(held)) == ("weights", {"A": 1.3, "B": -0.3})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("ticker,position\nA,300\nB,200\n", "'position', which could mean money or numbers of"),
        ("ticker,Net Position\nA,3000\nB,-200\n", "could mean money or numbers of shares"),
        ("ticker,Current Position\nA,3000\nB,-200\n", "could mean money or numbers of shares"),
        ("ticker,price\nA,51.7\nB,130.6\n", "not holdings as they stand"),
        ("ticker,weight (bps)\nA,6000\nB,4000\n", "not holdings as they stand"),
        ("ticker,Shs\nA,3000\nB,-200\n", "could mean money or numbers of shares"),
        ("ticker,share\nA,300\nB,200\n", "could mean money or numbers of shares"),
        ("ticker,currency,market_value\nA,USD,30\nB,JPY,2000\n", "amounts in JPY.* USD"),
        ("date,ticker,amount\n2020-01-02,A,30\n2020-01-03,A,31\n", "Keep one day's rows"),
        ("A,$300\nB,€200\n", "amounts in .* Convert them"),
        ("ticker;amount\nA;250,000\nB;500,000\n", "decimal marks or thousands separators"),
        ("ticker,amount\nA,1e999\n", "row 2: cannot read"),
    ],
)
def test_doubtful_files_are_refused(file, content, words):
    with pytest.raises(jc.InputError, match=words):
        read_holdings(file(content))


@pytest.mark.parametrize("name", ["Sumitomo", "TotalEnergies", "Consumer"])
def test_a_last_holding_is_no_total(file, name):
    assert dict(read_holdings(file(f"A,0.5\n{name},0.5\n"))) == {"A": 0.5, name: 0.5}


def test_python_s_forms_follow_the_same_rule():
    values = pd.Series([3.0, 1.0], ["A", "B"], name="market_value")
    for form in (values, values.reset_index(), jc.money({"a": 1, "A": 2, "B": 1})):
        with collected() as messages:
            held = as_positions(form, ["A", "B"])
        assert (held.money, held.sizes.tolist(), held.scale, messages) == (True, [3, 1], 4, [])
    assert not as_positions(values / values.sum(), ["A", "B"]).money
    assert as_positions([2e6, -2e6], ["A", "B"]).money
    assert as_positions(jc.money({"A": 1}), ["A", "B"]).money


def test_quantities_are_valued_or_refused():
    counts = jc.quantities({"a": 10, "B": -4})
    held = as_positions(counts, ["A", "B"], prices={"A": 2.5, "B": 100})
    assert (held.money, held.sizes.tolist()) == (True, [25, -400])
    with pytest.raises(jc.InputError, match="quantities, and the run has no last price of B"):
        as_positions(counts, ["A", "B"], prices={"A": 2.5})
    with pytest.raises(jc.InputError, match="quantities, and the run has no prices"):
        as_positions(pd.Series({"A": 0.5, "B": 0.5}, name="quantity"), ["A", "B"])


@given(st.lists(st.tuples(st.sampled_from("ABC"), st.integers(-(10**9), 10**9)), min_size=1))
def test_lots_net_as_pandas_sums_them(lots):
    table = pd.DataFrame(lots, columns=["ticker", "amount"])
    assert dict(jc.money(table)) == table.groupby("ticker")["amount"].sum().to_dict()


def test_figures_print_as_money_or_percent():
    amounts = [935966.8693, -1234.5, 999.99, 12.3456, 0.00001234, -0.0, np.nan]
    shown = ["935,967", "-1,234", "1,000", "12.35", "0.00001234", "0", ""]
    assert [markup.figure(value, True) for value in amounts] == shown
    assert markup.figure(0.0123, False) == "1.23%"
