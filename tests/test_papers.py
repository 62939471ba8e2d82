"""Each paper's script writes its page, from public names alone."""

import ast
import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

ITEMS = {
    "gas": (7, 3),
    "stochastic": (3, 2),
    "dcc": (7, 10),
    "graphical": (7, 0),
    "max": (5, 4),
}


def test_the_scripts_import_no_private_module():
    for file in (ROOT / "bench/papers").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [one.name for one in node.names] if isinstance(node, ast.Import) else []
            assert not [name for name in names if re.match("jaxcop[._]", name)], file.name


@pytest.mark.long
@pytest.mark.parametrize("paper", ITEMS)
def test_a_quick_run_has_every_table_and_figure(paper, shared_data, tmp_path):
    command = [sys.executable, "-m", f"bench.papers.{paper}", shared_data, "--out", tmp_path]
    done = subprocess.run([*command, "--quick"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    page = (tmp_path / "index.html").read_text()
    for kind, count in zip(("Table", "Figure"), ITEMS[paper], strict=True):
        assert all(f">{kind} {number + 1}</h2>" in page for number in range(count))
    assert "<img" in page and "<h2>Left out</h2><ul><li>" in page
