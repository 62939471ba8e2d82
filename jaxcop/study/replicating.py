"""A batch of one cell's replications: simulated, fitted and set beside the truth."""

import time
from collections.abc import Mapping
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, collected, describe, shown
from jaxcop.core.precision import float64
from jaxcop.core.schema import Level
from jaxcop.fitting.pipeline import as_fitted, check_memory, estimate_all
from jaxcop.fitting.stages import Case, Estimated, in_groups
from jaxcop.inference.job import Job
from jaxcop.inference.pure import attempt, only
from jaxcop.model.fitted import FittedModel
from jaxcop.model.simulation import true_parts
from jaxcop.model.specification import Specification, checked
from jaxcop.risk.simulator import Simulator
from jaxcop.runs.provenance import environment
from jaxcop.runs.studies import COLUMNS, EDGE_COLUMNS, STATISTIC_COLUMNS, in_words
from jaxcop.study import panels
from jaxcop.study.accuracy import Benchmark
from jaxcop.study.design import Design, Statistic, labels_of
from jaxcop.study.panels import Replicate

Columns = dict[str, list[Level]]
_Measured = list[tuple[str, float, float]]
"""Each statistic's name, true value and value."""


class Part(TypedDict):
    """One estimator's results on some replications of one cell, as plain values."""

    labels: dict[str, Level]
    """The cell, and the `estimator` if that has a name."""
    done: list[int]
    tables: dict[str, Columns]
    failures: list[tuple[int, str]]
    warnings: list[tuple[int, str]]


class Batch(TypedDict):
    """The results of some replications."""

    parts: list[Part]
    seconds: float
    where: dict[str, object]


class _Simulated(NamedTuple):
    """What all the estimators see, by replication."""

    replicates: dict[int, Replicate | Exception]
    benchmarks: dict[int, Benchmark | Exception]


def title(labels: Mapping[str, Level], number: int) -> str:
    """How a warning names a replication."""
    return f"Replication {number} ({in_words(labels)})" if labels else f"Replication {number}"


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


def _rows(fits: dict[int, Estimated], truth: pd.DataFrame, all_kept: bool) -> pd.DataFrame:
    """The free parameters' estimates beside a truth that they share.

    Those that the truth lacks are left out, unless `all_kept`.
    """
    tables = [report.table for fit in fits.values() for report in fit.reports.values()]
    rows = pd.concat(tables, ignore_index=True)
    if (shared := truth["label"].isna()).any():
        entries = rows[["parameter", "label"]].drop_duplicates()
        spread = truth[shared].drop(columns="label").merge(entries)
        truth = pd.concat([truth[~shared], spread])[panels.TRUTH_COLUMNS]
    true = {(name, label): value for name, label, value in truth.itertuples(index=False)}
    ranks = [_ranks(fit, true) for fit in fits.values()]
    rows = rows.assign(
        replication=np.repeat(list(fits), [len(own) for own in ranks]), rank=np.concatenate(ranks)
    )
    rows = truth.merge(rows[~rows["fixed"]], "right" if all_kept else "inner")
    rows = rows.astype({"truth": float}).sort_values("replication", kind="stable")
    normal = special.ndtr((rows["truth"] - rows["estimate"]) / rows["sd"].clip(lower=1e-300))
    return rows.assign(rank=rows["rank"].fillna(normal).where(rows["truth"].notna()))[COLUMNS]


def _estimates(
    design: Design, name: str, fits: dict[int, Estimated], truths: dict[int, pd.DataFrame]
) -> pd.DataFrame:
    """A parameter of another model than the truth's has no true value, whatever its name."""
    model = design.estimators[name].model
    others = tuple(
        f"{part}."
        for part in ("margins", "copula")
        if (own := getattr(model, part)) and own.model != getattr(design.model, part).model
    )

    def rows(numbers: list[int]) -> pd.DataFrame:
        truth = truths[numbers[0]]
        if others and not design.function:
            truth = truth[~truth["parameter"].str.startswith(others)]
        return _rows({number: fits[number] for number in numbers}, truth, not design.is_truth(name))

    if design.function or design.from_prior:
        return pd.concat([rows([number]) for number in fits])
    return rows(list(fits))


def _edges(design: Design, fits: dict[int, Estimated]) -> pd.DataFrame:
    """The learnt graphs' edges beside the true one's."""
    true = true_parts(design.model, design.names, design.size).copula.network().edges
    known = {"truth": true["best"], "truth_in_class": true["in_class"]}
    edges = [
        fit.copula.network().edges.assign(replication=number, **known)
        for number, fit in fits.items()
    ]
    return pd.concat(edges)[EDGE_COLUMNS]


def compares_graphs(design: Design, model: Specification) -> bool:
    """Whether a model learns a graph that the truth has too."""
    true = design.model.copula
    same = (
        model.copula.model == true.model and model.copula.observed_factors == true.observed_factors
    )
    return model.copula.learns and same and not design.function


