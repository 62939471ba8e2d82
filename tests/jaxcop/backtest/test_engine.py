"""Backtests and studies from end to end: look-ahead, failures, resuming, clusters, comparison and
reports.
"""

import html.parser
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.backtest import daily
from jaxcop.backtest.engine import sections
from jaxcop.backtest.plan import Plan
from jaxcop.core import schema
from jaxcop.fitting.pipeline import fit_models
from jaxcop.model import updating
from jaxcop.study import engine

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
NAMES = ["<b>", "=A1", "$x^$"]
MODEL = jc.Model(
    jc.margins.Garch(ar=0, dist="normal"),
    jc.copulas.Dcc(family="gaussian", dynamics="dcc", targeting=True),
)
SHORT = {"inference": {"method": "mle", "kept": 2}, "progress": False}
ROLLING = SHORT | {"start": 270, "refit_every": 10, "draws": 1000}


@pytest.fixture(scope="module")
def returns():
    found = MODEL.simulate(300, NAMES, {"copula.a": 0.06, "copula.b": 0.9}, seed=4).returns
    found.iloc[279] = -0.08
    return found


@pytest.fixture(scope="module")
def result(returns):
    return MODEL.backtest(returns, **ROLLING)


def test_a_huge_loss_moves_the_next_days_var_and_not_its_own(result, returns):
    rows = result.forecasts.query("level == 0.01").set_index("target")
    assert list(result.forecasts)[:8] == [
        "origin",
        "target",
        "level",
        "var",
        "cvar",
        "sd",
        "realized",
        "copula_log_score",
    ]
    assert (
        rows.index.equals(returns.index[270:])
        and rows["origin"].tolist() == returns.index[269:-1].tolist()
    )
    assert rows["var"].iloc[9] < 1.2 * rows["var"].iloc[8] < rows["var"].iloc[10] / 1.2
    np.testing.assert_allclose(rows["realized"], np.expm1(returns.iloc[270:]).mean(axis=1))
    np.testing.assert_allclose(result.wealth()["return"], rows["realized"])


def test_changing_the_future_leaves_the_past_and_compiles_nothing(result, returns, compiled):
    other = returns.copy()
    other.iloc[284:] *= -3
    changed = MODEL.backtest(other, **ROLLING).forecasts
    columns = ["var", "cvar", "sd"]
    known = changed["origin"] < returns.index[284]
    pd.testing.assert_frame_equal(
        changed.loc[known, columns], result.forecasts.loc[known, columns], check_exact=True
    )
    assert (changed.loc[~known, "var"] != result.forecasts.loc[~known, "var"]).all()
    assert compiled == []


def test_windows_share_one_compilation_and_padding_changes_no_estimate(returns, compiled):
    plan = Plan(
        MODEL,
        returns,
        None,
        schema.Backtesting(),
        None,
        schema.Inference(method="mle", kept=2),
        270,
        290,
    )
    first = fit_models([plan.request(270, None)])[0]
    compiled.clear()
    refit = fit_models([plan.request(250, first)])[0].estimates
    assert compiled == []
    plain = MODEL.fit(returns.iloc[:250], progress=False, method="mle", kept=2).summary()
    assert ((refit["estimate"] - plain["estimate"]).abs() < 0.5 * plain["sd"]).all()


def test_a_failed_window_is_recorded_and_a_stopped_run_resumes(
    result, returns, tmp_path, monkeypatch
):
    forecasts = daily.forecasts
    calls = []

    def faulty(self, fit, piece, held):
        calls.append(piece.first)
        if piece.first == 280:
            raise trouble
        return forecasts(self, fit, piece, held)

    monkeypatch.setattr(daily, "forecasts", faulty)
    trouble = FloatingPointError("overflow")
    failed = MODEL.backtest(returns, **ROLLING)
    assert failed.failures.iloc[0].tolist() == [
        *returns.index[[280, 289]],
        "FloatingPointError: overflow",
    ]
    assert (failed.forecasts["target"].nunique(), len(failed.wealth())) == (20, 30)
    trouble = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        MODEL.backtest(returns, out=tmp_path, **ROLLING)
    with pytest.raises(jc.InputError, match="backtest.draws was 1000"):
        MODEL.backtest(returns, out=tmp_path, resume=True, **ROLLING | {"draws": 500})
    calls.clear()
    monkeypatch.setattr(
        daily,
        "forecasts",
        lambda self, *at: calls.append(at[1].first) or forecasts(self, *at),
    )
    MODEL.backtest(returns, out=tmp_path, resume=True, **ROLLING)
    assert calls == [280, 290]
    pd.testing.assert_frame_equal(jc.load(tmp_path).forecasts, result.forecasts)
    assert "'=A1" in (tmp_path / "weights.csv").read_text()


def test_optimal_portfolios_pay_for_turnover_across_windows(returns):
    settings = ROLLING | {"portfolio": "min-cvar", "rebalance_every": 5}
    free, costly = (
        MODEL.backtest(returns, limits={"turnover_cost": cost}, **settings) for cost in (0, 0.2)
    )
    assert len(free.weights) == 6
    assert costly.wealth()["turnover"].sum() < 1e-5 < 0.1 < free.wealth()["turnover"].sum()
    assert (free.wealth(step_out=1)["return"].iloc[11:15] == 0).all()


