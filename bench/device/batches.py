"""Many fits or forecasts in one call: a simulation study, and a year's backtests."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxcop as jc
from bench import panels
from bench.device.models import peak_bytes
from bench.device.running import Figures
from jaxcop.runs import config

_DESIGN = Path(__file__).parents[2] / "configs/gas_simulation.toml"
_REPLICATIONS = 100
# The CPU runs these, and its time is scaled up.
_REPLICATIONS_ON_A_CPU = 4
_QUICK_CHAINS = {"chains": 2, "warmup": 20, "draws": 20, "kept": 4}


def _groups(series: int, count: int) -> list[str]:
    return [f"G{group:02d}" for group in np.arange(series) * count // series]


def _study(on_card: bool, quick: bool) -> Figures:
    size = config.gather(_DESIGN).simulate
    if quick:
        count, size = 2, size.replace(days=120, series=6, groups=2, parameters={})
    else:
        count = _REPLICATIONS if on_card else _REPLICATIONS_ON_A_CPU
    copula = jc.copulas.GasFactor(family="skew-t", groups=_groups(size.series, size.groups))
    inference = _QUICK_CHAINS if quick else {}
    study = jc.Model(None, copula).study(
        count, size.days, size.series, size.parameters, inference=inference, progress=False
    )
    rows = study.estimates
    covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
    return {
        "share": 1 if quick else count / _REPLICATIONS,
        "finding": f"{covered:.0%} of the 95% intervals hold the truth",
        "wrong": [f"a replication failed: {error}" for error in study.failures["error"]],
    }


def _backtest(preset: bool, on_card: bool, quick: bool) -> Figures:
    series, days, tested = (6, 165, 5) if quick else (150, 1510, 252)
    gas = jc.Model(
        jc.margins.Garch(), jc.copulas.GasFactor(groups=_groups(series, 2 if quick else 10))
    )
    backtest = (jc.Model.preset("portfolio") if preset else gas).backtest(
        panels.returns(series, days),
        start=days - tested,
        levels=0.05,
        inference=_QUICK_CHAINS if quick and not preset else {},
        limits={"replay": 20} if quick and preset else {},
        progress=False,
    )
    rows = backtest.forecasts
    beyond = (-rows["realized"] > rows["var"]).sum()
    return {
        "share": 1,
        "finding": f"mean VaR at 5% {rows['var'].mean():.3%}, exceeded on {beyond} days",
        "wrong": [f"a window failed: {error}" for error in backtest.failures["error"]],
    }


_WORKS = {
    "study": _study,
    "backtest-gas": partial(_backtest, False),
    "backtest-preset": partial(_backtest, True),
}


def run(name: str, place: str, quick: bool) -> Iterator[Figures]:
    """The seconds from an empty cache, scaled up to the whole work, and what came of it."""
    began = time.perf_counter()
    figures = _WORKS[name](place == "card", quick)
    seconds = (time.perf_counter() - began) / figures["share"]
    yield figures | {"seconds": seconds, "peak_bytes": peak_bytes()}
