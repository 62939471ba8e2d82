import errno
import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.storage import folder
from jaxcop.storage.ownership import Inventory


@pytest.fixture
def run(fit, tmp_path):
    fit.save(tmp_path / "run")
    return tmp_path / "run"


def test_a_run_comes_back_whole(fit, run):
    loaded = jc.load(run)
    assert (
        loaded.model == fit.model
        and loaded.warnings == fit.warnings
        and loaded.posterior.equals(fit.posterior)
    )
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.returns, fit.returns, check_freq=False)
    np.testing.assert_array_equal(loaded.forecast(draws=200).paths, fit.forecast(draws=200).paths)
    pd.testing.assert_frame_equal(
        jc.read_panel(run / "uniforms.csv", quiet=True),
        fit.uniforms,
        check_index_type=False,
        check_freq=False,
    )


def test_nothing_is_overwritten_unless_asked(fit, run, tmp_path):
    with pytest.raises(jc.InputError, match="already holds a run"):
        fit.save(run)
    Inventory(run).write("risk.csv", b"of the old fit")
    for name in ("notes.txt", "weights.csv"):
        (run / name).write_text("mine")
    fit.save(run, overwrite=True)
    assert not (run / "risk.csv").exists()
    assert (run / "notes.txt").read_text() == (run / "weights.csv").read_text() == "mine"
    with pytest.raises(jc.InputError, match="already holds files"):
        fit.save(tmp_path)


@pytest.mark.parametrize("full_at", range(7))
def test_a_full_disk_leaves_a_whole_run(fit, run, simulated, monkeypatch, full_at):
    longer = fit.update(simulated[0].iloc[500:503])
    calls = iter(range(99))
    flush = os.fsync

    def failing(descriptor):
        if next(calls) == full_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(OSError, match="No space left"):
        longer.save(run, overwrite=True)
    assert len(jc.load(run).returns) == (
        503 if full_at == 6 else 500
    )  # the last flush follows the commit
    assert not (run / ".staging").exists()


@pytest.mark.parametrize("moved", range(5))
def test_a_crash_while_files_are_moved_into_place_leaves_the_new_run(
    fit, run, simulated, tmp_path, moved
):
    fit.update(simulated[0].iloc[500:503]).save(tmp_path / "new")
    shutil.copytree(tmp_path / "new", run / ".commit", ignore=shutil.ignore_patterns(".*"))
    for name in folder.visible(run / ".commit")[:moved]:
        (run / ".commit" / name).replace(run / name)
    assert len(jc.load(run).returns) == 503
    with folder.locked(run):
        assert not (run / ".commit").exists() and len(jc.load(run).returns) == 503


def edit_manifest(run, **changes):
    (run / "run.json").write_text(json.dumps(json.loads((run / "run.json").read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: os.truncate(run / "state.npz", 999), "damaged: state.npz does not match"),
        (
            lambda run: os.truncate(run / "posterior.nc", 999),
            "damaged: posterior.nc does not match",
        ),
        (lambda run: os.truncate(run / "run.json", 99), "damaged: run.json is not valid JSON"),
        (lambda run: (run / "state.npz").unlink(), "damaged: cannot read state.npz"),
        (lambda run: edit_manifest(run, settings=3), "damaged"),
        (lambda run: edit_manifest(run, series=["A"]), "damaged"),
        (lambda run: edit_manifest(run, format_version=99), "format version 99.*newer jaxcop"),
    ],
)
def test_damage_is_named(run, damage, message):
    damage(run)
    with pytest.raises(jc.InputError, match=message):
        jc.load(run)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_in_a_run_is_never_loaded(run):
    np.savez(run / "state.npz", state=np.array([Touches(run / "ran")]))
    sums = {
        name: hashlib.sha256((run / name).read_bytes()).hexdigest()
        for name in ("state.npz", "posterior.nc")
    }
    edit_manifest(run, checksums=sums)
    with pytest.raises(jc.InputError, match="damaged"):
        jc.load(run)
    assert not (run / "ran").exists()
