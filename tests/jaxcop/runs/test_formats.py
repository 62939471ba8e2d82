"""Folders that a release wrote still open. The fixtures are never made again."""

import json
import shutil
from hashlib import sha256

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

FIRST = ROOT / "tests/fixtures/format_1"
KINDS = ROOT / "tests/fixtures/format_1_kinds"
SECOND = ROOT / "tests/fixtures/format_2"
FITS = ("dcc", "targeted", "joint", "graphical", "max", "sectors", "extra", "stochastic")
PATHS = [FIRST, *(KINDS / name for name in FITS), *sorted(SECOND.iterdir())]


@pytest.mark.parametrize("path", PATHS, ids=lambda at: f"{at.parent.name}/{at.name}")
def test_a_fit_gives_its_stored_summary_and_risk(path):
    fit = jc.load(path)
    summary, risk = (pd.read_csv(path / f"{name}.csv") for name in ("summary", "risk"))
    np.testing.assert_allclose(fit.summary()["estimate"], summary["estimate"])
    own = fit.forecast().risk(intervals=False, replay=20)["raw_var"]
    np.testing.assert_allclose(own, risk.get("raw_var", risk["var"]), rtol=0.06)


@pytest.mark.parametrize("folder", [KINDS, SECOND], ids=lambda at: at.name)
def test_a_dcc_keeps_the_target_that_it_was_fitted_with(folder, tmp_path):
    stored = pd.read_csv(folder / "targeted/correlation.csv")["estimate"]
    jc.load(folder / "targeted").save(tmp_path / "again")
    for path in (folder / "targeted", tmp_path / "again"):
        found = jc.load(path).correlation("S1", "S2")["estimate"]
        np.testing.assert_allclose(found, stored, atol=1e-7)


@pytest.mark.parametrize("path", PATHS, ids=lambda at: f"{at.parent.name}/{at.name}")
def test_no_array_is_lost_on_the_way_to_todays_format(path, tmp_path):
    jc.load(path).save(tmp_path / "once")
    jc.load(tmp_path / "once").save(tmp_path / "twice")
    old, once, twice = (
        {key: array.tobytes() for key, array in np.load(run / "state.npz").items()}
        for run in (path, tmp_path / "once", tmp_path / "twice")
    )
    assert once == twice
    # A refit's starting point, two copies of what else is kept, and particles that become moments.
    unused = {"margins/optimum", "copula/corrected", "copula/persistences", "copula/cloud"}
    assert [key for key in old.keys() - unused if old[key] not in once.values()] == []


def test_a_stored_fit_takes_new_days():
    fit = jc.load(FIRST)
    assert len(fit.update(fit.simulate(3)).correlation()) == len(fit.returns) + 3


def test_a_backtest_gives_its_stored_tables():
    backtest = jc.load(KINDS / "backtest")
    for name, table, column in (
        ("forecasts", backtest.forecasts, "var"),
        ("weights", backtest.weights.stack().to_frame("weight"), "weight"),
        ("wealth", backtest.wealth(), "wealth"),
    ):
        np.testing.assert_allclose(
            table[column], pd.read_csv(KINDS / f"backtest/{name}.csv")[column]
        )
    violations = backtest.tests().query("test == 'violations'")["statistic"]
    assert backtest.traffic_light()["violations"].tolist() == violations.tolist()


def test_a_study_gives_its_stored_summary():
    stored = pd.read_csv(KINDS / "study/summary.csv")
    study = jc.load(KINDS / "study")
    np.testing.assert_allclose(study.summary()["rmse"], stored["rmse"])
    assert study.summary(errors=True)["bias_se"].notna().all() and study.statistics is None
    with pytest.raises(jc.InputError, match="made by jaxcop 0.1.0"):
        study.panel(1)


def test_a_released_fit_of_stale_prices_says_so(tmp_path):
    run = shutil.copytree(KINDS / "dcc", tmp_path / "run")
    assert not jc.load(run).flagged
    state = dict(np.load(run / "state.npz"))
    state["history/data"][50:70, 1] = 0.0
    np.savez(run / "state.npz", **state)
    manifest = json.loads((run / "run.json").read_bytes())
    manifest["checksums"]["state.npz"] = sha256((run / "state.npz").read_bytes()).hexdigest()
    (run / "run.json").write_text(json.dumps(manifest))
    fit = jc.load(run)
    assert fit.flagged == {"S2": (fit.warnings[-1],)} and "Fit it again" in fit.warnings[-1]
