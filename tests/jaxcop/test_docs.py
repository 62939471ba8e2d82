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

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLES = {
    name: found
    for name, path in PAGES.items()
    if name != "extending.md"  # test_extend runs it
    and (found := re.findall(r"```python\n(.*?)```", path.read_text(), re.S))
}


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
    pd.Series(sectors, name="group").to_csv("sectors.csv", index_label="series")
    names = {"jc": jc, "fit": fit, "returns": returns, "sectors": sectors}
    for example in EXAMPLES[page]:
        exec(compile(example, page, "exec"), names)
    assert len(names) > 5  # the examples made something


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
