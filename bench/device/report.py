"""The stages' figures as Markdown tables, and the checks that compare one stage with another."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bench import agreement
from bench.device.running import Figures
from bench.device.stages import BATCHES, CANDIDATES, MODELS

Stages = Mapping[str, Figures]
# In Monte Carlo errors. Chance gives a root mean square of 1, but the errors are estimates too.
_MOST_RMS_GAP = 2.0
_MOST_GAP = 5.0
# In standard errors. Two optimisers stop at slightly different points.
_MOST_OPTIMUM_GAP = 0.05


def outcome(figures: Figures) -> str:
    """How a stage ended, in a few words."""
    if "error" in figures:
        return f"FAILED: {figures['error']}"
    if figures.get("wrong"):
        return f"WRONG: {'; '.join(figures['wrong'])}"
    if "skipped" in figures:
        return f"skipped, as {figures['skipped']}"
    return "out of time" if "unfinished" in figures else f"done in {figures['stage_seconds']:.0f} s"


def _agreement(card: Figures, cpu: Figures) -> tuple[str, bool] | None:
    """How far the card's estimates and VaR are from the CPU's, and whether that is near enough."""
    if "estimates" not in card or "estimates" not in cpu:
        return None
    numbers = dict.fromkeys(["estimate", "sd", "ess_bulk", "r_hat"], float)
    ours, theirs = (pd.DataFrame(one["estimates"]).astype(numbers) for one in (card, cpu))
    if ours["ess_bulk"].notna().any():
        gaps = agreement.gaps(theirs, ours)["z"].abs().to_numpy()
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


def _same(first: str | None, *others: str | None) -> tuple[str, bool] | None:
    known = [one for one in others if one]
    if not (first and known):
        return None
    return ("the same", True) if set(known) == {first} else ("different", False)


def _checks(stages: Stages, name: str) -> dict[str, tuple[str, bool] | None]:
    cold, warm, cpu = (
        stages.get(f"{name}/{one}", {}) for one in ("empty-cache", "full-cache", "cpu")
    )
    return {
        "Beside the CPU": _agreement(cold, cpu),
        "Same seed": _same(cold.get("digest"), cold.get("compiled_digest"), warm.get("digest")),
        "Resumed": _same(warm.get("digest"), warm.get("resumed_digest")),
    }


def faults(stages: Stages) -> list[str]:
    """A line for each stage that failed, and for each check that did."""
    found = [
        f"{name}: {outcome(figures)}"
        for name, figures in stages.items()
        if "error" in figures or figures.get("wrong")
    ]
    for name in MODELS:
        for title, check in _checks(stages, name).items():
            if check and not check[1]:
                found.append(f"{name}: WRONG: {title.lower()}: {check[0]}")
    return found


def _number(figures: Figures, key: str, form: str = ",.1f", unit: float = 1) -> str:
    return "" if figures.get(key) is None else format(figures[key] / unit, form)


def _memory(figures: Figures) -> str:
    return _number(figures, "peak_bytes", ",.0f", 2**20)


def _effective(figures: Figures) -> str:
    """The median over the slowest family of parameters, and the largest R-hat."""
    rows = pd.DataFrame(figures.get("estimates", {"ess_bulk": []})).dropna(subset="ess_bulk")
    if rows.empty:
        return ""
    slowest = rows.groupby("parameter")["ess_bulk"].median().min()
    return f"{slowest:,.0f} ({rows['r_hat'].max():.3f})"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Rows with no figure are left out, and so is a table of such rows."""
    if filled := [row for row in rows if any(row[1:])]:
        yield "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *filled))


def _models(stages: Stages) -> Iterator[str]:
    times, checks = [], []
    for name, title in MODELS.items():
        parts = "empty-cache", "full-cache", "cpu", "baseline"
        cold, warm, cpu, peer = (stages.get(f"{name}/{part}", {}) for part in parts)
        seconds = [
            _number(*cell)
            for cell in (
                (cold, "seconds"),
                (warm, "seconds"),
                (cold, "compiled_seconds"),
                (cpu, "seconds"),
                (cpu, "compiled_seconds"),
                (peer, "seconds"),
            )
        ]
        times.append([title, *seconds, peer.get("peer", ""), _memory(cold)])
        verdicts = [
            "" if check is None else check[0] if check[1] else f"WRONG: {check[0]}"
            for check in _checks(stages, name).values()
        ]
        draws = _effective(cold), _effective(cpu), _number(peer, "effective", ",.0f")
        checks.append([title, *verdicts, *draws])
    head = ["Fit, seconds", "Empty cache", "Full cache", "Compiled", "CPU", "CPU, compiled"]
    yield from _table([*head, "Baseline", "Which is", "Card's peak, MB"], times)
    draws = ["Effective draws (R-hat)", "The CPU's", "The baseline's"]
    yield from _table(["Fit", *_checks({}, ""), *draws], checks)


def _candidates(stages: Stages) -> Iterator[str]:
    for work, candidates in CANDIDATES.items():
        rows = {name: stages.get(f"{work}/{name}", {}) for name in (*candidates, "cpu")}
        named = {key for figures in rows.values() for key in figures if key.endswith(" chains")}
        widths = sorted(named, key=lambda key: int(key.split()[0]))
        cells = []
        for name, figures in rows.items():
            each = [figures.get(width, {}) for width in widths]
            errors = [one["error"] for one in each if "error" in one]
            times = [_number(one, "milliseconds", ".3g") for one in each]
            cells.append([name, *times, f"{np.max(errors):.1g}" if errors else ""])
        yield from _table([f"A {work}, ms", *widths, "Error beside the CPU"], cells)


def _batches(stages: Stages) -> Iterator[str]:
    rows = []
    for name, title in BATCHES.items():
        both = [stages.get(f"{name}/{place}", {}) for place in ("card", "cpu")]
        seconds = [
            _number(one, "seconds") + (" (*)" if one.get("share", 1) < 1 else "") for one in both
        ]
        rows.append([title, *seconds, _memory(both[0]), *(one.get("finding", "") for one in both)])
    head = ["From an empty cache", "Card, s", "CPU, s", "Card's peak, MB"]
    yield from _table([*head, "The card's result", "The CPU's"], rows)
    if any(row[2].endswith("(*)") for row in rows):
        yield "(*) Timed on part of the work, and scaled up."


def page(contents: Figures) -> str:
    """The whole of device.md."""
    stages = contents["stages"]
    machine = contents["machine"]
    parts = [machine["hardware"]]
    if machine["platform"] == "cpu":
        parts.append("There is no card: its columns are the accelerator's kernels on the CPU.")
    if contents["quick"]:
        parts.append("This is a quick run, at tiny sizes and not those in the titles.")
    if counts := sorted({one["cores"] for one in stages.values() if "cores" in one}):
        parts.append(f"A stage had {' or '.join(map(str, counts))} cores to itself.")
    if checks := stages.get("doctor", {}).get("checks"):
        passed = len(checks) - len(stages["doctor"]["wrong"])
        parts.append(f"{passed} of the doctor's {len(checks)} checks passed.")
    parts += [*_models(stages), *_candidates(stages), *_batches(stages)]
    parts += [f"{name}: {outcome(one)}." for name, one in stages.items() if "skipped" in one]
    parts += faults(stages)
    if left := [name for name, figures in stages.items() if "unfinished" in figures]:
        parts.append(f"Time ran out. For the rest, run again with: --only {' '.join(left)}")
    return "\n\n".join(parts) + "\n"
