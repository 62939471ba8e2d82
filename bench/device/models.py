"""Whole fits of every model, at the sizes of `make bench`."""

import hashlib
import itertools
import math
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import pandas as pd
from scipy import special

import jaxcop as jc
from bench.designs import gas as gas_design
from bench.designs import stochastic as stochastic_design
from bench.designs import stocks
from bench.device import checks, stages
from bench.device.running import Figures
from bench.speed import cases, pair_copulas
from jaxcop.storage.checkpoints import Checkpoints, Stopped
from jaxcop_samplers.execution import placement

_QUICK_DAYS = 160
QUICK_CHAINS = {"chains": 2, "warmup": 60, "draws": 100, "kept": 8}
_QUICK_SWEEPS = 200
# A CPU does not repeat work that took longer, since little of that was compilation.
LONG_SECONDS = 60
# Series of 1,000 days, on both sides of the size at which a fit moves to the card.
_SMALL_SERIES = 5, 15, 30, 80
_COMPARED = ["parameter", "label", "estimate", "sd", "ess_bulk", "r_hat"]
# Margins are fitted with the copula that costs least, and only their own stage is timed.
CHEAPEST = jc.copulas.Dcc(dynamics="shrunk", family="gaussian", fixed={"a": 0, "g": 0})


class Work(NamedTuple):
    """A fit. `part` is the stage that is timed, and `sampled` that which runs chains.

    The `baseline` does a `share` of the work, and gives its effective draws if it samples. A CPU
    runs `shorter` chains, if the default ones would take it too long.
    """

    model: jc.Model
    data: Any
    inference: dict[str, Any]
    part: str = "total"
    sampled: str | None = None
    baseline: Callable[[], float | None] | None = None
    peer: str = ""
    share: float = 1.0
    shorter: dict[str, int] | None = None


def _beside(work: Work, title: str, data: Any, **options: int) -> Work:
    case = next(case for name, case in cases.CASES.items() if name.startswith(title))
    baseline = partial(case.theirs, data, **options)
    return work._replace(baseline=baseline, peer=case.peer, share=case.share)


def _returns(series: int, days: int, quick: bool) -> pd.DataFrame:
    return stocks.returns(4, _QUICK_DAYS) if quick else stocks.returns(series, days)


def _gas(quick: bool) -> Work:
    size = {"series": 6, "days": _QUICK_DAYS, "groups": 2} if quick else {}
    design = gas_design.simulate("skew-t", **size)
    inference = QUICK_CHAINS if quick else {}
    work = Work(cases.gas_model(design), design.uniforms, inference, sampled="copula")
    return _beside(work, "GAS", design, seed=0, **{"iterations": _QUICK_SWEEPS} if quick else {})


def _stochastic(quick: bool) -> Work:
    design = stochastic_design.simulate(8, _QUICK_DAYS) if quick else stochastic_design.simulate()
    inference = QUICK_CHAINS if quick else {}
    work = Work(cases.stochastic_model(), special.ndtr(design.scores), inference, sampled="copula")
    work = work._replace(shorter=cases.STOCHASTIC_CHAINS)
    return _beside(work, "Stochastic", design, seed=0, **{"sweeps": _QUICK_SWEEPS} if quick else {})


def _dcc(quick: bool) -> Work:
    returns = _returns(100, 1500, quick)
    return _beside(Work(cases.dcc_model(), returns, {"method": "mle"}), "DCC", returns)


def _garch(quick: bool) -> Work:
    returns = _returns(150, 1500, quick)
    model = jc.Model(jc.margins.Garch(), CHEAPEST)
    return _beside(Work(model, returns, {}, "margins"), "GARCH", returns)


def _preset(quick: bool) -> Work:
    return Work(jc.Model.preset("portfolio"), _returns(150, 1500, quick), {})


def _graphical(quick: bool) -> Work:
    ranks = cases.ranks(20, _QUICK_DAYS) if quick else cases.ranks(102, 1500)
    model = jc.Model(None, pair_copulas.copula(ranks))
    return _beside(Work(model, ranks, {"method": "mle"}), "Graphical", ranks)


def _max(quick: bool) -> Work:
    ranks = cases.max_data(_QUICK_DAYS) if quick else cases.max_data()
    return _beside(Work(cases.max_model(), ranks, {}), "Block max", ranks)


def _sv(quick: bool) -> Work:
    margins = jc.margins.StochasticVolatility(**{"filter_particles": 64} if quick else {})
    inference = QUICK_CHAINS if quick else {}
    returns = _returns(200, 1299, quick)
    work = Work(jc.Model(margins, CHEAPEST), returns, inference, "margins", "margins")
    return work._replace(shorter={"chains": 2, "warmup": 200, "draws": 400})


def gas_model(series: int, groups: int, margins: Any = None, family: str = "skew-t") -> jc.Model:
    """A GAS copula with groups of equal size."""
    labels = [f"G{place * groups // series:02d}" for place in range(series)]
    return jc.Model(margins, jc.copulas.GasFactor(family=family, groups=labels))


def _simulated_gas(series: int, days: int, groups: int, quick: bool) -> Work:
    model = gas_model(series, groups)
    uniforms = model.simulate(days, series).returns
    return Work(model, uniforms, QUICK_CHAINS if quick else {}, sampled="copula")


WORKS = {
    "gas": _gas,
    "stochastic": _stochastic,
    "dcc": _dcc,
    "garch": _garch,
    "preset": _preset,
    "graphical": _graphical,
    "max": _max,
    "sv": _sv,
}


def _fit(work: Work, **options: Any) -> tuple[jc.Fit, float]:
    """The fit and its seconds, with the imports that it causes."""
    began = time.perf_counter()
    fit = work.model.fit(work.data, progress=False, **work.inference, **options)
    whole = time.perf_counter() - began
    return fit, whole if work.part == "total" else fit.info["seconds"][work.part]


