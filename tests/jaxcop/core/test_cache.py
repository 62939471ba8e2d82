"""Compiled programs outlive their process, a stale or broken one is never run, and neither the disk
nor the memory fills up with them.
"""

import json
import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from jaxcop.core import cache, sizes
from tests import users

PRELUDE = """
import json, jax, numpy as np
from jaxcop.core import cache, unloading
from jaxcop.core.precision import float64
from jaxcop_kernels.distributions import student_scores
from jaxcop_kernels.numerics.compilation import jit

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
score = float64(jit(lambda t: student_scores.to_score(np.float64(5), t)))

def report(*more):
    value = float(score(2.015048))
    folder = jax.config.jax_compilation_cache_dir
    print(json.dumps([value, events.count("cache_misses"), folder, *more]))
"""
SCORE = pytest.approx(1.644854, rel=1e-5)  # of the 95% quantile of Student's t with 5 degrees


def start(home, code="report()", **variables):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code],
        env=users.environment(home) | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def result(process):
    """What a process reports: a score, how many programs it stored, and its cache's folder."""
    out, errors = process.communicate()
    assert process.returncode == 0 and errors == ""
    return json.loads(out)


def entries(home):
    return sorted(home.rglob("*-cache"))


def test_processes_share_programs_and_a_damaged_one_is_replaced(tmp_path):
    together = [start(tmp_path, "jax.numpy.ones(2); report()") for _ in range(2)]
    assert [result(process)[0] for process in together] == [SCORE, SCORE]
    value, stored, folder = result(start(tmp_path))
    assert (value, stored) == (SCORE, 0) and Path(folder).parent == tmp_path / ".cache/jaxcop"
    assert Path(folder).parent.stat().st_mode & 0o777 == 0o700

    largest = max(entries(tmp_path), key=lambda entry: entry.stat().st_size)
    os.truncate(largest, 100)
    assert result(start(tmp_path))[:2] == [SCORE, 1] and largest.stat().st_size > 100


def test_a_patched_function_gives_its_own_numbers_now_and_leaves_later_processes_theirs(tmp_path):
    patched = """
from jaxcop_samplers import execution
def mapped():
    return float(float64(execution.mapped)(through, (np.array([2.015048]),))[0])
def through(t):
    return student_scores.to_score(np.float64(5), t)
before = float(score(2.015048)), mapped()
student_scores.to_score = lambda nu, t: 2 * t
jax.clear_caches()
report(before, mapped())
"""
    value, _, _, before, mapped = result(start(tmp_path, patched))
    assert before == [SCORE, SCORE] and value == mapped == 2 * 2.015048
    assert result(start(tmp_path))[:2] == [SCORE, 0]


def test_a_users_own_choice_stands(tmp_path):
    own = str(tmp_path / "own")
    assert result(start(tmp_path, JAX_COMPILATION_CACHE_DIR=own))[::2] == [SCORE, own]
    assert result(start(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")) == [SCORE, 0, None]
    assert not (tmp_path / ".cache").exists()


def test_a_disk_that_takes_no_entry_costs_only_time(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50)); report()"
    assert result(start(tmp_path, full))[0] == SCORE
    assert {entry.stat().st_size for entry in entries(tmp_path)} == {50}
    assert result(start(tmp_path))[0] == SCORE
    assert min(entry.stat().st_size for entry in entries(tmp_path)) > 50


def test_only_a_private_folder_is_used_and_each_kind_of_cpu_has_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    here = cache._private_folder()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", lambda _: "model name : Other\nflags : sse2\n")
        assert cache._private_folder().parent == here.parent and cache._private_folder() != here
    for path in (here, here.parent):
        path.chmod(0o777)
        assert cache._private_folder() is None
        path.chmod(0o700)
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache._private_folder() is None


def test_the_least_recently_used_entries_make_room(tmp_path):
    for age, name in enumerate(["one/a", "two/b", "one/c", "two/d"]):
        entry = tmp_path / f"{name}-cache"
        entry.parent.mkdir(exist_ok=True)
        entry.write_bytes(zlib.compress(bytes(100_000), 0))
        os.utime(entry, (age, age))
    (tmp_path / "one/notes.txt").write_bytes(bytes(500_000))
    cache.tidy(tmp_path, 10**6)
    for age, entry in zip([9, 2, 1, 3], entries(tmp_path), strict=True):  # a was read last
        os.utime(entry, (age, 0))
    cache.tidy(tmp_path, 250_000)
    assert [entry.name[0] for entry in entries(tmp_path)] == ["a", "d"]
    assert (tmp_path / "one/notes.txt").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("limit", ["_MOST_NEW_MAPS = 60", "_MOST_NEW_PROGRAMS = 8"])
def test_jaxcops_programs_are_dropped_when_there_are_many_and_the_users_stay(tmp_path, limit):
    code = f"""
from jax._src.interpreters.partial_eval import trace_to_jaxpr
unloading.{limit}
unloading._SECONDS_BETWEEN_COUNTS = 0
traced = []
users = jax.jit(lambda x: traced.append(1) or jax.numpy.exp(x))
users(1.0)
sine = float64(jit(lambda x: jax.numpy.sin(x).sum() + jax.numpy.cos(x)))
held = []
for size in range(2, 62):
    sine(np.ones(size))
    programs = len(jax.devices()[0].client.live_executables())
    held.append((programs, trace_to_jaxpr.cache_info().currsize))
users(2.0)
report(np.max(held, 0).tolist(), len(traced))
"""
    value, _, _, (programs, traces), traced = result(start(tmp_path, code))
    assert value == SCORE and programs < 30 and traces < 120 and traced == 1


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_memory_and_maps_stay_bounded_over_300_shapes(tmp_path):
    command = [sys.executable, "-m", "bench.speed.many_shapes", "--copula-only"]
    quick = users.environment(tmp_path) | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    lines = subprocess.check_output(command, env=quick, text=True)
    _, maps, megabytes, _ = zip(
        *(map(int, line.split()) for line in lines.splitlines()[1:]), strict=True
    )
    assert max(maps) < 30_000 and megabytes[-1] < 1.1 * max(megabytes[:10])


@pytest.mark.parametrize("count", [1, 32, 1000, 1025, 1510, 99_999])
def test_padding_is_slight(count):
    assert 0 <= sizes.rounded_up(count) - count <= max(31, count / 16)
    assert sizes.rounded_up(sizes.rounded_up(count)) == sizes.rounded_up(count)