def test_late_listings_delistings_and_days_out_of_reach(result, returns):
    gappy = returns.copy()
    weights = dict(zip(NAMES, [0.5, 0.3, 0.2], strict=True))
    gappy.iloc[275:, 2] = np.nan
    found = MODEL.backtest(gappy, **ROLLING | {"portfolio": weights})
    assert found.failures.empty and found.weights[NAMES[2]].iloc[[0, -1]].tolist() == [0.2, 0]
    assert any("in cash" in message for message in found.warnings)
    best = MODEL.backtest(
        returns,
        **ROLLING | {"portfolio": "min-variance", "draws": 100},
        limits={"target_mean": 1.5e-3},
    )
    assert 0 < len(best.failures) == 30 - best.forecasts["target"].nunique() < 30
    with pytest.raises(jc.InputError, match="max_weight names 'Z'"):
        MODEL.backtest(returns, **ROLLING, limits={"max_weight": {"Z": 0.1}})
    fewer = jc.Backtest(
        result.forecasts.assign(scored=np.repeat([3, 2], 30)),
        *(getattr(result, name) for name in ("weights", "failures", "returns", "info")),
    )
    with pytest.warns(jc.JaxcopWarning, match="On 15 of 30 days"):
        assert jc.compare([result, fewer])["days"].iloc[0] == 15


@pytest.mark.parametrize(
    ("rule", "after"), [("min-variance", np.nan), ("min-cvar", 0.0), ("equal", np.nan)]
)
def test_nothing_trades_a_stock_with_no_price(returns, rule, after):
    halted = returns.copy()
    halted.iloc[292:, 2] = after
    found = MODEL.backtest(
        halted, **ROLLING | {"portfolio": rule, "start": 290}, limits={"min_weight": 0.1}
    )
    held = found.weights[NAMES[2]]
    first = 292 + (after == 0)  # one unchanged price is still a price
    assert found.failures.empty and len(held) == 10
    assert (held[: returns.index[291]] > 0.099).all()
    value = (held * found.wealth()["wealth"])[returns.index[first - 1] : returns.index[-2]]
    np.testing.assert_allclose(value, value.iloc[0])
    np.testing.assert_allclose(found.weights.sum(axis=1), 1)


def test_a_backtest_warns_once_of_a_flagged_series_and_of_a_limit_in_percent(returns, monkeypatch):
    def flagging(fit, later, rows):
        return [{NAMES[0]: (f"It was odd by row {row}.",)} for row in rows]

    monkeypatch.setattr(updating, "flagged_before", flagging)
    settings = ROLLING | {"portfolio": "min-variance", "rebalance_every": 5}
    said = MODEL.backtest(
        returns, limits={"min_weight": 0.1, "max_weight": 40}, **settings
    ).warnings
    assert sum("It was odd" in message for message in said) == 1
    assert sum("write 0.4" in message for message in said) == 1


def test_a_backtest_checks_days_that_no_fit_sees_and_says_each_thing_once(returns):
    faulty = returns.copy()
    faulty.iloc[100:110, 0] = 0.0
    faulty.iloc[-1, 1] = np.log(35)
    said = MODEL.backtest(faulty, **ROLLING | {"portfolio": "min-variance", "start": 290}).warnings
    assert "=A1 on 2001-02-23" in said[0] and said[2].startswith("Stale prices")
    assert sum("=A1 on 2001-02-23" in message for message in said) == 1
    assert not any(message.startswith("The first fit: Stale") for message in said)
    assert sum("The optimal portfolio holds <b>" in message for message in said) == 1


def test_a_purchase_is_in_doubt_only_once_its_series_has_jumped(returns):
    faulty = returns.copy()
    faulty.iloc[295, 1] = np.log(0.5)
    settings = ROLLING | {"portfolio": "min-variance", "start": 290}
    said = MODEL.backtest(faulty, limits={"min_weight": 0.1}, **settings).warnings
    [doubt] = [message for message in said if "The optimal portfolio holds" in message]
    assert f"=A1 (first on {returns.index[295]:%Y-%m-%d})" in doubt


def test_a_series_that_hardly_trades_can_be_updated_past_and_sold(returns):
    rare = np.where(np.arange(300) % 20, 0, returns.iloc[::-1, 0])
    wider = np.c_[rare, returns]
    fit = MODEL.fit(wider[:290], progress=False, method="mle", kept=2).update(wider[290:])
    np.testing.assert_array_equal(fit.returns, returns)
    found = jc.portfolio.min_variance(fit.forecast(draws=1000), previous={"S1": 1})
    assert list(found.index) == ["S2", "S3", "S4"]


