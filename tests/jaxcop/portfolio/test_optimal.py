"""Optimal portfolios, beside skfolio and brute force."""

import re
from contextlib import suppress

import clarabel
import highspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import jaxcop as jc
from jaxcop import portfolio
from jaxcop.portfolio import active_set
from jaxcop.risk.measures import var_and_cvar

GROUPS = dict(zip("ABCDE", "xxyyy", strict=True))


def table(seed=0, rows=600):
    rng = np.random.default_rng(seed)
    shocks = rng.standard_t(5, (rows, 1)) * [0.5, 1, 1.2, 0.8, 2] + rng.standard_t(5, (rows, 5))
    return pd.DataFrame(
        0.01 * (shocks - shocks.mean(0)) + [0, 1e-3, 2e-3, 3e-3, 5e-3], columns=list(GROUPS)
    )


@pytest.mark.parametrize("objective", ["variance", "cvar"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        (
            {"long_only": False, "min_weight": -0.1, "max_weight": {"A": 0.4}},
            {"min_weights": -0.1, "max_weights": {"A": 0.4}},
        ),
        (
            {"groups": GROUPS, "max_group": {"y": 0.55}, "target_mean": 2e-3},
            {
                "groups": {k: [v] for k, v in GROUPS.items()},
                "linear_constraints": ["y <= 0.55"],
                "min_return": 2e-3,
            },
        ),
    ],
)
def test_optima_agree_with_skfolio(objective, ours, theirs):
    returns = table()
    peer = MeanRisk(risk_measure=RiskMeasure[objective.upper()], **theirs)
    weights = getattr(portfolio, f"min_{objective}")(returns, **ours)
    np.testing.assert_allclose(weights, peer.fit(returns).weights_, atol=2e-4)
    assert weights.sum() == pytest.approx(1)


def test_a_penalty_and_a_cost_agree_with_skfolio():
    returns = table()
    held = np.array([0.6, 0, 0, 0.1, 0.3])
    for ours, theirs in (
        (
            {"long_only": False, "penalty": 0.004},
            {"min_weights": -10, "max_weights": 10, "l1_coef": 0.004},
        ),
        (
            {"previous": held, "turnover_cost": 0.004},
            {"previous_weights": held, "transaction_costs": 0.004},
        ),
    ):
        peer = MeanRisk(risk_measure=RiskMeasure.CVAR, **theirs).fit(returns)
        np.testing.assert_allclose(portfolio.min_cvar(returns, **ours), peer.weights_, atol=2e-4)
    np.testing.assert_allclose(
        portfolio.min_variance(returns, previous=held, turnover_cost=0.05), held, atol=1e-6
    )


@given(st.integers(0, 10**6), st.sampled_from([0.013, 0.05, 0.15]))
def test_two_assets_optima_are_those_of_a_grid(seed, level):
    returns = table(seed, 200).iloc[:, [0, 3]]
    share = np.linspace(0, 1, 2001)
    var, cvar = var_and_cvar(-np.c_[share, 1 - share] @ returns.to_numpy().T, level)
    best = portfolio.min_cvar(returns, level)
    assert cvar.min() - 2e-5 < best.attrs["cvar"] <= cvar.min() + 1e-12
    searched = portfolio.min_var(returns, level).attrs["var"]
    assert (
        var.min() - 2e-5 < searched <= var_and_cvar(-(returns @ best).to_numpy(), level)[0] + 1e-12
    )


def test_the_var_search_gains_on_minimum_cvar_and_the_bic_drops_noise():
    returns = table()
    start = var_and_cvar(-(returns @ portfolio.min_cvar(returns)).to_numpy(), 0.05)[0]
    assert portfolio.min_var(returns).attrs["var"] < 0.98 * start
    copies = returns["B"].to_numpy()[:, None] + 0.03 * np.random.default_rng(1).normal(
        size=(600, 12)
    )
    wide = returns.join(pd.DataFrame(copies))
    sparse = portfolio.min_cvar(wide, long_only=False, penalty="bic")
    assert sparse.attrs["penalty"] > 0
    assert np.count_nonzero(sparse) < np.count_nonzero(portfolio.min_cvar(wide, long_only=False))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            {"max_weight": 0.1},
            (
                "portfolio.max_weight sums to 0.5 over the 5 assets, which conflicts with being "
                "fully invested"
            ),
        ),
        (
            {"target_mean": 0.01},
            (
                "portfolio.target_mean = 0.01 is out of reach: within the limits on weights, the "
                "highest mean is 0.005"
            ),
        ),
        (
            {"groups": GROUPS, "max_weight": 0.3, "min_group": {"x": 0.7}},
            "The group x must hold at least 0.7",
        ),
        ({"groups": GROUPS, "max_group": 0.4}, "allow a total from 0 to 0.8"),
        ({"max_group": 0.4}, "need groups"),
        ({"max_weight": {"Z": 0.1}}, "portfolio.max_weight names 'Z'"),
        ({"min_weight": -1}, "conflicts with portfolio.long_only"),
        ({"penalty": "bic"}, "long_only=false"),
        ({"max_wieght": 1}, "Did you mean 'portfolio.max_weight'"),
    ],
)
def test_conflicting_limits_are_named(limits, words):
    with pytest.raises(jc.InputError, match=re.escape(words)):
        portfolio.min_cvar(table(), **limits)


