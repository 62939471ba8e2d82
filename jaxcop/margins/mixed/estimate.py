"""Fit each part of mixed margins to its own series, and report them as one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Inference
from jaxcop.inference import diagnostics
from jaxcop.inference.component import evenly
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.margins.estimator import MarginEstimator, MarginStage, PureMargins, Returns
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.mixed.fitted import MixedFit
from jaxcop.margins.mixed.parts import Part, joined, split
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
    stats = jax.tree.map(thinned, diagnostics.nesting(sampled[0].stats)) if sampled else {}
    for name, total in (("diverging", np.any), ("invalid", np.sum)):
        if by_part := [thinned(one.stats[name]) for one in sampled if name in one.stats]:
            stats[name] = total(np.concatenate([np.atleast_3d(one) for one in by_part], -1), -1)
    return Estimates(table, draws, stats)


def _together(spec: Mixed, names: Sequence[str], stages: Sequence[MarginStage]) -> MarginStage:
    place = spec.assigned(names)
    parts = split(spec, names, place)

    def first_stage(slopes: np.ndarray) -> np.ndarray:
        each = zip(corrections, parts, strict=True)
        effects = (effect(slopes[..., part.columns]) for effect, part in each if effect)
        return sum(effects, np.zeros(slopes.shape[1::-1]))

    fits, filtered, reports, corrections = zip(*stages, strict=True)
    return MarginStage(
        MixedFit(spec, tuple(names), place, fits),
        Filtered(*joined(place, filtered)),
        _report({part.key: report for part, report in zip(parts, reports, strict=True)}, names),
        first_stage if any(corrections) else None,
    )


@light
def _own_panel(panel: Panel, columns: Array, covariates: Array, length: int) -> Panel:
    """Some series and covariates of a panel, padded to a length."""
    empty = 0, length - len(panel.values)
    values = jnp.pad(panel.values[:, columns], (empty, (0, 0)), constant_values=np.nan)
    own = jnp.pad(panel.covariates[:, covariates][..., columns], (empty, (0, 0), (0, 0)))
    return Panel(values, own, panel.days, panel.gaps)


@dataclass
class PureMixed(PureFit[Returns, list[R], MarginStage]):
    """Each part's own steps in turn."""

    spec: Mixed
    names: Sequence[str]
    models: Sequence[tuple[Part, PureMargins[R]]]

    def screen(self, given: Returns, job: Job) -> None:
        """Each part's checks of its own series."""
        for part, model in self.models:
            model.screen(part.of(*given), job)

    def estimate(self, run: Executor, panel: Panel) -> list[R]:
        """Each part gets its own series, padded as it asks."""
        results = []
        for part, model in self.models:
            length = model.rows(len(panel.values))
            own = run.call(_own_panel, panel, part.columns, part.covariates, length=length)
            results.append(model.estimate(run.scoped(part.scope), own))
        return results

    def report(self, result: list[R], given: Returns, job: Job) -> MarginStage:
        """The parts' reports as one."""
        each = zip(self.models, result, strict=True)
        stages = [model.report(own, part.of(*given), job) for (part, model), own in each]
        return _together(self.spec, self.names, stages)


class Estimator(MarginEstimator[Mixed]):
    """Each part's own estimator."""

    def _each(self, names: Sequence[str]) -> list[tuple[Part, MarginEstimator]]:
        parts = split(self.spec, names, self.spec.assigned(names))
        return [(part, MARGINS.estimator(part.spec)) for part in parts]

    def pure(self, names: Sequence[str], inference: Inference) -> PureMixed | None:
        """The fit as pure functions, if every part has them."""
        models = []
        for part, estimator in self._each(names):
            if (model := estimator.pure(part.names, inference)) is None:
                return None
            models.append((part, model))
        return PureMixed(self.spec, names, models)

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Each part's `fit` in turn, which a part without pure functions has too."""
        stages = []
        for part, estimator in self._each(names):
            own, own_job = part.of(returns, covariates), replace(job, scope=part.scope)
            stages.append(estimator.fit(own.values, part.names, own_job, own.covariates))
        return _together(self.spec, names, stages)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[MixedFit, pd.DataFrame]:
        """A value that is `given` goes to each part that has its parameter."""
        place = self.spec.assigned(names)
        fits = []
        tables = {}
        for part, estimator in self._each(names):
            known = set(estimator.example(part.names, {})[1]["parameter"])
            values = {
                name: np.take(value, part.columns) if np.shape(value) == place.shape else value
                for name, value in given.items()
                if name in known
            }
            fit, tables[part.key] = estimator.example(part.names, values)
            fits.append(fit)
        truth = _as_one(tables, names)
        known = set(truth["parameter"])
        for name in given.keys() - known:
            if name.startswith("margins."):
                raise InputError(f"This model has no parameter {name}. {suggest(name, known)}")
        return MixedFit(self.spec, tuple(names), place, tuple(fits)), truth