def test_a_backtests_weights_and_limits_take_integer_names_and_frames(returns):
    numbered = returns.set_axis([101, 102, 103], axis=1)
    given = {"portfolio": pd.DataFrame({"weight": {101: 0.25, 103: 0.75}}), "start": 290}
    assert MODEL.backtest(numbered, **ROLLING | given).weights.iloc[0].tolist() == [0.25, 0, 0.75]
    weights = {101: 0.25, 102: 0.75}
    for form in (weights, pd.Series(weights), pd.Series(weights).to_frame(), [0.25, 0.75]):
        settings, limits, _ = sections(
            ["101", "102"], {"portfolio": form}, {"max_weight": form}, None
        )
        assert settings.portfolio == limits.max_weight == {"101": 0.25, "102": 0.75}


def test_comparisons(result, returns):
    wrong = jc.Model(
        MODEL.margins, MODEL.copula.replace(targeting=False, fixed={"rho": -0.4, "a": 0, "b": 0})
    )
    table = jc.compare({"wrong": wrong.backtest(returns, **ROLLING), "right": result})
    scores = table[table["measure"] == "log score, out of sample"]
    assert scores["run"].tolist() == ["right", "wrong"] and scores["dm_statistic"].iloc[1] < 0
    assert table["measure"].nunique() == 5
    fits = [
        model.fit(returns.iloc[:290], progress=False, method="mle", kept=2)
        for model in (MODEL, jc.Model(MODEL.margins, jc.copulas.Max(family="gumbel")))
    ]
    apart = jc.compare([fit.update(returns) for fit in fits])
    assert apart["rank"].tolist() == [1, 1] and apart["measure"].iloc[1].startswith("composite")
    with pytest.raises(jc.InputError, match="different data"):
        jc.compare(
            [fits[0], MODEL.fit(2 * returns.iloc[:290], progress=False, method="mle", kept=2)]
        )


STUDY = SHORT | {
    "replications": 12,
    "days": 290,
    "series": NAMES,
    "parameters": {"copula.a": 0.06, "copula.b": 0.9},
    "batch": 1,
}


@pytest.fixture(scope="module")
def study():
    return MODEL.study(**STUDY | {"batch": 5})


def test_a_studys_summary(study):
    rows = study.estimates.query("parameter == 'margins.mu' and label == '=A1'")
    summary = study.summary()
    line = summary.query("parameter == 'margins.mu' and label == '=A1'").iloc[0]
    errors = rows["estimate"] - rows["truth"]
    assert (line["bias"], line["rmse"], line["replications"]) == pytest.approx(
        (errors.mean(), np.sqrt((errors**2).mean()), 12)
    )
    assert rows["estimate"].nunique() == 12
    assert (
        rows["rank"].between(0.025, 0.975) == rows["truth"].between(rows["lower"], rows["upper"])
    ).all()


def test_a_stopped_study_resumes_in_other_batches(study, tmp_path, monkeypatch):
    run_batch = engine.run_batch
    asked = []

    def stopping(design, numbers):
        asked.append(numbers)
        if len(asked) == 2:
            raise KeyboardInterrupt
        return run_batch(design, numbers)

    monkeypatch.setattr(engine, "run_batch", stopping)
    with pytest.raises(KeyboardInterrupt):
        MODEL.study(out=tmp_path, **STUDY | {"batch": 9})
    pd.testing.assert_frame_equal(
        MODEL.study(out=tmp_path, resume=True, **STUDY | {"batch": 2}).estimates, study.estimates
    )
    assert asked[2:] == [[7, 8], [9, 10], [11, 12]]


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same_results(study, result, returns, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        done = []

        def kill():
            while len(list(tmp_path.glob("unfinished/batch*"))) < 2 and not done:
                time.sleep(0.01)
            done.append(len(list(tmp_path.glob("unfinished/batch*"))))
            os.kill(victim, signal.SIGKILL)

        threading.Thread(target=kill, daemon=True).start()
        spread = MODEL.study(out=tmp_path, scheduler=cluster.scheduler_address, **STUDY)
        assert 2 <= done[0] < 12
        pd.testing.assert_frame_equal(spread.estimates, study.estimates)
        pd.testing.assert_frame_equal(
            MODEL.backtest(returns, scheduler=client, **ROLLING).forecasts, result.forecasts
        )
    pd.testing.assert_frame_equal(jc.load(tmp_path).estimates, study.estimates)


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags = []
        self.links = []
        self.words = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


@pytest.mark.parametrize("which", ["fit", "result", "study"])
@pytest.mark.long_when("fit")
def test_reports_are_self_contained_and_keep_names_as_text(which, request, returns, tmp_path):
    subject = request.getfixturevalue(which)
    if which == "result":
        subject = MODEL.backtest(
            returns,
            **ROLLING
            | {"portfolio": dict(zip(NAMES, [0.5, 0.7, -0.2], strict=True)), "step_out": 2},
        )
    text = subject.report(tmp_path / "report.html")
    page = Tags((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert page.tags.count("img") >= 2 and "script" not in page.tags
    assert page.tags.count("b") == text.count("</b>") and any(
        "<b>" in words for words in page.words
    )
    assert text.index('class="cards"') < text.index("<img")
