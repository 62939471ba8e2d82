"""The commands that lead to a decision, on the quick model of the backtests' own tests."""

import pandas as pd
import pytest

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
    assert list(weights) == ["asset", "weight", "lower", "upper"]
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