def test_a_forecasts_optimum_contributions_and_intervals(fit):
    scenarios = fit.forecast(draws=2000)
    weights = portfolio.min_cvar(scenarios, 0.0315, max_group=0.5)
    reported = scenarios.risk(weights, 0.0315, intervals=False)["cvar"].item()
    assert weights.attrs["cvar"] == pytest.approx(reported)
    assert scenarios.contributions(weights, 0.0315)["cvar"].sum() == pytest.approx(reported)
    nudged = scenarios.risk(
        (weights + 1e-7 * (weights.index == "A")).to_numpy(), 0.0315, intervals=False
    )["cvar"].item()
    assert scenarios.contributions(weights, 0.0315).eval("cvar / weight")["A"] == pytest.approx(
        (nudged - reported) / 1e-7, rel=0.1
    )
    bands = portfolio.weight_intervals(scenarios, "variance")
    assert bands["estimate"].between(bands["lower"], bands["upper"]).all()
    assert (bands["upper"] > bands["lower"])[bands["estimate"] > 0].all()
    found = portfolio.frontier(scenarios, "variance", 4, intervals=True)
    assert (found.table.diff().iloc[1:][["mean", "variance"]] > 0).all(axis=None)
    assert (
        found.table["variance"]
        .between(found.table["lower"] - 1e-12, found.table["upper"] + 1e-12)
        .all()
    )
    assert found.weights.iloc[-1].max() == pytest.approx(1, abs=1e-4)


def test_limits_and_groups_take_integer_names_series_and_frames():
    returns = table().set_axis(range(101, 106), axis=1)
    caps = {101: 0.2, 102: 0.3}
    groups = dict(zip(returns, [1, 1, 2, 2, 2], strict=True))
    plain = portfolio.min_variance(
        table(), max_weight={"A": 0.2, "B": 0.3}, groups=GROUPS, min_group={"y": 0.6}
    )
    assert plain["A"] == pytest.approx(0.2)
    for form in (caps, pd.Series(caps), pd.Series(caps).to_frame(), [0.2, 0.3, 1, 1, 1]):
        found = portfolio.min_variance(
            returns, max_weight=form, groups=pd.Series(groups), min_group=pd.Series({2: 0.6})
        )
        np.testing.assert_allclose(found, plain, atol=1e-6)
    floor = portfolio.min_cvar(returns, min_weight={105: 0.25}, groups=groups, max_group={1: 0.5})
    assert floor["105"] == pytest.approx(0.25)
    with pytest.raises(jc.InputError, match=r"max_weight of 101 is nan, not"):
        portfolio.min_cvar(returns, max_weight=pd.Series({101: np.nan}))
    with pytest.raises(jc.InputError, match=r"level = 0\.7:"):
        portfolio.min_cvar(returns, np.float64(0.7))


@pytest.mark.parametrize(
    "limits",
    [
        {"max_weight": 40},
        {"max_weight": {"A": 40}},
        {"max_group": 40, "groups": GROUPS},
        {"max_weight": 40, "long_only": False},
    ],
)
def test_a_limit_in_percent_warns(limits):
    with pytest.warns(jc.JaxcopWarning, match="for 40%, write 0.4"):
        assert len(portfolio.min_variance(table(), **limits).attrs["warnings"]) == 1


@pytest.mark.filterwarnings("error")
def test_sound_problems_do_not_warn():
    for limits in ({"max_weight": 1}, {"long_only": False, "min_weight": -1, "max_weight": 2}):
        assert "warnings" not in portfolio.min_cvar(table(), **limits).attrs


