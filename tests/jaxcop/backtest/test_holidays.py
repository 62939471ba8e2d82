"""Holdings are kept through a holiday or a halt, and the move that spans it is earned once."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxcop as jc
from jaxcop.backtest import daily
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio.rules import Optimal
from jaxcop.risk.book import Book, Given
from jaxcop.risk.days import Day, Forecast, Holding, Market
from tests.jaxcop.backtest.test_engine import MODEL, NAMES, ROLLING

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
WEIGHTS = dict(zip(NAMES, [0.5, 0.8, -0.3], strict=True))
PORTFOLIOS = [
    WEIGHTS,
    "equal",
    "min-cvar",
    {"name": "costly", "portfolio": "min-variance", "turnover_cost": 1e-4},
]


def prices_with(closed):
    """300 days of prices, of which some (rows, column) are blank."""
    logs = MODEL.simulate(300, NAMES, {"copula.a": 0.06, "copula.b": 0.9}, seed=4).returns
    prices = 100 * np.exp(logs.cumsum())
    for rows, column in closed:
        prices.iloc[rows, column] = np.nan
    return prices


def returns_of(prices):
    return np.log(prices / prices.ffill().shift().fillna(100))


def shares_of(backtest, prices):
    """Those held after each rebalancing, from the wealth that `realized` alone gives."""
    rows = backtest.forecasts.drop_duplicates("target").set_index("target")
    wealth = (1 + rows["realized"]).cumprod().reindex(backtest.weights.index, fill_value=1.0)
    return backtest.weights.mul(wealth, axis=0) / prices.ffill().loc[wealth.index]


def assert_kept(backtest, prices):
    """No share changes hands without a price, and the profit is that of the shares."""
    shares = shares_of(backtest, prices)
    closed = prices.loc[shares.index].isna()
    assert closed[1:].any(axis=None) and backtest.failures.empty
    np.testing.assert_allclose(shares.diff()[closed].fillna(0), 0, atol=1e-12)
    np.testing.assert_allclose(backtest.weights.sum(axis=1), 1)
    days = prices.ffill().loc[shares.index[0] :]
    profit = (shares.reindex(days.index).ffill().shift() * days.diff()).sum(axis=None)
    realized = backtest.forecasts.drop_duplicates("target")["realized"]
    assert (1 + realized).prod() - 1 == pytest.approx(profit)


@pytest.fixture(scope="module")
def prices():
    """Holidays within a piece, in every series, over one refit, and in two series at another."""
    return prices_with([(273, 0), (285, slice(None)), ([278, 279, 280], 1), (289, 0), (289, 2)])


@pytest.fixture(scope="module")
def backtest(prices):
    settings = {"portfolio": PORTFOLIOS, "baselines": ["shrinkage", "historical"]}
    return MODEL.backtest(returns_of(prices), **ROLLING | settings)


def test_every_strategy_keeps_its_shares_and_earns_their_profit(backtest, prices):
    assert len(backtest.strategies) == 11
    for name in backtest:
        assert_kept(backtest[name], prices)
        assert len(backtest[name].forecasts) == 60 and (backtest[name].forecasts["var"] > 0).all()


def test_a_day_when_every_market_is_shut_is_no_pass(backtest):
    tests = backtest.tests().query("test == 'forecasts'")
    assert set(tests["statistic"]) == set(backtest.traffic_light()["forecasts"]) == {29}
    assert set(backtest.summary()["forecasts"]) == {backtest.comparison()["forecasts"][0]} == {29}


def test_a_holiday_gives_no_warning(backtest):
    plain = MODEL.backtest(returns_of(prices_with([])), **ROLLING)
    assert len(backtest.warnings) <= len(plain.warnings)
    assert not [one for one in backtest.warnings if "price" in one or "cash" in one]


def test_wealth_and_turnover_are_those_of_the_shares(backtest, prices):
    for name in ("given", "min-cvar"):
        days, shares = backtest[name].wealth(), shares_of(backtest[name], prices)
        realized = backtest[name].forecasts.drop_duplicates("target")["realized"]
        np.testing.assert_allclose(days["return"], realized, atol=1e-14)
        traded = (shares.diff().abs() * prices.loc[shares.index]).sum(axis=1)
        np.testing.assert_allclose(
            days["turnover"] * days["wealth"].shift(fill_value=1), traded, atol=1e-12
        )


def test_stepping_out_cannot_sell_on_a_holiday(backtest, prices, tmp_path):
    cvar = np.where(backtest.forecasts["origin"] >= prices.index[273], 1, 0)
    rising = backtest.forecasts.assign(cvar=cvar * np.arange(60))  # out from the holiday on
    jc.Backtest(**vars(backtest["equal"]) | {"forecasts": rising}).save(tmp_path)
    days = jc.load(tmp_path).wealth(step_out=1)
    held = backtest["equal"].weights.iloc[4, 0]
    move = prices.iloc[274, 0] / prices.iloc[272, 0] - 1
    np.testing.assert_allclose(days["return"].iloc[4:], [held * move] + [0] * 25, atol=1e-15)


def test_a_longer_horizon_and_rarer_trades(prices):
    settings = {"portfolio": [WEIGHTS, "min-variance"], "horizon": 5, "rebalance_every": 10}
    backtest = MODEL.backtest(returns_of(prices), **ROLLING | settings)
    for name in backtest:
        assert_kept(backtest[name], prices)


def test_a_halt_that_outlasts_its_forecast_is_held_until_it_reopens():
    prices = prices_with([(slice(273, 294), 1)])
    prices.iloc[294:, 1] *= 0.7
    settings = {"portfolio": PORTFOLIOS, "baselines": ["sample", "gjr"]}
    backtest = MODEL.backtest(returns_of(prices), limits={"min_weight": 0.1}, **ROLLING | settings)
    for name in backtest:
        assert_kept(backtest[name], prices)
        assert backtest[name].wealth()["return"].idxmin() == prices.index[294]


ASSETS = list("ABCDE")


def market_with(unpriced, groups=None):
    return Market(ASSETS, [], [], unpriced, groups)


@given(st.integers(0, 1000), st.booleans())
def test_given_weights_never_trade_what_has_no_price(seed, equal):
    random = np.random.default_rng(seed)
    wanted = np.full(5, 0.2) if equal else random.normal(0.2, 0.3, 5)
    book = Book(Given(None if equal else Holding(ASSETS, wanted).to_dict()), "simple")
    for origin in range(8):
        closed = random.random(5) < random.choice([0, 0.4, 1])
        market = market_with([name for name, shut in zip(ASSETS, closed, strict=True) if shut])
        day = Day(origin, market, tuple(ASSETS), random.normal(0, 0.01, (1, 5)), {})
        before = wanted if book.held is None else book.held.weights
        after = book.trade(day, None, True).weights
        np.testing.assert_array_equal(after[closed], before[closed])
        if not closed.any():
            np.testing.assert_array_equal(after, wanted)
        elif not closed.all() and np.abs(wanted[~closed]).sum() > 0.1:
            assert after.sum() == pytest.approx(wanted.sum())
        book.settle(day)


def bought(limits, market, held, covariance):
    day = Day(0, market, tuple(ASSETS), np.zeros((1, 5)), {})
    forecast = Forecast(ASSETS, np.zeros(5), covariance)
    rule = Optimal("variance", Portfolio(**limits))
    purchase = rule.buy(day, market, lambda _: forecast, Holding(ASSETS, held))
    return Holding.of(purchase.weights).weights


@given(st.integers(0, 1000))
def test_the_rest_is_optimised_around_a_frozen_weight_that_may_be_past_its_limit(seed):
    random = np.random.default_rng(seed)
    covariance = np.cov(random.normal(size=(5, 12)))
    held = np.array([0.45, 0.0, 0.15, 0.2, 0.2])
    ours = bought({"max_weight": 0.4}, market_with(["A", "B"]), held, covariance)
    theirs = optimize.minimize(
        lambda rest: np.r_[held[:2], rest] @ covariance @ np.r_[held[:2], rest],
        held[2:],
        bounds=[(0, 0.4)] * 3,
        constraints={"type": "eq", "fun": lambda rest: rest.sum() - 0.55},
        tol=1e-13,
    )
    np.testing.assert_array_equal(ours[:2], held[:2])
    np.testing.assert_allclose(ours[2:], theirs.x, atol=1e-4)


def test_limits_give_way_to_a_closed_market():
    groups = dict(zip(ASSETS, "xxyyy", strict=True))
    held = np.array([0.3, 0.35, 0.3, 0.05, 0.0])
    market = market_with(["A", "B"], groups)
    rest = bought({"max_group": 0.6}, market, held, np.eye(5))
    np.testing.assert_allclose(rest, [0.3, 0.35, *[0.35 / 3] * 3], atol=1e-6)
    # The others cannot take up what is left, and then nothing has a price.
    np.testing.assert_array_equal(bought({"min_weight": 0.15}, market, held, np.eye(5)), held)
    np.testing.assert_array_equal(bought({}, market_with(ASSETS), held, np.eye(5)), held)


def test_pieces_wait_for_one_another_only_around_a_holiday(monkeypatch):
    forecasts, started = daily.forecasts, {}

    def spy(plan, fit, piece, held):
        started[piece.first] = pd.Series(held.get("equal"), dtype=float).sum()
        return forecasts(plan, fit, piece, held)

    monkeypatch.setattr(daily, "forecasts", spy)
    MODEL.backtest(returns_of(prices_with([(279, 1)])), **ROLLING)
    assert list(started) == [270, 290, 280] and started == pytest.approx({270: 0, 280: 1, 290: 0})
