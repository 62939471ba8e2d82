"""Many fits or forecasts in one call: simulation studies, and a year's backtests."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcop as jc
from bench.designs import stocks
from bench.device import checks, models
from bench.device.running import Figures
from bench.speed import cases
from jaxcop.inference.diagnostics import ESS_FLOOR, R_HAT_LIMIT
from jaxcop.runs import config
from jaxcop_samplers.execution.threads import cores

_DESIGN = Path(__file__).parents[2] / "configs/gas_simulation.toml"


class _Study(NamedTuple):
    model: jc.Model
    series: int = 20
    days: int = 1000
    sampled: bool = False
    replications: int = 100
    parameters: dict[str, Any] | None = None

    def count(self, place: str) -> int:
        """A CPU runs enough replications to fill its cores, and its time is scaled up."""
        enough = max(cores() // 2, 2) if self.sampled else 16 * cores()
        return self.replications if place == "card" else min(enough, self.replications)


def _studies() -> dict[str, _Study]:
    paper = config.gather(_DESIGN).simulate
    gas = models.gas_model(paper.series, paper.groups)
    garch = jc.margins.Garch()
    graphical = jc.copulas.Graphical(factors=["F1", "F2"], graph=[("F1", "F2")])
    return {
        "study": _Study(gas, paper.series, paper.days, True, parameters=paper.parameters),
        "dcc-study": _Study(jc.Model(garch, jc.copulas.Dcc()), 10, replications=10_000),
        "gas": _Study(models.gas_model(20, 2), sampled=True),
        "stochastic": _Study(cases.stochastic_model(), 10, 500, True),
        "dcc": _Study(cases.dcc_model()),
        "garch": _Study(jc.Model(garch, models.CHEAPEST)),
        "preset": _Study(jc.Model.preset("portfolio")),
        "graphical": _Study(jc.Model(None, graphical)),
        "max": _Study(cases.max_model()),
        "sv": _Study(jc.Model(jc.margins.StochasticVolatility(), models.CHEAPEST), 10, 500, True),
    }


def _replicated(name: str, place: str, quick: bool) -> Figures:
    study = _studies()[name]
    if quick:
        series = study.series if name in ("gas", "max") else 4
        model = models.gas_model(series, 2) if name == "study" else study.model
        study = _Study(model, series, 120, study.sampled, 2)
    count = study.count(place)
    inference = (models.QUICK_CHAINS if quick else {}) if study.sampled else {"method": "mle"}
    began = time.perf_counter()
    result = study.model.study(
        count, study.days, study.series, study.parameters, inference=inference, progress=False
    )
    took = time.perf_counter() - began
    rows = result.estimates
    covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
    first = rows.query("replication == 1")
    # A study keeps no effective sizes. Where chains agree, take the least that gives no warning.
    sizes = np.where(first["r_hat"] <= R_HAT_LIMIT, ESS_FLOOR, 1) if study.sampled else None
    figures = models.estimates(first.assign(ess_bulk=sizes)) | {
        "seconds": took * study.replications / count,
        "share": count / study.replications,
        "finding": f"{covered:.0%} of the 95% intervals hold the truth",
        "wrong": [f"a replication failed: {error}" for error in result.failures["error"][:3]],
    }
    if not study.sampled:
        return figures
    chains = result.info["settings"]["inference"]["chains"]
    return figures | {"chains": chains, "r_hat": rows["r_hat"].max()}


def study(name: str, place: str, quick: bool) -> Iterator[Figures]:
    """The seconds from an empty cache, scaled up to the whole work, and what came of it."""
    yield _replicated(name, place, quick) | checks.card()


def batch(name: str, place: str, quick: bool) -> Iterator[Figures]:
    """The same, and the seconds once compiled."""
    yield (first := next(study(name, place, quick)))
    long = place == "cpu" and first["seconds"] * first["share"] > models.LONG_SECONDS
    yield {"compiled_seconds": (first if long else _replicated(name, place, quick))["seconds"]}


def backtest(name: str, place: str, quick: bool) -> Iterator[Figures]:
    """The seconds from an empty cache, with the fit; and on a card, the compiled forecasts'."""
    series, days, tested = (6, 165, 5) if quick else (150, 1510, 252)
    model = jc.Model.preset("portfolio")
    if name == "gas":
        model = models.gas_model(series, 2 if quick else 10, jc.margins.Garch(), "t")
    returns = stocks.returns(series, days)

    def run(out: str | None) -> tuple[jc.Backtest, float]:
        began = time.perf_counter()
        result = model.backtest(
            returns,
            start=days - tested,
            levels=0.05,
            inference=models.QUICK_CHAINS if quick and name == "gas" else {},
            limits={"replay": 20} if quick else {},
            progress=False,
            out=out,
        )
        return result, time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        result, seconds = run(f"{folder}/run")
        yield models.described(jc.load(f"{folder}/run/fit")) | checks.card()
    rows = result.forecasts
    beyond = (-rows["realized"] > rows["var"]).sum()
    yield {
        "seconds": seconds,
        "finding": f"mean VaR at 5% {rows['var'].mean():.3%}, exceeded on {beyond} days",
        "wrong": [f"a window failed: {error}" for error in result.failures["error"]],
    }
    if place == "card":
        result, seconds = run(None)
        yield {"compiled_seconds": seconds - result.info["seconds"]["fits"]}
