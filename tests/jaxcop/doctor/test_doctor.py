import json
import sys

import pytest

from jaxcop import cli
from jaxcop.doctor import examination, kernels
from jaxcop_kernels.numerics import backend
from tests.rounding import rounded

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def doctor(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxcop", "doctor", *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def only(monkeypatch):
    """Cut the examination down to some of the kernels."""

    def keep(*names):
        chosen = {name: kernels.PROBLEMS[name]._replace(precisions=("float32",)) for name in names}
        monkeypatch.setattr(kernels, "PROBLEMS", chosen)
        monkeypatch.setattr(examination, "_fit_findings", list)
        monkeypatch.setattr(examination, "_TIMED", {})

    return keep


@pytest.mark.parametrize("name", ["matrix products", "unstable GAS recursion", "conditional SMC"])
@pytest.mark.parametrize("kind", backend.FORMS)
def test_small_problems_have_their_stored_answers(name, kind):
    with backend.using(kind):
        assert kernels.error(name, "float32") < kernels.LIMITS["float32"]


@pytest.mark.long
@pytest.mark.parametrize("form", backend.FORMS)
def test_a_sound_device_passes(doctor, tmp_path, monkeypatch, form):
    monkeypatch.setenv("JAXCOP_KERNELS", form)
    if form == "accelerator":  # the timings are of full-sized problems
        monkeypatch.setattr(examination, "_TIMED", {"nothing": lambda: 1.0})
    code, said = doctor()
    assert code == 0 and "Device: 1 x cpu" in said and "WRONG" not in said, said
    assert [path.name for path in tmp_path.iterdir()] == ["jaxcop-doctor.json"]
    record = json.loads((tmp_path / "jaxcop-doctor.json").read_text())
    assert record["passed"] and record["kernels"] == form and len(record["checks"]) == 13
    assert record["features"].keys() == {"graphs", "kernel"}
    assert len(record["milliseconds"]) == 2 and min(record["milliseconds"].values()) > 0


@pytest.mark.parametrize("kind", ["tf32", pytest.param("bf16", marks=pytest.mark.long)])
def test_a_device_that_rounds_products_fails(doctor, only, tmp_path, kind):
    only("matrix products", "GAS density and gradient")
    with rounded(kind, faulty=True):
        code, said = doctor("--out", "found.json")
    assert code == 1 and said.count("WRONG") == 2 and "Do not trust" in said
    assert json.loads((tmp_path / "found.json").read_text())["passed"] is False


def test_a_check_that_crashes_is_a_finding_and_a_user_s_file_is_kept(doctor, only, tmp_path):
    only("matrix products")
    kernels.PROBLEMS["broken"] = kernels.Check(lambda noise: 1 / 0)
    for _ in range(2):  # its own file may be replaced
        code, said = doctor()
        assert code == 1 and "WRONG broken, float64: ZeroDivisionError" in said
        assert "ok    matrix products" in said
    (tmp_path / "mine.json").write_text("[1]")
    code, said = doctor("--out", "mine.json")
    assert code == 2 and "not a file of" in said and (tmp_path / "mine.json").read_text() == "[1]"


def test_a_wrong_choice_of_kernels_is_named(doctor, monkeypatch):
    monkeypatch.setenv("JAXCOP_KERNELS", "fast")
    code, said = doctor()
    assert code == 2 and "JAXCOP_KERNELS is 'fast'" in said
