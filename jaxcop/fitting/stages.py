"""The margins and then the copula, each by its own estimator, for a batch of panels."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxcop.copulas import bifactor
from jaxcop.copulas.estimator import Sample
from jaxcop.copulas.fitted import CopulaFit
from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.data import checks
from jaxcop.inference import pure
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import timed
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Request, attempt
from jaxcop.inference.sandwich import FirstStage
from jaxcop.margins.estimator import MarginStage, Returns
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.registry import MARGINS
from jaxcop.model.history import uniform_days
from jaxcop.model.specification import Specification, margins_of
from jaxcop.risk.simulator import signs

K = TypeVar("K")
T = TypeVar("T")


class Case(NamedTuple):
    """One panel to fit: its days' shocks, the `margins`' and the `copula`'s covariates, its job."""

    frame: pd.DataFrame
    covariates: Mapping[str, np.ndarray]
    job: Job


class Estimated(NamedTuple):
    """Both fitted parts, the margins' view of the sample, and each part's report."""

    margins: MarginFit | None
    filtered: Filtered
    copula: CopulaFit
    reports: dict[str, Estimates]


def in_groups(
    keys: Sequence[K | Exception], function: Callable[[K, list[int]], Sequence[T | Exception]]
) -> list[T | Exception]:
    """`function(key, places)` for the places that have equal keys, in the keys' order.

    An error in place of a key is passed on, and one that `function` raises is its whole group's.
    """
    outcomes: dict[int, T | Exception] = {
        place: key for place, key in enumerate(keys) if isinstance(key, Exception)
    }
    for first, key in enumerate(keys):
        if first not in outcomes and not isinstance(key, Exception):
            places = [at for at, other in enumerate(keys) if other is key or other == key]
            group = attempt(function, key, places)
            failed = [group] * len(places) if isinstance(group, Exception) else group
            outcomes |= zip(places, failed, strict=True)
    return [outcomes[place] for place in range(len(keys))]


def _request(sample: Sample, job: Job) -> Request[Sample]:
    return Request(sample, sample.scores, sample.covariates, job)


def _margins(
    model: Specification, names: list[str], cases: Sequence[Case]
) -> Sequence[MarginStage | Exception | None]:
    """The first stage, during which the copula compiles."""
    if (spec := margins_of(model, names)) is None:
        return [None] * len(cases)
    estimator = MARGINS.estimator(spec)
    inference = cases[0].job.inference
    panels = [Returns(case.frame.to_numpy(), case.covariates["margins"]) for case in cases]
    requests = [Request(one, *one, case.job) for one, case in zip(panels, cases, strict=True)]

    def compile_the_copula() -> None:
        if model.copula.groups == "auto":
            return
        # Scores are missing where returns are, so these have the shapes of the copula's data.
        ahead = [
            _request(Sample(one.values, names, case.covariates["copula"]), case.job)
            for one, case in zip(panels, cases, strict=True)
        ]
        with suppress(InputError):  # the margins' own complaint, if they have one, comes first
            if copula := COPULAS.estimator(model.copula).pure(names, inference):
                pure.rehearse(copula, ahead)

    if steps := estimator.pure(names, inference):
        return pure.fit_all(steps, requests, compile_the_copula)
    compile_the_copula()
    return [attempt(estimator.fit, one.values, names, one.job, one.covariates) for one in requests]


def _flipped(first_stage: FirstStage | None, flips: np.ndarray) -> FirstStage | None:
    if first_stage is None:
        return None
    return lambda slopes: first_stage(slopes * flips)


def _with_groups(spec: Copula, sample: Sample, job: Job) -> Copula:
    if spec.groups != "auto":
        return spec
    groups, how = bifactor.learn_groups(sample.scores, sample.names)
    job.note(how)
    return spec.replace(groups=groups)


def _copulas(
    spec: Copula, requests: list[Request[Sample]]
) -> list[tuple[CopulaFit, Estimates] | Exception]:
    estimator = COPULAS.estimator(spec)
    if steps := estimator.pure(requests[0].given.names, requests[0].job.inference):
        return pure.fit_all(steps, requests)
    return [attempt(estimator.fit, one.given, one.job) for one in requests]


def fit_in_stages(model: Specification, cases: Sequence[Case]) -> list[Estimated | Exception]:
    """Estimate the margins and hand their scores to the copula.

    The cases have the same series, and settings that differ only in the seed.
    """
    names = list(cases[0].frame.columns)
    flips = signs(names, model.flip)
    jobs = [case.job for case in cases]
    with timed("margins", jobs if model.margins else ()):
        firsts = _margins(model, names, cases)
    filtered: dict[int, Filtered] = {}
    requests: dict[int, Request[Sample]] = {}
    specs: list[Copula | Exception] = []
    with timed("copula", jobs):
        for place, (first, (frame, covariates, job)) in enumerate(zip(firsts, cases, strict=True)):
            if isinstance(first, Exception):
                specs.append(first)
                continue
            filtered[place] = first.filtered if first else uniform_days(frame.to_numpy())
            job.warn(*checks.clipped(filtered[place].scores, frame))
            first_stage = _flipped(first.first_stage if first else None, flips)
            sample = Sample(
                filtered[place].scores * flips, names, covariates["copula"], first_stage
            )
            requests[place] = _request(sample, job)
            specs.append(attempt(_with_groups, model.copula, sample, job))
        seconds = in_groups(specs, lambda spec, some: _copulas(spec, [requests[i] for i in some]))

    def joined(place: int, copula: CopulaFit, report: Estimates) -> Estimated:
        if isinstance(first := firsts[place], MarginStage):
            reports = {"margins": first.estimates, "copula": report}
            return Estimated(first.fit, filtered[place], copula, reports)
        return Estimated(None, filtered[place], copula, {"copula": report})

    return [
        second if isinstance(second, Exception) else joined(place, *second)
        for place, second in enumerate(seconds)
    ]
