import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.model import walk
from jaxcop.risk import correction
from jaxcop.risk.days import Request
from jaxcop.risk.univariate import gjr

pytestmark = [
    pytest.mark.usefixtures("unoptimised", "unshrunk"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCDEFGH")
PRESET = jc.Model.preset("portfolio")
# The GAS filter draws its latent factor, and with a large `a` sixteen draws of it are too noisy.
STEADY = {"a": 0.04, "b": 0.95}
NORMAL = margins.Garch(ar=0, dist="normal")


@pytest.fixture
def unshrunk(monkeypatch):
    """These panels are the model's own, so a shrunk ratio would be 1 and show nothing."""
    monkeypatch.setattr(correction, "THRESHOLDS", (0, 0))


def by_hand(standard):
    weights = 0.5 ** (np.arange(len(standard))[::-1] / 60)
    return np.sqrt((3 + weights @ np.square(standard)) / (3 + weights.sum()))


@pytest.fixture(scope="module")
def returns():
    """With a late listing, a holiday and a delisting in the last hundred days."""
    found = PRESET.simulate(340, NAMES, seed=1).returns
    found.iloc[:230, 1] = found.iloc[310, 2] = found.iloc[290:, 3] = np.nan
    return found


@pytest.fixture(scope="module")
def earlier(returns):
    return PRESET.fit(returns[:280], progress=False)


@pytest.fixture(scope="module")
def later(earlier, returns):
    return earlier.update(returns[280:])


@pytest.mark.parametrize("cost", [0, 0.002])
def test_a_replay_is_what_a_user_would_have_done_each_day(cost, earlier, later, returns):
    limits = {"long_only": False, "max_weight": 0.4, "turnover_cost": cost}
    fit = earlier
    held = None
    standard = []
    for day in range(280, 340):
        scenarios = fit.forecast(draws=10)
        gone = fit.returns.iloc[-1].isna()
        closed = {name: held.get(name, 0.0) for name in gone.index[gone]}  # kept as they are
        own = limits | {"min_weight": closed, "max_weight": dict.fromkeys(NAMES, 0.4) | closed}
        weights = jc.portfolio.min_variance(scenarios, replay=0, previous=held, **own)
        gains = np.expm1(returns.iloc[day][weights.index].fillna(0))
        shock = weights @ (gains - scenarios.mean())
        unpriced = returns.iloc[day - 1 : day + 1][weights.index].isna().any()
        if weights[unpriced].abs().sum() <= weights.abs().sum() / 4:
            standard.append(shock / np.sqrt(weights.attrs["variance"]))
        held = weights * (1 + gains) / (1 + weights @ gains)
        fit = fit.update(returns[day : day + 1])
    scenarios = later.forecast()
    found = jc.portfolio.min_variance(scenarios, replay=60, previous=held, **limits)
    ratio = by_hand(standard)
    assert found.attrs["replayed"] == len(standard) > 45
    assert found.attrs["risk_ratio"] == pytest.approx(ratio, rel=1e-4)
    assert found.attrs["variance"] == pytest.approx(ratio**2 * found.attrs["raw_variance"], 1e-3)
    risk = scenarios.risk(found)
    raw = scenarios.risk(found, replay=0)
    for name in ("var", "cvar", "sd"):
        np.testing.assert_allclose(risk[f"raw_{name}"], raw[name])
        assert (risk[f"{name}_upper"] > 1.1 * risk[name]).all()
    np.testing.assert_allclose(risk["sd"], ratio * raw["sd"], rtol=1e-4)
    assert "risk_ratio" not in raw


@pytest.mark.long
def test_it_finds_the_risk_that_a_model_misses():
    """A constant correlation of 0 for series that have 0.5 understates the sd of their mean."""
    truth = jc.Model(NORMAL, copulas.Dcc(family="gaussian", dynamics="constant"))
    returns = truth.simulate(600, 5, {"copula.rho": 0.5}, seed=2).returns
    wrong = copulas.Dcc(family="gaussian", dynamics="constant", fixed={"rho": 0})
    risk = jc.Model(NORMAL, wrong).fit(returns, progress=False).forecast().risk(replay=300)
    assert risk["risk_ratio"][0] == pytest.approx(np.sqrt(1 + 4 * 0.5), rel=0.15)


def past_scenarios(fit, days, draws):
    request = Request("simple", scenarios=True)
    with jax.enable_x64(True):
        spans = walk.back(fit, days, walk.Settings(1, draws, 0, False))
        return [answer(request).scenarios for _, answer in walk.forecasts(spans, [request])]


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("margin", "copula"),
    [
        (NORMAL, copulas.Dcc(family="gaussian", dynamics="dcc", targeting=False)),
        long(margins.Gjr(method="mcmc"), copulas.GasFactor(family="gaussian", fixed=STEADY)),
        long(margins.Garch(dist="empirical"), copulas.Max(starts=1)),
        long(NORMAL, copulas.Graphical(factors=["A"], family="gaussian")),
        long(NORMAL, copulas.StochasticFactor(family="gaussian", covariates=["x"])),
        long(margins.StochasticVolatility(covariates=["x"]), copulas.Equicorrelation()),
    ],
    ids=lambda value: value.model,
)
@pytest.mark.long
def test_any_models_past_forecast_is_the_one_that_it_made(margin, copula, quick_fit):
    """Later days are a crash, which would show in a forecast that had seen them."""
    returns = PRESET.simulate(300, NAMES[:4], seed=3).returns
    returns.iloc[280:] = 3 * returns.iloc[280:, [0]].to_numpy() + returns.iloc[280:]
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=300)}, returns.index)
    x.iloc[280:] = 8
    given = {"covariates": x} if margin.covariate_names or copula.covariate_names else {}
    before = quick_fit(jc.Model(margin, copula), returns[:280], kept=16, **given)
    after = before.update(returns[280:], **given)
    found = pd.DataFrame(past_scenarios(after, 20, 40_000)[0])
    expected = before.forecast(draws=40_000).returns()
    np.testing.assert_allclose(found.std(), expected.std(), rtol=0.08)
    np.testing.assert_allclose(found.corr(), expected.corr(), atol=0.06)
    best = jc.portfolio.min_cvar(after.forecast(2, 2000), replay=24)
    assert best.attrs["replayed"] == 24 and best.attrs["cvar"] > best.attrs["raw_cvar"]


