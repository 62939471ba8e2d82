import os
import re
import subprocess
import sys
import zipfile

import pytest

import jaxcop as jc
from jaxcop.copulas.registry import COPULAS
from jaxcop.margins.registry import MARGINS
from jaxcop.runs import config
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.long
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "import sys, jaxcop.cli, jaxcop_kernels, jaxcop_samplers; sys.modules['skfolio'] = "
        "None\nprint(jaxcop.__file__, jaxcop_kernels.__file__, jaxcop_samplers.__file__); "
        "jaxcop.cli.main()"
    )
    short = [
        "inference.chains=2",
        "inference.warmup=60",
        "inference.draws=40",
        "simulate.days=300",
        "copula.family=t",
    ]
    command = [sys.executable, "-c", script, "demo", *(f"--set={setting}" for setting in short)]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count(str(tmp_path / "site")) == 3
    assert all(words in result.stdout for words in ("Simulated data", "beside the truth", "cvar"))


def test_the_api_page_lists_exactly_what_is_exported():
    page = (ROOT / "docs/api.md").read_text()
    parts = ("margins", "copulas", "portfolio", "plots", "functional", "extend")
    exported = {name for name in jc.__all__ if name not in parts}
    exported |= {f"{part}.{name}" for part in parts for name in getattr(jc, part).__all__}
    assert set(re.findall(r"`jaxcop\.([\w.]+)", page)) == exported
    for kind in (jc.Fit, jc.Model, jc.Scenarios, jc.Backtest, jc.Study):
        assert all(f"`{name}" in page for name in dir(kind) if name[0] != "_" and name != "flip")


def test_the_settings_page_lists_every_key():
    page = (ROOT / "docs/settings.md").read_text()
    found = config.gather()
    sections = [
        found.data,
        found.inference,
        found.simulate,
        found.portfolio,
        found.backtest,
        found.study,
        *MARGINS.models.values(),
        *COPULAS.models.values(),
    ]
    kinds = [section if isinstance(section, type) else type(section) for section in sections]
    assert [
        key
        for kind in kinds
        for name in kind.model_fields
        if f"`{(key := f'{kind.section}.{name}')}`" not in page
    ] == []


def test_every_config_is_valid():
    assert [config.gather(path) for path in (ROOT / "configs").glob("*.toml")]
