"""The stages' figures as Markdown tables, and the checks that compare one stage with another."""

from collections.abc import Iterator, Sequence

import numpy as np

from bench.device import targets
from bench.device.running import Figures
from bench.device.stages import BATCHES, CANDIDATES, MODELS
from bench.device.targets import Stages, beside_the_cpu


def outcome(figures: Figures) -> str:
    """How a stage ended, in a few words."""
    if "error" in figures:
        return f"FAILED: {figures['error']}"
    if figures.get("wrong"):
        return f"WRONG: {'; '.join(figures['wrong'])}"
    if "skipped" in figures:
        return f"skipped, as {figures['skipped']}"
    return "out of time" if "unfinished" in figures else f"done in {figures['stage_seconds']:.0f} s"


def _same(first: str | None, *others: str | None) -> tuple[str, bool] | None:
    known = [one for one in others if one]
    if not (first and known):
        return None
    return ("the same", True) if set(known) == {first} else ("different", False)


def _checks(stages: Stages, name: str) -> dict[str, tuple[str, bool] | None]:
    cold, warm = (stages.get(f"{name}/{one}", {}) for one in ("empty-cache", "full-cache"))
    return {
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
    for name in stages:
        check = beside_the_cpu(stages, name) if "/" in name and "cpu" not in name else None
        if check and not check[1]:
            found.append(f"{name}: WRONG: beside the cpu: {check[0]}")
    for name in MODELS:
        for title, check in _checks(stages, name).items():
            if check and not check[1]:
                found.append(f"{name}: WRONG: {title.lower()}: {check[0]}")
    return found


def _number(figures: Figures, key: str, form: str = ",.1f", unit: float = 1) -> str:
    return "" if figures.get(key) is None else format(figures[key] / unit, form)


def _memory(figures: Figures) -> str:
    return _number(figures, "peak_bytes", ",.0f", 2**20)


def _said(check: tuple[str, bool] | None) -> str:
    return "" if check is None else check[0] if check[1] else f"WRONG: {check[0]}"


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
        checks.append([title, *map(_said, _checks(stages, name).values())])
    head = ["Fit, seconds", "Empty cache", "Full cache", "Compiled", "CPU", "CPU, compiled"]
    yield from _table([*head, "Baseline", "Which is", "Card's peak, MB"], times)
    yield from _table(["Fit", *_checks({}, "")], checks)


def _runs(stages: Stages) -> Iterator[str]:
    """Each stage's fit: its times, its chains and what the card's trials allowed it."""
    columns = {
        "First, s": ("seconds", ",.1f"),
        "Compiled, s": ("compiled_seconds", ",.2f"),
        "Chains": ("chains", ",.0f"),
        "Draws each": ("draws", ",.0f"),
        "Effective draws": ("effective", ",.0f"),
        "R-hat": ("r_hat", ".3f"),
    }
    rows = [
        [
            name,
            *(_number(figures, *column) for column in columns.values()),
            ", ".join(one for one in ("graphs", "kernel") if figures.get(one)) or "none",
            "" if "cpu" in name or "/" not in name else _said(beside_the_cpu(stages, name)),
        ]
        for name, figures in stages.items()
        if "graphs" in figures or figures.get("effective")
    ]
    yield from _table(["Stage", *columns, "Features", "Beside the CPU"], rows)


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
    verdicts = list(targets.rows(stages, machine["cores"]))
    parts = [*_table(targets.HEAD, verdicts), machine["hardware"]]
    if machine["platform"] == "cpu":
        parts.append("There is no card: its columns are the accelerator's kernels on the CPU.")
    if contents["quick"]:
        parts.append("This is a quick run, at tiny sizes and not those in the titles.")
    if counts := sorted({one["cores"] for one in stages.values() if "cores" in one}):
        parts.append(f"A stage had {' or '.join(map(str, counts))} cores to itself.")
    if checks := stages.get("doctor", {}).get("checks"):
        passed = len(checks) - len(stages["doctor"]["wrong"])
        parts.append(f"{passed} of the doctor's {len(checks)} checks passed.")
    parts += [*_runs(stages), *_models(stages), *_candidates(stages), *_batches(stages)]
    parts += [f"{name}: {outcome(one)}." for name, one in stages.items() if "skipped" in one]
    parts += faults(stages)
    if left := [name for name, figures in stages.items() if "unfinished" in figures]:
        parts.append(f"Time ran out. For the rest, run again with: --only {' '.join(left)}")
    return "\n\n".join(parts) + "\n"
