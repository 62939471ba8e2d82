"""The margins and then the copula, each by its own estimator."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas import bifactor
from jaxcop.copulas.estimator import Sample
from jaxcop.copulas.fitted import CopulaFit
from jaxcop.copulas.registry import COPULAS
from jaxcop.data import checks
from jaxcop.fitting import residual_check
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job, stream
from jaxcop.inference.sandwich import FirstStage
from jaxcop.margins.estimator import MarginStage
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.registry import MARGINS
from jaxcop.model.history import uniform_days
from jaxcop.model.specification import Specification, margins_of
from jaxcop.risk.simulator import signs
from jaxcop_samplers.execution.threads import alongside


class Estimated(NamedTuple):
    """Both fitted parts, the margins' view of the sample, and each part's report."""

    margins: MarginFit | None
    filtered: Filtered
    copula: CopulaFit
    reports: dict[str, Estimates]


def _margins(
    model: Specification, frame: pd.DataFrame, job: Job, covariates: np.ndarray
) -> MarginStage | None:
    """The first stage, during which the copula compiles."""
    names = list(frame.columns)
    if (margins := margins_of(model, names)) is None:
        return None
    ahead = COPULAS.estimator(model.copula.provisional(names)).compile_ahead
    with job.timed("margins"), alongside(lambda: ahead(len(frame), names, job.inference)):
        return MARGINS.estimator(margins).fit(frame.to_numpy(), names, job, covariates)


def _flipped(first_stage: FirstStage | None, flips: np.ndarray) -> FirstStage | None:
    if first_stage is None:
        return None
    return lambda slopes: first_stage(slopes * flips)


def fit_in_stages(
    model: Specification, frame: pd.DataFrame, job: Job, covariates: Mapping[str, np.ndarray]
) -> Estimated:
    """Estimate the margins, hand their scores to the copula, and check what that leaves."""
    names = list(frame.columns)
    first = _margins(model, frame, job, covariates["margins"])
    filtered = first.filtered if first else uniform_days(frame.to_numpy())
    job.warn(*checks.clipped(filtered.scores, frame))
    flips = signs(names, model.flip)
    first_stage = _flipped(first.first_stage if first else None, flips)
    sample = Sample(filtered.scores * flips, names, covariates["copula"], first_stage)
    spec = model.copula
    with job.timed("copula"):
        if spec.groups == "auto":
            groups, how = bifactor.learn_groups(sample.scores, names)
            job.note(how)
            spec = spec.replace(groups=groups)
        copula, report = COPULAS.estimator(spec).fit(sample, job)
    with job.timed("residual check"):
        key = stream(job.inference.seed, "residual check")
        job.warn(*residual_check.check(key, copula, sample.scores))
    if first is None:
        return Estimated(None, filtered, copula, {"copula": report})
    return Estimated(first.fit, filtered, copula, {"margins": first.estimates, "copula": report})
