"""`python -m bench.device`: a part of its quick run, and what it makes of stages that go wrong."""

import json
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from bench.device import report, running, stages, targets
from bench.device.record import Record
from jaxcop import InputError
from tests.conftest import ROOT

MACHINE = {"device": "a card", "versions": {}, "platform": "gpu", "hardware": "Ours.", "cores": 16}


def device(*arguments):
    command = [sys.executable, "-m", "bench.device", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.usefixtures("unoptimised")
def test_a_quick_run_compares_a_sampler_and_a_gradient_with_the_cpu(tmp_path):
    only = "stochastic/full-cache", "stochastic/cpu", "gradient/newton"
    done = device("--quick", "--out", tmp_path, "--only", *only)
    assert done.returncode == 0, done.stdout + (tmp_path / "device.log").read_text()
    found = json.loads((tmp_path / "device.json").read_text())["stages"]
    assert list(found) == ["stochastic/empty-cache", only[2], only[0], only[1]]
    cold, warm = found["stochastic/empty-cache"], found[only[0]]
    assert cold["digest"] == cold["compiled_digest"] == warm["digest"] == warm["resumed_digest"]
    assert cold["digest"] != found["stochastic/cpu"]["digest"]  # the other form's draws
    assert 0 < found["gradient/newton"]["2 chains"]["error"] < 1e-5
    table = (tmp_path / "device.md").read_text()
    assert table.startswith("| Work | Target | Measured | Verdict |") and table in done.stdout
    assert "MC errors |" in table and "| the same | the same |" in table
    assert (cold["chains"], cold["draws"], cold["graphs"]) == (2, 100, False)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a card")
def test_a_full_run_needs_a_card(tmp_path):
    done = device("--out", tmp_path / "out")
    assert done.returncode == 2 and "found no accelerator" in done.stderr
    assert not (tmp_path / "out").exists()


def test_words_choose_stages():
    names = [stage.name for stage in stages.chosen(["max", "sweep/scan"])]
    on_the_card = ["max/empty-cache", "max/batch", "sweep/scan", "max/full-cache"]
    assert names == [*on_the_card, "max/cpu", "max/batch-cpu", "max/baseline"]
    assert [stage.name for stage in stages.chosen(["draws"])] == ["gas/empty-cache", "gas/draws"]
    with pytest.raises(InputError, match="gradient"):
        stages.chosen(["gradeint"])


@pytest.fixture
def runner(tmp_path, monkeypatch):
    """It runs stages that misbehave in the way that they are told to."""
    (tmp_path / "misbehaving.py").write_text(
        "import os, time\n"
        "def work(how, quick):\n"
        "    yield {'cores_seen': len(os.sched_getaffinity(0)), 'began': time.time()}\n"
        "    {'crash': os.abort, 'hang': lambda: time.sleep(60), 'raise': lambda: 1 / 0,\n"
        "     'wait': lambda: time.sleep(2)}[how]()\n"
        "    yield {'ended': time.time()}\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")

    def run(*ways, seconds=60, side_by_side=False):
        found = {}
        chosen = [
            stages.Stage(str(at), "misbehaving:work", (how,), 8, on_host=bool(at % 2))
            for at, how in enumerate(ways)
        ]
        made = running.Runner(tmp_path, True, time.monotonic() + seconds, lambda *_: None)
        made.run_all(chosen, found.__setitem__, side_by_side)
        return list(found.values())

    return run


def test_a_crash_or_a_hang_loses_only_the_rest_of_its_stage(runner):
    crash, hang, raised, sound = runner("crash", "hang", "raise", "wait")
    assert crash["error"].startswith("exit code -6") and "began" in crash
    assert hang["error"] == "still running after 8 s" and "began" in hang
    assert "ZeroDivisionError" in raised["error"]
    assert "error" not in sound and "ended" in sound


def test_the_deadline_is_no_failure_and_the_table_says_how_to_go_on(runner):
    cut, never = runner("hang", "wait", seconds=6)
    assert cut["unfinished"] and "began" in cut and never == {"unfinished": True}
    contents = {"machine": MACHINE, "quick": False, "stages": {"doctor": cut, "gas/cpu": never}}
    assert not report.faults(contents["stages"])
    assert "--only doctor gas/cpu" in report.page(contents)


@pytest.mark.skipif(len(running._cores()) < 2, reason="it needs two cores")
def test_side_by_side_each_lane_has_half_the_cores(runner, monkeypatch):
    monkeypatch.setattr(running, "_FEWEST_CORES_TO_SHARE", 2)
    both = runner("wait", "wait", side_by_side=True)
    assert sum(one["cores_seen"] for one in both) == len(running._cores())
    assert max(one["began"] for one in both) < min(one["ended"] for one in both)


def fitted(shift=0.0, ess=400.0, digest="a"):
    estimate = np.random.default_rng(0).normal(size=30) + shift
    columns = {"parameter": "copula.a", "sd": 1.0, "ess_bulk": ess, "r_hat": ess and 1.0}
    rows = {name: [value] * 30 for name, value in columns.items()}
    rows |= {"label": list(map(str, range(30))), "estimate": estimate.tolist()}
    return {"estimates": rows, "digest": digest, "stage_seconds": 1}


@pytest.mark.parametrize(
    ("card", "cached", "fault"),
    [
        (fitted(0.07), {"digest": "a", "resumed_digest": "a"}, None),
        (fitted(0.2), {}, "beside the cpu: rms 2.83"),  # the gap's error is sqrt(2 / 400)
        (fitted(np.nan), {}, "beside the cpu"),
        (fitted(0.01, None), {}, None),
        (fitted(0.1, None), {}, "beside the cpu: at most 0.1 standard errors"),
        (fitted(), {"digest": "b"}, "same seed: different"),
        (fitted(), {"digest": "a", "resumed_digest": "b"}, "resumed: different"),
    ],
)
def test_wrong_numbers_are_faults(card, cached, fault):
    cpu = fitted(ess=card["estimates"]["ess_bulk"][0])
    found = report.faults({"gas/empty-cache": card, "gas/full-cache": cached, "gas/cpu": cpu})
    assert len(found) == bool(fault) and all(fault in line for line in found)


def verdict(work, measured):
    return next(row[-1] for row in targets.rows(measured, 16) if row[0].startswith(work))


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        ({}, "not run"),
        ({"error": "a crash"}, "FAILED"),
        (fitted() | {"compiled_seconds": 1.9, "r_hat": 1.009}, "met"),
        (fitted() | {"compiled_seconds": 2.1, "r_hat": 1.009}, "NOT MET: time"),
        (fitted() | {"compiled_seconds": 1.9, "r_hat": np.nan}, "NOT MET: R-hat"),
        (fitted(0.2) | {"compiled_seconds": 1.9, "r_hat": 1.02}, "NOT MET: R-hat, numbers"),
    ],
)
def test_a_target_needs_the_time_the_r_hat_and_the_cpus_posterior(card, expected):
    assert verdict("GAS skew-t, 100", {"gas/empty-cache": card, "gas/cpu": fitted()}) == expected


