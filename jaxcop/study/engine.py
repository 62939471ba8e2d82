"""Running a study: each cell's replications in batches, here or on a cluster."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, counted, warn, whole_number
from jaxcop.core.precision import float64
from jaxcop.core.schema import Level
from jaxcop.core.version import VERSION
from jaxcop.data import checks
from jaxcop.inference.pure import only
from jaxcop.model.simulation import true_parts
from jaxcop.model.specification import checked, pointing_to_gas
from jaxcop.risk.simulator import signs
from jaxcop.runs import resuming, tasks, width
from jaxcop.runs.studies import StudyResult, chosen, combinations, factors, in_words
from jaxcop.storage.manifest import Manifest
from jaxcop.storage.names import GRAPHS, STATISTICS
from jaxcop.study import assembly, panels, priors
from jaxcop.study.assembly import Task
from jaxcop.study.design import Cell, Design, labels_of, recorded
from jaxcop.study.replicating import Batch, compares_graphs, run_batch, title

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def _naming(labels: Cell) -> Iterator[None]:
    """Say which cell or estimator an error is about."""
    try:
        yield
    except InputError as error:
        if not labels:
            raise
        raise InputError(f"With {in_words(labels)}: {error}") from None


@float64
def _demand(design: Design, cell: Cell) -> width.Demand:
    """Check a cell before any work, and size its batches for the largest estimator."""
    design = design.at(cell)
    with _naming(cell):
        model, names, size = design.model, design.names, design.size
        signs(names, model.flip)
        if not design.named:
            checked(model, names, design.inference)
        with pointing_to_gas(model):
            if design.from_prior:
                priors.drawn(model, names, size, 0)
            elif not design.function:
                true_parts(model, names, size)
    needs = []
    for name, (fitted, inference) in design.estimators.items():
        with _naming(labels_of(cell, name)):
            inference = checked(fitted, names, inference)
            fewest = fitted.margins.fewest_days if fitted.margins else None
            checks.check_size(size.days, len(names), fewest)
            needs.append(width.bytes_each(fitted.copula, size.days, names, inference))
    on_host, on_device = np.max(needs, 0).tolist()
    return width.Demand(on_host, on_device, design.settings.memory, design.settings.batch)


def _require_this_version(info: Manifest, what: str) -> None:
    if (version := info["versions"]["jaxcop"]) != VERSION:
        raise InputError(
            f"This study was made by jaxcop {version}, whose panels and fits may differ from those "
            f"of {VERSION}. Use that version to {what}."
        )


def _require_within(done: set[Task], record: Manifest, out: object) -> None:
    """Refuse to go on with a design that leaves finished work out."""
    parts = {frozenset(labels.items()) for labels in combinations(factors(record))}
    most = record["settings"]["study"]["replications"]
    if outside := [(n, sorted(own)) for own, n in done if n > most or own not in parts]:
        number, labels = max(outside)
        raise InputError(
            f"Cannot resume {out}: a study can only grow. {title(dict(labels), number)} is done, "
            "and study.replications or study.grid now leaves it out."
        )


def _left(design: Design, cell: Cell, done: set[Task]) -> dict[tuple[str, ...], list[int]]:
    """A cell's unfinished replications, by the estimators that they lack."""
    labels = {name: frozenset(labels_of(cell, name).items()) for name in design.estimators}
    left = defaultdict(list)
    for number in range(1, design.settings.replications + 1):
        if lacking := tuple(name for name, own in labels.items() if (own, number) not in done):
            left[lacking].append(number)
    return left


def run(
    design: Design,
    progress: bool,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    scheduler: "str | Client | None",
) -> StudyResult:
    """Each finished batch is kept in `out`, so a run that is killed can go on."""
    cells = combinations(design.settings.grid)
    demands = [_demand(design, cell) for cell in cells]
    record = design.record()
    more = [GRAPHS] * any(compares_graphs(design, one.model) for one in design.estimators.values())
    more += [STATISTICS] * bool(design.accuracy or design.statistics)
    total = len(cells) * design.settings.replications
    with resuming.result_folder(out, "study", record, resume, overwrite, more) as work:
        if isinstance(old := work.finished, StudyResult):
            if all(
                old.info["settings"]["study"].get(key) == record["settings"]["study"].get(key)
                for key in ("replications", "grid", "estimators")
            ):
                return old
            _require_this_version(old.info, "add to it")
            carried = assembly.as_batch(old)
            _require_within(assembly.finished([carried]), record, out)
            work.reopen(record, carried)
        with tasks.Runner("Replicating", total, work.folder, scheduler, progress) as runner:
            batches = cast(list[Batch], runner.earlier())
            done = assembly.finished(batches)
            _require_within(done, record, out)
            left = [_left(design, cell, done) for cell in cells]
            runner.skip(total - sum(len(numbers) for own in left for numbers in own.values()))
            for cell, demand, own in zip(cells, demands, left, strict=True):
                for estimators, waiting in own.items():
                    shared = design.at(cell, estimators)
                    for numbers, batch in runner.batches(
                        run_batch, shared, waiting, demand, partial(title, cell)
                    ):
                        runner.add(dict(batch), len(numbers))
                        batches.append(batch)
        result = assembly.assemble(batches, record)
        if result.warnings:
            warn(
                f"The study has {counted(len(result.warnings), 'warning')}. The first: "
                f"{result.warnings[0]}"
            )
        work.finish(result)
        return result


def panel(
    info: Manifest, design: Design | None, replication: int, given: dict[str, Level]
) -> pd.DataFrame:
    """A replication's panel, simulated again. A study that was loaded has no `design`."""
    _require_this_version(info, "simulate its panels")
    study = info["settings"]["study"]
    if whole_number("replication", replication) > study["replications"]:
        raise InputError(f"The study has {counted(study['replications'], 'replication')}.")
    cell, *others = combinations(grid := chosen(study.get("grid", {}), given))
    if others:
        key = next(key for key, values in grid.items() if len(values) > 1)
        raise InputError(f"Name the cell: {key} may be any of {grid[key]}.")
    design = (design or recorded(info)).at(cell)
    frame = only(panels.simulate(design, [replication])).frame
    frame.attrs["kind"] = "uniforms" if design.model.margins is None else "log-returns"
    return frame
