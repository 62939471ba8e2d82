"""From a panel to a fitted model: every check, the estimation, and saving if asked."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import COPULAS
from jaxcop.core import limits
from jaxcop.core.causes import worst_first
from jaxcop.core.errors import InputError, SeriesWarning, by_series, listed
from jaxcop.core.precision import float64
from jaxcop.core.schema import Inference
from jaxcop.data import checks, quality, timing, trading
from jaxcop.fitting import many_chains, pointwise, residual_check
from jaxcop.fitting.stages import Case, Estimated, fit_in_stages, in_groups
from jaxcop.inference import datasets
from jaxcop.inference.job import Job
from jaxcop.inference.pure import attempt, only
from jaxcop.model.fitted import FittedModel
from jaxcop.model.history import History, over_spans, shocks
from jaxcop.model.specification import Specification, checked, covariate_values, restricted
from jaxcop.risk.simulator import signs
from jaxcop.runs import fits, folders, resuming
from jaxcop.runs.provenance import describe_run, identity
from jaxcop.storage import folder
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_samplers.execution import capacity, placement, programs

Source = Mapping[str, Any]


@dataclass(frozen=True)
class Destination:
    """The run folder, and what to do if it is already in use."""

    path: str | os.PathLike[str]
    resume: bool = False
    overwrite: bool = False


class FitRequest(NamedTuple):
    """A model and the data to fit it to."""

    model: Specification
    frame: pd.DataFrame
    inference: Inference
    source: Source | None = None
    """How the data were read, so that `jaxcop update` reads later files the same way."""
    covariates: object = None


class _Checked(NamedTuple):
    """A request that can be fitted, with any untraded series left out and the method settled."""

    model: Specification
    frame: pd.DataFrame
    inference: Inference
    source: Source
    covariates: Mapping[str, np.ndarray]
    warnings: list[str]


class _Ready(NamedTuple):
    model: Specification
    frame: pd.DataFrame
    source: Source
    case: Case
    trades: trading.Trades
    timing: timing.Timing | None
    began: float


def _timing(
    model: Specification, frame: pd.DataFrame, job: Job
) -> tuple[trading.Trades, timing.Timing | None]:
    """Which days each return covers, and how the series answer each other across days."""
    if model.margins is None:
        return trading.every_day(frame.shape), None
    trades = trading.with_blanks(trading.find(frame.to_numpy()), frame, len(frame))
    if not job.inference.synchronize:
        return trades, timing.simultaneous(frame.shape[1])
    learnt, notes = timing.learn(frame, trades)
    for note in notes:
        job.note(note)
    return trades, learnt


def estimate_all(model: Specification, cases: Sequence[Case]) -> list[Estimated | Exception]:
    """Each case's estimates, or the error that ended it. The cases are as `fit_in_stages` takes.

    A batch that runs out of memory starts again in halves.
    """
    if cases[0].job.inference.joint:
        from jaxcop.fitting.joint import fit_jointly  # BlackJAX is slow to load

        return [attempt(fit_jointly, model, case.frame, case.job) for case in cases]
    try:
        return fit_in_stages(model, cases)
    except Exception as error:
        if len(cases) == 1 or not capacity.out_of_memory(error):
            raise
    finally:
        programs.stop_compiling_ahead()
    half = len(cases) // 2
    return estimate_all(model, cases[:half]) + estimate_all(model, cases[half:])


def _assembled(ready: _Ready, fitted: Estimated) -> FittedModel:
    """The estimates with their checks, tables, history and record."""
    model, frame, source, (daily, covariates, job), trades, learnt, began = ready
    margins, filtered, copula, reports = fitted
    if not job.inference.joint:
        with job.timed("residual check"):
            scores = filtered.scores * signs(copula.names, model.flip)
            job.warn(*residual_check.check(job.inference.seed, copula, scores))
    table = pd.concat([report.table for report in reports.values()], ignore_index=True)
    groups = datasets.datasets(reports)
    if job.inference.method == "variational":
        table["approximate"] = table["parameter"].str.startswith("copula.")
        groups["posterior"].attrs["approximate"] = "The copula's draws are variational."
    if job.inference.log_likelihood:
        with job.timed("log-likelihood"):
            if (terms := pointwise.by_day(model, fitted, daily, job)) is not None:
                groups["log_likelihood"] = terms
    history = History(frame, over_spans(filtered, trades), np.zeros(0), learnt)
    job.seconds["total"] = round(time.perf_counter() - began, 3)
    info = describe_run(model, job, frame, covariates) | {
        "source": {k: v for k, v in source.items() if k != "warnings"},
        "warnings": worst_first(job.warnings),
        "flagged": by_series(job.warnings),
    }
    if model.copula.groups == "auto":
        model = replace(model, copula=copula.spec)
        info = info | {"groups": copula.spec.groups}
    return FittedModel(model, margins, copula, history, table, groups, info)


def as_fitted(model: Specification, case: Case, fitted: Estimated) -> FittedModel:
    """The whole fit of a simulated panel, whose series trade every day and close together."""
    frame = case.frame
    together = None if model.margins is None else timing.simultaneous(frame.shape[1])
    trades = trading.every_day(frame.shape)
    return _assembled(_Ready(model, frame, {}, case, trades, together, time.perf_counter()), fitted)


@float64
def _fitted(batch: Sequence[_Ready]) -> list[FittedModel | Exception]:
    """Fits of one model to the same series."""
    outcomes = estimate_all(batch[0].model, [ready.case for ready in batch])
    return [
        one if isinstance(one, Exception) else attempt(_assembled, ready, one)
        for ready, one in zip(batch, outcomes, strict=True)
    ]


def _without_untraded(
    model: Specification, frame: pd.DataFrame
) -> tuple[Specification, pd.DataFrame, list[str]]:
    """The model and the panel without the series that too seldom trade, and a warning of them."""
    if model.margins is None:
        return model, frame, []
    counts = frame.count() - trading.find(frame.to_numpy()).stale.sum(0)
    thin = counts[counts < model.margins.fewest_days]
    if thin.empty:
        return model, frame, []
    named = listed(f"{name} ({count})" for name, count in thin.items())
    cause = (
        f"Stale prices leave too few days with a trade for {named}: a series needs "
        f"{model.margins.fewest_days}."
    )
    if len(counts) - len(thin) < 2 or thin.index.isin(model.copula.observed_factors).any():
        raise InputError(f"{cause} Add days, or use other series.")
    kept = frame.drop(columns=thin.index)
    message = SeriesWarning(
        f"{cause} Such series are left out of the fit and its forecasts.", thin.index
    )
    return restricted(model, list(frame), list(kept)), kept, [message]


def check_memory(
    model: Specification, days: int, names: Sequence[str], inference: Inference
) -> None:
    """Refuse a fit that this machine has no room for."""
    limits.check_memory(
        COPULAS.estimator(model.copula.provisional(names)).memory(days, names, inference),
        f"A fit of {len(names)} series over {days} days",
        "Lower inference.draws, inference.chains or inference.kept, or use fewer series or days",
    )


def _checked(request: FitRequest, alone: bool = False) -> _Checked:
    """Check everything that can be checked before anything is estimated.

    A fit that has the device `alone` may fill it with chains.
    """
    model, frame, inference, source, covariates = request
    fewest = None if model.margins is None else model.margins.fewest_days
    messages = checks.check_for_fit(frame, fewest, (source or {}).get("files", ()))
    model, frame, left_out = _without_untraded(model, frame)
    messages += left_out + (quality.date_gaps(frame) if fewest is None else quality.warnings(frame))
    values = covariate_values(model, frame, covariates)
    names = list(frame.columns)
    inference = checked(model, names, inference)
    if alone:
        inference = many_chains.spread(model, len(frame), names, inference)
    COPULAS.estimator(model.copula.provisional(names)).check_covariates(
        frame.to_numpy(), values["copula"]
    )
    check_memory(model, len(frame), names, inference)
    return _Checked(model, frame, inference, source or {}, values, messages)


def _ready(
    passed: _Checked, progress: bool = False, checkpoints: Checkpoints | None = None
) -> _Ready:
    """Open the fit's job, and bring each return to one day's shock."""
    model, frame, inference, source, covariates, messages = passed
    began = time.perf_counter()
    job = Job(inference, progress, checkpoints)
    # The reader has given its own warnings already.
    said = list(source.get("warnings", []))
    job.warnings += said + [message for message in messages if message in said]
    job.warn(*(message for message in messages if message not in said))
    trades, learnt = _timing(model, frame, job)
    daily = pd.DataFrame(shocks(frame, trades, learnt), frame.index, frame.columns)
    return _Ready(model, frame, source, Case(daily, covariates, job), trades, learnt, began)


def fit_models(requests: Sequence[FitRequest]) -> list[FittedModel | Exception]:
    """Each request's fit, or the error that ended it. Every fit keeps its own `warnings`.

    Those of one model, series and settings, apart from the seed, run as a batch.
    """
    outcomes = [attempt(lambda one: _ready(_checked(one)), request) for request in requests]
    ready = {place: one for place, one in enumerate(outcomes) if isinstance(one, _Ready)}
    keys = [
        (one.model, list(one.frame.columns), one.case.job.inference.replace(seed=0))
        if isinstance(one, _Ready)
        else one
        for one in outcomes
    ]
    return in_groups(keys, lambda _, places: _fitted([ready[place] for place in places]))


def _fitted_into(destination: Destination, passed: _Checked, progress: bool) -> FittedModel:
    path = Path(destination.path)
    wanted = identity(passed.model, passed.inference, passed.frame, passed.covariates)
    with folder.locked(path):
        checkpoints = resuming.begin_fit(path, wanted, destination.resume, destination.overwrite)
        if checkpoints is None:
            return fits.load_fit(path)
        with checkpoints.active():
            fit = only(_fitted([_ready(passed, progress, checkpoints)]))
            folders.write(fit, path)
        return fit


def fit_model(
    model: Specification,
    frame: pd.DataFrame,
    inference: Inference,
    progress: bool,
    destination: Destination | None = None,
    source: Source | None = None,
    covariates: object = None,
) -> FittedModel:
    """One fit, which may show its progress and be saved. See `FitRequest`."""
    if destination and destination.resume and "chains" not in inference.model_fields_set:
        inference = inference.replace(**resuming.chains_of(Path(destination.path)))
    with placement.placed(frame.size):
        passed = _checked(FitRequest(model, frame, inference, source, covariates), alone=True)
        if destination is None:
            return only(_fitted([_ready(passed, progress)]))
        return _fitted_into(destination, passed, progress)