def _digest(fit: jc.Fit) -> str:
    """It differs if any bit of an estimate, an sd or a uniform does."""
    numbers = fit.summary()[["estimate", "sd"]], fit.uniforms
    return hashlib.sha256(b"".join(one.to_numpy().tobytes() for one in numbers)).hexdigest()[:16]


def estimates(summary: pd.DataFrame) -> Figures:
    """The rows that are compared between devices."""
    rows = summary[_COMPARED]
    return {"estimates": rows.astype(object).where(rows.notna(), None).to_dict("list")}


def described(fit: jc.Fit) -> Figures:
    """The free parameters and, for a sampler, its chains and how well they mixed.

    `effective` is the median number of effective draws in the slowest family of parameters.
    """
    rows = fit.summary().query("not fixed")
    if (sampled := rows.dropna(subset="ess_bulk")).empty:
        return estimates(rows)
    return estimates(rows) | {
        "chains": fit.posterior.sizes["chain"],
        "superchains": fit.info["settings"]["inference"].get("superchains"),
        "draws": fit.posterior.sizes["draw"],
        "r_hat": sampled["r_hat"].max(),
        "effective": sampled.groupby("parameter")["ess_bulk"].median().min(),
    }


def _first_fit(work: Work) -> Figures:
    fit, seconds = _fit(work)
    figures = {"seconds": seconds, "digest": _digest(fit)} | checks.card() | described(fit)
    if fit.model.margins is None:
        return figures
    risk = fit.forecast().risk(levels=0.01, intervals=False, replay=0).iloc[0]
    return figures | {"var": risk["var"], "var_mcse": risk["var_mcse"]}


def from_empty_cache(name: str, quick: bool) -> Iterator[Figures]:
    """A first fit, and the same fit once compiled."""
    work = WORKS[name](quick)
    yield _first_fit(work)
    again, seconds = _fit(work)
    yield {"compiled_seconds": seconds, "compiled_digest": _digest(again)}


def on_the_cpu(name: str, quick: bool) -> Iterator[Figures]:
    """The same, as far as time allows."""
    work = WORKS[name](quick)
    work = work._replace(inference=(work.shorter or {}) | work.inference)
    yield (first := _first_fit(work))
    seconds = first["seconds"]
    yield {"compiled_seconds": _fit(work)[1] if seconds < LONG_SECONDS else seconds}


def many_draws(quick: bool) -> Iterator[Figures]:
    """The GAS fit with its default chains, made long enough for the effective draws wanted."""
    work = _gas(quick)
    wanted = 100 if quick else stages.EFFECTIVE_DRAWS
    figures = described(_fit(work)[0])
    while figures["effective"] < wanted:
        longer = {name: figures[name] for name in ("chains", "superchains")}
        longer["draws"] = math.ceil(1.05 * figures["draws"] * wanted / figures["effective"])
        work = work._replace(inference=work.inference | longer)
        figures = described(_fit(work)[0])
    yield figures | {"compiled_seconds": _fit(work)[1]} | checks.card()


def large(quick: bool) -> Iterator[Figures]:
    """A first GAS fit of a panel that no CPU could check in time."""
    yield _first_fit(_simulated_gas(*(6, _QUICK_DAYS, 2) if quick else (2000, 5000, 10), quick))


def small(name: str, quick: bool) -> Iterator[Figures]:
    """By size, a compiled fit's seconds, and whether jaxcop would leave it to the host."""
    days = _QUICK_DAYS if quick else 1000
    sizes = {}
    for series in (4,) if quick else _SMALL_SERIES:
        if name == "gas":
            work = _simulated_gas(series, days, 1, quick)
        else:
            work = Work(cases.dcc_model(), stocks.returns(series, days), {"method": "mle"})
        _fit(work)
        on_host = series * days < placement._FEWEST_CELLS
        sizes[f"{series} x {days:,}"] = {"seconds": _fit(work)[1], "on_host": on_host}
        yield {"sizes": sizes}


def _stopped_and_resumed(work: Work) -> jc.Fit:
    """SIGTERM arrives, as from a scheduler, at the end of the chains' second chunk."""
    chunks = itertools.count(1)
    plain = Checkpoints.offer

    def offer(checkpoints: Checkpoints, stage: str, *rest: Any, **named: Any) -> None:
        if stage == work.sampled and next(chunks) == 2:
            signal.raise_signal(signal.SIGTERM)
        plain(checkpoints, stage, *rest, **named)

    with tempfile.TemporaryDirectory() as folder:
        try:
            with mock.patch.object(Checkpoints, "offer", offer):
                _fit(work, out=f"{folder}/run")
        except Stopped:
            return _fit(work, out=f"{folder}/run", resume=True)[0]
    raise RuntimeError("The fit ran to its end, although it was told to stop.")


def from_full_cache(name: str, quick: bool) -> Iterator[Figures]:
    """A fit with an earlier process's programs; and for a sampler, one that is resumed."""
    work = WORKS[name](quick)
    fit, seconds = _fit(work)
    yield {"seconds": seconds, "digest": _digest(fit)}
    if work.sampled:
        yield {"resumed_digest": _digest(_stopped_and_resumed(work))}


def baseline(name: str, quick: bool) -> Iterator[Figures]:
    """The seconds of `make bench`'s baseline, scaled up to the whole work."""
    work = WORKS[name](quick)
    assert work.baseline
    began = time.perf_counter()
    effective = work.baseline()
    seconds = (time.perf_counter() - began) / work.share
    yield {"peer": work.peer, "seconds": seconds, "effective": effective}
