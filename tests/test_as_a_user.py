"""Commands exactly as a user runs them: in a process of their own, with default settings, XLA's
usual flags and threads, and the default cache in an empty home.
"""

import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests import users

SD, RHO, SERIES, DAYS = 0.01, 0.5, 6, 600
PORTFOLIO_SD = SD * np.sqrt(RHO + (1 - RHO) / SERIES)
GAS = "fit", "prices.csv", "--copula", "gas"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """It has the prices of normal returns with one correlation for every pair."""
    home = tmp_path_factory.mktemp("home")
    rng = np.random.default_rng(0)
    common, own = rng.normal(size=(DAYS, 1)), rng.normal(size=(DAYS, SERIES))
    returns = SD * (np.sqrt(RHO) * common + np.sqrt(1 - RHO) * own)
    dates = pd.bdate_range("2020-01-01", periods=DAYS, name="date")
    pd.DataFrame(100 * np.exp(returns.cumsum(0)), dates, list("ABCDEF")).to_csv(home / "prices.csv")
    return home


def start(home, *arguments):
    command = [sys.executable, *arguments]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=home, env=users.environment(home), **pipes)


def run(home, *arguments):
    process = start(home, *arguments)
    errors = process.communicate()[1]
    assert process.returncode == 0 and "Traceback" not in errors and "cache" not in errors, errors


def jaxcop(home, *arguments):
    run(home, "-m", "jaxcop", *arguments)


def programs(home):
    return set(home.glob(".cache/jaxcop/*/*-cache"))


def check_risk(folder):
    risk = pd.read_csv(folder / "risk.csv").set_index("level").loc[0.05]
    assert risk["sd"] == pytest.approx(PORTFOLIO_SD, rel=0.25)
    assert risk["var"] / risk["sd"] == pytest.approx(1.645, rel=0.15)


def test_a_preset_fit_and_the_same_again_from_the_cache(home):
    jaxcop(home, "fit", "prices.csv", "--out", "preset")
    stored = programs(home)
    jaxcop(home, "fit", "prices.csv", "--out", "again")
    assert stored and programs(home) == stored
    for name in ("summary.csv", "uniforms.csv"):
        assert (home / "again" / name).read_bytes() == (home / "preset" / name).read_bytes()
    jaxcop(home, "forecast", "preset")
    check_risk(home / "preset")


def test_a_gas_fit(home):
    jaxcop(home, *GAS, "--out", "gas")
    jaxcop(home, "forecast", "gas")
    check_risk(home / "gas")
    fit = jc.load(home / "gas")
    assert fit.summary()["r_hat"].max() < 1.05
    assert fit.correlation()["estimate"].mean() == pytest.approx(RHO, abs=0.06)


def iteration(folder):
    with suppress(FileNotFoundError), np.load(folder / "checkpoint/copula.npz") as checkpoint:
        return int(checkpoint["iteration"].max())
    return 0


def test_a_killed_fit_resumes_to_the_numbers_of_an_unbroken_one(home):
    """Checkpoints are two seconds apart, so on a quick machine too the chains must last longer."""
    draws = 6000
    command = *GAS, "--set", f"inference.draws={draws}"
    jaxcop(home, *command, "--out", "unbroken")
    with start(home, "-m", "jaxcop", *command, "--out", "killed") as process:
        while not iteration(home / "killed") and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert 0 < iteration(home / "killed") < draws and not (home / "killed/run.json").exists()
    jaxcop(home, *command, "--out", "killed", "--resume")
    assert jc.load(home / "killed").posterior.equals(jc.load(home / "unbroken").posterior)
    assert not (home / "killed/checkpoint").exists()


STUDY = """
import sys
from distributed import Client
import jaxcop as jc

if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": None, "env": {"HOME": sys.argv[1]}}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        study = jc.Model.preset("portfolio").study(2, days=200, series=3, scheduler=client)
    assert study.estimates["replication"].nunique() == 2
"""


def test_a_dask_worker_keeps_programs_in_its_own_home(home, tmp_path):
    (home / "study.py").write_text(STUDY)
    run(home, "study.py", str(tmp_path))
    assert programs(tmp_path)
