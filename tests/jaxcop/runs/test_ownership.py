"""Only jaxcop's files are replaced or removed, and its own are written again. Nothing is fitted."""

import errno
import functools
import json
import os
import shutil

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.report.page import Page, deliver
from jaxcop.runs import folders, resuming, tasks
from jaxcop.runs.resuming import begin_fit, require_same
from jaxcop.storage import arrays, folder, ledger, outputs
from jaxcop.storage.names import WRITTEN
from jaxcop.storage.ownership import Inventory
from tests.conftest import ROOT

RELEASED = ROOT / "tests/fixtures/format_1_kinds"
FOLDERS = {"fit": "dcc", "backtest": "backtest", "study": "study"}
EVERY_FILE = [(kind, name) for kind, names in WRITTEN.items() for name in names]
OPTIMUM = b"asset,weight\nS1,0.057220491965981\nS2,0.942779508034019\nS3,0.0\n"


def files(path):
    found = (file for file in path.rglob("[!.]*") if file.is_file())
    return {str(file.relative_to(path)): file.read_bytes() for file in found}


@functools.cache
def identity(path):
    info = jc.load(path).info
    return {key: info[key] for key in ("settings", "data_fingerprint")}


def start(path, kind, resume=False, overwrite=False):
    """What a command does before its work. True if there is none to do."""
    wanted = identity(RELEASED / FOLDERS[kind])
    if kind == "fit":
        with folder.locked(path):
            return begin_fit(path, wanted, resume, overwrite) is None
    with resuming.result_folder(path, kind, wanted, resume, overwrite) as work:
        return work.finished is not None


@pytest.fixture(scope="module")
def stored():
    return {kind: jc.load(RELEASED / name) for kind, name in FOLDERS.items()}


@pytest.fixture(params=["with a ledger", "copied without hidden files"])
def saved(request, stored, tmp_path):
    def save(kind):
        stored[kind].save(tmp_path / "run")
        if request.param != "with a ledger":
            (tmp_path / "run" / ledger.NAME).unlink()
        return tmp_path / "run"

    return save


