"""Running a study: batches of replications, here or on a cluster."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, collected, counted, describe, warn
from jaxcop.core.schema import Inference, Replications, Simulation
from jaxcop.fitting.pipeline import fit_model
from jaxcop.model.fitted import FittedModel
from jaxcop.model.simulation import simulate_model, true_copula
from jaxcop.model.specification import Specification, checked, pointing_to_gas
from jaxcop.runs import resuming, tasks, width
from jaxcop.runs.provenance import environment, settings_of
from jaxcop.runs.studies import COLUMNS, EDGE_COLUMNS, StudyResult
from jaxcop.storage.names import GRAPHS
from jaxcop_samplers.execution import capacity


@dataclass(frozen=True)
class Design:
    """What every replication shares."""

    model: Specification
    names: Sequence[str]
    size: Simulation
    inference: Inference
    learn_graph: bool = False

    @property
    def fitted(self) -> Specification:
        """The model that each replication fits."""
        copula = self.model.copula
        return replace(self.model, copula=copula.unlearnt() if self.learn_graph else copula)


def _ranks(fit: FittedModel, rows: pd.DataFrame) -> np.ndarray:
    found = special.ndtr(
        ((rows["truth"] - rows["estimate"]) / rows["sd"].clip(lower=1e-300)).to_numpy()
    )
    for name, draws in (
        item
        for key, group in fit.datasets.items()
        if key.endswith("posterior")
        for item in group.items()
    ):
        column = pd.Index(draws[draws.dims[-1]].values).get_indexer(rows["label"])
        own = (rows["parameter"] == name).to_numpy() & (column >= 0)
        found[own] = (draws.values[..., column[own]] < rows["truth"].to_numpy()[own]).mean((0, 1))
    return found


def _edges(design: Design, fit: FittedModel, number: int) -> dict[str, list[Any]]:
    """The learnt graph's edges beside the true one's."""
    true = true_copula(design.model, design.names, design.size).network().edges
    rows = fit.copula.network().edges
    rows = rows.assign(replication=number, truth=true["best"], truth_in_class=true["in_class"])
    return rows[EDGE_COLUMNS].to_dict("list")


def _replicate(design: Design, number: int) -> dict[str, Any]:
    """Both seeds come from the study's and the replication's number alone."""
    for_data, for_fit = map(
        int, np.random.SeedSequence([design.inference.seed, number]).generate_state(2)
    )
    try:
        with collected():  # the fit keeps its own warnings
            returns, truth = simulate_model(design.model, design.names, design.size, for_data)
            fit = fit_model(design.fitted, returns, design.inference.replace(seed=for_fit), False)
    except Exception as error:  # one replication must not end the study
        if capacity.out_of_memory(error):
            raise
        return {"replication": number, "error": describe(error)}
    rows = truth.merge(fit.estimates.query("not fixed"))
    rows = rows.assign(replication=number, rank=_ranks(fit, rows))
    found = {"replication": number, "rows": rows[COLUMNS].to_dict("list"), "warnings": fit.warnings}
    return found | ({"edges": _edges(design, fit, number)} if fit.model.copula.learns else {})


def run_batch(design: Design, numbers: list[int]) -> dict[str, Any]:
    """Some replications side by side. Each keeps its own warnings."""
    began = time.perf_counter()
    found = [_replicate(design, number) for number in numbers]
    return {"replications": found, "seconds": time.perf_counter() - began, "where": environment()}


def _assemble(batches: list[dict[str, Any]], info: dict[str, Any]) -> StudyResult:
    every = [one for batch in batches for one in batch["replications"]]
    latest = {
        one["replication"]: one for one in sorted(every, key=lambda one: "rows" in one)
    }  # a success outranks a failure
    done = [latest[number] for number in sorted(latest)]
    failed = [(one["replication"], one["error"]) for one in done if "error" in one]
    if len(failed) == len(done):
        raise InputError(f"Every replication failed. The first: {failed[0][1]}")
    doubts = [f"Replication {number} failed: {error}" for number, error in failed]
    doubts += [
        f"Replication {one['replication']}: {message}"
        for one in done
        for message in one.get("warnings", [])
    ]
    edges = [pd.DataFrame(one["edges"]) for one in done if "edges" in one]
    return StudyResult(
        pd.concat([pd.DataFrame(one["rows"]) for one in done if "rows" in one], ignore_index=True),
        pd.DataFrame(failed, columns=["replication", "error"]),
        info
        | batches[-1]["where"]
        | {
            "warnings": doubts,
            "seconds": {"replications": round(sum(batch["seconds"] for batch in batches), 3)},
        },
        pd.concat(edges, ignore_index=True) if edges else None,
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
        simulate_model(model, design.names, size.replace(days=1), 0)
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
            earlier = runner.earlier()
            done = {
                one["replication"]
                for part in earlier
                for one in part["replications"]
                if "rows" in one
            }
            left = [number for number in range(1, count.replications + 1) if number not in done]
            runner.skip(len(done))
            fresh = []
            for numbers, found in runner.batches(run_batch, design, left, demand, "from {}".format):
                runner.keep(f"from {numbers[0]}, after {len(earlier)}", found, len(numbers))
                fresh.append(found)
        result = _assemble(earlier + fresh, record)
        if result.warnings:
            warn(
                f"The study has {counted(len(result.warnings), 'warning')}. The first: "
                f"{result.warnings[0]}"
            )
        work.finish(result)
        return result
