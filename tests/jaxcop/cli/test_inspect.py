import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.conftest import ROOT


@pytest.fixture
def prices(tmp_path):
    steps = np.random.default_rng(0).normal(0, 0.01, (90, 3))
    frame = pd.DataFrame(
        20 * np.exp(steps.cumsum(0)), pd.bdate_range("2020-01-01", periods=90), ["=A1", "NA", "<b>"]
    )
    frame["copy"] = (3 * frame["NA"]).round(3)
    frame.to_csv(tmp_path / "prices.csv")
    return frame


def test_inspect_says_what_it_assumed_and_writes_clean_returns(jaxcop, prices):
    code, out, err = jaxcop("inspect", "prices.csv", "--out", "clean.csv")
    assert (
        code == 0
        and "Assumed prices" in out
        and "4 series of 89 returns" in out
        and "NA and copy" in err
    )
    with open("clean.csv") as file:
        assert file.readline() == "date,'=A1,NA,<b>,copy\n"
    pd.testing.assert_frame_equal(jc.read_panel("clean.csv"), jc.read_panel("prices.csv"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.assign(copy=5.0), [], "copy in prices.csv is constant"),
        (lambda p: p.assign(copy=p["copy"].iloc[:9]), [], "in prices.csv for copy (8)"),
        (
            lambda p: p,
            ["--groups", "groups.csv"],
            "No group is given for <b>, copy. Add them to groups.csv",
        ),
        (
            lambda p: p,
            ["--copula", "gas", "--set", "inference.method=mle"],
            "does not apply to the gas copula",
        ),
        (lambda p: p, ["--set", "inference.method=hmc"], "or --copula gas"),
        (lambda p: p, ["--set", "data.flip=Q"], "data.flip names 'Q'"),
        (lambda p: p, ["--set", "data.columns=NA,cpy"], "Did you mean 'copy'?"),
        (lambda p: p, ["--set", "copula.fixed.nu=1"], "copula.fixed.nu must lie"),
    ],
)
def test_fit_refuses_before_it_compiles_or_writes(
    jaxcop, prices, tmp_path, change, options, message
):
    change(prices).to_csv("prices.csv")
    (tmp_path / "groups.csv").write_text("=a1,x\nna,x\n")
    code, _, err = jaxcop("fit", "prices.csv", "--out", "run", *options)
    assert code == 2 and message in err and not (tmp_path / "run").exists()


def test_inspect_does_not_import_jax(prices, tmp_path):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "jaxcop",
        "inspect",
        tmp_path / "prices.csv",
    ]
    assert (
        " jax\n" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    )


def test_inspect_replaces_only_its_own_earlier_output(jaxcop, prices, tmp_path):
    np.log(prices).diff().iloc[1:, :2].rename_axis("date").to_csv("mine.csv")
    assert jaxcop("inspect", "prices.csv", "--out", "clean.csv")[0] == 0
    before = {path: path.read_bytes() for path in tmp_path.glob("*.csv")}
    for data, out, words in (
        ("prices.csv", "prices.csv", "is an input"),
        ("clean.csv", tmp_path / "clean.csv", "is an input"),
        ("prices.csv", "mine.csv", "did not write it"),
    ):
        for flags in ([], ["--overwrite"]):
            code, _, err = jaxcop("inspect", data, "--out", out, *flags)
            assert code == 2 and words in err and "--overwrite" not in err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.csv")} == before
    command = ["inspect", "prices.csv", "--out", "clean.csv", "--set", "data.end=2020-04-01"]
    assert "--overwrite" in jaxcop(*command)[2]
    assert jaxcop(*command, "--overwrite")[0] == 0
    assert jaxcop("inspect", "mine.csv", "--out", "clean.csv", "--overwrite")[0] == 0
    assert jc.read_panel("clean.csv").shape == (89, 2)


def test_an_update_keeps_the_encoding_that_it_was_given(jaxcop, tmp_path):
    """Earlier releases guessed an encoding, and their runs do not record it."""
    run = shutil.copytree(ROOT / "tests/fixtures/format_2/preset", tmp_path / "run")
    returns = jc.load(run).returns
    days = pd.bdate_range(returns.index[-1], periods=7, name="jour coté")[1:]
    later = returns.iloc[:6].set_axis(days)
    later[:3].to_csv("first.csv", encoding="cp1252")
    later[3:].to_csv("second.csv", encoding="cp1252")
    kind = "--set", "data.kind=log-returns"
    code, _, err = jaxcop("update", "run", "first.csv", *kind)
    assert code == 2 and "first.csv, row 1" in err and "data.encoding" in err
    assert jaxcop("update", "run", "first.csv", *kind, "--set", "data.encoding=cp1252")[0] == 0
    assert jaxcop("update", "run", "second.csv", *kind)[0] == 0
    np.testing.assert_allclose(jc.load(run).returns[-6:], later)