def test_a_folder_with_no_run_loses_nothing(stored, tmp_path):
    (tmp_path / "checkpoint").mkdir()
    for name in ("weights.csv", "risk.csv", "stress.csv", "report.html", "groups.csv"):
        (tmp_path / name).write_text("mine")
    np.savez(tmp_path / "checkpoint/model.npz", state=np.ones(3), iteration=3)
    (tmp_path / "checkpoint/.hidden").write_text("mine")
    before = files(tmp_path)
    with pytest.raises(jc.InputError, match="new or empty folder") as refusal:
        start(tmp_path, "fit")
    assert "overwrite" not in str(refusal.value)
    checkpoints = begin_fit(tmp_path, identity(RELEASED / "dcc"), False, True)
    with checkpoints.active():
        checkpoints.offer("a new stage", lambda: {"state": np.ones(2)}, last=True)
        assert list(checkpoints.read("a new stage")) == ["state"]
        folders.write(stored["fit"], tmp_path, fresh=True)
    assert files(tmp_path).keys() - before.keys() == set(WRITTEN["fit"])
    assert before.items() <= files(tmp_path).items() and (tmp_path / "checkpoint/.hidden").exists()


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *EVERY_FILE,
        ("fit", "checkpoint"),
        ("fit", "checkpoint/job.json"),
        ("backtest", "fit/summary.csv"),
        ("study", "unfinished/job.json"),
        ("study", ".staging/draft.txt"),
        ("study", ".commit"),
        ("study", ".lock"),
    ],
)
def test_a_users_file_in_the_way_is_refused_before_the_work(tmp_path, kind, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_text('{"mine": 1}\n')
    for resume in (False, True):
        with pytest.raises(jc.InputError, match="Move or rename it") as refusal:
            start(tmp_path, kind, resume, overwrite=True)
        assert name.split("/")[0] in str(refusal.value) and "--overwrite" not in str(refusal.value)
    assert path.read_text() == '{"mine": 1}\n'
    (path.parent if name.startswith(".staging") else path).rename(tmp_path / "moved")
    assert not start(tmp_path, kind, overwrite=True)


@pytest.mark.parametrize("kind", FOLDERS)
def test_an_edited_file_is_the_users(stored, saved, kind):
    run = saved(kind)
    for name in WRITTEN[kind]:
        whole = (run / name).read_bytes()
        (run / name).write_bytes(whole + b"checked by Ann\n")
        before = files(run)
        with pytest.raises(jc.InputError, match=f"{name}.* would be replaced"):
            stored[kind].save(run, overwrite=True)
        with pytest.raises(jc.InputError, match="^(?!.*--overwrite)"):
            stored[kind].save(run)
        assert files(run) == before
        (run / name).write_bytes(whole)
    stored[kind].save(run, overwrite=True)


def test_one_changed_digit_is_an_edit(stored, saved):
    summary = saved("fit") / "summary.csv"
    summary.write_text(summary.read_text().replace("0.003787", "0.003788"))
    with pytest.warns(jc.JaxcopWarning, match="summary.csv is not as jaxcop wrote it"):
        assert start(summary.parent, "fit", resume=True)
    with pytest.warns(jc.JaxcopWarning, match="summary.csv is not as jaxcop wrote it"):
        folders.write(stored["fit"], summary.parent, fresh=False)
    assert "0.003788" in summary.read_text()
    summary.rename(summary.with_name("mine.csv"))
    assert start(summary.parent, "fit", resume=True) and "0.003787" in summary.read_text()


def test_an_update_carries_a_note_in_the_manifest_over(stored, tmp_path):
    stored["fit"].save(tmp_path)
    manifest = tmp_path / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"note": "approved"}))
    folders.write(jc.load(tmp_path), tmp_path, fresh=False)
    with pytest.raises(jc.InputError, match="run.json would be replaced"):
        stored["fit"].save(tmp_path, overwrite=True)
    assert jc.load(tmp_path).info["note"] == "approved"


@pytest.mark.parametrize("kind", FOLDERS)
@pytest.mark.parametrize("share", [None, 0, 0.01, 0.6])
def test_resuming_a_finished_run_writes_its_tables_again(stored, saved, tmp_path, kind, share):
    run = saved(kind)
    stored[kind].save(tmp_path / "whole")
    names = set(files(run))
    for path in run.rglob("*.csv"):
        if path.name != "risk.csv":
            path.unlink() if share is None else os.truncate(path, int(path.stat().st_size * share))
    assert start(run, kind, resume=True)
    tables = {name: text for name, text in files(tmp_path / "whole").items() if ".csv" in name}
    assert tables.items() <= files(run).items() and set(files(run)) == names
    assert all(content.endswith(b"\n") for name, content in files(run).items() if ".csv" in name)


@pytest.mark.parametrize("kind", FOLDERS)
def test_resuming_a_whole_run_changes_nothing(saved, kind):
    run = saved(kind)
    before = files(run)
    assert start(run, kind, resume=True) and files(run) == before


@pytest.mark.parametrize("kind", FOLDERS)
def test_a_finished_run_outlasts_a_later_setting_that_asks_for_nothing_more(tmp_path, kind):
    stored = json.loads((RELEASED / FOLDERS[kind] / "run.json").read_bytes())

    def wanted(section, **changes):
        settings = stored["settings"]
        return stored | {"settings": settings | {section: settings[section] | changes}}

    require_same(tmp_path, stored, wanted("copula", target="consistent"))
    with pytest.raises(jc.InputError, match="inference.log_likelihood was False, and is now"):
        require_same(tmp_path, stored, wanted("inference", log_likelihood=True))
    if kind == "backtest":
        with pytest.raises(jc.InputError, match=r"backtest.baselines was \[\]"):
            require_same(tmp_path, stored, wanted("backtest", baselines=["gjr"]))
    with pytest.raises(jc.InputError, match="copula.fixed.a was None"):
        require_same(tmp_path, stored, wanted("copula", fixed={"a": 0.1}))


