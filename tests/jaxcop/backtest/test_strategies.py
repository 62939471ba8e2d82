"""Backtests with several portfolios and with baselines, from end to end."""

import shutil

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from distributed import Client
from scipy import stats
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import jaxcop as jc
from jaxcop.backtest import daily, strategies
from jaxcop.backtest.baselines import dcc_nl, periods, shrinkage
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.backtest.records import Followed, PieceRecord
from jaxcop.cli import decisions
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.model import updating, walk
from jaxcop.risk import forecast_tests, performance_tests
from jaxcop.risk.days import Market
from jaxcop.risk.univariate import gjr
from jaxcop.runs import config
from jaxcop.storage.names import SIDE_BY_SIDE

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
NAMES = ["<b>", "=A1", "$x^$"]
MODEL = jc.Model(
    jc.margins.Garch(ar=0, dist="normal"),
    jc.copulas.Dcc(family="gaussian", dynamics="dcc", targeting=True),
)
ROLLING = {
    "inference": {"method": "mle", "kept": 2},
    "progress": False,
    "start": 270,
    "refit_every": 20,
    "draws": 1000,
}
FREE = "=<i>free"
PORTFOLIOS = [
    {"name": FREE, "portfolio": "min-variance", "long_only": False, "turnover_cost": 0},
    "min-cvar",
]
LIMITS = {"turnover_cost": 1e-4}
EVERYTHING = ROLLING | {
    "portfolio": PORTFOLIOS,
    "limits": LIMITS,
    "baselines": "all",
    "baseline_window": 200,
}
RISKS = ["var", "cvar", "sd"]


@pytest.fixture(scope="module")
def returns():
    return MODEL.simulate(300, NAMES, {"copula.a": 0.06, "copula.b": 0.9}, seed=4).returns


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("strategies") / "run"


@pytest.fixture(scope="module")
def result(returns, folder):
    return MODEL.backtest(returns, out=folder, **EVERYTHING)


def assert_same(first, second):
    assert first.strategies == second.strategies
    for name in first:
        pd.testing.assert_frame_equal(first[name].forecasts, second[name].forecasts)
        pd.testing.assert_frame_equal(first[name].weights, second[name].weights, check_freq=False)


def last_risk(backtest, level=0.05):
    return backtest.forecasts.query("level == @level")[RISKS].iloc[-1].to_numpy()


def test_each_portfolio_is_what_it_would_be_alone_and_all_share_the_scenarios(
    result, returns, monkeypatch
):
    alone = {
        FREE: {"portfolio": "min-variance", "limits": {"long_only": False}},
        "min-cvar": {"portfolio": "min-cvar", "limits": LIMITS},
        "equal": {"limits": LIMITS},
    }
    assert result.strategies[:3] == list(alone)
    for name, settings in alone.items():
        single = MODEL.backtest(returns, **ROLLING | settings)
        pd.testing.assert_frame_equal(result[name].forecasts, single.forecasts)
        pd.testing.assert_frame_equal(result[name].wealth(), single.wealth())
    pd.testing.assert_frame_equal(result.wealth(), result[FREE].wealth())
    calls = []
    by_day = updating.advanced_by_day
    monkeypatch.setattr(updating, "advanced_by_day", lambda *at: calls.append(at) or by_day(*at))
    MODEL.backtest(returns, **ROLLING | {"portfolio": "[equal, min-variance]", "start": 290})
    assert [len(days) for _, days in calls] == [10]


