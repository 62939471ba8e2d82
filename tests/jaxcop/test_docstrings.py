"""Every public function and class has a NumPy-style docstring, and its examples run."""

import doctest
import inspect

import pydantic
import pytest
from numpydoc.docscrape import NumpyDocString

import jaxcop as jc
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

PARTS = ("margins", "copulas", "portfolio", "plots", "functional", "extend")
# Users are handed these, and never build one.
RESULTS = ("Fit", "Scenarios", "Backtest", "Study")
MAIN = [
    "read_panel",
    "Model",
    "Model.preset",
    "Model.fit",
    "Model.backtest",
    "Model.study",
    "Model.simulate",
    "Fit.summary",
    "Fit.correlation",
    "Fit.update",
    "Fit.forecast",
    "Fit.stress_test",
    "Fit.report",
    "Scenarios.risk",
    "Backtest.comparison",
    "portfolio.min_variance",
    "portfolio.min_cvar",
    "portfolio.frontier",
    "compare",
    "load",
]


def public():
    """Each exported name, and the methods of the classes that users hold or compute with."""
    found = {name: getattr(jc, name) for name in jc.__all__ if name not in PARTS}
    for part in PARTS:
        module = getattr(jc, part)
        found |= {f"{part}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and (name in ("Model", *RESULTS) or "functional" in name):
            for member, method in inspect.getmembers(kind, inspect.isroutine):
                if member[0] != "_" and method.__module__.startswith("jaxcop"):
                    found[f"{name}.{member}"] = method
    return found


PUBLIC = public()
MODELS = [name for name in PUBLIC if name.startswith(("margins.", "copulas."))]


def arguments(name, thing):
    if name in RESULTS or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
        return list(thing.model_fields)
    names = list(inspect.signature(thing).parameters)
    unbound = inspect.isfunction(thing) and inspect.isclass(PUBLIC.get(name.rpartition(".")[0]))
    return names[unbound:]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_lists_the_parameters_and_the_result(name):
    thing = PUBLIC[name]
    parts = NumpyDocString(inspect.getdoc(thing) or "")
    assert "".join(parts["Summary"])
    listed = [one.strip(" *") for entry in parts["Parameters"] for one in entry.name.split(",")]
    assert sorted(listed) == sorted(arguments(name, thing))
    assert all(entry.desc for entry in parts["Parameters"])
    if inspect.isroutine(thing):
        assert parts["Returns"] or inspect.signature(thing).return_annotation in (None, "None")
    if name in MAIN or name in MODELS:
        assert parts["Examples"]
    if name in MODELS and name != "margins.Mixed":
        assert ".. math::" in thing.__doc__ and parts["References"]


def run(text, name, names):
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert example.examples and not runner.run(example, clear_globs=False).failed
    return example.globs


@pytest.fixture(scope="module")
def setting():
    """The names that the reference's first page makes for every example."""
    return run((ROOT / "docs/reference/index.rst").read_text(), "setting", {})


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_the_example_runs(name, setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(inspect.getdoc(PUBLIC[name]), name, setting)
