"""The two stages of a fit, from checked data to a `Fit`, saved if asked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import limits, posterior
from jaxcop.data import checks
from jaxcop.fit import Fit
from jaxcop.history import History, signs, uniform_days
from jaxcop.job import Job
from jaxcop.model import Model
from jaxcop.precision import float64
from jaxcop.provenance import describe_run, identity
from jaxcop.schema import Inference
from jaxcop.storage import folder, run
from jaxcop.storage.checkpoints import Checkpoints


@dataclass(frozen=True)
class Destination:
    """The run folder, and what to do if it is already in use."""

    path: str | os.PathLike[str]
    resume: bool = False
    overwrite: bool = False


@float64
def _estimate(
    model: Model,
    frame: pd.DataFrame,
    job: Job,
    source: Mapping[str, Any],
    extra: Mapping[str, np.ndarray],
) -> Fit:
    names, values, margins, reports = list(frame.columns), frame.to_numpy(), None, {}
    with job.timed("total"):
        if model.margins is None:
            filtered = uniform_days(values)
        else:
            with job.timed("margins"):
                margins, filtered, reports["margins"] = model.margins.fit(
                    values, names, job, extra["margins"]
                )
        job.warn(*checks.clipped(filtered.scores, frame))
        with job.timed("copula"):
            scores = filtered.scores * signs(names, model.flip)
            copula, reports["copula"] = model.copula.fit(scores, names, job, extra["copula"])
    table = pd.concat([report.table for report in reports.values()], ignore_index=True)
    history = History(frame, filtered, np.zeros(0))
    info = describe_run(model, job, frame, extra) | {
        "source": {k: v for k, v in source.items() if k != "warnings"}
    }
    return Fit(model, margins, copula, history, table, posterior.datasets(reports), info)


def fit_model(
    model: Model,
    frame: pd.DataFrame,
    inference: Inference,
    progress: bool,
    destination: Destination | None = None,
    source: Mapping[str, Any] | None = None,
    covariates: Any = None,
) -> Fit:
    """Check everything that can be checked, and only then estimate.

    `source` says how the data were read, so that `jaxcop update` reads later files the same way.
    """
    fewest = None if model.margins is None else model.margins.fewest_days
    doubts = checks.check_for_fit(frame, fewest, (source or {}).get("files", ()))
    signs(list(frame.columns), model.flip)
    extra = model._covariates(frame, covariates)
    model.copula.check(list(frame.columns))
    inference = inference.replace(method=model.copula.method(inference.method))
    limits.check_memory(
        model.copula.memory(len(frame), list(frame.columns), inference),
        f"A fit of {frame.shape[1]} series over {len(frame)} days",
        "Lower inference.draws, inference.chains or inference.kept, or use fewer series or days",
    )
    job = Job(inference, progress, warnings=list((source or {}).get("warnings", [])))
    if destination is None:
        job.warn(*doubts)
        return _estimate(model, frame, job, source or {}, extra)

    path, wanted = Path(destination.path), identity(model, inference, frame, extra)
    with folder.locked(path):
        job.checkpoints = Checkpoints(path, wanted)
        if job.checkpoints.finished(destination.resume, destination.overwrite):
            return run.load(path)
        job.warn(*doubts)
        with job.checkpoints.active():
            fit = _estimate(model, frame, job, source or {}, extra)
            run.write(fit, path, fresh=True)
        return fit
