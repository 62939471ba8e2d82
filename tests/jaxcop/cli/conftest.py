import subprocess
import sys

import pytest


@pytest.fixture
def jaxcop(monkeypatch, capsys, tmp_path):
    """Run a command in this process, in a scratch folder; returns (exit code, stdout, stderr)."""
    import warnings

    from jaxcop.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxcop", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start a command as a real process. Any that is still running at the end is killed."""
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", "jaxcop", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
