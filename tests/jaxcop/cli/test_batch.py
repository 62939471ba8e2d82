"""Real processes, really killed."""

import os
import pty
import resource
import signal
import time

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcop as jc

# Checkpoints are two seconds apart, so on a quick machine too the warm-up must last longer.
LENGTH = 30_000
SETTINGS = [
    "inference.chains=2",
    f"inference.warmup={LENGTH}",
    f"inference.draws={LENGTH}",
    "inference.kept=4",
    "copula.family=gaussian",
]
FIT = ["fit", "u.csv", "--copula", "static", *(f"--set={setting}" for setting in SETTINGS)]


@pytest.fixture(autouse=True)
def uniforms(tmp_path):
    rng = np.random.default_rng(0)
    x = 0.6 * rng.normal(size=(203, 1)) + 0.8 * rng.normal(size=(203, 4))
    frame = pd.DataFrame(special.ndtr(x), pd.bdate_range("2020-01-01", periods=203), list("ABCD"))
    frame.iloc[:200].to_csv(tmp_path / "u.csv")
    frame.iloc[200:].to_csv(tmp_path / "later.csv")


def iteration(run):
    try:
        with np.load(run / "checkpoint/copula.npz") as saved:
            return int(saved["iteration"])
    except FileNotFoundError:
        return 0


def wait_until(process, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.long
def test_killed_and_stopped_runs_resume_to_the_same_numbers(jaxcop, spawn, tmp_path):
    assert jaxcop(*FIT, "--out", "whole")[0] == 0
    run = tmp_path / "run"
    command = [*FIT, "--out", "run", "--resume"]

    def interrupt(sign, condition):
        process = spawn(*command)
        wait_until(process, condition)
        process.send_signal(sign)
        return process.communicate()[1], process.returncode

    interrupt(signal.SIGKILL, (run / "checkpoint/job.json").exists)
    assert iteration(run) == 0
    interrupt(signal.SIGKILL, lambda: iteration(run) > 0)
    assert 0 < iteration(run) < LENGTH
    for sign in (signal.SIGTERM, signal.SIGINT):
        before = iteration(run)
        err, code = interrupt(sign, lambda before=before: iteration(run) > before)
        assert code == 1 and "--resume" in err and "Traceback" not in err

    assert "not finished" in jaxcop("forecast", "run")[2]
    assert "--resume" in jaxcop(*FIT, "--out", "run")[2]
    code, _, err = jaxcop(*command, "--seed", 1)
    assert code == 2 and "inference.seed was 0, and is now 1" in err
    code, _, err = jaxcop(*command, "--set", "data.end=2020-09-01")
    assert code == 2 and "the data are not those" in err

    process = spawn(*command)
    wait_until(process, lambda: iteration(run) > LENGTH or not (run / "checkpoint").exists())
    process.kill()
    process.communicate()
    for _ in range(2):  # resuming a finished run changes nothing
        assert jaxcop(*command)[0] == 0
        assert (run / "summary.csv").read_bytes() == (tmp_path / "whole/summary.csv").read_bytes()
    assert jc.load(run).posterior.equals(jc.load(tmp_path / "whole").posterior)
    assert not (run / "checkpoint").exists()


@pytest.mark.long
def test_one_writer_at_a_time_and_a_bar_on_a_terminal(jaxcop, spawn, tmp_path):
    ours, theirs = pty.openpty()
    process = spawn(
        *FIT,
        "--set=inference.draws=1000000",
        "--out",
        "run",
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    )
    wait_until(process, lambda: iteration(tmp_path / "run") > 0)
    code, _, err = jaxcop(*FIT, "--out", "run", "--overwrite")
    assert code == 2 and "Another process is writing run" in err
    assert "\x1b[" in os.read(ours, 65536).decode(errors="ignore")
    os.close(ours), os.close(theirs)


@pytest.mark.long
def test_failed_updates_leave_the_run_as_it_was(jaxcop, spawn, tmp_path):
    assert (
        jaxcop(*FIT, "--set=inference.draws=20", "--set=inference.warmup=20", "--out", "run")[0]
        == 0
    )
    before = {path.name: path.read_bytes() for path in (tmp_path / "run").glob("[!.]*")}
    (tmp_path / "bad.csv").write_text("date,A,B,C,D\n2021-01-04,0.5,1.2,0.5,0.5\n")
    code, _, err = jaxcop("update", "run", "bad.csv")
    assert code == 2 and "bad.csv, row 2, column B" in err

    full = spawn(
        "update", "run", "later.csv", env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    )
    resource.prlimit(full.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))
    err = full.communicate()[1]
    assert full.returncode == 1 and "File too large" in err and "Traceback" not in err
    assert {path.name: path.read_bytes() for path in (tmp_path / "run").glob("[!.]*")} == before
    assert jaxcop("update", "run", "later.csv")[0] == 0 and len(jc.load("run").returns) == 203
