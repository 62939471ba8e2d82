"""Holdings in money give the figures of their weights, times their value."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.model.prices import last_prices
from jaxcop.report import fit_risk
from jaxcop.report.page import Page, deliver
from jaxcop.risk import correction
from jaxcop.risk.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("error::jaxcop.JaxcopWarning")
WEIGHTS = {"A": 0.7, "=A1": 0.3}
LONG = {"A": 7e6, "=A1": 3e6}
NEUTRAL = {"A": 2e6, "B": -1.5e6, "NA": -5e5}


@pytest.fixture(scope="module")
def scenarios(fit):
    scenarios = fit.forecast(draws=2000)
    scenarios.replay = 20
    return scenarios


def test_risk_is_that_of_the_profits(scenarios):
    losses = -scenarios.returns()[list(NEUTRAL)] @ pd.Series(NEUTRAL)
    row = scenarios.risk(NEUTRAL, 0.05, intervals=False, replay=0).iloc[0]
    worst = np.sort(losses)[-101:]
    assert [row["var"], row["cvar"]] == pytest.approx([worst[0], worst[1:].mean()])


def test_every_loss_scales_and_nothing_else_does(scenarios):
    money, weights = scenarios.risk(LONG), scenarios.risk(WEIGHTS)
    assert money.attrs == {"money": True} and not weights.attrs
    plain = ["horizon", "level", "origin", "target", "risk_ratio", "replayed"]
    pd.testing.assert_frame_equal(money[plain], weights[plain])
    np.testing.assert_allclose(money.drop(columns=plain), 1e7 * weights.drop(columns=plain))
    np.testing.assert_allclose(*(scenarios.covariance(weights=one) for one in (LONG, WEIGHTS)))


def test_risk_by_weight_keeps_the_net_value(scenarios):
    table = scenarios.risk_by_weight("A", [0.2, 0.7], 0.05, rest=LONG, intervals=False)
    assert table["var"][1] == pytest.approx(scenarios.risk(LONG, 0.05)["var"].item())
    axis = jc.plots.risk_by_weight(table).axes[0].yaxis
    assert axis.get_major_formatter()(250_000) == "250,000"
    with pytest.raises(jc.InputError, match="net to 0 on a gross value of 4,000,000"):
        scenarios.risk_by_weight("A", rest=NEUTRAL)


def test_contributions_sum_to_the_corrected_figures_and_by_group(scenarios, monkeypatch):
    monkeypatch.setattr(correction, "of", lambda _: correction.Correction(1.4, 0.1, 20))
    risk = scenarios.risk(NEUTRAL, 0.05, intervals=False).iloc[0]
    assert risk["var"] > 1.3 * risk["raw_var"]
    parts = scenarios.contributions(NEUTRAL, measure="both")
    assert list(parts.sum()) == pytest.approx([0, risk["cvar"], 1, risk["var"], 1])
    assert list(scenarios.contributions(NEUTRAL)) == ["weight", "cvar", "share"]
    alone = scenarios.contributions(NEUTRAL, measure="var")
    np.testing.assert_allclose(alone, parts[["weight", "var", "var_share"]])
    own = scenarios.contributions(NEUTRAL, measure="both", by="group")
    np.testing.assert_allclose(own, [parts.loc["A"] + parts.loc["B"], parts.loc["NA"]])
    sides = scenarios.contributions(NEUTRAL, by={"a": "long", "B": "short", "NA": "short"})
    assert sides["weight"].to_dict() == {"long": 2e6, "short": -2e6} and sides.attrs["money"]
    with pytest.raises(jc.InputError, match="No group is given for NA"):
        scenarios.contributions(NEUTRAL, by={"A": "x", "B": "x"})


def test_previous_holdings_in_money_are_shares_of_their_value(scenarios):
    money, weights = (
        jc.portfolio.min_variance(scenarios, previous=one, turnover_cost=1e-5, replay=0)
        for one in (LONG, WEIGHTS)
    )
    np.testing.assert_allclose(money, weights, atol=1e-7)
    assert money.attrs["capital"] == 1e7 and "capital" not in weights.attrs


def test_paths_are_in_money_but_for_a_series_own_loss(fit):
    short = {"days": 2, "replay": 0, "error": 0.3}
    money, weights = (fit.systemic(one, **short) for one in (LONG, WEIGHTS))
    np.testing.assert_allclose(money["covar"], 1e7 * weights["covar"], rtol=1e-6)
    np.testing.assert_allclose(money["mes"], weights["mes"], rtol=1e-6)
    panels = jc.plots.through_time(money, measures=["covar", "mes"]).axes
    assert [one.yaxis.get_major_formatter()(1000).endswith("%") for one in panels] == [False, True]
    money, weights = (fit.risk_path(one, 0.05, **short) for one in (LONG, WEIGHTS))
    np.testing.assert_allclose(money, 1e7 * weights, rtol=1e-6)


def test_the_report_opens_in_money(fit, scenarios):
    page, parts = Page("", ""), scenarios.contributions(NEUTRAL, measure="both")
    fit_risk.tomorrow(page, fit, scenarios, NEUTRAL, parts)
    fit_risk.drivers(page, parts, parts, {"A": "banks", "B": "banks", "NA": "oil"})
    text = deliver(page, None)
    assert "2,000,000 long and 2,000,000 short" in text and not re.search(r"\d{4}\.\d\d%", text)
    for figure in (scenarios.risk(NEUTRAL)["var"][0], parts["var"][["A", "B"]].sum()):
        assert f">{figure:,.0f}<" in text


def test_a_fit_of_returns_refuses_quantities(fit, scenarios):
    assert last_prices(fit) == {}
    with pytest.raises(jc.InputError, match="quantities, and the run has no prices"):
        scenarios.risk(jc.quantities({"A": 1}))


def test_books_and_horizons_share_one_simulation(fit, monkeypatch):
    calls, lots = [], Simulator.lots
    monkeypatch.setattr(Simulator, "lots", lambda *given: calls.append(given[-1]) or lots(*given))
    books = {"w": WEIGHTS, "n": NEUTRAL, "e": None}
    table = fit.risk(books, [1, 3], 0.05, draws=4000, replay=0).set_index(["book", "horizon"])
    assert calls == [3, 3]  # the scenarios, and the intervals' draws
    assert list(table["unit"]) == ["decimal"] * 2 + ["money"] * 2 + ["decimal"] * 2
    longest = fit.forecast(3, 4000)
    first = -np.expm1(longest.paths[:, 0, [0, 4]]) @ [0.7, 0.3]
    row = table.loc["w", 1]
    assert (row["var"], row["target"]) == (np.sort(first)[-201], longest.days.index[0])
    assert 0.6 * row["var"] < row["var_lower"] < row["var"] < row["var_upper"] < 1.5 * row["var"]
    alone = longest.risk(NEUTRAL, 0.05, replay=0).iloc[0]
    assert table.loc["n", 3][["var", "var_upper"]].tolist() == alone[["var", "var_upper"]].tolist()


def test_books_are_named_in_errors_and_warnings(fit):
    quick = {"draws": 2000, "intervals": False, "replay": 0}
    assert set(fit.risk(LONG, **quick)["book"]) == {"portfolio"}
    assert list(fit.risk([LONG, None], levels=0.05, **quick)["book"]) == ["book 1", "equal"]
    with pytest.raises(jc.InputError, match="Book b: The weights name 'Z'"):
        fit.risk({"a": LONG, "b": {"Z": 1}}, **quick)
    with pytest.warns(jc.JaxcopWarning, match="Book b: The weights sum to 0.5"):
        fit.risk({"a": LONG, "b": {"A": 0.5}}, **quick)
    with pytest.raises(jc.InputError, match="Two books are called 'p'"):
        fit.risk(["x/p.csv", "y/p.csv"])
