"""Calendar rebalancing, figures by sub-period, and the model confidence set."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS

import jaxcop as jc
from jaxcop.backtest.ranking import confidence_set
from tests.jaxcop.backtest.test_engine import MODEL, NAMES, SHORT

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]


@pytest.fixture(scope="module")
def returns():
    """A Friday and a Monday are holidays."""
    found = MODEL.simulate(302, NAMES, seed=4).returns
    return found.drop(pd.to_datetime(["2001-01-12", "2001-01-22"]))


@pytest.fixture(scope="module")
def weekly(returns):
    settings = {"start": 242, "draws": 1000, "levels": [0.1, 0.4], "rebalance_every": "week"}
    return MODEL.backtest(returns, **settings, **SHORT)


def test_it_trades_at_the_last_close_of_each_week(weekly, returns):
    days = returns.index[241:].to_series()
    closes = days.groupby(days.index.to_period("W")).max()
    assert list(weekly.weights.index) == [days.iloc[0], *closes[:-1]]
    assert pd.Timestamp("2001-01-11") in weekly.weights.index


def test_refits_follow_the_calendar_too(returns):
    run = MODEL.backtest(
        returns, start=270, refit_every="month", rebalance_every="year", draws=1000, **SHORT
    )
    assert [str(day.date()) for day in run.weights.index[1:]] == ["2001-01-31"]
    with pytest.raises(jc.InputError, match="Going by week needs dates"):
        MODEL.backtest(returns.to_numpy(), start=290, rebalance_every="week", **SHORT)


def test_a_period_s_figures_are_those_of_its_own_days(weekly):
    table = weekly.summary("month").set_index(["period", "level"])
    row = table.loc["2001-01", 0.1]
    own = weekly.forecasts.set_index("target").loc["2001-01"].query("level == 0.1")
    losses = np.sort(-own["realized"])[::-1]
    assert len(own) == row["forecasts"] == 21
    assert row["mean_cvar"] == pytest.approx(own["cvar"].mean())
    assert row["realized_var"] == losses[2]
    assert row["realized_cvar"] == pytest.approx(losses[:3] @ [1, 1, 0.1] / 2.1)
    assert row["total_return"] == pytest.approx((1 + own["realized"]).prod() - 1)
    named = weekly.summary({"January": ("2001-01-01", "2001-01-31")}).iloc[0]
    broken = weekly.summary(["2001-01-01", "2001-02-01"]).iloc[2]
    month = weekly.summary({"January": ("2001", "2001-01")}).iloc[0]
    for other in (named, broken, month):
        np.testing.assert_allclose(other[row.index].astype(float), row.astype(float))
    whole = weekly.summary().iloc[0]
    np.testing.assert_allclose(
        whole[weekly.performance().index].astype(float), weekly.performance()
    )
    for by, words in (("fortnight", "not a date"), (["1999-01-01"], "No period can start")):
        with pytest.raises(jc.InputError, match=words):
            weekly.summary(by)


def test_the_cost_function_and_the_weeks_out_follow_the_paper(weekly):
    rows = weekly.forecasts.query("level == 0.4").set_index("origin")
    bought = rows.loc[weekly.weights.index]
    excess = -bought["realized"] - bought["cvar"]
    tests = weekly.tests(rebalancing_only=True).set_index(["level", "test"])["statistic"]
    assert tests[0.4, "forecasts"] == len(bought) < len(rows)
    assert tests[0.4, "cvar_cost"] == pytest.approx(excess[excess >= 0].mean())
    out = bought["cvar"] > (bought["cvar"].shift() + bought["cvar"].shift(2)) / 2
    weeks = (1 + rows["realized"]).groupby(rows.index.isin(bought.index).cumsum()).prod() - 1
    found = weekly.stepping_out(2, 0.4)
    assert found["invested"] == (~out).sum() < found["rebalancings"] == len(bought)
    assert found["mean_return_out"] == pytest.approx(weeks[out.to_numpy()].mean())


def test_backtests_overlay(weekly):
    assert len(jc.plots.wealth([weekly, weekly]).axes[0].lines) == 2
    assert [len(axes.lines) for axes in jc.plots.var({"a": weekly, "b": weekly}).axes] == [3, 3]


def test_the_confidence_set_is_arch_s_and_copes_with_twins():
    rng = np.random.default_rng(0)
    losses = pd.DataFrame(rng.normal([0.05, 0, 0.6], 1, (300, 3)), columns=["near", "best", "far"])
    peer = MCS(losses, 0.1, reps=5000, seed=1)
    peer.compute()
    found = confidence_set(losses.assign(twin=losses["best"], shifted=losses["best"] + 1e-3))
    assert {name: found[name] for name in losses} == pytest.approx(
        dict(peer.pvalues["Pvalue"]), abs=0.04
    )
    assert found["twin"] == found["best"] and found["far"] < 0.01 and found["shifted"] == 0
