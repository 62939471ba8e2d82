"""What the papers' scripts share: their arguments, their inputs, and runs that are made once."""

import argparse
import io
import tomllib
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcop as jc
from bench.papers.page import Page

_HERE = Path(__file__).parent
_QUICK = (
    " This is a quick run: its panels are cut down, and its chains and studies are too short to "
    "judge the paper by."
)


def published(paper: str) -> dict[str, pd.DataFrame]:
    """A paper's tables by name. Leading columns whose names start with * are the index."""
    tables = {}
    for name, text in tomllib.loads((_HERE / "published" / f"{paper}.toml").read_text()).items():
        index = [word for word in text.split("\n")[0].split(";") if word.startswith("*")]
        rows = pd.read_csv(io.StringIO(text), sep=";", dtype=dict.fromkeys(index, str))
        tables[name] = rows.set_index(index).rename_axis([word[1:] for word in index])
    return tables


def config(name: str) -> dict[str, Any]:
    """One of the settings files in configs/."""
    return tomllib.loads((_HERE.parents[1] / "configs" / f"{name}.toml").read_text())


def true_values(design: dict[str, Any]) -> dict[str, Any]:
    """A settings file's `simulate.parameters`, as `Model.simulate` takes them."""
    parts = design["simulate"]["parameters"].items()
    return {f"{part}.{name}": value for part, own in parts for name, value in own.items()}


def held_at(rows: pd.DataFrame, section: str, column: str = "estimate") -> dict[str, Any]:
    """The `fixed` setting that holds a section's parameters at a summary's or a truth's values."""
    own = rows[rows["parameter"].str.startswith(f"{section}.")]
    return {
        name.partition(".")[2]: dict(zip(part["label"], part[column], strict=True))
        for name, part in own.groupby("parameter")
    }


class Workshop:
    """A script's arguments and its page. Runs are kept in DIR/runs, so a second call goes on."""

    def __init__(self, paper: str, title: str, source: str) -> None:
        parser = argparse.ArgumentParser(f"python -m bench.papers.{paper}", description=source)
        parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
        parser.add_argument("--out", type=Path, required=True, metavar="DIR")
        parser.add_argument("--quick", action="store_true", help="take a few minutes")
        given = parser.parse_args()
        self.data = given.data
        self.quick = given.quick
        self.paper = published(paper)
        self._runs = given.out / "runs" / ("quick" if given.quick else "full")
        self._runs.mkdir(parents=True, exist_ok=True)
        opening = f"{source} Errors are in brackets.{_QUICK * self.quick}"
        self.page = Page(given.out / "index.html", title, opening)
        warnings.simplefilter("ignore", jc.JaxcopWarning)  # the page lists each run's

    def choose(self, full: Any, quick: Any) -> Any:
        """One value for the full run, and one for the quick."""
        return quick if self.quick else full

    def read(self, *files: str, **settings: Any) -> pd.DataFrame:
        """Log returns from the data folder."""
        return jc.read_panel(*(self.data / file for file in files), quiet=True, **settings)

    def _noted(self, name: str, run: Any) -> Any:
        self.page.warnings(name, run.warnings)
        return run

    def _kept(self, name: str) -> dict[str, Any]:
        return {"out": self._runs / name, "resume": True, "progress": not self.quick}

    def fit(self, name: str, model: jc.Model, returns: pd.DataFrame, **inference: Any) -> jc.Fit:
        """`Model.fit`, with no lags between series, as in the papers."""
        fit = model.fit(returns, synchronize=False, **self._kept(name), **inference)
        return self._noted(name, fit)

    def study(self, name: str, model: jc.Model, *design: Any, **settings: Any) -> jc.Study:
        """`Model.study`."""
        return self._noted(name, model.study(*design, **self._kept(name), **settings))

    def backtest(
        self, name: str, model: jc.Model, returns: pd.DataFrame, **settings: Any
    ) -> jc.Backtest:
        """`Model.backtest` of the model's own forecasts, as the papers make them."""
        settings["limits"] = settings.get("limits", {}) | {"replay": 0}
        return self._noted(name, model.backtest(returns, **self._kept(name), **settings))

    def first_fit(self, backtest: str) -> jc.Fit:
        """The fit that a backtest began with."""
        return jc.load(self._runs / backtest / "fit")
