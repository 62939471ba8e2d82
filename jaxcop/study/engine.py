"""Running a study: batches of replications, here or on a cluster."""

import os
from collections.abc import Mapping
from operator import itemgetter
from typing import Any, cast

import pandas as pd

from jaxcop.core.errors import InputError, counted, warn
from jaxcop.core.schema import Replications
from jaxcop.data import checks
from jaxcop.model.simulation import true_parts
from jaxcop.model.specification import checked, pointing_to_gas
from jaxcop.runs import resuming, tasks, width
from jaxcop.runs.provenance import settings_of
from jaxcop.runs.studies import StudyResult
from jaxcop.storage.names import GRAPHS
from jaxcop.study.replicating import Batch, Columns, Design, run_batch


def _table(parts: list[Columns]) -> pd.DataFrame | None:
    if not any(parts):
        return None
    whole = pd.concat([pd.DataFrame(part) for part in parts if part])
    return whole.sort_values("replication", kind="stable", ignore_index=True)


def _assemble(batches: list[Batch], record: Mapping[str, object]) -> StudyResult:
    """A replication that failed is tried again on resuming, and a success outranks a failure."""
    done = {number for batch in batches for number in batch["done"]}
    errors = {number: error for batch in batches for number, error in batch["failures"]}
    failed = [(number, errors[number]) for number in sorted(errors.keys() - done)]
    if not done:
        raise InputError(f"Every replication failed. The first: {failed[0][1]}")
    said = sorted((one for batch in batches for one in batch["warnings"]), key=itemgetter(0))
    warnings = [f"Replication {number} failed: {error}" for number, error in failed]
    warnings += [f"Replication {number}: {message}" for number, message in said]
    seconds = {"replications": round(sum(batch["seconds"] for batch in batches), 3)}
    return StudyResult(
        _table([batch["rows"] for batch in batches]),
        pd.DataFrame(failed, columns=["replication", "error"]),
        {**record, **batches[-1]["where"], "warnings": warnings, "seconds": seconds},
        _table([batch["edges"] for batch in batches]),
    )


def run(
    design: Design,
    count: Replications,
    progress: bool,
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    scheduler: Any,
) -> StudyResult:
    """Each finished batch is kept in `out`, so a run that is killed can go on."""
    model = design.model
    size = design.size
    checked(model, design.names, design.inference)
    fitted = design.fitted
    inference = checked(fitted, design.names, design.inference)
    with pointing_to_gas(model):  # bad true values are refused at once
        true_parts(model, design.names, size)
    checks.check_size(
        size.days, len(design.names), model.margins.fewest_days if model.margins else None
    )
    each = width.bytes_each(fitted.copula, size.days, design.names, inference)
    demand = width.Demand(*each, count.memory, count.batch)
    study = {"replications": count.replications} | (
        {"learn_graph": True} if design.learn_graph else {}
    )
    sections = {"simulate": size.to_dict(), "study": study}
    record = {"data_fingerprint": None, "settings": settings_of(model, design.inference) | sections}
    more = [GRAPHS] * fitted.copula.learns
    with resuming.result_folder(out, "study", record, resume, overwrite, more) as work:
        if isinstance(work.finished, StudyResult):
            return work.finished
        with tasks.Runner(
            "Replicating", count.replications, work.folder, scheduler, progress
        ) as runner:
            earlier = cast(list[Batch], runner.earlier())
            done = {number for batch in earlier for number in batch["done"]}
            left = [number for number in range(1, count.replications + 1) if number not in done]
            runner.skip(len(done))
            fresh = []
            for numbers, batch in runner.batches(run_batch, design, left, demand, "from {}".format):
                runner.keep(f"from {numbers[0]}, after {len(earlier)}", dict(batch), len(numbers))
                fresh.append(batch)
        result = _assemble(earlier + fresh, record)
        if result.warnings:
            warn(
                f"The study has {counted(len(result.warnings), 'warning')}. The first: "
                f"{result.warnings[0]}"
            )
        work.finish(result)
        return result
