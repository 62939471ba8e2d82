"""Fit each part of mixed margins to its own series, and report them as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, suggest
from jaxcop.inference.component import evenly
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.mixed.fitted import MixedFit, columns_of, joined, own_covariates
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.registry import MARGINS


def _as_one(tables: Mapping[str, pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """The parts' rows by parameter and series. One that a part's series share takes its key."""
    rows = pd.concat(
        [table.replace({"label": {"": key}}) for key, table in tables.items()], ignore_index=True
    )
    order = pd.Index(names).get_indexer(rows["label"]), pd.factorize(rows["parameter"])[0]
    return rows.iloc[np.lexsort(order)].reset_index(drop=True)


def _report(reports: Mapping[str, Estimates], names: Sequence[str]) -> Estimates:
    """Sampled parts are thinned to the shortest one's length, after their rows were worked out."""
    table = _as_one({key: report.table for key, report in reports.items()}, names)
    sampled = [report for report in reports.values() if report.draws]
    length = min((next(iter(one.draws.values()))[1].shape[1] for one in sampled), default=0)

    def thinned(values: np.ndarray) -> np.ndarray:
        return values[:, evenly(values.shape[1], length)]

    draws = {}
    for name in dict.fromkeys(name for report in sampled for name in report.draws):
        parts = [report.draws[name] for report in sampled if name in report.draws]
        own = [label for axis, _ in parts for label in axis.labels]
        order = np.argsort(pd.Index(names).get_indexer(own), kind="stable")
        title = "series" if len(own) == len(names) else f"series_with_{name.partition('.')[2]}"
        values = np.concatenate([thinned(values) for _, values in parts], -1)
        draws[name] = Axis(title, [own[i] for i in order]), values[..., order]
    stats = {}
    for name, total in (("diverging", np.any), ("invalid", np.sum)):
        if found := [thinned(one.stats[name]) for one in sampled if name in one.stats]:
            stats[name] = total(np.concatenate([np.atleast_3d(one) for one in found], -1), -1)
    return Estimates(table, draws, stats)


class Estimator(MarginEstimator[Mixed]):
    """Each part's own estimator."""

    def _key(self, number: int) -> str:
        return ["default", *self.spec.by][number]

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """The parts are fitted in turn, each with checkpoints and random numbers of its own."""
        spec = self.spec
        place = spec.assigned(names)
        members = columns_of(place)
        stages = [
            MARGINS.estimator(spec.parts[number]).fit(
                returns[:, columns],
                [names[i] for i in columns],
                replace(job, scope=f" {number + 1}"),
                own_covariates(spec, spec.parts[number], covariates, columns),
            )
            for number, columns in members.items()
        ]

        def first_stage(slopes: np.ndarray) -> np.ndarray:
            each = zip(stages, members.values(), strict=True)
            found = (one.first_stage(slopes[..., own]) for one, own in each if one.first_stage)
            return sum(found, np.zeros(slopes.shape[1::-1]))

        fits, filtered, reports, corrections = zip(*stages, strict=True)
        return MarginStage(
            MixedFit(spec, tuple(names), place, fits),
            Filtered(*(joined(place, field) for field in zip(*filtered, strict=True))),
            _report(dict(zip(map(self._key, members), reports, strict=True)), names),
            first_stage if any(corrections) else None,
        )

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MixedFit, pd.DataFrame]:
        """A value that is `given` goes to each part that has its parameter."""
        place = self.spec.assigned(names)
        fits = []
        tables = {}
        for number, columns in columns_of(place).items():
            estimator = MARGINS.estimator(self.spec.parts[number])
            own = [names[i] for i in columns]
            known = set(estimator.example(own, {})[1]["parameter"])
            values = {
                name: np.take(value, columns) if np.shape(value) == place.shape else value
                for name, value in given.items()
                if name in known
            }
            fit, tables[self._key(number)] = estimator.example(own, values)
            fits.append(fit)
        truth = _as_one(tables, names)
        known = set(truth["parameter"])
        for name in given.keys() - known:
            if name.startswith("margins."):
                raise InputError(f"This model has no parameter {name}. {suggest(name, known)}")
        return MixedFit(self.spec, tuple(names), place, tuple(fits)), truth
