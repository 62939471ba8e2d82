"""The stages, in order of worth. This module does not import JAX, which would take the card."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcop.core.errors import InputError, suggest

MINUTES = 9
EFFECTIVE_DRAWS = 10_000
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
    "gradient": ("chosen", "newton", "newton-graph", "scan", "scan-graph", "kernel"),
    # The one-kernel scan takes no gather and no random number, so it cannot resample.
    "sweep": ("chosen", "stretches", "stretches-graph", "scan", "scan-graph"),
}
BATCHES = {
    "study": "The GAS paper's study, 100 replications",
    "dcc-study": "10,000 replications of GARCH and DCC, 10 x 1,000",
    "backtest-gas": "A year of daily GAS forecasts of 150 series, with the fit",
    "backtest-preset": "A year of the preset's daily portfolios of 150 series, with the fit",
}
SMALL = "gas", "dcc"
_BASELINES = "garch", "dcc", "graphical", "max", "stochastic", "gas"
# These settle the targets in seconds, and so go first.
_FIRST = (
    *("gas/empty-cache", "gas/draws", "study/card", "stochastic/empty-cache", "sv/empty-cache"),
    *("backtest-gas/card", "dcc-study/card", "gas/large", "gas/plain", "doctor"),
    *("gradient/chosen", "sweep/chosen"),
    *("gas/cpu", "stochastic/cpu", "study/cpu", "backtest-gas/cpu", "dcc-study/cpu", "sv/cpu"),
)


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
    plain: bool = False
    """Whether the card goes without CUDA graphs and the Pallas kernel."""


MACHINE = Stage("machine", "bench.device.checks:machine", (), 60)


def _both(name: str, work: str, argument: str, seconds: float) -> Iterator[Stage]:
    """The card's stage, and the host's of the same work."""
    on_host = name.replace("/card", "/cpu") if name.endswith("/card") else f"{name}-cpu"
    yield Stage(name, f"bench.device.{work}", (argument, "card"), seconds)
    yield Stage(on_host, f"bench.device.{work}", (argument, "cpu"), 480, on_host=True)


def _every() -> Iterator[Stage]:
    models = "bench.device.models"
    yield Stage("doctor", "bench.device.checks:doctor", (), 180)
    yield Stage("gas/draws", f"{models}:many_draws", (), 120, after="gas/empty-cache")
    yield Stage("gas/large", f"{models}:large", (), 300)
    yield Stage("gas/plain", f"{models}:from_empty_cache", ("gas",), 180, plain=True)
    for name in MODELS:
        yield Stage(f"{name}/empty-cache", f"{models}:from_empty_cache", (name,), 180)
        yield Stage(f"{name}/cpu", f"{models}:on_the_cpu", (name,), 300, on_host=True)
    for name in MODELS:
        yield from _both(f"{name}/batch", "batches:batch", name, 180)
    for name in SMALL:
        yield Stage(f"{name}/small", f"{models}:small", (name,), 240)
        yield Stage(f"{name}/small-cpu", f"{models}:small", (name,), 240, on_host=True)
    for name in BATCHES:
        work = "batches:backtest" if name.startswith("backtest") else "batches:study"
        yield from _both(f"{name}/card", work, name.removeprefix("backtest-"), 240)
    for work, candidates in CANDIDATES.items():
        for name in (*candidates, "cpu"):
            timed = f"bench.device.candidates:{work}"
            yield Stage(f"{work}/{name}", timed, (name,), 120, on_host=name == "cpu")
    for name in MODELS:
        cold = f"{name}/empty-cache"
        yield Stage(f"{name}/full-cache", f"{models}:from_full_cache", (name,), 180, after=cold)
    for name in _BASELINES:
        yield Stage(f"{name}/baseline", f"{models}:baseline", (name,), 480, on_host=True)


STAGES = sorted(_every(), key=lambda one: (one.on_host, (*_FIRST, one.name).index(one.name)))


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