@pytest.mark.parametrize("baseline", ["sample", "shrinkage", "dcc-nl"])
def test_a_covariance_gives_its_least_variance_and_normal_risk(result, returns, baseline):
    simple = np.expm1(returns.to_numpy())
    dynamic = dcc_nl.DccNl(simple[:290])
    for day in simple[290:299]:
        dynamic.advance(day)
    covariance = {
        "sample": np.cov(simple[99:299].T),
        "shrinkage": shrinkage.shrunk_covariance(simple[99:299]),
        "dcc-nl": dynamic.covariance(1),
    }[baseline]
    solved = np.linalg.solve(covariance, np.ones(3))
    found = result[f"{baseline} for {FREE}"]
    np.testing.assert_allclose(found.weights.iloc[-1], solved / solved.sum(), atol=1e-6)
    normal = [stats.norm.isf(0.05), stats.norm.expect(lb=stats.norm.isf(0.05), conditional=True), 1]
    np.testing.assert_allclose(last_risk(found), normal / np.sqrt(solved.sum()), rtol=1e-6)
    assert found.weights.index.equals(result.weights.index)
    assert (result[f"{baseline} for min-cvar"].weights >= 0).all(axis=None)


def test_historical_simulation_and_gjr_forecast_the_models_weights(result, returns):
    own = np.expm1(returns) @ result.weights.iloc[-1]
    losses = np.sort(-own.iloc[99:299])
    expected = [losses[-11], losses[-10:].mean(), losses.std()]
    np.testing.assert_allclose(last_risk(result[f"historical on {FREE}"]), expected)
    for name in (f"historical on {FREE}", f"gjr on {FREE}"):
        pd.testing.assert_series_equal(result[name].forecasts.realized, result.forecasts.realized)
        pd.testing.assert_frame_equal(result[name].wealth(), result.wealth())
    equal = 100 * np.expm1(returns).mean(axis=1).to_numpy()
    model = arch_model(equal[:299], o=1, dist="skewt")
    theirs = model.fit(last_obs=290, disp="off")
    sd = np.sqrt(theirs.forecast().variance.iloc[-1, 0])
    var = -theirs.params["mu"] - sd * model.distribution.ppf(0.05, theirs.params.iloc[-2:])
    np.testing.assert_allclose(100 * last_risk(result["gjr on equal"])[::2], [var, sd], rtol=0.02)


def test_the_historical_least_cvar_is_skfolios(result, returns):
    theirs = MeanRisk(risk_measure=RiskMeasure.CVAR).fit(np.expm1(returns.iloc[70:270]))
    found = result["historical for min-cvar"].weights.iloc[0]
    np.testing.assert_allclose(found, theirs.weights_, atol=1e-4)


def test_no_strategy_looks_ahead(returns):
    gappy = returns.copy()
    gappy.iloc[200:203, 1] = np.nan
    gappy.iloc[281:284, 2] = 0.0
    other = gappy.copy()
    other.iloc[284:] *= -3
    other.iloc[284:289, 2] = 0.0  # which makes a halt of the three days before
    first, second = (MODEL.backtest(data, **EVERYTHING) for data in (gappy, other))
    for name in first:
        before, after = (one[name].forecasts.set_index("origin")[RISKS] for one in (first, second))
        known = returns.index[283]
        pd.testing.assert_frame_equal(before[:known], after[:known], check_exact=True)
        assert (before["sd"].iloc[-1] != after["sd"].iloc[-1]) and len(before) == 60
        pd.testing.assert_frame_equal(first[name].weights[:known], second[name].weights[:known])


def test_baselines_keep_to_halts_delistings_listings_and_trading_days(returns):
    gappy = returns.copy()
    gappy.iloc[:230, 0] = np.nan
    gappy.iloc[276:, 2] = np.nan
    found = MODEL.backtest(
        gappy,
        **ROLLING | {"portfolio": "min-variance", "baselines": "all", "rebalance_every": 5},
        limits={"min_weight": 0.1, "max_weight": {NAMES[2]: 0.5}},
    )
    assert len(found.strategies) == 9
    for name in found:
        one = found[name]
        assert one.failures.empty and np.isfinite(one.forecasts[RISKS]).all(axis=None)
        assert one.weights.index.equals(found.weights.index)
        pd.testing.assert_frame_equal(one.weights > 0, found.weights > 0)
        held = one.weights[NAMES[2]] > 0  # until it has had no price for ten rows
        assert held.equals(pd.Series(held.index < returns.index[285], held.index))


