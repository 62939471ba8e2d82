"""A model's fit as pure functions of one panel, and running it for a batch of panels."""

import gc
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.core import sizes
from jaxcop.inference.executors import Batched, Executor
from jaxcop.inference.job import Job
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution import capacity, fits

G = TypeVar("G")
R = TypeVar("R")
T = TypeVar("T")


class Panel(eqx.Module):
    """One fit's data, as its pure steps take them.

    Parameters
    ----------
    values : jax.Array, shape (rows, series)
        Returns for a margin, and normal scores for a copula, with NaN where missing.
    covariates : jax.Array, shape (rows, covariates, series)
        The covariates' values. The array is empty if the model names none.
    days : jax.Array, shape ()
        How many of the rows are the panel's own. Later ones are padding, and have no value.
    gaps : bool, default True
        False only if it is known that each day has either all its values or none.
    """

    values: Float[AnyArray, "rows series"]
    covariates: Float[AnyArray, "rows covariates series"]
    days: Int[AnyArray, ""]
    gaps: bool = eqx.field(static=True, default=True)

    @classmethod
    def padded(
        cls, values: AnyArray, covariates: AnyArray, rows: int, gaps: bool = True
    ) -> "Panel":
        """The panel of these days, with empty rows after them up to `rows`."""
        xp = namespace(values, covariates)
        days = len(values)
        if rows > days:
            values = xp.concatenate([values, np.full((rows - days, *values.shape[1:]), np.nan)])
            covariates = xp.concatenate(
                [covariates, np.zeros((rows - days, *covariates.shape[1:]))]
            )
        return cls(values, covariates, xp.array(days), gaps)


class PureFit(ABC, Generic[G, R, T]):
    """The base class of a fit as pure steps, for given series and `inference` settings.

    A subclass defines `estimate` and `report`. One instance serves a whole batch, so work that the
    panels share belongs in its constructor. `G` is what the model is given (for a copula, a
    `Sample`), `R` the arrays that it estimates, and `T` what its estimator's `fit` would give.
    """

    pads = False
    """Whether panels get empty rows up to one of a few lengths, which then share programs."""

    def rows(self, days: int) -> int:
        """The length that a panel of so many days is given."""
        return sizes.rounded_up(days) if self.pads else days

    def screen(self, given: G, job: Job) -> None:
        """On the host: refuse data that the model cannot take, or warn of them."""

    @abstractmethod
    def estimate(self, run: Executor, panel: Panel) -> R:
        """All the numerical work, as steps of `run`. A failure is a NaN or a flag in the result.

        It is called on shapes and then on values, so it must have no side effects.
        """

    @abstractmethod
    def report(self, result: R, given: G, job: Job) -> T:
        """On the host, from one fit's NumPy arrays: labels, warnings and errors.

        It is called for each fit of a batch, so it leaves the device alone and is brief.
        """

    def draws(self, run: Executor, result: R) -> dict[str, Float[Array, "chains draws entries"]]:
        """Each parameter's draws, or its estimate as one draw, for `functional.estimator`."""
        raise NotImplementedError


class Request(NamedTuple, Generic[G]):
    """One fit of a batch: what its model is given, the arrays in that, and its job."""

    given: G
    values: Float[np.ndarray, "days series"]
    covariates: Float[np.ndarray, "days covariates series"]
    job: Job


def attempt(function: Callable[..., T], *arguments: object) -> T | Exception:
    """The result, or the error, so that one fit does not end a batch. No memory ends them all."""
    try:
        return function(*arguments)
    except Exception as error:
        if capacity.out_of_memory(error):
            raise
        return error


def only(outcomes: Sequence[T | Exception]) -> T:
    """The result of a batch of one, or its error raised."""
    (outcome,) = outcomes
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _batches(
    model: PureFit[G, R, T], requests: dict[int, Request[G]]
) -> list[tuple[list[int], Panel]]:
    """The requests' places in groups that share their programs, with each group's panels.

    A place may be repeated, to fill a batch. The programs start compiling, and are not waited for.
    """
    groups: dict[tuple[int, bool], dict[int, Panel]] = {}
    for place, (_, values, covariates, _) in requests.items():
        missing = np.isnan(values)
        gaps = bool((missing.any(1) > missing.all(1)).any())
        rows = model.rows(len(values))
        groups.setdefault((rows, gaps), {})[place] = Panel.padded(values, covariates, rows, gaps)
    batches = []
    for group in groups.values():
        places = np.resize(list(group), fits.width(len(group))).tolist()
        panels = fits.stacked([group[place] for place in places])
        run = Batched([requests[place].job for place in places], rehearsal=True)
        model.estimate(run, fits.shapes_only(panels))
        batches.append((places, panels))
    return batches


def rehearse(model: PureFit[G, R, T], requests: Sequence[Request[G]]) -> None:
    """Start compiling what `fit_all` will need for data of these shapes, and do not wait."""
    _batches(model, dict(enumerate(requests)))


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the search for cycles. A batch's reports would set it off again and again, in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def fit_all(
    model: PureFit[G, R, T],
    requests: Sequence[Request[G]],
    meanwhile: Callable[[], None] = lambda: None,
) -> list[T | Exception]:
    """Each request's fit, or the error that ended it. `meanwhile` is called while they compile."""
    outcomes: dict[int, T | Exception] = {}
    for place, request in enumerate(requests):
        if (error := attempt(model.screen, request.given, request.job)) is not None:
            outcomes[place] = error
    passed = {place: one for place, one in enumerate(requests) if place not in outcomes}
    batches = _batches(model, passed)
    meanwhile()
    for places, panels in batches:
        jobs = [requests[place].job for place in places]
        results = fits.apart(model.estimate(Batched(jobs), panels), len(places))
        with _uncollected():
            for place, result in dict(zip(places, results, strict=True)).items():
                given, *_, job = requests[place]
                outcomes[place] = attempt(model.report, result, given, job)
    return [outcomes[place] for place in range(len(requests))]
