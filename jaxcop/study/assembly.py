"""A study's result from its batches, and a finished study as a batch to go on from."""

from collections.abc import Iterable, Mapping
from operator import itemgetter

import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.core.schema import Level
from jaxcop.runs.studies import StudyResult, factors, parts_of
from jaxcop.storage.manifest import Manifest
from jaxcop.study.replicating import Batch, Part, as_columns, title

_TABLES = ("estimates", "graphs", "statistics")
Task = tuple[frozenset[tuple[str, Level]], int]
"""One fit: the labels of its cell and estimator, and its replication."""


def task(labels: Mapping[str, Level], number: int) -> Task:
    """That of a replication with these labels."""
    return frozenset(labels.items()), number


def finished(batches: Iterable[Batch]) -> set[Task]:
    """The fits that succeeded."""
    parts = (part for batch in batches for part in batch["parts"])
    return {task(part["labels"], number) for part in parts for number in part["done"]}


def _joined(tables: list[pd.DataFrame], levels: Mapping[str, list[Level]]) -> pd.DataFrame:
    """One table, in the order of the grid, the estimators and the replications."""

    def place(column: pd.Series) -> pd.Series:
        return column.map(levels[column.name].index) if column.name in levels else column

    whole = pd.concat([table for table in tables if len(table)] or tables)
    whole = whole[[*levels, *whole.columns.drop(list(levels))]]
    return whole.sort_values([*levels, "replication"], key=place, kind="stable", ignore_index=True)


def assemble(batches: list[Batch], record: Manifest) -> StudyResult:
    """A replication that failed is tried again on resuming, and a success outranks a failure."""
    parts = [part for batch in batches for part in batch["parts"]]
    levels = factors(record)
    done = finished(batches)
    errors = {
        key: part["labels"] | {"replication": number, "error": error}
        for part in parts
        for number, error in part["failures"]
        if (key := task(part["labels"], number)) not in done
    }
    failures = pd.DataFrame(list(errors.values()), columns=[*levels, "replication", "error"])
    failures = _joined([failures], levels)
    if not done:
        raise InputError(f"Every replication failed. The first: {failures['error'][0]}")
    warnings = [
        f"{title({key: row[key] for key in levels}, row['replication'])} failed: {row['error']}"
        for row in failures.to_dict("records")
    ]
    said = sorted((one for part in parts for one in part["warnings"]), key=itemgetter(0))
    warnings += [words for _, words in said]
    tables = {
        name: _joined(pieces, levels)
        for name in _TABLES
        if (
            pieces := [
                pd.DataFrame(part["tables"][name]).assign(**part["labels"])
                for part in parts
                if name in part["tables"]
            ]
        )
    }
    seconds = {"replications": round(sum(batch["seconds"] for batch in batches), 3)}
    info = {**record, **batches[-1]["where"], "warnings": warnings, "seconds": seconds}
    return StudyResult(failures=failures, info=info, **tables)


def as_batch(study: StudyResult) -> Batch:
    """All that succeeded in a finished study."""
    numbers = range(1, study.info["settings"]["study"]["replications"] + 1)
    parts = []
    for labels, own in parts_of(study):
        failed = set(own.failures["replication"])
        tables = {name: table for name in _TABLES if (table := getattr(own, name)) is not None}
        parts.append(
            Part(
                labels=labels,
                done=[number for number in numbers if number not in failed],
                tables={name: as_columns(table) for name, table in tables.items()},
                failures=[],
                warnings=[],
            )
        )
    parts[0]["warnings"] = [(0, words) for words in study.warnings[len(study.failures) :]]
    where = {key: study.info[key] for key in ("versions", "device")}
    return Batch(parts=parts, seconds=study.info["seconds"]["replications"], where=where)
