"""A batch of a study's replications: simulated, fitted and set beside the truth."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import collected, describe
from jaxcop.core.precision import float64
from jaxcop.core.schema import Inference, Simulation
from jaxcop.fitting.pipeline import check_memory, estimate_all
from jaxcop.fitting.stages import Case, Estimated, in_groups
from jaxcop.inference.job import Job
from jaxcop.model.simulation import simulate_panels, true_parts
from jaxcop.model.specification import Specification, checked
from jaxcop.runs.provenance import environment
from jaxcop.runs.studies import COLUMNS, EDGE_COLUMNS

Columns = dict[str, list[float | str | bool]]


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


class Batch(TypedDict):
    """The results of some replications, as plain values."""

    done: list[int]
    rows: Columns
    edges: Columns
    failures: list[tuple[int, str]]
    warnings: list[tuple[int, str]]
    seconds: float
    where: dict[str, object]


def _ranks(fit: Estimated, truth: dict[tuple[str, str], float]) -> np.ndarray:
    """For each row of the fit's tables, the share of its draws below the truth, or else NaN."""
    ranks = []
    for report in fit.reports.values():
        shares: dict[tuple[str, str], float] = {}
        for name, (axis, draws) in report.draws.items():
            entries = [(name, label) for label in axis.labels]
            below = draws < [truth.get(entry, np.nan) for entry in entries]
            shares |= zip(entries, below.mean((0, 1)), strict=True)
        rows = np.full(len(report.table), np.nan)
        if shares:
            columns = (report.table[name].to_numpy() for name in ("parameter", "label"))
            rows[:] = [shares.get(entry, np.nan) for entry in zip(*columns, strict=True)]
        ranks.append(rows)
    return np.concatenate(ranks)


def _rows(fits: dict[int, Estimated], truth: pd.DataFrame) -> Columns:
    """The free parameters' estimates beside the truth, in the truth's order."""
    if not fits:
        return {}
    true = {(name, label): value for name, label, value in truth.itertuples(index=False)}
    ranks = [_ranks(fit, true) for fit in fits.values()]
    tables = [report.table for fit in fits.values() for report in fit.reports.values()]
    rows = pd.concat(tables, ignore_index=True).assign(
        replication=np.repeat(list(fits), [len(own) for own in ranks]), rank=np.concatenate(ranks)
    )
    rows = truth.merge(rows[~rows["fixed"]]).sort_values("replication", kind="stable")
    normal = special.ndtr((rows["truth"] - rows["estimate"]) / rows["sd"].clip(lower=1e-300))
    rows = rows.fillna({"rank": normal})
    return {name: rows[name].to_numpy().tolist() for name in COLUMNS}


def _edges(design: Design, fits: dict[int, Estimated]) -> Columns:
    """The learnt graphs' edges beside the true one's."""
    if not (fits and design.fitted.copula.learns):
        return {}
    true = true_parts(design.model, design.names, design.size).copula.network().edges
    known = {"truth": true["best"], "truth_in_class": true["in_class"]}
    edges = [
        fit.copula.network().edges.assign(replication=number, **known)
        for number, fit in fits.items()
    ]
    return pd.concat(edges)[EDGE_COLUMNS].to_dict("list")


@float64
def run_batch(design: Design, numbers: list[int]) -> Batch:
    """Some replications as one batch. Their seeds come from the study's and their numbers alone.

    Simulated panels are clean and synchronous, so they skip the checks that real data need.
    """
    began = time.perf_counter()
    model = design.fitted
    inference = checked(model, design.names, design.inference)
    check_memory(model, design.size.days, design.names, inference)
    seeds = [np.random.SeedSequence([inference.seed, one]).generate_state(2) for one in numbers]
    for_data, for_fit = np.transpose(seeds).tolist()
    jobs = [Job(inference.model_copy(update={"seed": seed})) for seed in for_fit]
    none = np.zeros((design.size.days, 0, len(design.names)))
    with collected():  # each job keeps its own warnings
        panels, truth = simulate_panels(design.model, design.names, design.size, for_data)

        def fitted(_: object, places: list[int]) -> list[Estimated | Exception]:
            covariates = {"margins": none, "copula": none}
            return estimate_all(model, [Case(panels[at], covariates, jobs[at]) for at in places])

        keys = [panel if isinstance(panel, Exception) else model for panel in panels]
        outcomes = dict(zip(numbers, in_groups(keys, fitted), strict=True))
    fits = {number: one for number, one in outcomes.items() if isinstance(one, Estimated)}
    return Batch(
        done=list(fits),
        rows=_rows(fits, truth),
        edges=_edges(design, fits),
        failures=[
            (number, describe(one))
            for number, one in outcomes.items()
            if isinstance(one, Exception)
        ],
        warnings=[
            (number, message)
            for number, job in zip(numbers, jobs, strict=True)
            for message in dict.fromkeys(map(str, job.warnings))
            if number in fits
        ],
        seconds=time.perf_counter() - began,
        where=environment(),
    )
