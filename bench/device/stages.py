"""The stages, in order of worth. This module does not import JAX, which would take the card."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcop.core.errors import InputError, suggest

MINUTES = 9
MODELS = {
    "gas": "GAS skew-t, 100 x 1,000",
    "stochastic": "Stochastic Gaussian, 200 x 1,299",
    "dcc": "DCC-t, composite, 100 x 1,500",
    "garch": "GARCH-t margins, 150 x 1,500",
    "preset": "The preset, 150 x 1,500",
    "graphical": "Graphical, 102 x 1,500",
    "max": "Block max-copula, 20 x 1,000",
    "sv": "SV margins, 200 x 1,299",
}
CANDIDATES = {
    "gradient": ("newton", "newton-graph", "scan", "scan-graph", "kernel"),
    # The one-kernel scan takes no gather and no random number, so it cannot resample.
    "sweep": ("stretches", "stretches-graph", "scan", "scan-graph"),
}
BATCHES = {
    "study": "The GAS paper's study, 100 replications",
    "backtest-gas": "A year of daily GAS forecasts of 150 series, with the fit",
    "backtest-preset": "A year of the preset's daily portfolios of 150 series, with the fit",
}
_QUICK_BASELINES = "garch", "dcc", "graphical", "max"
_SLOW_BASELINES = "stochastic", "gas"


class Stage(NamedTuple):
    """`work` names a generator, which yields figures as it has them.

    It takes `arguments` and then whether the run is quick.
    """

    name: str
    work: str
    arguments: tuple[str, ...]
    seconds: float
    on_host: bool = False
    after: str | None = None
    """The stage whose compilation cache it starts with. Otherwise that is empty."""


MACHINE = Stage("machine", "bench.device.checks:machine", (), 60)


def _on_the_card() -> Iterator[Stage]:
    yield Stage("doctor", "bench.device.checks:doctor", (), 180)
    for name in MODELS:
        cold = f"{name}/empty-cache"
        yield Stage(cold, "bench.device.models:from_empty_cache", (name,), 180)
        yield Stage(
            f"{name}/full-cache", "bench.device.models:from_full_cache", (name,), 180, after=cold
        )
    for work, candidates in CANDIDATES.items():
        for name in candidates:
            yield Stage(f"{work}/{name}", f"bench.device.candidates:{work}", (name,), 120)
    for name in BATCHES:
        yield Stage(f"{name}/card", "bench.device.batches:run", (name, "card"), 480)


def _on_the_host() -> Iterator[Stage]:
    def baselines(names: Sequence[str], seconds: float) -> Iterator[Stage]:
        for name in names:
            yield Stage(f"{name}/baseline", "bench.device.models:baseline", (name,), seconds)

    for name in MODELS:
        yield Stage(f"{name}/cpu", "bench.device.models:on_the_cpu", (name,), 300)
    yield from baselines(_QUICK_BASELINES, 120)
    for work in CANDIDATES:
        yield Stage(f"{work}/cpu", f"bench.device.candidates:{work}", ("cpu",), 120)
    for name in BATCHES:
        yield Stage(f"{name}/cpu", "bench.device.batches:run", (name, "cpu"), 480)
    yield from baselines(_SLOW_BASELINES, 480)


STAGES = (*_on_the_card(), *(stage._replace(on_host=True) for stage in _on_the_host()))


def chosen(words: Sequence[str]) -> list[Stage]:
    """The stages that any word names, with those that they start from; or all, for no words."""
    known = {stage.name: {stage.name, *stage.name.split("/")} for stage in STAGES}
    every = sorted(set().union(*known.values()))
    for word in words:
        if word not in every:
            raise InputError(f"--only {word} names no stage. {suggest(word, every)}")
    named = [stage for stage in STAGES if not words or known[stage.name].intersection(words)]
    needed = {stage.after for stage in named}
    return [stage for stage in STAGES if stage in named or stage.name in needed]