@pytest.mark.parametrize("version", [{}, {"version": "9.1.0"}])
@pytest.mark.parametrize("kind", FOLDERS)
def test_unfinished_work_of_another_version_is_left_untouched(tmp_path, kind, version):
    """Up to 0.2.0, `job.json` had just the settings and the data's fingerprint."""
    work = tmp_path / ("checkpoint" if kind == "fit" else "unfinished")
    work.mkdir()
    (work / "job.json").write_text(json.dumps(identity(RELEASED / FOLDERS[kind]) | version))
    (work / "copula.npz").write_bytes(arrays.to_bytes({"iteration": np.array(4)}))
    (work / "from 1.json").write_text('{"replications": []}')
    before = files(work)
    words = f"work of jaxcop {version.get('version', '0.2.0')}.*Finish it with that.*start again"
    for resume, overwrite in (True, False), (False, False), (True, True):
        with pytest.raises(jc.InputError, match=words):
            start(tmp_path, kind, resume, overwrite)
        assert files(work) == before
    with pytest.warns(jc.JaxcopWarning, match=f"was moved to .*{work.name}.old1"):
        assert not start(tmp_path, kind, overwrite=True)
    assert files(work.with_suffix(".old1")) == before and list(files(work)) == ["job.json"]
    assert not start(tmp_path, kind, resume=True)


@pytest.mark.parametrize(
    "holdings",
    [
        b"asset,weight\nS1,0.5\nS2,0.3\nS3,0.2\n",
        b"asset,weight\nS1,0.3333333333333333\nS2,0.3333333333333333\nS3,0.3333333333333333\n",
        OPTIMUM.replace(b"S3,0.0", b"S3,0.1"),
    ],
)
def test_holdings_inside_a_run_are_kept(stored, saved, holdings):
    run = saved("fit")
    (run / "weights.csv").write_bytes(holdings)
    with pytest.raises(jc.InputError, match="weights.csv would be replaced"):
        Inventory(run).write("weights.csv", OPTIMUM)
    stored["fit"].save(run, overwrite=True)
    assert (run / "weights.csv").read_bytes() == holdings


def test_the_first_releases_tables_have_no_checksums_and_so_are_the_users(stored, tmp_path):
    run = shutil.copytree(RELEASED / "dcc", tmp_path / "run")
    before = files(run)
    with pytest.raises(jc.InputError, match="summary.csv, .*uniforms.csv would be replaced"):
        stored["fit"].save(run, overwrite=True)
    assert files(run) == before
    for name in ("summary.csv", "uniforms.csv"):
        (run / name).unlink()
    stored["fit"].save(run, overwrite=True)
    assert (run / "risk.csv").read_bytes() == before["risk.csv"]


def test_a_file_that_jaxcop_once_wrote_and_then_replaced_is_the_users(saved):
    run = saved("fit")
    for content in (OPTIMUM, b"newer"):
        Inventory(run).write("weights.csv", content)
    (run / "weights.csv").write_bytes(OPTIMUM)
    assert not Inventory(run).owns("weights.csv")


def test_a_file_that_appears_during_the_fit_costs_neither(stored, tmp_path):
    start(tmp_path, "fit")
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.warns(jc.JaxcopWarning, match="summary.csv"):
        folders.write(stored["fit"], tmp_path, fresh=True)
    assert (tmp_path / "summary.csv").read_text() == "mine"
    assert jc.load(tmp_path).summary().equals(stored["fit"].summary())


