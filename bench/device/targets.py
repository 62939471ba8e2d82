"""The targets for one H100, each with what was measured and a verdict."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bench.device.running import Figures
from bench.device.stages import BATCHES, CANDIDATES, EFFECTIVE_DRAWS, MODELS, SMALL
from bench.posteriors.gaps import mean_gaps

Stages = Mapping[str, Figures]
Row = tuple[str, str, str, str]
HEAD = "Work", "Target", "Measured", "Verdict"
# In Monte Carlo errors. Chance gives a root mean square of 1, but the errors are estimates too.
_MOST_RMS_GAP = 2.0
_MOST_GAP = 5.0
# In standard errors. Two optimisers stop at slightly different points.
_MOST_OPTIMUM_GAP = 0.05
_MOST_R_HAT = 1.01
_BATCH_SPEED_UP = 20
# Where the card and the host are within this ratio, either is the right place.
_NEAR = 1.25
_NEARLY_FREE = 2
_COMPILED = "compiled_seconds"
_MANY_DRAWS = f"The same, for {EFFECTIVE_DRAWS:,} effective draws, compiled"
# The work, its stage and figure, and the most seconds.
_TIMES = (
    (f"{MODELS['gas']}, compiled", "gas/empty-cache", _COMPILED, 2),
    ("The same, from an empty cache", "gas/empty-cache", "seconds", 25),
    (_MANY_DRAWS, "gas/draws", _COMPILED, 4),
    (BATCHES["study"], "study/card", "seconds", 60),
    (f"{MODELS['stochastic']}, compiled", "stochastic/empty-cache", _COMPILED, 10),
    (f"{MODELS['sv']}, compiled", "sv/empty-cache", _COMPILED, 15),
    (BATCHES["dcc-study"], "dcc-study/card", "seconds", 60),
    ("A year of daily GAS forecasts of 150 series, compiled", "backtest-gas/card", _COMPILED, 3),
    ("GAS skew-t, 2,000 x 5,000", "gas/large", "seconds", 120),
)


def beside_the_cpu(stages: Stages, name: str) -> tuple[str, bool] | None:
    """The agreement of a card's stage with the host's stage of the same data, if that has run."""
    work, kind = name.split("/")
    twin = f"{name}-cpu" if kind in ("batch", "large") else f"{work}/cpu"
    return _agreement(stages.get(name, {}), stages.get(twin, {}))


def _agreement(card: Figures, cpu: Figures) -> tuple[str, bool] | None:
    """How far the card's estimates and VaR are from the CPU's, and whether that is near enough."""
    if "estimates" not in card or "estimates" not in cpu:
        return None
    numbers = dict.fromkeys(["estimate", "sd", "ess_bulk", "r_hat"], float)
    ours, theirs = (pd.DataFrame(one["estimates"]).astype(numbers) for one in (card, cpu))
    if ours["ess_bulk"].notna().any():
        gaps = mean_gaps(theirs, ours)["z"].abs().to_numpy()
        rms = np.sqrt(np.mean(gaps**2))
        words = f"rms {rms:.2f}, at most {gaps.max():.1f} MC errors"
        near = rms <= _MOST_RMS_GAP and gaps.max() <= _MOST_GAP
    else:
        # An estimate on a bound may have no standard error.
        errors = theirs["sd"].where(theirs["sd"] > 0, theirs["estimate"].abs() + 1e-12)
        gap = ((ours["estimate"] - theirs["estimate"]).abs() / errors).max(skipna=False)
        words, near = f"at most {gap:.1g} standard errors", gap <= _MOST_OPTIMUM_GAP
    if "var" in card:
        gap = abs(card["var"] - cpu["var"]) / np.hypot(card["var_mcse"], cpu["var_mcse"])
        words, near = f"{words}; VaR {gap:.1f} MC errors", near and gap <= _MOST_GAP
    return words, bool(near and ours["estimate"].notna().all())


def _unmeasured(*needed: Figures) -> tuple[str, str]:
    return "", "FAILED" if any("error" in figures for figures in needed) else "not run"


def _verdict(**faults: bool) -> str:
    named = [name.replace("_", "-") for name, fault in faults.items() if fault]
    return f"NOT MET: {', '.join(named)}" if named else "met"


def _timed(stages: Stages, name: str, key: str, most: float) -> tuple[str, str]:
    if key not in (figures := stages.get(name, {})):
        return _unmeasured(figures)
    words, near = beside_the_cpu(stages, name) or ("not compared with a CPU", True)
    mixing = f"R-hat {figures['r_hat']:.3f}; " if "r_hat" in figures else ""
    return f"{figures[key]:.1f} s; {mixing}{words}", _verdict(
        time=figures[key] > most,
        R_hat=not figures.get("r_hat", 1) < _MOST_R_HAT,
        numbers=not near or bool(figures.get("wrong")),
    )


def _speed_up(card: Figures, cpu: Figures, least: float, cores: int) -> tuple[str, str]:
    """A host that had some of its `cores` would have been at best that much quicker on all."""
    if _COMPILED not in card or _COMPILED not in cpu:
        return _unmeasured(card, cpu)
    ratio = cpu[_COMPILED] / card[_COMPILED]
    words = f"{ratio:.1f} times {cpu['cores']} of {cores} cores"
    if ratio * cpu["cores"] / cores < least <= ratio:
        return words, "unsure: use --in-turn"
    return words, _verdict(time=ratio < least, numbers=bool(card.get("wrong")))


def _placed(card: Figures, cpu: Figures) -> tuple[str, str]:
    there, here = card.get("sizes", {}), cpu.get("sizes", {})
    if not (sizes := [size for size in there if size in here]):
        return _unmeasured(card, cpu)
    words, misplaced = [], {}
    for size in sizes:
        ratio = here[size]["seconds"] / there[size]["seconds"]
        on_host = there[size]["on_host"]
        words.append(f"{size} ({'host' if on_host else 'card'}): {ratio:.2f}")
        misplaced[size] = (ratio if on_host else 1 / ratio) > _NEAR
    return f"The card's speed over the host's: {'; '.join(words)}", _verdict(**misplaced)


def _free(figures: Figures) -> tuple[str, str]:
    fewest, free = (figures.get(f"{figures.get(key)} chains") for key in ("fewest", "free"))
    if not (fewest and free):
        return _unmeasured(figures)
    ratio = free["milliseconds"] / fewest["milliseconds"]
    words = f"{figures['free']} chains take {ratio:.1f} times as long as {figures['fewest']}"
    return words, _verdict(time=ratio > _NEARLY_FREE)


def rows(stages: Stages, cores: int) -> Iterator[Row]:
    """Every target, on a host with so many cores."""

    def of(*names: str) -> list[Figures]:
        return [stages.get(name, {}) for name in names]

    for title, name, key, most in _TIMES:
        yield title, f"{most} s", *_timed(stages, name, key, most)
    for name in MODELS:
        both = of(f"{name}/batch", f"{name}/batch-cpu")
        measured = _speed_up(*both, _BATCH_SPEED_UP, cores)
        yield f"100 compiled `{name}` fits", f"{_BATCH_SPEED_UP} times the host", *measured
    for name in MODELS:
        both = of(f"{name}/empty-cache", f"{name}/cpu")
        yield f"One compiled `{name}` fit", "The host's speed", *_speed_up(*both, 1, cores)
    for name in SMALL:
        both = of(f"{name}/small", f"{name}/small-cpu")
        yield f"Small `{name}` fits", "Run where they are quicker", *_placed(*both)
    for work in CANDIDATES:
        measured = _free(*of(f"{work}/chosen"))
        yield f"A {work} of the default chains", f"{_NEARLY_FREE} times the fewest's", *measured