def _figures(name: str, statistic: Statistic, fit: FittedModel) -> dict[str, float]:
    try:
        given = statistic.function(statistic.argument(fit))
    except Exception as error:
        raise InputError(f"The statistic {name!r} failed. {describe(error)}") from None
    figures: dict[str, object] = {name: given}
    if isinstance(given, Mapping | pd.Series):
        figures = {f"{name}.{key}": value for key, value in given.items()}
    for key, value in figures.items():
        number = np.asarray(value)
        if number.ndim or number.dtype.kind not in "biuf" or not np.isfinite(number):
            raise InputError(f"The statistic {key!r} gave {shown(value)}, not a finite number.")
    return {key: float(np.asarray(value)) for key, value in figures.items()}


def _measured(
    design: Design, model: Specification, seen: _Simulated, number: int, case: Case, fit: Estimated
) -> _Measured:
    rows: _Measured = []
    if design.accuracy:
        fitted = Simulator(fit.margins, fit.copula, model.flip)
        rows += only([seen.benchmarks[number]]).compared(fitted)
    if design.statistics:
        whole = as_fitted(model, case, fit)
        truth = only([seen.replicates[number]]).truth
        truth = truth.drop_duplicates(["parameter", "truth"])
        truth = truth.drop_duplicates("parameter", keep=False)  # or its labels differ
        known = dict(zip(truth["parameter"], truth["truth"], strict=True))
        for name, statistic in design.statistics.items():
            figures = _figures(name, statistic, whole)
            if taken := figures.keys() & {row[0] for row in rows}:
                raise InputError(f"Two statistics are called {min(taken)!r}. Rename yours.")
            rows += [(key, known.get(key, np.nan), value) for key, value in figures.items()]
    return rows


def _part(design: Design, name: str, seen: _Simulated) -> Part:
    """Simulated panels are clean and synchronous, so they skip the checks that real data need."""
    model, inference = design.estimators[name]
    inference = checked(model, design.names, inference)
    check_memory(model, design.size.days, design.names, inference)
    numbers = list(seen.replicates)
    covariates = dict.fromkeys(
        ("margins", "copula"), np.zeros((design.size.days, 0, len(design.names)))
    )
    good = {number: one for number, one in seen.replicates.items() if isinstance(one, Replicate)}
    cases = {
        number: Case(good[number].frame, covariates, Job(inference.model_copy(update={"seed": s})))
        for number, s in zip(numbers, panels.seeds(inference.seed, numbers)[1], strict=True)
        if number in good
    }
    keys = [one if isinstance(one, Exception) else model for one in seen.replicates.values()]
    outcomes = in_groups(keys, lambda _, at: estimate_all(model, [cases[numbers[i]] for i in at]))
    by_number = dict(zip(numbers, outcomes, strict=True))
    errors = {number: one for number, one in by_number.items() if isinstance(one, Exception)}
    fits = {number: one for number, one in by_number.items() if isinstance(one, Estimated)}
    said = {number: dict.fromkeys(map(str, cases[number].job.warnings)) for number in fits}
    statistics = []
    for number in list(fits) if design.accuracy or design.statistics else ():
        rows = attempt(_measured, design, model, seen, number, cases[number], fits[number])
        if isinstance(rows, Exception):
            errors[number] = rows
            del fits[number]
        else:
            statistics += [(number, key, float(true), float(value)) for key, true, value in rows]
    tables = (
        {"statistics": pd.DataFrame(statistics, columns=STATISTIC_COLUMNS)} if statistics else {}
    )
    if fits:
        tables["estimates"] = _estimates(design, name, fits, {n: good[n].truth for n in fits})
        if compares_graphs(design, model):
            tables["graphs"] = _edges(design, fits)
    labels = labels_of(design.cell, name)
    return Part(
        labels=labels,
        done=list(fits),
        tables={key: as_columns(table) for key, table in tables.items()},
        failures=[(number, describe(error)) for number, error in errors.items()],
        warnings=[(n, f"{title(labels, n)}: {words}") for n in fits for words in said[n]],
    )


def as_columns(table: pd.DataFrame) -> Columns:
    """A table as plain values."""
    return {name: table[name].to_numpy().tolist() for name in table}


@float64
def run_batch(design: Design, numbers: list[int]) -> Batch:
    """Some replications as one batch. Their seeds come from the study's and their numbers alone."""
    began = time.perf_counter()
    with collected():  # each job keeps its own warnings
        seen = _Simulated(dict(zip(numbers, panels.simulate(design, numbers), strict=True)), {})
        if design.accuracy:
            for_data = panels.seeds(design.inference.seed, numbers)[0]
            for (number, one), seed in zip(seen.replicates.items(), for_data, strict=True):
                if isinstance(one, Replicate):
                    seen.benchmarks[number] = attempt(Benchmark.of, design, one, seed)
        parts = [_part(design, name, seen) for name in design.estimators]
    return Batch(parts=parts, seconds=time.perf_counter() - began, where=environment())