@pytest.mark.parametrize(
    ("seconds", "cores", "expected"),
    [(21, 16, "met"), (19, 16, "NOT MET"), (21, 8, "unsure"), (41, 8, "met"), (19, 8, "NOT MET")],
)
def test_a_batch_is_judged_against_all_the_hosts_cores(seconds, cores, expected):
    host = {"compiled_seconds": seconds, "cores": cores}
    measured = {"max/batch": {"compiled_seconds": 1}, "max/batch-cpu": host}
    assert verdict("100 compiled `max`", measured).startswith(expected)


def test_a_size_that_is_much_quicker_in_the_other_place_is_named():
    def sizes(*seconds):
        each = enumerate(seconds)
        return {"sizes": {str(at): {"seconds": one, "on_host": at < 2} for at, one in each}}

    measured = {"gas/small": sizes(2, 0.5, 2, 1.1), "gas/small-cpu": sizes(1, 1, 1, 1)}
    assert verdict("Small `gas`", measured) == "NOT MET: 1, 2"


def test_a_later_run_adds_its_rows_and_no_other_file_is_replaced(tmp_path):
    for stage, figures in (
        ("doctor", fitted()),
        ("gas/cpu", fitted()),
        ("doctor", {"unfinished": 1}),
    ):
        record = Record(tmp_path, quick=False)
        record.begin(MACHINE)
        record.add(stage, figures)
    stored = json.loads((tmp_path / "device.json").read_text())["stages"]
    assert stored == {"doctor": fitted(), "gas/cpu": fitted()}
    with pytest.raises(InputError, match="another device"):
        Record(tmp_path, quick=False).begin(MACHINE | {"device": "another card"})
    with pytest.raises(InputError, match="other sizes"):
        Record(tmp_path, quick=True)
    (tmp_path / "device.json").write_text("[1]")
    with pytest.raises(InputError, match="did not write"):
        Record(tmp_path, quick=False)