@pytest.mark.parametrize("step", [(ledger, "enter"), (folder, "write_files"), (ledger, "strike")])
def test_after_a_failure_at_any_step_the_files_are_still_known(stored, saved, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run = saved("fit")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(*step, fail)
        jc.load(RELEASED / "max").save(run, overwrite=True)
    with (run / ledger.NAME).open("a") as file:
        file.write('\n["+", "summary.cs')
    for _ in range(2):
        stored["fit"].save(run, overwrite=True)
    assert sorted(files(run)) == sorted(WRITTEN["fit"])


def test_only_checkpoints_that_are_on_record_are_read_replaced_or_cleared(tmp_path):
    checkpoints = begin_fit(tmp_path, identity(RELEASED / "dcc"), False, False)
    work = tmp_path / "checkpoint"
    for stage in ("margins", "copula", "copula"):
        checkpoints.offer(stage, lambda: {"state": np.ones(200)}, last=True)
    shutil.copy(work / "copula.npz", work / "stocks.npz")
    os.truncate(work / "copula.npz", 300)
    for stage in ("copula", "stocks"):
        with pytest.raises(jc.InputError, match=f"{stage}.npz is damaged, or is not jaxcop's"):
            checkpoints.read(stage)
    with pytest.raises(jc.InputError, match="stocks.npz would be replaced"):
        checkpoints.offer("stocks", lambda: {"state": np.ones(2)}, last=True)
    with pytest.raises(jc.InputError, match="copula.npz would be replaced"):
        start(tmp_path, "fit", resume=True)
    (work / "copula.npz").unlink()
    assert not start(tmp_path, "fit", resume=True) and (work / "margins.npz").exists()
    start(tmp_path, "fit", overwrite=True)
    assert folder.visible(work) == ["job.json", "stocks.npz"]


def test_a_start_that_was_killed_before_its_job_was_written_is_not_in_the_way(tmp_path):
    start(tmp_path, "fit")
    (tmp_path / "checkpoint/job.json").rename(tmp_path / "checkpoint/.job.json.77.partial")
    assert not start(tmp_path, "fit", resume=True)
    assert sorted(os.listdir(tmp_path / "checkpoint")) == [ledger.NAME, "job.json"]


def test_a_users_files_among_the_unfinished_are_neither_read_nor_removed(stored, tmp_path):
    (tmp_path / "unfinished").mkdir()
    for name in ("unfinished/from Ann.json", "unfinished/chapter.txt", "report.html"):
        (tmp_path / name).write_text("{}")
    before = files(tmp_path)
    with resuming.result_folder(
        tmp_path, "study", identity(RELEASED / "study"), False, True
    ) as work:
        with tasks.Runner("", 1, work.folder, None, False) as runner:
            runner.keep("from 1, after 0", {"replications": []})
            assert runner.earlier() == [{"replications": []}]
        work.finish(stored["study"])
    assert files(tmp_path).keys() - before.keys() == set(WRITTEN["study"])
    assert before.items() <= files(tmp_path).items()


def test_a_panel_does_not_replace_a_runs_uniforms(saved):
    with pytest.raises(jc.InputError, match="hoose another name"):
        outputs.write((saved("fit") / "uniforms.csv", "panel", b"date,S1\n"))


def test_a_report_replaces_only_a_report(stored, tmp_path):
    stored["study"].save(tmp_path)
    path = tmp_path / "report.html"
    page = deliver(Page("Simulation study", ""), path).encode()
    newer = page.replace(b"</h1>", b"!</h1>")
    (tmp_path / "copy.html").write_bytes(page)
    (tmp_path / "empty.html").touch()
    for name in ("report.html", "empty.html"):
        outputs.write((tmp_path / name, "report", newer))
        assert (tmp_path / name).read_bytes() == newer
    path.write_bytes(newer.replace(b"</h1>", b", read by Ann</h1>"))
    (tmp_path / "mine.html").write_text("<!doctype html><p>mine</p>")
    (tmp_path / "link.html").symlink_to("empty.html")
    before = files(tmp_path)
    for name in ("report.html", "mine.html", "copy.html", "link.html", "tables.npz"):
        with pytest.raises(jc.InputError, match="hoose another name"):
            outputs.write((tmp_path / name, "report", newer))
    stored["study"].save(tmp_path, overwrite=True)
    assert files(tmp_path) == before