def test_longer_horizons(returns):
    settings = ROLLING | {"portfolio": "min-variance", "baselines": "all", "draws": 20_000}
    found = MODEL.backtest(returns, horizon=5, limits={"kind": "log"}, **settings)
    weights = found["sample for min-variance"].weights.iloc[-1]
    sd = (returns.iloc[:295] @ weights).std() * np.sqrt(5)
    assert last_risk(found["sample for min-variance"])[2] == pytest.approx(sd)
    weeks = returns.iloc[:295].mean(axis=1).rolling(5).sum()
    assert last_risk(found["historical on equal"])[2] == pytest.approx(weeks.std(ddof=0))
    for name in ("dcc-nl for min-variance", "gjr on min-variance"):
        ratios = found[name].forecasts["sd"] / found.forecasts["sd"]
        assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_the_comparison_has_each_strategys_figures_and_tests(result):
    table = result.comparison().set_index("strategy")
    assert list(table.index) == result.strategies and len(table) == 16
    rival = result["sample for min-cvar"]
    row = table.loc["sample for min-cvar"]
    yearly = rival.performance()[["annual_volatility", "annual_turnover", "sharpe_ratio"]]
    assert row[["volatility", "turnover", "sharpe_ratio"]].tolist() == yearly.tolist()
    rows = rival.forecasts.query("level == 0.05")
    worst, next_worst = -rows["realized"].nsmallest(2)
    assert row["realized_cvar_0.05"] == pytest.approx((worst + next_worst / 2) / 1.5)
    assert row["sd_ratio"] == pytest.approx(
        rows["realized"].std() / (rows["sd"] ** 2).mean() ** 0.5
    )
    days = [one.wealth()["return"].to_numpy() for one in (rival, result["min-cvar"])]
    assert row["variance_p_value"] == performance_tests.variance_difference(*days).p_value
    assert row["against"] == "min-cvar" and np.isnan(row["fz0_p_value_0.05"])
    ours, theirs = (
        forecast_tests.joint_loss(result[name].forecasts.query("level == 0.01")).to_numpy()
        for name in ("equal", "gjr on equal")
    )
    row = table.loc["gjr on equal"]
    assert row["fz0_statistic_0.01"] == forecast_tests.diebold_mariano(theirs - ours).statistic
    assert row["fz0_0.01"] == pytest.approx(theirs.mean())


def test_compare_ranks_one_backtests_strategies_and_several_backtests_results(result, folder):
    table = jc.compare(result)
    pd.testing.assert_frame_equal(jc.compare([folder]), table)
    calmest = table.query("measure == 'volatility'").set_index("run")["mean"]
    expected = result.comparison().set_index("strategy")["volatility"][calmest.index]
    assert len(calmest) == 10 and calmest.is_monotonic_increasing
    np.testing.assert_allclose(calmest, expected)
    losses = table.query("measure == 'joint loss at 0.05, equal'")
    assert set(losses["run"]) == {"equal", "historical on equal", "gjr on equal"}
    pair = jc.compare({name: result[name] for name in ("equal", "sample for min-cvar")})
    assert pair.query("measure == 'turnover'")["dm_p_value"].count() == 1
    with pytest.raises(jc.InputError, match="or one backtest with several"):
        jc.compare(result["equal"])


