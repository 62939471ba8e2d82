"""From a panel to a fitted model: every check, the estimation, and saving if asked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import COPULAS
from jaxcop.core import limits
from jaxcop.core.errors import Doubt, InputError, by_series, listed
from jaxcop.core.precision import float64
from jaxcop.core.schema import Inference
from jaxcop.data import checks, quality, timing, trading
from jaxcop.fitting import pointwise
from jaxcop.fitting.stages import fit_in_stages
from jaxcop.inference import datasets
from jaxcop.inference.job import Job
from jaxcop.model import rejection
from jaxcop.model.fitted import FittedModel
from jaxcop.model.history import History, over_spans, shocks
from jaxcop.model.specification import Specification, checked, covariate_values, restricted
from jaxcop.runs import fits, folders, resuming
from jaxcop.runs.provenance import describe_run, identity
from jaxcop.storage import folder


@dataclass(frozen=True)
class Destination:
    """The run folder, and what to do if it is already in use."""

    path: str | os.PathLike[str]
    resume: bool = False
    overwrite: bool = False


def _timed(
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


@float64
def _estimate(
    model: Specification,
    frame: pd.DataFrame,
    job: Job,
    source: Mapping[str, Any],
    extra: Mapping[str, np.ndarray],
) -> FittedModel:
    with job.timed("total"):
        trades, learnt = _timed(model, frame, job)
        daily = pd.DataFrame(shocks(frame, trades, learnt), frame.index, frame.columns)
        if job.inference.joint:
            from jaxcop.fitting.joint import fit_jointly  # BlackJAX is slow to load

            fitted = fit_jointly(model, daily, job)
        else:
            fitted = fit_in_stages(model, daily, job, extra)
    margins, filtered, copula, reports = fitted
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
    info = describe_run(model, job, frame, extra) | {
        "source": {k: v for k, v in source.items() if k != "warnings"},
        "warnings": rejection.first(dict.fromkeys(map(str, job.warnings))),
        "flagged": by_series(job.warnings),
    }
    if model.copula.groups == "auto":
        model = replace(model, copula=copula.spec)
        info = info | {"groups": copula.spec.groups}
    return FittedModel(model, margins, copula, history, table, groups, info)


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
    doubt = Doubt(f"{cause} Such series are left out of the fit and its forecasts.", thin.index)
    return restricted(model, list(frame), list(kept)), kept, [doubt]


def _report(job: Job, doubts: list[str], source: Mapping[str, Any]) -> None:
    """Keep the reader's warnings and the checks', and give those that the reader has not given."""
    said = list(source.get("warnings", []))
    job.warnings += said + [doubt for doubt in doubts if doubt in said]
    job.warn(*(doubt for doubt in doubts if doubt not in said))


def fit_model(
    model: Specification,
    frame: pd.DataFrame,
    inference: Inference,
    progress: bool,
    destination: Destination | None = None,
    source: Mapping[str, Any] | None = None,
    covariates: Any = None,
) -> FittedModel:
    """Check everything that can be checked, and only then estimate.

    `source` says how the data were read, so that `jaxcop update` reads later files the same way.
    """
    fewest = None if model.margins is None else model.margins.fewest_days
    doubts = checks.check_for_fit(frame, fewest, (source or {}).get("files", ()))
    model, frame, left_out = _without_untraded(model, frame)
    doubts += left_out + (quality.date_gaps(frame) if fewest is None else quality.doubts(frame))
    extra = covariate_values(model, frame, covariates)
    inference = checked(model, list(frame.columns), inference)
    names = list(frame.columns)
    estimator = COPULAS.estimator(model.copula.provisional(names))
    estimator.check_covariates(frame.to_numpy(), extra["copula"])
    limits.check_memory(
        estimator.memory(len(frame), names, inference),
        f"A fit of {len(names)} series over {len(frame)} days",
        "Lower inference.draws, inference.chains or inference.kept, or use fewer series or days",
    )
    if destination is None:
        job = Job(inference, progress)
        _report(job, doubts, source or {})
        return _estimate(model, frame, job, source or {}, extra)

    path = Path(destination.path)
    wanted = identity(model, inference, frame, extra)
    with folder.locked(path):
        checkpoints = resuming.begin_fit(path, wanted, destination.resume, destination.overwrite)
        if checkpoints is None:
            return fits.load_fit(path)
        job = Job(inference, progress, checkpoints)
        _report(job, doubts, source or {})
        with checkpoints.active():
            fit = _estimate(model, frame, job, source or {}, extra)
            folders.write(fit, path)
        return fit
