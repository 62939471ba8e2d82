"""The two stages of a fit, from checked data to a `Fit`, saved if asked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import leftover, limits, posterior
from jaxcop.copulas import bifactor
from jaxcop.data import checks
from jaxcop.fit import Fit
from jaxcop.history import History, signs, uniform_days
from jaxcop.job import Job, stream
from jaxcop.model import Model
from jaxcop.precision import float64
from jaxcop.provenance import describe_run, identity
from jaxcop.schema import Inference
from jaxcop.storage import folder, run
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_samplers.threads import alongside


@dataclass(frozen=True)
class Destination:
    """The run folder, and what to do if it is already in use."""

    path: str | os.PathLike[str]
    resume: bool = False
    overwrite: bool = False


def _in_two_stages(
    model: Model, frame: pd.DataFrame, job: Job, extra: Mapping[str, np.ndarray]
) -> tuple[Any, ...]:
    names, values, margins, reports = list(frame.columns), frame.to_numpy(), None, {}
    if model.margins is None:
        filtered = uniform_days(values)
    else:
        ahead = model.copula.provisional(names).compile_ahead
        with job.timed("margins"), alongside(lambda: ahead(len(frame), names, job.inference)):
            margins, filtered, reports["margins"] = model.margins.fit(
                values, names, job, extra["margins"]
            )
    job.warn(*checks.clipped(filtered.scores, frame))
    flips, through_margins = signs(names, model.flip), job.first_stage
    if through_margins is not None:
        job.first_stage = lambda slopes: through_margins(slopes * flips)
    spec, scores = model.copula, filtered.scores * flips
    with job.timed("copula"):
        if spec.groups == "auto":
            groups, how = bifactor.learn_groups(scores, names)
            job.note(how)
            spec = spec.replace(groups=groups)
        copula, reports["copula"] = spec.fit(scores, names, job, extra["copula"])
    with job.timed("residual check"):
        job.warn(*leftover.check(stream(job.inference.seed, "residual check"), copula, scores))
    return margins, filtered, copula, reports


@float64
def _estimate(
    model: Model,
    frame: pd.DataFrame,
    job: Job,
    source: Mapping[str, Any],
    extra: Mapping[str, np.ndarray],
) -> Fit:
    with job.timed("total"):
        if job.inference.joint:
            from jaxcop.joint import fit_jointly

            names = list(frame.columns)
            margins, filtered, copula, reports = fit_jointly(
                model.margins, model.copula, frame.to_numpy(), names, signs(names, model.flip), job
            )
            job.warn(*checks.clipped(filtered.scores, frame))
        else:
            margins, filtered, copula, reports = _in_two_stages(model, frame, job, extra)
    table = pd.concat([report.table for report in reports.values()], ignore_index=True)
    history = History(frame, filtered, np.zeros(0))
    info = describe_run(model, job, frame, extra) | {
        "source": {k: v for k, v in source.items() if k != "warnings"}
    }
    if model.copula.groups == "auto":
        model, info = replace(model, copula=copula.spec), info | {"groups": copula.spec.groups}
    return Fit(model, margins, copula, history, table, posterior.datasets(reports), info)


def fit_model(
    model: Model,
    frame: pd.DataFrame,
    inference: Inference,
    progress: bool,
    destination: Destination | None = None,
    source: Mapping[str, Any] | None = None,
    covariates: Any = None,
    previous: Fit | None = None,
) -> Fit:
    """Check everything that can be checked, and only then estimate.

    `source` says how the data were read, so that `jaxcop update` reads later files the same way.
    Estimation starts from `previous`, an earlier fit of the same model, if that has the same series.
    """
    fewest = None if model.margins is None else model.margins.fewest_days
    doubts = checks.check_for_fit(frame, fewest, (source or {}).get("files", ()))
    extra = model._covariates(frame, covariates)
    inference = model._check(list(frame.columns), inference)
    model.copula.check_covariates(frame.to_numpy(), extra["copula"])
    limits.check_memory(
        model.copula.provisional(list(frame.columns)).memory(
            len(frame), list(frame.columns), inference
        ),
        f"A fit of {frame.shape[1]} series over {len(frame)} days",
        "Lower inference.draws, inference.chains or inference.kept, or use fewer series or days",
    )
    job = Job(inference, progress, warnings=list((source or {}).get("warnings", [])))
    if previous is not None and previous._copula.names == list(frame.columns):
        job.previous = {
            "copula": previous._copula.arrays,
            "margins": previous._margins.arrays if previous._margins else {},
        }
    if destination is None:
        job.warn(*doubts)
        return _estimate(model, frame, job, source or {}, extra)

    path, wanted = Path(destination.path), identity(model, inference, frame, extra)
    with folder.locked(path):
        job.checkpoints = Checkpoints(path, wanted)
        if job.checkpoints.finished(destination.resume, destination.overwrite):
            return run.load_fit(path)
        job.warn(*doubts)
        with job.checkpoints.active():
            fit = _estimate(model, frame, job, source or {}, extra)
            run.write(fit, path, fresh=True)
        return fit