def test_a_run_is_saved_loaded_and_shown_with_names_as_text(result, folder, tmp_path, capsys):
    assert_same(jc.load(folder), result)
    stored = pd.read_csv(folder / "strategy_forecasts.csv")
    assert stored["strategy"].iloc[0] == f"'{FREE}" and len(stored) == 16 * 60
    pd.testing.assert_frame_equal(jc.load(folder).comparison(), result.comparison())
    extra = result.others["equal"]._replace(forecasts=result["equal"].forecasts.assign(more=2.0))
    jc.Backtest(**vars(result) | {"others": result.others | {"equal": extra}}).save(tmp_path)
    assert (jc.load(tmp_path)["equal"].forecasts["more"] == 2).all()
    page = result.report()
    assert "Side by side" in page and "&lt;i&gt;free" in page and "<i>" not in page
    decisions.compare([folder])
    assert "Portfolios, after costs" in capsys.readouterr().out


def test_the_extra_files_never_replace_a_users(result, returns, folder, tmp_path):
    run = shutil.copytree(folder, tmp_path / "run")
    (run / ".jaxcop-ledger").unlink()
    (run / "comparison.csv").write_text("mine\n")
    with pytest.raises(jc.InputError, match="comparison.csv would be replaced"):
        MODEL.backtest(returns, out=run, overwrite=True, **EVERYTHING)
    with pytest.raises(jc.InputError, match="comparison.csv would be replaced"):
        result.save(run, overwrite=True)
    result["equal"].save(run, overwrite=True)
    assert [name for name in SIDE_BY_SIDE if (run / name).exists()] == ["comparison.csv"]
    assert (run / "comparison.csv").read_text() == "mine\n"


def test_a_failing_baseline_is_reported_and_costs_nothing_else(
    result, returns, tmp_path, monkeypatch
):
    def singular(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(dcc_nl, "dynamics", singular)
    MODEL.backtest(returns, out=tmp_path, **EVERYTHING | {"baselines": ["dcc-nl", "sample"]})
    found = jc.load(tmp_path)
    pd.testing.assert_frame_equal(found.forecasts, result.forecasts)
    assert "'dcc-nl for min-cvar' failed" in found.warnings[1]
    assert found.comparison()["forecasts"].tolist() == [30, 30, 30, 30, 0, 0]
    assert "singular" in (tmp_path / "strategy_failures.csv").read_text()
    assert "failed on every day" in found.report()
    with pytest.raises(jc.InputError, match="failed on every day. LinAlgError: singular"):
        found["dcc-nl for min-cvar"]


def test_days_that_the_model_misses_are_said_once_and_compared_on_the_rest(returns, monkeypatch):
    def failing(span, requests):
        for day, forecaster in forecasts(span, requests):
            if day.origin in (292, 293):
                span.days[day.origin - span.days[0].origin] = day = day._replace(
                    market=jc.InputError("No.")
                )
            yield day, forecaster

    forecasts = walk._ManyOrigins.forecasts
    monkeypatch.setattr(walk._ManyOrigins, "forecasts", failing)
    found = MODEL.backtest(
        returns, **EVERYTHING | {"start": 290, "baselines": "sample, historical"}
    )
    assert sum("failed, with no forecasts" in message for message in found.warnings) == 1
    assert (found.comparison()["forecasts"] == 8).all()
    assert all(len(found[name].wealth()) == 10 for name in found)


def test_only_given_weights_hold_an_observed_factor(returns):
    model = jc.Model(MODEL.margins, jc.copulas.Graphical(factors=NAMES[:1]))
    settings = ROLLING | {"start": 296, "portfolio": ["min-variance", {NAMES[0]: 1.0}]}
    found = model.backtest(returns, baselines=["equal", "dcc-nl", "historical"], **settings)
    for name in found:
        assert (NAMES[0] in found[name].weights) == name.endswith("given")
        np.testing.assert_allclose(found[name].weights.sum(axis=1), np.ones(4))


def test_with_more_series_than_days_only_the_sample_refuses():
    wide = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (42, 30))).rename(columns=str)
    settings = Backtesting(baseline_window=25)
    limits = Portfolio(long_only=False)
    chosen = strategies.portfolios(settings, limits, list(wide), [])
    held, simpler = strategies.with_baselines(chosen, ["sample", "shrinkage"], limits)
    plan = Plan(MODEL, wide, None, settings, limits, Inference(), 41, 41, held, simpler)
    day = Followed(40, Market(list(wide), [], [], [], None), {})
    jobs = [periods.RefitPeriod(plan, one.name, Piece(41, 41, 42), [day], {}) for one in simpler]
    sample, shrunk = (PieceRecord.of_result(one) for one in periods.run_periods(None, jobs))
    assert "no more days than its 30 series" in sample.strategies["sample"].refusals[0].why
    sd = shrunk.strategies["shrinkage"].rows[0]["sd"]
    assert sd == pytest.approx(0.01 / 30**0.5, rel=0.25)