def test_a_weight_with_no_limit_of_its_own_warns_at_the_widest():
    with pytest.warns(jc.JaxcopWarning, match="stopped at 10"):
        portfolio.min_variance(table(), long_only=False, max_weight={"B": 1}, target_mean=0.07)


def test_the_highest_mean_that_a_refusal_names_is_in_reach():
    returns = table() + 6.789e-7
    with pytest.raises(jc.InputError, match=r"highest mean is 0\.005\.$"):
        portfolio.min_cvar(returns, target_mean=0.01)
    assert portfolio.min_cvar(returns, target_mean=0.005)["E"] > 0.99


@pytest.mark.parametrize("share", [1, 0.7])
def test_holding_a_column_that_does_not_move_warns(share):
    returns = table()
    returns.loc[: share * len(returns), "D"] = 0
    with pytest.warns(jc.JaxcopWarning, match="holds D") as said:
        found = portfolio.frontier(returns, points=3)
    assert [str(one.message) for one in said] == found.table.attrs["warnings"]
    assert len(said) == 1
    for long_only in (True, False):
        out = {"min_weight": {"D": 0}, "max_weight": {"D": 0}, "long_only": long_only}
        weights = portfolio.min_variance(returns, **out)
        assert weights["D"] == 0 and "warnings" not in weights.attrs


def test_holding_a_flagged_series_warns(fit):
    scenarios = fit.forecast(draws=2000)
    scenarios.flagged = {"A": ("A jumps.",), "B": ("B is stale.",)}
    limits = {"min_weight": {"A": 0.1}, "max_weight": {"B": 0}}
    for optimise in (portfolio.min_variance, portfolio.min_cvar, portfolio.min_var):
        with pytest.warns(jc.JaxcopWarning, match=r"holds A, .* A jumps\."):
            assert len(optimise(scenarios, **limits).attrs["warnings"]) == 1


def test_an_almost_solved_optimum_warns(monkeypatch):
    def hurried():
        settings = usual()
        settings.max_iter = steps
        return settings

    cap = 0.9 * portfolio.min_variance(table()).max()
    exact = portfolio.min_variance(table(), max_weight=cap)
    usual = clarabel.DefaultSettings
    monkeypatch.setattr(active_set, "least_variance", lambda *_: None)
    monkeypatch.setattr(clarabel, "DefaultSettings", hurried)
    steps = 0
    found = None
    with pytest.warns(jc.JaxcopWarning, match="AlmostSolved"):
        while found is None and steps < 30:  # the fewest steps that give any answer
            steps += 1
            with suppress(jc.InputError):
                found = portfolio.min_variance(table(), max_weight=cap)
    np.testing.assert_allclose(found, exact, atol=1e-3)
    assert "AlmostSolved" in found.attrs["warnings"][0]
    assert "warnings" not in portfolio.min_cvar(table(), max_weight=cap).attrs


def test_an_inexact_linear_program_warns(monkeypatch):
    monkeypatch.setattr(
        highspy.Highs, "getModelStatus", lambda self: highspy.HighsModelStatus.kUnknown
    )
    with pytest.warns(jc.JaxcopWarning, match="HiGHS did not meet"):
        portfolio.min_cvar(table())


def test_previous_weights_may_hold_a_delisted_stock_which_is_sold(fit, simulated):
    with pytest.warns(jc.JaxcopWarning, match="left the forecast"):
        scenarios = fit.update(simulated[0].iloc[500:].assign(C=np.nan)).forecast(draws=2000)
    found = portfolio.min_cvar(scenarios, previous={"A": 0.6, "C": 0.4}, turnover_cost=0.1)
    assert "C" not in found and found["A"] >= 0.6 - 1e-9
    assert found.attrs["mean"] == pytest.approx(found @ scenarios.mean() - 0.1 * 0.8)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_a_few_extreme_optima_do_not_move_a_frontier_s_band():
    """A draw whose means are nearly equal reaches a high one only by great leverage."""
    margins = jc.margins.Garch(ar=0, dist="normal", method="mcmc")
    model = jc.Model(margins, jc.copulas.Dcc(family="gaussian", dynamics="constant"))
    short = {"chains": 2, "warmup": 40, "draws": 40, "kept": 64, "progress": False}
    two = model.fit(model.simulate(200, 2).returns, method="mle", **short).forecast(draws=2000)
    found = portfolio.frontier(two, "variance", 3, intervals=True, long_only=False).table
    assert (found["lower"] > 0).all()
    assert found["variance"].between(found["lower"] - 1e-12, found["upper"] + 1e-12).all()
