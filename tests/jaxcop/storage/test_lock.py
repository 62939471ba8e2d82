"""One writer at a time on a disk that has no flock."""

import errno
import fcntl
import signal
import subprocess
import sys

import pytest

import jaxcop as jc
from jaxcop.storage import folder, lock

SILENCE = 1.5
HOLDER = f"""
import sys
from pathlib import Path
from jaxcop.storage import folder, lock
lock._has_flock = lambda _: False
lock._SECONDS_OF_SILENCE = {SILENCE}
path = Path(sys.argv[1])
with folder.locked(path):
    print("holding", flush=True)
    input()
    folder.write_file(path / "result", b"the holder's")
"""
FLOCK = fcntl.flock


@pytest.fixture(autouse=True)
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_SECONDS_OF_SILENCE", SILENCE)


@pytest.fixture
def holder(tmp_path):
    """Another process, which holds the lease and writes when it is sent a line."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], text=True, **pipes) as process:
        assert process.stdout.readline() == "holding\n"
        yield process
        process.kill()


def take_over(path):
    with folder.locked(path):
        folder.write_file(path / "result", b"new")
    assert not list(path.glob("*lease*")) and (path / "result").read_bytes() == b"new"


def test_a_dead_process_of_this_host_holds_nothing(tmp_path, holder, capsys):
    holder.kill()
    holder.wait()
    take_over(tmp_path)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("flock_here", [False, True])
def test_a_live_holder_is_waited_for_and_then_refused(
    tmp_path, holder, monkeypatch, capsys, flock_here
):
    if flock_here:
        monkeypatch.setattr(fcntl, "flock", FLOCK)
    with pytest.raises(jc.InputError, match="Another process is writing"):
        take_over(tmp_path)
    assert "was in use. Waiting" in capsys.readouterr().err
    holder.communicate("\n")
    assert (tmp_path / "result").read_bytes() == b"the holder's"
    take_over(tmp_path)


def test_a_silent_holder_loses_the_folder_and_writes_nothing_more(tmp_path, holder):
    holder.send_signal(signal.SIGSTOP)
    with folder.locked(tmp_path):
        holder.send_signal(signal.SIGCONT)
        assert "took the folder over" in holder.communicate("\n")[1]
        assert folder.visible(tmp_path) == []
        folder.write_file(tmp_path / "result", b"new")
