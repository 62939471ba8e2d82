"""One writer at a time on a disk that has no flock."""

import errno
import fcntl
import json
import os
import subprocess
import sys

import pytest

import jaxcop as jc
from jaxcop.storage import folder, lock


@pytest.fixture(autouse=True)
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_SECONDS_A_BEAT", 0.02)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_RESTART_COUNT", raising=False)


def leave_lease(path, **changes):
    """What a process on another host leaves when it is killed."""
    holder = lock._identity() | {"host": "node9", "table": "elsewhere", "beat": 3} | changes
    (path / ".lease-old").write_text(json.dumps(holder))
    return path / ".lease-old"


def take_over(path):
    with folder.locked(path):
        folder.write_file(path / "result", b"new")
    assert not list(path.glob(".lease*")) and (path / "result").read_bytes() == b"new"


def test_a_requeued_job_takes_over_at_once(tmp_path, monkeypatch, capsys):
    leave_lease(tmp_path)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    take_over(tmp_path)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_dead_process_of_this_host_holds_nothing(tmp_path, capsys):
    with subprocess.Popen(["true"]) as ended:
        pass
    leave_lease(tmp_path, table=lock._process_table(), pid=ended.pid)
    take_over(tmp_path)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("job", [" 7", " 8", None])
def test_any_other_holder_must_be_silent_for_a_while(tmp_path, monkeypatch, capsys, job):
    leave_lease(tmp_path, job=job, restarts=1)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1" if job == " 7" else "2")
    monkeypatch.setattr(lock, "_SECONDS_OF_SILENCE", 0.1)
    take_over(tmp_path)
    assert "was in use on node9. Waiting" in capsys.readouterr().err


@pytest.mark.parametrize("content", ["", "[1]", '{"job": " 7"}'])
def test_an_old_lease_that_was_cut_short_is_taken_over(tmp_path, content):
    (tmp_path / ".lease-old").write_text(content)
    os.utime(tmp_path / ".lease-old", (0, 0))
    take_over(tmp_path)


def test_the_first_releases_marker_is_not_in_the_way(tmp_path):
    (tmp_path / ".lock").write_text("4242\nnode9\n")
    take_over(tmp_path)


def test_a_live_holder_is_refused_even_within_one_job(tmp_path):
    with folder.locked(tmp_path):
        with pytest.raises(jc.InputError, match="Another process on .* is writing"):
            take_over(tmp_path)
        folder.write_file(tmp_path / "result", b"the holder's")
    take_over(tmp_path)


def test_of_two_that_come_at_once_the_one_that_sees_the_other_gives_way(tmp_path, monkeypatch):
    write = lock._write

    def overtaken(*arguments):
        leave_lease(tmp_path)
        write(*arguments)

    monkeypatch.setattr(lock, "_write", overtaken)
    with pytest.raises(jc.InputError, match="Another process is writing"):
        take_over(tmp_path)
    assert [path.name for path in tmp_path.glob(".lease*")] == [".lease-old"]


def test_a_holder_that_was_taken_for_dead_writes_nothing_more(tmp_path):
    with folder.locked(tmp_path):
        (tmp_path / "unfinished").mkdir()
        next(tmp_path.glob(".lease*")).unlink()
        with pytest.raises(OSError, match="took the folder over"):
            folder.write_file(tmp_path / "unfinished/piece", b"")
        with pytest.raises(OSError, match="took the folder over"):
            folder.write_files(tmp_path, {"run.json": b""})
    assert folder.visible(tmp_path) == ["unfinished"] and not folder.visible(
        tmp_path / "unfinished"
    )
