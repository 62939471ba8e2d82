"""Whole fits of every model, at the sizes of `make bench`."""

import hashlib
import itertools
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import pandas as pd
from scipy import special

import jaxcop as jc
from bench import cases, graphical_speed, panels, paper_design, stochastic_design
from bench.device.running import Figures
from jaxcop.storage.checkpoints import Checkpoints, Stopped

_QUICK_DAYS = 160
_QUICK_CHAINS = {"chains": 2, "warmup": 60, "draws": 100, "kept": 8}
_QUICK_SWEEPS = 200
_COMPARED = ["parameter", "label", "estimate", "sd", "ess_bulk", "r_hat"]
# Margins are fitted with the copula that costs least, and only their own stage is timed.
_CHEAPEST = jc.copulas.Dcc(dynamics="shrunk", family="gaussian", fixed={"a": 0, "g": 0})


class Work(NamedTuple):
    """A fit. `part` is the stage that is timed, and `sampled` that which runs chains.

    The `baseline` does a `share` of the work, and gives its effective draws if it samples.
    """

    model: jc.Model
    data: Any
    inference: dict[str, Any]
    part: str = "total"
    sampled: str | None = None
    baseline: Callable[[], float | None] | None = None
    peer: str = ""
    share: float = 1.0


def _beside(work: Work, title: str, data: Any, **options: int) -> Work:
    case = next(case for name, case in cases.CASES.items() if name.startswith(title))
    baseline = partial(case.theirs, data, **options)
    return work._replace(baseline=baseline, peer=case.peer, share=case.share)


def _returns(series: int, days: int, quick: bool) -> pd.DataFrame:
    return panels.returns(4, _QUICK_DAYS) if quick else panels.returns(series, days)


def _gas(quick: bool) -> Work:
    size = {"series": 6, "days": _QUICK_DAYS, "groups": 2} if quick else {}
    design = paper_design.simulate("skew-t", **size)
    inference = _QUICK_CHAINS if quick else {}
    work = Work(cases.gas_model(design), design.uniforms, inference, sampled="copula")
    return _beside(work, "GAS", design, seed=0, **{"iterations": _QUICK_SWEEPS} if quick else {})


def _stochastic(quick: bool) -> Work:
    design = stochastic_design.simulate(8, _QUICK_DAYS) if quick else stochastic_design.simulate()
    inference = _QUICK_CHAINS if quick else cases.STOCHASTIC_CHAINS
    work = Work(cases.stochastic_model(), special.ndtr(design.scores), inference, sampled="copula")
    return _beside(work, "Stochastic", design, seed=0, **{"sweeps": _QUICK_SWEEPS} if quick else {})


def _dcc(quick: bool) -> Work:
    returns = _returns(100, 1500, quick)
    return _beside(Work(cases.dcc_model(), returns, {"method": "mle"}), "DCC", returns)


def _garch(quick: bool) -> Work:
    returns = _returns(150, 1500, quick)
    model = jc.Model(jc.margins.Garch(), _CHEAPEST)
    return _beside(Work(model, returns, {}, "margins"), "GARCH", returns)


def _preset(quick: bool) -> Work:
    return Work(jc.Model.preset("portfolio"), _returns(150, 1500, quick), {})


def _graphical(quick: bool) -> Work:
    ranks = cases.ranks(20, _QUICK_DAYS) if quick else cases.ranks(102, 1500)
    model = jc.Model(None, graphical_speed.copula(ranks))
    return _beside(Work(model, ranks, {"method": "mle"}), "Graphical", ranks)


def _max(quick: bool) -> Work:
    ranks = cases.max_data(_QUICK_DAYS) if quick else cases.max_data()
    return _beside(Work(cases.max_model(), ranks, {}), "Block max", ranks)


def _sv(quick: bool) -> Work:
    """The default chains would take a CPU most of an hour."""
    margins = jc.margins.StochasticVolatility(**{"filter_particles": 64} if quick else {})
    inference = _QUICK_CHAINS if quick else {"chains": 2, "warmup": 200, "draws": 400}
    returns = _returns(200, 1299, quick)
    return Work(jc.Model(margins, _CHEAPEST), returns, inference, "margins", "margins")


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


def _estimates(fit: jc.Fit) -> Figures:
    """What is compared between devices: the free parameters, and any forecast of equal weights."""
    rows = fit.summary().query("not fixed")[_COMPARED]
    found = {"estimates": rows.astype(object).where(rows.notna(), None).to_dict("list")}
    if fit.model.margins is None:
        return found
    risk = fit.forecast().risk(levels=0.01, intervals=False, replay=0).iloc[0]
    return found | {"var": risk["var"], "var_mcse": risk["var_mcse"]}


def peak_bytes() -> int | None:
    """The most that this process has held on any card. A CPU gives no figure."""
    peaks = [(one.memory_stats() or {}).get("peak_bytes_in_use") for one in jax.local_devices()]
    return max(filter(None, peaks), default=None)


def _first_fit(work: Work) -> Figures:
    fit, seconds = _fit(work)
    figures = {"seconds": seconds, "digest": _digest(fit), "peak_bytes": peak_bytes()}
    return figures | _estimates(fit)


def from_empty_cache(name: str, quick: bool) -> Iterator[Figures]:
    """A first fit, and the same fit once compiled."""
    work = WORKS[name](quick)
    yield _first_fit(work)
    again, seconds = _fit(work)
    yield {"compiled_seconds": seconds, "compiled_digest": _digest(again)}


def on_the_cpu(name: str, quick: bool) -> Iterator[Figures]:
    """The same, but a sampler runs once: it takes long, and little of that is compilation."""
    work = WORKS[name](quick)
    yield _first_fit(work)
    if not work.sampled:
        yield {"compiled_seconds": _fit(work)[1]}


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
