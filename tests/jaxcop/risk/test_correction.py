"""The default correction: when it acts, and that every figure agrees with it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from arch.univariate import SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.risk import correction, optimum

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
DAYS = pd.bdate_range("2015-01-01", periods=2000)
SD, RHO = 0.01, 0.6
EQUAL_SD = SD * np.sqrt(RHO + (1 - RHO) / 4)


def log_ratios(scale, count=1000):
    samples = scale * stats.t(8, scale=np.sqrt(6 / 8)).rvs((count, 250), random_state=0)
    return np.log([correction.of(sample).risk_ratio for sample in samples])


@given(st.lists(st.floats(-50, 50) | st.just(np.nan), max_size=300))
def test_the_ratio_lies_between_1_and_its_data(values):
    seen = [value for value in values if not np.isnan(value)]
    found = correction.of(np.array(values))
    sizes = np.abs([1, *seen])
    assert sizes.min() - 1e-9 <= found.risk_ratio <= sizes.max() + 1e-9
    assert found.replayed == len(seen)


def test_a_right_model_is_mostly_left_alone_and_a_wrong_one_is_put_right():
    """A VaR from 1,000 days has an error of 4.8%, so 3.6% more would add a quarter to it."""
    right = log_ratios(1.0)
    assert np.mean(right == 0) > 0.85 and np.sqrt(np.mean(right**2)) < 0.036
    for scale in 0.5, 1.3, 2.0:
        assert np.exp(log_ratios(scale).mean()) == pytest.approx(scale, rel=0.06)


def test_the_ratios_error_is_its_spread():
    samples = 2 * stats.t(10).rvs((500, 250), random_state=0)
    ratios, errors, _ = np.array([correction.of(sample) for sample in samples]).T
    assert errors.mean() == pytest.approx(np.log(ratios).std(), rel=0.15)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    normals = np.sqrt(RHO) * rng.normal(size=(400, 1)) + np.sqrt(1 - RHO) * rng.normal(
        size=(400, 4)
    )
    return pd.DataFrame(SD * normals, DAYS[:400], list("ABCD"))


@pytest.fixture(scope="module")
def wrong(panel):
    """It takes the series as independent, so equal weights have 0.6 of their true sd."""
    copula = copulas.Dcc(family="gaussian", dynamics="constant", fixed={"rho": 0})
    return jc.Model(margins.Garch(ar=0, dist="normal"), copula).fit(panel, progress=False)


@pytest.fixture(scope="module")
def scenarios(wrong):
    return wrong.forecast()


def test_a_wrong_model_gives_the_true_risk_by_default(scenarios):
    risk = scenarios.risk(levels=0.01).iloc[0]
    assert risk["raw_sd"] == pytest.approx(SD / 2, rel=0.1)
    assert risk["sd"] == pytest.approx(EQUAL_SD, rel=0.12)
    assert risk["var_lower"] < 2.326 * EQUAL_SD < risk["var_upper"]
    assert scenarios.risk(levels=0.01, replay=0)["var"][0] == risk["raw_var"]


def test_contributions_the_covariance_and_stress_tests_agree_with_the_headline(wrong, scenarios):
    spread = {"A": 2, "B": -1}
    for weights in None, spread:
        risk = scenarios.risk(weights, 0.05, intervals=False).iloc[0]
        parts = scenarios.contributions(weights)
        held = parts["weight"]
        assert abs(np.log(risk["risk_ratio"])) > 0.15
        assert parts["cvar"].sum() == pytest.approx(risk["cvar"])
        sd = np.sqrt(held @ scenarios.covariance(weights=weights) @ held)
        assert sd == pytest.approx(risk["sd"], rel=0.02)
    table, own = (wrong.stress_test("A", value=-0.02, replay=days) for days in (None, 0))
    headline = scenarios.risk(levels=0.05, intervals=False).iloc[0]
    assert table["var"].iloc[0] == headline["var"] and own["var"].iloc[0] == headline["raw_var"]
    excess = own["mes"].iloc[0] - 0.02 / 4
    assert table["mes"].iloc[0] == pytest.approx(0.02 / 4 + headline["risk_ratio"] * excess)
    assert table.loc["A", "covar"] == pytest.approx(0.02, rel=1e-3)
    stressed = wrong.stress("A", value=-0.02).risk(levels=0.05, intervals=False)
    assert stressed["var"][0] == pytest.approx(table["conditional_var"].iloc[0])


def test_an_optimum_keeps_its_ratio_in_a_file_and_on_a_later_day(wrong, scenarios, tmp_path):
    best = jc.portfolio.min_cvar(scenarios)
    risk = scenarios.risk(best, 0.05, intervals=False)
    assert best.attrs["cvar"] == pytest.approx(risk["cvar"][0]) and risk["risk_ratio"][0] > 1.4
    best.attrs["risk_ratio"] = 3.0  # which no replay of the weights themselves would find
    record = {name: best.attrs[name] for name in optimum.COLUMNS}
    best.to_frame().assign(**record).to_csv(tmp_path / "weights.csv")
    later = wrong.update(wrong.simulate(1)).forecast()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for forecast in scenarios, later:
            assert forecast.risk(tmp_path / "weights.csv", intervals=False)["risk_ratio"][0] == 3


def test_another_fit_replays_an_optimum_itself(panel, scenarios):
    best = jc.portfolio.min_variance(jc.Model().fit(panel, progress=False).forecast())
    assert best.attrs["risk_ratio"] < 1.2
    assert scenarios.risk(best, intervals=False)["risk_ratio"][0] > 1.4


def test_a_stressed_covariance_knows_what_is_given(panel):
    stressed = jc.Model().fit(panel, progress=False).stress("A", value=-0.02, beyond=False)
    sds = np.sqrt(np.diag(stressed.covariance(replay=0)))
    assert sds[0] < 1e-5 and sds[1] == pytest.approx(stressed.returns()["B"].std(), rel=0.01)


def test_a_coins_weekends_add_nothing_to_the_risk_of_stocks(panel):
    days = pd.date_range(end="2023-06-28", periods=len(panel))  # a Wednesday
    mixed = panel.set_axis(days).assign(D=lambda frame: 5 * frame["D"])
    mixed.loc[days.day_of_week > 4, ["A", "B", "C"]] = np.nan
    stocks = dict.fromkeys("ABC", 1 / 3)
    risk = jc.Model().fit(mixed, progress=False).forecast().risk(stocks, 0.05, intervals=False)
    assert risk["var"][0] == pytest.approx(risk["risk_ratio"][0] * risk["raw_var"][0], rel=0.08)


def test_days_without_a_price_are_no_calm_days(panel):
    returns = panel.copy()
    priced = returns.index.day_of_week.isin([1, 4])
    returns["D"] = returns["D"].cumsum()[priced].diff()
    scenarios = jc.Model().fit(returns, progress=False).forecast()
    assert scenarios.risk({"A": 0.1, "D": 0.9}, intervals=False)["risk_ratio"][0] == 1


def test_a_steady_gain_is_no_risk(panel):
    returns = panel.assign(D=2e-4 + panel["D"] / 100)
    model = jc.Model(margins.Garch(ar=0, dist="normal"), copulas.Dcc(dynamics="constant"))
    risk = model.fit(returns, method="mle", progress=False).forecast().risk({"D": 1}, 0.05).iloc[0]
    assert risk["risk_ratio"] == 1 and risk["var"] == pytest.approx(-2e-4 + 1.645e-4, abs=2e-5)


def test_the_default_model_has_a_skewed_portfolios_tails_on_both_sides():
    law = SkewStudent(seed=0)
    market = law.simulate([8.0, -0.3])(len(DAYS))
    own = np.random.default_rng(0).normal(size=(len(DAYS), 4))
    fit = jc.Model().fit(pd.DataFrame(SD * (market[:, None] + own / 3), DAYS), progress=False)
    scenarios = fit.forecast()
    long, short = (
        scenarios.risk([side / 4] * 4, 0.01, intervals=False).iloc[0] for side in (1, -1)
    )
    lower, upper = law.ppf([0.01, 0.99], [8.0, -0.3])
    assert long["raw_var"] / short["raw_var"] == pytest.approx(1, abs=0.05)
    assert long["var"] / short["var"] == pytest.approx(-lower / upper, rel=0.1)


def test_the_default_model_has_a_market(panel):
    """With normal returns of one size, equal weights are the market."""
    copula = jc.Model().copula.replace(family="gaussian", fixed={"a": 0, "g": 0})
    fit = jc.Model(margins.Garch(ar=0, dist="normal"), copula).fit(panel, progress=False)
    free = fit.forecast().risk(levels=0.05, intervals=False, replay=0).iloc[0]
    assert fit.stress_test(replay=0)["mes"].iloc[0] == pytest.approx(free["cvar"], rel=0.04)


def test_a_long_horizons_sd_does_not_depend_on_the_seed():
    wild = {"margins.nu": 3.2, "margins.alpha": 0.1, "margins.beta": 0.88, "margins.omega": 3e-5}
    fixed = {name.removeprefix("margins."): value for name, value in wild.items()}
    model = jc.Model(margins.Garch(ar=0, fixed=fixed), copulas.Dcc(dynamics="constant"))
    fit = model.fit(model.simulate(300, 4, wild, seed=2).returns, method="mle", progress=False)
    found = []
    for seed in range(4):
        scenarios = fit.forecast(21, seed=seed)
        short = scenarios.risk([-1, 0, 0, 0], 0.05, intervals=False, replay=0).iloc[0]
        best = jc.portfolio.min_variance(scenarios, replay=0)
        found.append([short["sd"], short["cvar"], *best])
        assert scenarios.returns().max().max() > 3  # far beyond the bound
    spreads = np.ptp(found, axis=0)
    assert (spreads[:2] < 0.1 * np.mean(found, 0)[:2]).all() and (spreads[2:] < 0.05).all()


def test_the_days_after_ruin_are_no_forecasts_that_held(panel):
    returns = panel.copy()
    returns.iloc[385:390, 3] = 0.25
    found = jc.Model().backtest(
        returns,
        start=380,
        portfolio={"A": 2, "D": -1},
        rebalance_every=100,
        draws=2000,
        limits={"replay": 0},
        progress=False,
    )
    wealth = found.wealth()["wealth"]
    ruin = wealth.index[wealth == 0][0]
    assert found.forecasts["target"].max() == ruin and (found.forecasts["var"] > 0).all()
    assert f"lost all its wealth on {ruin.date()}" in found.warnings[0]


def test_a_rejected_copula_says_so_with_its_forecast_and_its_stress_test():
    rng = np.random.default_rng(0)
    markets = rng.normal(size=(400, 2)).repeat(6, 1)
    returns = pd.DataFrame(SD * (markets + rng.normal(size=(400, 12)) / 3), DAYS[:400])
    returns.iloc[200, 0] = 0.4  # so that there is another warning
    model = jc.Model(margins.Garch(ar=0), copulas.StaticFactor(family="gaussian"))
    fit = model.fit(returns, chains=1, warmup=20, draws=20, progress=False)
    assert len(fit.warnings) > 1 and fit.warnings[0].startswith("This copula does not fit")
    for call in fit.forecast, lambda: fit.stress_test(draws=500, replay=0):
        with pytest.warns(jc.JaxcopWarning) as said:
            call()
        assert str(said[0].message) == fit.warnings[0]


def test_contributions_say_so_when_no_replay_corrects_them(wrong, monkeypatch):
    def refuse(*_):
        raise jc.InputError("These margins cannot go back.")

    monkeypatch.setattr(type(wrong.margins), "before_each", refuse)
    with pytest.warns(jc.JaxcopWarning, match="No replay has corrected"):
        wrong.forecast(draws=2000).contributions()
