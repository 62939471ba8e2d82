"""The commands that lead to a decision, on the quick model of the backtests' own tests."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

pytestmark = pytest.mark.usefixtures("unoptimised")

SETTINGS = """
[margins]
ar = 0
dist = "normal"
[copula]
model = "dcc"
family = "gaussian"
dynamics = "dcc"
targeting = true
[inference]
method = "mle"
kept = 2
[simulate]
days = 290
series = 3
[backtest]
start = 2001-02-01
draws = 1000
[study]
replications = 2
"""


@pytest.fixture
def configured(jaxcop, tmp_path):
    (tmp_path / "quick.toml").write_text(SETTINGS)

    def run(*arguments):
        code, out, errors = jaxcop(*arguments, "--config", "quick.toml")
        assert code == 0, errors
        return out

    run("simulate", "--out", "panel.csv")
    return run


def test_optimize_and_stress(jaxcop, configured):
    configured("fit", "panel.csv", "--out", "run")
    configured(
        "optimize", "run", "--draws", 1000, "--set", "portfolio.max_weight=0.35", "--intervals"
    )
    weights = pd.read_csv("run/weights.csv")
    assert list(weights)[:4] == ["asset", "weight", "lower", "upper"]
    assert list(weights)[4:] == ["risk_ratio", "risk_ratio_error", "replayed", "replay_of"]
    assert (weights["weight"].sum(), weights["weight"].max()) == pytest.approx((1, 0.35))
    code, _, errors = jaxcop(
        "optimize", "run", "--draws", 1000, "--set", "portfolio.max_weight=0.1"
    )
    assert code == 2 and "fully invested" in errors
    assert (
        jaxcop(
            "stress",
            "run",
            "--given",
            "S1",
            "--return",
            "-0.03",
            "--draws",
            1000,
            "--weights",
            "run/weights.csv",
        )[0]
        == 0
    )
    rows = pd.read_csv("run/stress.csv")
    assert (rows["conditional_var"] > rows["var"]).all()
    both = "--given", "S1=-0.03", "--given", "S2", "--return", "0.02", "--draws", 1000
    configured("stress", "run", *both)
    losses = pd.read_csv("run/stress.csv", index_col="asset").loc[["S1", "S2"], "covar"]
    assert list(losses) == pytest.approx([0.03, -0.02], abs=1e-5)
    pd.DataFrame({"asset": ["S1", "S2"], "value": [2e6, -1e6]}).to_csv("book.csv", index=False)
    out = configured("stress", "run", *both, "--weights", "book.csv")
    rows = pd.read_csv("run/stress.csv", index_col="asset")
    assert list(rows["covar"][:4]) == pytest.approx([80_000, 60_000, 20_000, 0], abs=20)
    assert set(rows["unit"]) == {"money"} and "e+0" not in out and "S3" not in out
    assert f"{rows['mes'].iloc[0]:,.0f}" in out
    for words, *options in (
        ("S1 more than once", "--given", "S1=-0.03", "--given", "S1=-0.05"),
        ("applies to none", "--given", "S1=-0.03", "--quantile", 0.01),
        ("neither a series nor NAME=RETURN", "--given", "S1=-3%"),
    ):
        code, _, errors = jaxcop("stress", "run", *options)
        assert code == 2 and words in errors


@pytest.mark.parametrize(
    ("option", "line"),
    [
        ("--return", "stress run --given A --return -0.1 --given B --return=-0.2"),
        ("--out", "fit panel.csv --out a --out b"),
        ("--config", "update run panel.csv --config a --config b"),
    ],
)
def test_an_option_of_one_value_is_refused_a_second(jaxcop, option, line):
    code, _, errors = jaxcop(*line.split())
    assert code == 2 and f"{option} takes one value, and was given 2 times" in errors


def test_systemic_writes_what_the_methods_give(jaxcop, configured):
    configured("fit", "panel.csv", "--out", "run")
    fit = jc.load("run")
    amounts = pd.DataFrame({"S1": [5.0, 9.0], "S2": 70.0}, fit.returns.index[[0, -1]])
    amounts.to_csv("equity.csv")
    (10 * amounts).to_csv("debt.csv")
    options = "--system", "S3", "--days", 2, "--distress", 2, "--set", "portfolio.replay=0"
    out = configured("systemic", "run", *options, "--equity", "equity.csv", "--debt", "debt.csv")
    assert "distress_of_2" in out and "srisk" in out
    rows = pd.read_csv("run/systemic.csv", parse_dates=["date"])
    assert list(rows) == ["date", "measure", "series", "value", "mcse"]
    written = rows.pivot_table("value", "date", ["measure", "series"])
    days = {"days": 2, "next_day": True}
    np.testing.assert_allclose(written["mes"], fit.systemic("S3", replay=0, **days)["mes"])
    shortfall = fit.srisk(amounts, 10 * amounts, "S3", **days)["srisk"]
    np.testing.assert_allclose(written["srisk"], shortfall[["S1", "S2"]])
    code, _, errors = jaxcop("systemic", "run", "--equity", "equity.csv")
    assert code == 2 and "both --equity and --debt" in errors


def test_backtest_compare_and_report(jaxcop, configured, tmp_path):
    assert "kupiec" in configured("backtest", "panel.csv", "--out", "one")
    configured(
        "backtest",
        "panel.csv",
        "--out",
        "two",
        "--set",
        "backtest.window=200",
        "--set",
        "backtest.levels=0.05",
    )
    assert pd.read_csv("one/forecasts.csv")["target"].iloc[0] == "2001-02-01"
    assert "By quantile loss at 0.05" in jaxcop("compare", "one", "two")[1]
    assert jaxcop("report", "one")[0] == 0 and (tmp_path / "one/report.html").exists()
    for arguments, words in (
        (("forecast", "one"), "holds a backtest"),
        (("backtest", "panel.csv", "--out", "one"), "--overwrite"),
    ):
        code, _, errors = jaxcop(*arguments)
        assert code == 2 and words in errors


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_updates_follow_a_security_and_keep_the_readers_warnings(jaxcop, configured):
    returns = pd.read_csv("panel.csv", index_col=0)
    prices = 50 * np.exp(returns.cumsum())
    table = prices.melt(var_name="TICKER", value_name="PRC", ignore_index=False).reset_index()
    table["PERMNO"] = "9000" + table["TICKER"].str[1]
    day = table["date"].rank(method="dense") - 1
    table.loc[day >= 280, "TICKER"] = table["TICKER"].replace({"S1": "S2", "S2": "S9"})
    table[day < 280].to_csv("old.csv", index=False)
    table[day.between(279, 284)].to_csv("next.csv", index=False)
    pd.concat([table[day >= 285], table[-1:]]).to_csv("last.csv", index=False)
    configured("fit", "old.csv", "--out", "run")
    fit = jc.load("run")
    again = fit.model.fit(jc.read_panel("old.csv"), method="mle", kept=2, progress=False)
    for one in (again, fit):
        later = one.update(jc.read_panel("next.csv"))
        np.testing.assert_allclose(later.returns, returns.iloc[1:285], atol=1e-12)
    later.save("run", overwrite=True)
    code, _, errors = jaxcop("update", "run", "last.csv")
    np.testing.assert_allclose(jc.load("run").returns, returns.iloc[1:], atol=1e-12)
    assert code == 0 and "last.csv" in jc.load("run").warnings[-1]
    assert jc.load("run").warnings[-1] in errors


def test_study(configured, tmp_path):
    assert "coverage" in configured("study", "--out", "study")
    assert list(pd.read_csv("study/estimates.csv"))[:7] == [
        "replication",
        "parameter",
        "label",
        "truth",
        "estimate",
        "lower",
        "upper",
    ]
    assert (tmp_path / "study/report.html").exists()


def test_no_command_takes_a_users_file(jaxcop, configured, tmp_path):
    configured("fit", "panel.csv", "--out", "run")
    names = ("risk.csv", "weights.csv", "stress.csv", "systemic.csv", "report.html")
    commands = "forecast", "optimize", "stress", "systemic", "report"
    holdings = "asset,weight\nS1,0.5\nS2,0.5\n"
    for command, name in zip(commands, names, strict=True):
        (tmp_path / "run" / name).write_text(holdings)
        code, out, errors = jaxcop(command, "run")
        assert (code, out) == (2, "") and f"{name} would be replaced" in errors
    configured("fit", "panel.csv", "--out", "run", "--overwrite")
    assert {(tmp_path / "run" / name).read_text() for name in names} == {holdings}
    code, _, errors = jaxcop("fit", "run/uniforms.csv", "--out", "run", "--overwrite")
    assert code == 2 and "uniforms.csv is an input" in errors

    summary = (tmp_path / "run/summary.csv").read_bytes()
    (tmp_path / "run/summary.csv").write_bytes(summary[:100])
    configured("fit", "panel.csv", "--out", "run", "--resume")
    assert (tmp_path / "run/summary.csv").read_bytes() == summary


def test_simulate_writes_both_files_or_neither(jaxcop, configured, tmp_path):
    command = ["simulate", "--out", "panel.csv", "--overwrite", "--config", "quick.toml"]
    first = (tmp_path / "panel.csv").read_bytes()
    (tmp_path / "panel_groups.csv").write_text("series,group\nS1,Energy\n")
    code, _, errors = jaxcop(*command, "--seed", 1, "--set", "simulate.groups=2")
    assert code == 2 and "panel_groups.csv would be replaced" in errors
    assert (tmp_path / "panel.csv").read_bytes() == first
    assert jaxcop(*command, "--seed", 1)[0] == 0 and (tmp_path / "panel.csv").read_bytes() != first


def test_a_backtest_of_uniforms_prints_its_log_score(jaxcop):
    model = jc.Model(None, jc.copulas.Dcc(family="gaussian", dynamics="constant"))
    model.simulate(120, 3).returns.to_csv("uniforms.csv")
    code, out, _ = jaxcop("backtest", "uniforms.csv", "--preset", "portfolio", "--out", "run")
    assert code == 0 and "Log scores" in out
    assert len(pd.read_csv("run/forecasts.csv")) == 60


def test_a_backtest_of_shares_is_in_money_and_has_a_traffic_light(configured, jaxcop, tmp_path):
    logs = np.random.default_rng(0).normal(0, 0.01, (291, 3))
    days = pd.bdate_range("2000-01-03", periods=291, name="date")
    prices = pd.DataFrame(100 * np.exp(logs.cumsum(0)), days, ["A", "B", "C"])
    prices.iloc[[285, 290], 0] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    (tmp_path / "book.csv").write_text("ticker,quantity\nA,30000\nB,-20000\nA,10000\n")
    command = "backtest", "prices.csv", "--out", "run", "--set", "backtest.portfolio=book.csv"
    code, out, errors = jaxcop(*command, "--config", "quick.toml")
    assert code == 0, errors
    profit = (prices.ffill().diff() @ [40_000, -20_000, 0])["2001-02-01":]
    rows = pd.read_csv(tmp_path / "run/forecasts.csv").query("level == 0.01")
    np.testing.assert_allclose(rows["realized"], profit)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "run/wealth.csv")["traded"], 0, atol=1e-6)
    light = pd.read_csv(tmp_path / "run/traffic_light.csv").query("level == 0.01")
    assert light["violations"].tolist() == (-rows["realized"] > rows["var"]).cumsum().tolist()
    assert jaxcop("report", "run")[0] == 0
    for text in (out, (tmp_path / "run/report.html").read_text()):
        assert f"{profit.sum():,.0f}" in text and f"{rows['var'].mean():,.0f}" in text
        assert "traffic light" in text
    assert "sharpe" not in out and "Sharpe ratio" not in text and "Total return" not in text
    configured(*command, "--resume")