def test_a_target_grows_with_the_replayed_days_and_sees_no_later_one():
    returns = PRESET.simulate(400, 5, {"copula.rho": 0.0}, seed=4).returns
    returns.iloc[200:] = returns.iloc[200:] / 3 + returns.iloc[200:, [0]].to_numpy()
    model = jc.Model(NORMAL, copulas.Dcc(family="gaussian", dynamics="constant"))
    fit = model.fit(returns, progress=False)
    found = [np.corrcoef(day.T)[1, 2] for day in past_scenarios(fit, 200, 20_000)[::90]]
    assert abs(found[0]) < 0.1 and found[0] + 0.15 < found[1] < found[2] - 0.05


def test_a_frontier_is_replayed_along_its_length(later):
    table = jc.portfolio.frontier(later.forecast(), "variance", 3, replay=40).table
    safest = jc.portfolio.min_variance(later.forecast(), replay=40)
    assert table["variance"][0] == pytest.approx(safest.attrs["variance"], rel=1e-4)
    assert table["risk_ratio"].nunique() == 3
    np.testing.assert_allclose(table["variance"], table["raw_variance"] * table["risk_ratio"] ** 2)


def test_a_backtest_corrects_each_day_by_the_days_before_it(earlier, returns, tmp_path):
    """The forecast means are a hundredth of the sds at most."""
    settings = {"start": 280, "draws": 4000, "limits": {"replay": 30}, "progress": False}
    found = PRESET.backtest(returns, out=tmp_path, baselines="historical", **settings)
    rows = pd.read_csv(tmp_path / "forecasts.csv").query("level == 0.05")
    standard = (rows["realized"] / rows["raw_sd"]).to_numpy()
    first = jc.portfolio.min_variance(earlier.forecast(), replay=30).attrs["risk_ratio"]
    assert rows["risk_ratio"].iloc[0] == pytest.approx(first, rel=1e-6)
    expected = [by_hand(standard[day - 30 : day]) for day in range(30, 60)]
    np.testing.assert_allclose(rows["risk_ratio"].iloc[30:], expected, rtol=0.01)
    np.testing.assert_allclose(rows["sd"], rows["raw_sd"] * rows["risk_ratio"])
    assert "risk_ratio" not in found["historical on min-variance"].forecasts

    changed = returns.copy()
    changed.iloc[300:] *= -3
    other = PRESET.backtest(changed, **settings).forecasts
    columns = ["var", "cvar", "sd", "risk_ratio"]
    known = other["origin"] < returns.index[300]
    pd.testing.assert_frame_equal(other[known][columns], found.forecasts[known][columns])
    assert other["risk_ratio"].iloc[-1] != found.forecasts["risk_ratio"].iloc[-1]
    with pytest.raises(jc.InputError, match="portfolio.replay was 30, and is now 0"):
        settings["limits"] = {"replay": 0}
        PRESET.backtest(returns, out=tmp_path, resume=True, baselines="historical", **settings)