def test_a_stopped_run_resumes_from_its_finished_baselines(result, returns, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    def failing(plan, fit, piece, held):
        return forecasts(plan, fit, piece, held) if piece.first < 290 else 1 / 0

    forecasts = daily.forecasts
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(gjr, "fit", stop)
        patch.setattr(daily, "forecasts", failing)
        MODEL.backtest(returns, out=tmp_path, **EVERYTHING)
    ran = []
    run_periods = periods.run_periods
    monkeypatch.setattr(periods, "run_periods", lambda *at: ran.extend(at[1]) or run_periods(*at))
    assert_same(MODEL.backtest(returns, out=tmp_path, resume=True, **EVERYTHING), result)
    assert [one.baseline for one in ran if one.piece.first == 270] == ["gjr"]
    assert not (tmp_path / "unfinished").exists()


def test_a_cluster_gives_the_same_results(result, returns):
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(dashboard_address=None, protocol="tcp://", **local) as client:
        assert_same(MODEL.backtest(returns, scheduler=client, **EVERYTHING), result)


def test_entries_may_be_files_weights_and_tables(returns, tmp_path):
    file = tmp_path / "held.csv"
    pd.Series([0.5, 0.5], NAMES[::2], name="weight").to_csv(file, index_label="asset")
    capped = {"name": "capped", "portfolio": "min-variance", "max_weight": pd.Series(0.35, NAMES)}
    entries = [file, [0.2, 0.3, 0.5], capped]
    found = MODEL.backtest(returns, **ROLLING | {"portfolio": entries, "start": 290})
    assert found.strategies == ["held", "given", "capped"]
    assert found.weights.iloc[0].tolist() == [0.5, 0, 0.5]
    assert found["given"].weights.iloc[0].tolist() == [0.2, 0.3, 0.5]
    assert found["capped"].weights.max(axis=None) == pytest.approx(0.35)
    typed = 'backtest.portfolio=["equal", "a.csv", {portfolio="b.csv", long_only=false}]'
    settings = config.gather(None, [config.parse_assignment(typed)])
    assert settings.backtest.weight_files() == ["a.csv", "b.csv"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"baselines": "shrinkag"}, "not a baseline. Did you mean 'shrinkage'"),
        ({"baseline_window": 5}, "backtest.baseline_window = 5"),
        ({"portfolio": ["equal", "least"]}, "In entry 2 .*'least' is not equal"),
        ({"portfolio": ["equal", 0.5]}, "entry 2 is not a rule"),
        ({"portfolio": ["equal", "equal"]}, "Two strategies are called 'equal'"),
        ({"portfolio": [{"name": "mine"}]}, "Entry 1 of backtest.portfolio has no portfolio"),
        ({"portfolio": [{"portfolio": "equal", "name": 3}]}, "name must be some text"),
        ({"portfolio": [{"portfolio": "min-var", "longonly": 1}]}, "entry 1 .*portfolio.long_only"),
        ({"portfolio": [{"portfolio": "min-var", "max_weight": {"Z": 1}}]}, "entry 1 .*names 'Z'"),
    ],
)
def test_bad_settings_are_named(returns, settings, words):
    with pytest.raises(jc.InputError, match=words):
        MODEL.backtest(returns, **ROLLING | settings)
