"""Fit each part of mixed margins to its own series, and report them as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Inference
from jaxcop.inference.component import evenly
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.margins.estimator import MarginEstimator, MarginStage, PureMargins, Returns
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.mixed.fitted import MixedFit, columns_of, covariate_rows, joined, own_covariates
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.registry import MARGINS
from jaxcop_samplers.execution import light

R = TypeVar("R")


def _as_one(tables: Mapping[str, pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """The parts' rows by parameter and series. One that a part's series share takes its key."""
    rows = pd.concat(tables.values(), ignore_index=True)
    keys = np.repeat(np.array(list(tables), object), [len(table) for table in tables.values()])
    labels = rows["label"].to_numpy()
    labels = np.where(labels == "", keys, labels)
    rows["label"] = labels
    order = pd.Index(names).get_indexer(labels), pd.factorize(rows["parameter"])[0]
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
        if by_part := [thinned(one.stats[name]) for one in sampled if name in one.stats]:
            stats[name] = total(np.concatenate([np.atleast_3d(one) for one in by_part], -1), -1)
    return Estimates(table, draws, stats)


def _key(spec: Mixed, number: int) -> str:
    return ["default", *spec.by][number]


def _scope(number: int) -> str:
    """What sets a part's checkpoints and random numbers apart."""
    return f" {number + 1}"


def _own_returns(spec: Mixed, number: int, columns: np.ndarray, given: Returns) -> Returns:
    covariates = own_covariates(spec, spec.parts[number], given.covariates, columns)
    return Returns(given.values[:, columns], covariates)


def _together(
    spec: Mixed, names: Sequence[str], place: np.ndarray, stages: Sequence[MarginStage]
) -> MarginStage:
    members = columns_of(place)

    def first_stage(slopes: np.ndarray) -> np.ndarray:
        each = zip(stages, members.values(), strict=True)
        effects = (one.first_stage(slopes[..., own]) for one, own in each if one.first_stage)
        return sum(effects, np.zeros(slopes.shape[1::-1]))

    fits, filtered, reports, corrections = zip(*stages, strict=True)
    keys = [_key(spec, number) for number in members]
    return MarginStage(
        MixedFit(spec, tuple(names), place, fits),
        Filtered(*(joined(place, field) for field in zip(*filtered, strict=True))),
        _report(dict(zip(keys, reports, strict=True)), names),
        first_stage if any(corrections) else None,
    )


@light
def _own_panel(panel: Panel, columns: Array, covariates: Array, length: int) -> Panel:
    """Some series and covariates of a panel, padded to a length."""
    empty = 0, length - len(panel.values)
    values = jnp.pad(panel.values[:, columns], (empty, (0, 0)), constant_values=np.nan)
    own = jnp.pad(panel.covariates[:, covariates][..., columns], (empty, (0, 0), (0, 0)))
    return Panel(values, own, panel.days, panel.gaps)


class PureMixed(PureFit[Returns, dict[int, R], MarginStage]):
    """Each part's own steps in turn, by the part's number."""

    def __init__(
        self, spec: Mixed, names: Sequence[str], parts: Mapping[int, PureMargins[R]]
    ) -> None:
        self._spec = spec
        self._names = names
        self._parts = parts
        self._place = spec.assigned(names)
        self._members = columns_of(self._place)

    def screen(self, given: Returns, job: Job) -> None:
        """Each part's checks of its own series."""
        for number, columns in self._members.items():
            self._parts[number].screen(_own_returns(self._spec, number, columns, given), job)

    def estimate(self, run: Executor, panel: Panel) -> dict[int, R]:
        """Each part gets its own series, padded as it asks."""
        results = {}
        for number, columns in self._members.items():
            part = self._parts[number]
            covariates = covariate_rows(self._spec, self._spec.parts[number])
            length = part.rows(len(panel.values))
            own = run.call(_own_panel, panel, columns, covariates, length=length)
            results[number] = part.estimate(run.scoped(_scope(number)), own)
        return results

    def report(self, result: dict[int, R], given: Returns, job: Job) -> MarginStage:
        """The parts' reports as one."""
        stages = [
            self._parts[number].report(
                result[number], _own_returns(self._spec, number, columns, given), job
            )
            for number, columns in self._members.items()
        ]
        return _together(self._spec, self._names, self._place, stages)


class Estimator(MarginEstimator[Mixed]):
    """Each part's own estimator."""

    def pure(self, names: Sequence[str], inference: Inference) -> PureMixed | None:
        """The fit as pure functions, if every part has them."""
        parts = {}
        for number, columns in columns_of(self.spec.assigned(names)).items():
            estimator = MARGINS.estimator(self.spec.parts[number])
            if (part := estimator.pure([names[i] for i in columns], inference)) is None:
                return None
            parts[number] = part
        return PureMixed(self.spec, names, parts)

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Each part's `fit` in turn, which a part without pure functions has too."""
        spec = self.spec
        place = spec.assigned(names)
        stages = []
        for number, columns in columns_of(place).items():
            own = _own_returns(spec, number, columns, Returns(returns, covariates))
            estimator = MARGINS.estimator(spec.parts[number])
            own_job = replace(job, scope=_scope(number))
            own_names = [names[i] for i in columns]
            stages.append(estimator.fit(own.values, own_names, own_job, own.covariates))
        return _together(spec, names, place, stages)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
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
            fit, tables[_key(self.spec, number)] = estimator.example(own, values)
            fits.append(fit)
        truth = _as_one(tables, names)
        known = set(truth["parameter"])
        for name in given.keys() - known:
            if name.startswith("margins."):
                raise InputError(f"This model has no parameter {name}. {suggest(name, known)}")
        return MixedFit(self.spec, tuple(names), place, tuple(fits)), truth
