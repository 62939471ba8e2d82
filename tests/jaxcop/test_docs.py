"""The manual's Python examples run, with short chains on a small panel, and its links lead
somewhere.
"""

import re

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.core import schema
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

FILES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
FILES += sorted((ROOT / "docs").rglob("*.md"))
PAGES = {path.relative_to(ROOT).as_posix().removeprefix("docs/"): path for path in FILES}
EXAMPLES = {
    name: found
    for name, path in PAGES.items()
    if name != "extending.md"  # test_extend runs it
    and (found := re.findall(r"```python\n(.*?)```", path.read_text(), re.S))
}


def write_a_book_of_banks():
    """A short, simulated stand-in for the vendors' data of the tutorial on systemic risk."""
    names = ["SP500", "LEH", "AIG", "JPM", *"ABCDEFGH"]
    returns = 3 * jc.Model().simulate(55, names, seed=1).returns
    prices = 50 * np.exp(returns.cumsum()).set_axis(pd.bdate_range(end="2008-09-19", periods=55))
    prices.loc["2008-09-16":, "LEH"] = 0
    equity = pd.DataFrame(40, ["Q4 2007", "Q1 2008"], names[1:])
    sheets = {"Shares": prices, "Capitalizations": prices[names[1:]]}
    with pd.ExcelWriter("Example_Large.xlsx") as book:
        for name, table in (sheets | {"Assets": 20 * equity, "Equity": equity}).items():
            table.to_excel(book, sheet_name=name)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, fit, simulated, tmp_path, monkeypatch):
    def short(self, **given):
        own_settings(
            self,
            **{k: v for k, v in given.items() if v is not None}
            | {"chains": 2, "warmup": 20, "draws": 80 if page == "dcc.md" else 20, "kept": 4},
        )

    own_settings = schema.Inference.__init__
    returns = simulated[0].iloc[:520]
    sectors = fit.model.copula.groups
    monkeypatch.setattr(schema.Inference, "__init__", short)
    monkeypatch.chdir(tmp_path)
    prices = np.exp(simulated[0].iloc[:521].fillna(0).cumsum().shift(fill_value=0)) * 100
    prices.to_csv("prices.csv")
    (tmp_path / "tour").mkdir()
    prices.to_csv("tour/prices.csv")
    for path in ("sectors.csv", "tour/sectors.csv"):
        pd.Series(sectors, name="group").to_csv(path, index_label="series")
    if page == "tutorials/systemic.md":
        write_a_book_of_banks()
    names = {"jc": jc, "fit": fit, "returns": returns, "sectors": sectors}
    names = {} if page.startswith(("README", "tutorials")) else names  # those stand alone
    given = len(names)
    for example in EXAMPLES[page]:
        exec(compile(example, page, "exec"), names)
    assert len(names) > given + 1  # the examples made something


def test_links_lead_to_a_page_and_a_heading():
    for path in PAGES.values():
        for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", path.read_text()):
            target = path.parent / file if file else path
            assert target.exists(), (path.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
                ], (path.name, anchor)


def test_the_manual_cites_every_benchmark_and_no_other():
    text = " ".join(path.read_text() for path in PAGES.values() if path.name != "CHANGELOG.md")
    cited = set(re.findall(r"\bbench(?:\.\w+)+", text + (ROOT / "Makefile").read_text()))
    scripts = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__main__")
        for path in (ROOT / "bench").rglob("*.py")
        if '__name__ == "__main__"' in path.read_text() or path.stem == "__main__"
    }
    assert cited <= scripts
    # The papers' page names its scripts in a table, and a design or a stage is not a benchmark.
    others = ("bench.papers.", "bench.designs.", "bench.device.stage")
    assert {name for name in scripts - cited if not name.startswith(others)} == set()
