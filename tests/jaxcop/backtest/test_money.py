"""Backtests of holdings in money, against the book's own profit."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.backtest.amounts import Shares
from jaxcop.portfolio import wealth
from jaxcop.risk.days import Day, Holding, Market
from tests.jaxcop.backtest.test_engine import MODEL, NAMES, ROLLING
from tests.jaxcop.backtest.test_holidays import prices_with, returns_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
BOOK = pd.Series([5e6, -8e6, 3e6], NAMES)  # which is worth nothing
GROSS = 16e6


def profit_of(book, prices):
    """That of the same amounts on each day."""
    filled = prices[book.index].ffill()
    return (filled / filled.shift() - 1) @ book


def realized(backtest):
    return backtest.forecasts.drop_duplicates("target").set_index("target")["realized"]


@pytest.fixture(scope="module")
def prices():
    return prices_with([(269, 0), (273, 0), ([278, 279, 280], 1), (289, 0), (289, 2)])


@pytest.fixture(scope="module")
def backtest(prices):
    others = [
        {"name": "scaled", "portfolio": BOOK / GROSS},
        {"name": "twice", "portfolio": 2 * BOOK},
    ]
    settings = {"portfolio": [BOOK, *others], "baselines": ["historical", "gjr"]}
    return MODEL.backtest(returns_of(prices), **ROLLING | settings)


def test_outcomes_are_the_books_own_profit(backtest, prices):
    profit = profit_of(BOOK, prices)[270:]
    for name in ("given", "historical on given", "gjr on given"):
        np.testing.assert_allclose(realized(backtest[name]), profit)
    days = backtest.wealth()
    assert list(days) == ["profit", "cumulative_profit", "profit_drawdown", "traded"]
    np.testing.assert_allclose(days["cumulative_profit"], profit.cumsum())
    figures = backtest.performance()
    assert not [name for name in figures.index if not wealth.is_amount(name)]
    totals = np.r_[0, profit.cumsum()]
    worst = max(earlier - later for at, earlier in enumerate(totals) for later in totals[at:])
    assert figures["max_profit_drawdown"] == pytest.approx(worst)
    assert backtest.summary("month")["total_profit"].sum() == pytest.approx(2 * profit.sum())


def test_two_real_markets_through_2008(shared_data):
    book = pd.Series({"BNP.PA": 8e6, "DBK.DE": -5e6, "JPM": 7e6})
    path = shared_data / "world_2005_2012.csv"
    prices = pd.read_csv(path, index_col=0, parse_dates=True)
    returns = jc.read_panel(path, start="2007-01-01", end="2008-12-31", quiet=True)[book.index]
    settings = {"start": "2008-01-01", "refit_every": "quarter", "portfolio": book}
    backtest = MODEL.backtest(returns, **ROLLING | settings)
    profit = profit_of(book, prices)["2008":"2008"]
    pd.testing.assert_series_equal(
        realized(backtest).reset_index(drop=True), profit.reset_index(drop=True), check_names=False
    )
    assert len(backtest.frozen) > 20 and (backtest.forecasts["var"] > 1e4).all()


def test_risk_is_that_of_the_weights_times_the_money(backtest):
    for name in ("{}", "historical on {}", "gjr on {}"):
        money, twice, weights = (
            backtest[name.format(one)].forecasts[["var", "cvar", "sd"]]
            for one in ("given", "twice", "scaled")
        )
        np.testing.assert_allclose(twice, 2 * money, rtol=1e-4)
        np.testing.assert_allclose(money[:2], GROSS * weights[:2], rtol=1e-4)


def test_amounts_drift_between_trades_over_a_longer_horizon(prices):
    settings = {"portfolio": BOOK, "horizon": 5, "rebalance_every": 10, "baselines": "gjr"}
    limits = {"turnover_cost": 0.01}
    backtest = MODEL.backtest(returns_of(prices), limits=limits, **ROLLING | settings)
    filled = prices.ffill().to_numpy()
    shares, profits, traded = BOOK.to_numpy() / filled[269], [], 0.0
    for origin in range(269, 299, 5):
        if origin in (279, 289):
            new = np.where(prices.iloc[origin].isna(), shares, BOOK / filled[origin])
            shares, traded = new, traded + np.abs(new - shares) @ filled[origin]
        profits.append(shares @ (filled[origin + 5] - filled[origin]))
    np.testing.assert_allclose(realized(backtest), profits)
    assert backtest.performance()["total_profit"] == pytest.approx(sum(profits) - 0.01 * traded)
    assert (
        (backtest["gjr on given"].forecasts["sd"] / backtest.forecasts["sd"]).between(0.3, 3).all()
    )


def test_a_capital_gives_returns_and_changes_no_forecast(backtest, prices, tmp_path):
    settings = ROLLING | {"portfolio": [BOOK, "equal"], "capital": 4e6, "out": tmp_path}
    MODEL.backtest(returns_of(prices), **settings)
    funded = jc.load(tmp_path)
    np.testing.assert_allclose(funded.forecasts["var"], backtest.forecasts["var"], rtol=1e-5)
    worth = 4e6 + profit_of(BOOK, prices)[270:].cumsum()
    np.testing.assert_allclose(funded.wealth()["wealth"], worth / 4e6)
    np.testing.assert_allclose(funded.wealth()["return"], worth / worth.shift(fill_value=4e6) - 1)
    pd.testing.assert_series_equal(funded.performance(), backtest.performance(capital=4e6))
    equal = funded["equal"].performance()
    assert equal["total_profit"] == pytest.approx(4e6 * equal["total_return"])
    assert funded.comparison()["sharpe_p_value"].notna().tolist() == [False, True]
    assert json.loads((tmp_path / "run.json").read_bytes())["strategies"][0]["unit"] == "money"
    with pytest.raises(jc.InputError, match="capital"):
        backtest.wealth(capital=0)


def test_a_capital_that_is_lost_stays_lost():
    returns = np.log1p(pd.DataFrame({"A": [0, 0.1, -0.5, 0.9, 0.1]}))
    days = wealth.path(returns, pd.DataFrame({"A": [100.0] * 4}), 0, money=True)
    np.testing.assert_allclose(wealth.on_capital(days, 20)["wealth"], [1.5, 0, 0, 0])
    np.testing.assert_allclose(days["cumulative_profit"], [10, -40, 50, 60])


def test_no_table_gives_a_return_without_a_capital(backtest):
    rows = backtest.comparison().set_index("strategy")
    assert rows["sharpe_ratio"].isna().tolist()[:3] == [True, False, True]
    assert rows["annual_profit"]["twice"] == pytest.approx(2 * rows["annual_profit"]["given"])
    assert "backtest.capital" in rows["note"]["scaled"]
    ranks = jc.compare(backtest).query("measure == 'sd of profit'")
    assert ranks["run"].tolist() == ["given", "twice"]
    assert "mean_profit_out" in backtest.stepping_out(2)
    with pytest.raises(jc.InputError, match="backtest.capital"):
        jc.plots.wealth([backtest, backtest["scaled"]])


def test_a_unit_may_be_stated_and_quantities_need_prices(prices):
    returns = returns_of(prices)
    small = {NAMES[0]: 0.5, NAMES[1]: 0.5}
    lots = pd.Series([0.25, 0.5, 0.25], [NAMES[0], NAMES[1], NAMES[0]])
    for given in (jc.money(lots), {"portfolio": small, "unit": "money"}):
        backtest = MODEL.backtest(returns, **ROLLING | {"portfolio": given})
        np.testing.assert_allclose(realized(backtest), profit_of(pd.Series(small), prices)[270:])
    for given, said in (
        (jc.quantities(small), "no prices"),
        ({"portfolio": small, "unit": "euros"}, "weights, money or quantities"),
        ({"portfolio": "equal", "unit": "money"}, "backtest.capital"),
    ):
        with pytest.raises(jc.InputError, match=said):
            MODEL.backtest(returns, **ROLLING | {"portfolio": given})


@pytest.mark.parametrize("owned", [0.0, 60.0])
def test_shares_are_not_bought_on_a_day_with_no_price(owned):
    """A series that is too young for the fit counts as halted on its holidays."""
    rule = Shares({"A": 2, "B": 3}, {"A": 10, "B": 20}, pd.DataFrame(0.0, [0], ["A", "B"]))
    market = Market(["A"], [], [], [], None, halted=("B",))
    day = Day(0, market, ("A", "B"), np.zeros((1, 2)), {})
    bought = rule.buy(day, market, None, Holding.of({"A": 20.0, "B": owned}))
    assert bought.weights == {"A": 20, "B": owned}