@pytest.mark.long
def test_empty_rows_are_no_calm_days(returns):
    weekdays, all_days = (
        PRESET.fit(data, progress=False).forecast().risk(replay=1000)
        for data in (returns, returns.asfreq("D"))
    )
    assert all_days["risk_ratio"][0] == pytest.approx(weekdays["risk_ratio"][0], rel=1e-3)


def test_an_optimum_that_was_edited_loses_its_ratio(later):
    scenarios = later.forecast()
    best = jc.portfolio.min_variance(scenarios, replay=40)
    edited = best.copy()
    edited[:] = 1.0 * (edited.index == "A")
    with pytest.warns(jc.JaxcopWarning, match="flatters"):
        found = scenarios.risk(edited, replay=40)
    assert found["risk_ratio"].equals(scenarios.risk({"A": 1}, replay=40)["risk_ratio"])
    assert later.stress("A", quantile=0.05).risk(best)["risk_ratio"][0] == best.attrs["risk_ratio"]
    assert later.forecast(seed=3).risk(best)["risk_ratio"][0] == best.attrs["risk_ratio"]


def test_groups_need_not_cover_series_that_have_left(later):
    scenarios = later.forecast()
    groups = [str(number % 2) for number in range(len(scenarios.assets))]
    best = jc.portfolio.min_variance(scenarios, max_group=0.6, groups=groups, replay=80)
    assert best.attrs["replayed"] == 80


def test_what_cannot_be_replayed_is_said(later):
    scenarios = later.forecast()
    with pytest.raises(jc.InputError, match="a table has no past"):
        jc.portfolio.min_variance(scenarios.returns(), replay=10)
    with pytest.raises(jc.InputError, match="replay must be a whole number of at least 0"):
        scenarios.risk(replay=-1)
    with pytest.warns(jc.JaxcopWarning, match="optimised on the days that they are replayed"):
        scenarios.risk(jc.portfolio.min_variance(scenarios, replay=0), replay=30)
    with pytest.warns(jc.JaxcopWarning, match="optimised on the days that they are replayed"):
        scenarios.contributions(jc.portfolio.min_variance(scenarios, replay=0), replay=30)


def test_risk_and_contributions_share_one_model_of_the_portfolios_tails(later, monkeypatch):
    fitted = []
    fit = gjr.fit
    monkeypatch.setattr(gjr, "fit", lambda returns: fitted.append(returns) or fit(returns))
    scenarios = later.forecast(draws=2000)
    whole = scenarios.risk(levels=0.05, intervals=False, replay=20)["cvar"][0]
    assert scenarios.contributions(replay=20)["cvar"].sum() == pytest.approx(whole)
    assert len(fitted) == 1


def test_a_long_horizon_and_a_short_panel_use_the_one_day_forecasts_that_there_are(earlier):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        day, month = (
            earlier.forecast(horizon, 2000).risk(intervals=False, replay=10_000).iloc[0]
            for horizon in (1, 21)
        )
    assert day["replayed"] == month["replayed"] == 240
    assert day["risk_ratio"] == month["risk_ratio"] != 1


def test_a_day_on_which_only_a_new_listing_trades_is_skipped():
    returns = PRESET.simulate(200, NAMES[:4], seed=5).returns
    returns.iloc[:130, 3] = returns.iloc[140, :3] = np.nan
    scenarios = PRESET.fit(returns, progress=False).forecast()
    assert jc.portfolio.min_variance(scenarios, replay=100).attrs["replayed"] == 98
