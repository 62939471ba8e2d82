import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.inference.estimates import COLUMNS
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = [
    f"--set=inference.{setting}" for setting in ("chains=2", "warmup=100", "draws=100", "kept=40")
]


def test_prices_to_risk_and_on_to_new_days(jaxcop, model, simulated, fit):
    import arviz

    returns = simulated[0]
    prices = 50 * np.exp(returns.cumsum())
    prices.loc[returns.index[0] - pd.offsets.BDay()] = 50.0
    prices = prices.sort_index()
    prices.loc[prices.index[:41], "B"] = [np.nan] * 40 + [50.0]
    prices.iloc[:501].to_csv("prices.csv")
    prices.iloc[501:].to_csv("later.csv")
    pd.Series(model.copula.groups).to_csv("groups.csv")

    code, out, err = jaxcop(
        "fit", "prices.csv", "--groups", "groups.csv", "--family", "skew-t", "--out", "run", *SHORT
    )
    assert (
        code == 0
        and "Largest R-hat" in out
        and "Sampling the copula: 200/200" in err
        and "\x1b" not in err
    )
    summary = pd.read_csv("run/summary.csv", keep_default_na=False)
    assert list(summary.columns) == COLUMNS and {"NA", "'=A1", "<b>"} <= set(summary["label"])
    pd.testing.assert_frame_equal(
        jc.load("run").uniforms, fit.uniforms, atol=1e-4, check_freq=False, check_index_type=False
    )
    assert arviz.from_netcdf("run/posterior.nc").posterior["copula.gamma"].shape == (2, 100, 3)
    with open("run/run.json") as file:
        assert {"format_version", "settings", "seed", "versions", "device", "seconds"} <= json.load(
            file
        ).keys()

    assert jaxcop("update", "run", "later.csv")[0] == 0
    np.testing.assert_allclose(jc.load("run").returns, returns, atol=1e-12)
    pd.Series({"A": 0.5, "NA": 0.5}, name="weight").to_csv("weights.csv")
    code, out, _ = jaxcop(
        "forecast",
        "run",
        "--level",
        0.025,
        "--horizon",
        3,
        "--draws",
        4000,
        "--weights",
        "weights.csv",
    )
    risk = pd.read_csv("run/risk.csv")
    assert code == 0 and list(risk.columns[:5]) == ["horizon", "level", "var", "cvar", "sd"]
    expected = jc.load("run").forecast(3, 4000).risk({"A": 0.5, "NA": 0.5}, 0.025)
    assert (
        risk["cvar"].item() == pytest.approx(expected["cvar"].item())
        and f"{risk['cvar'].item():.4g}" in out
    )


def test_simulate_writes_what_the_reader_reads(jaxcop):
    code, out, _ = jaxcop(
        "simulate",
        "--out",
        "u.csv",
        "--config",
        ROOT / "configs/gas_simulation.toml",
        "--set",
        "simulate.days=60",
    )
    assert code == 0 and "copula.gamma" in out
    assert jc.read_panel("u.csv").shape == (60, 100)
    assert len(set(jc.read_groups("u_groups.csv").values())) == 10
    assert jaxcop("simulate", "--out", "u.csv", "--set", "simulate.days=60")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--out", "run"], "absent.csv"),
        (["fit", "absent.csv", "--out", "run", "--family", "cauchy"], "copula.family"),
        (["forecast", "nowhere"], "nowhere is not a run"),
        (["fit", "--out", "run"], "Missing argument"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(jaxcop, arguments, message):
    code, out, err = jaxcop(*arguments)
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


def test_help_imports_neither_jax_nor_numpy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcop", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "forecast" in result.stdout
    assert " typer\n" in result.stderr
    assert " jax\n" not in result.stderr
    assert " numpy\n" not in result.stderr
