"""What a command does about a device's memory."""

import os
import subprocess
import sys

import pytest

from jaxcop.cli import actions
from jaxcop.fitting import pipeline

SWITCH = "XLA_PYTHON_CLIENT_PREALLOCATE"
FRACTIONS = ["XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"]


@pytest.fixture
def unset(monkeypatch):
    for name in (SWITCH, *FRACTIONS):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("given", "found"),
    [({}, "false"), ({SWITCH: "true"}, "true"), *(({name: ".4"}, None) for name in FRACTIONS)],
)
def test_a_command_shares_the_card_unless_told_otherwise(jaxcop, unset, monkeypatch, given, found):
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    assert jaxcop("--version")[0] == 0
    assert os.environ.get(SWITCH) == found


def test_importing_changes_nothing_and_neither_commands_nor_workers_start_jax_first(unset):
    script = (
        "import os, sys, jaxcop.cli, jaxcop.runs.worker; assert 'jax' not in sys.modules\n"
        f"jaxcop.Model(); assert {SWITCH!r} not in os.environ"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_memory_error_without_words_still_says_what_happened(jaxcop, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(actions, "study", exhausted)
    assert jaxcop("study", "--out", "study") == (1, "", "Error: out of memory\n")


def test_a_study_whose_fits_do_not_fit_alone_ends_with_one_line(jaxcop, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError("The device ran out of memory.")

    monkeypatch.setattr(pipeline, "fit_in_stages", exhausted)
    code, _, err = jaxcop("study", "--out", "study", "--quiet", "--set=study.replications=4")
    assert (code, err.count("\n")) == (1, 1)
    assert "The device ran out of memory." in err


def test_reading_settings_and_inspecting_do_not_import_jax():
    script = "import sys, jaxcop.cli.files, jaxcop.runs.config; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
