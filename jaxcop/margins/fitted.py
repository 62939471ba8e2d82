"""The interface of fitted margins. Panels are (days, series) arrays with NaN where missing."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.inference.component import Fitted
from jaxcop.margins.settings import Margin
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution


class Filtered(NamedTuple):
    """What a margin says about each day, given the days before it.

    Parameters
    ----------
    scores : numpy.ndarray, shape (days, series)
        The normal scores: the standard normal quantile of each return's predictive distribution
        function, with NaN where missing.
    volatility : numpy.ndarray, shape (days, series)
        The predictive standard deviation of each return.
    residuals : numpy.ndarray, shape (days, series)
        The shocks, standardised to unit variance.
    log_density : numpy.ndarray, shape (days, series)
        The predictive log density of each return.
    """

    scores: np.ndarray
    """Normal scores: Phi^-1 of the probability integral transform."""
    volatility: np.ndarray
    residuals: np.ndarray
    """Standardised to unit variance."""
    log_density: np.ndarray


class DailyMargins(NamedTuple):
    """The law of each of some days' returns, given the days before: `mean + sd * innovation`."""

    mean: Float[np.ndarray, "days draws series"]
    sd: Float[np.ndarray, "days draws series"]
    table: Table | None
    shapes: Float[np.ndarray, "draws shapes series"]
    """With `table`, the innovations' law as `innovations.from_score` takes it."""


def summed_means(
    constant: np.ndarray, phi: AnyArray, lags: AnyArray, days: int, known: Sequence[AnyArray] = ()
) -> np.ndarray:
    """The mean of an autoregression's next `days` values together.

    `phi` and `lags` are newest first. `known` is what past shocks add to the first few days.
    """
    recent = list(lags)
    total = np.zeros_like(constant)
    for day in range(days):
        mean = constant + sum(weight * lag for weight, lag in zip(phi, recent, strict=True))
        mean = mean + sum(known[day : day + 1])
        recent = [mean, *recent][: len(recent)]
        total = total + mean
    return total


M = TypeVar("M", bound=Margin)


class MarginFit(Fitted[M]):
    """The base class of fitted margins, at the end of the days that they have seen.

    It is a frozen Equinox module. A subclass adds its estimates and its state as fields of NumPy
    arrays, which follow `spec` and `names` as arguments, and a run saves every field that is not
    None. It must define `draws`, `advance` and `simulate`. A portfolio's replay needs `rewind` too.

    Parameters
    ----------
    spec : Margin
        The margins' settings.
    names : sequence of str
        The series' names, in column order.
    """

    @abstractmethod
    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns, the first of which is row `day` of the whole history."""

    @property
    def batches_days(self) -> bool:
        """Whether it has `advance_by_day`. If not, backtests and replays go a day at a time."""
        return False

    def advance_by_day(self, returns: np.ndarray, day: int) -> tuple[Self, Filtered, DailyMargins]:
        """Where `batches_days`: `advance`, and each return's law given those before it."""
        raise NotImplementedError

    def rewind(self, draws: int) -> Self:
        """Optional: the same estimates before the first day, thinned to at most `draws` draws."""
        raise InputError(
            f"The {self.spec.model} margins cannot go back to their first day, which a replay "
            "needs. Give them a rewind method, or set portfolio.replay=0."
        )

    def before_each(
        self, key: Array, returns: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """The fit as it stood before each of some rising rows of `returns`, which it has seen."""
        fit = self.rewind(draws)
        for first, end in zip([0, *days], days, strict=False):
            covariates = self.covariates_seen(first, end)
            fit = fit.advance(key, returns[first:end], first, covariates)[0]
            yield fit

    def with_uncertainty(
        self, key: Array, returns: np.ndarray, trained: int, draws: int
    ) -> MarginFit:
        """Optional: margins whose draws span the uncertainty of their parameters and their state.

        Intervals of risk come from them. `returns` are all the days that the margins have seen, of
        which the first `trained` were fitted, and about `draws` draws are wanted. By default these
        margins' own draws serve.
        """
        return self

    def covariates_seen(self, first: int, end: int) -> np.ndarray:
        """The (days, covariates, series) values of some past rows, for margins that take any."""
        return np.zeros((end - first, 0, len(self.names)))

    def next_variance(self) -> np.ndarray | None:
        """Optional: the exact predictive variance of each series' next return."""
        return None

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """Optional: the exact (draws, series) mean of the log return over the next `days`.

        Without it, the mean is integrated through `simulate`.
        """
        return None

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """One series' (draws, days) volatility under each posterior draw, given the whole
        history.
        """
        raise InputError(
            "Volatility bands need GARCH-family margins with margins.method=mcmc or "
            "inference.joint. Stochastic volatility has one with smoothed=True."
        )

    def smoothed_volatility(
        self, key: Array, returns: np.ndarray, series: int, draws: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """One series' (draws, days + 1) volatility given all the days, and then the next day's.

        `draws` has posterior draws of that series' parameters, by name.
        """
        raise InputError(
            f"The {self.spec.model} margin's volatility follows from the earlier days alone, so "
            "there is nothing to smooth. Leave out smoothed=True."
        )

    def news_impact(self, innovations: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Optional: the next day's (draws, innovations, series) volatility after each shock."""
        raise InputError(f"News-impact curves need GARCH-family margins, not {self.spec.model}.")

    def daily_log_likelihood(self, returns: np.ndarray) -> np.ndarray:
        """Where `spec.allows_joint`: the (draws, days) log density of the whole history."""
        raise NotImplementedError

    @abstractmethod
    def simulate(self, key: Array, draw: int, scores: AnyArray) -> AnyArray:
        """The future log returns that (days, paths, series) normal scores give under one draw."""

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: AnyArray) -> AnyArray:
        """`simulate` for each key, draw and row of scores, stacked.

        Override it with one program for many draws, which is quicker. On an accelerator its
        arrays may be JAX's.
        """
        each = zip(keys, draws, scores, strict=True)
        return execution.stacked([self.simulate(*one) for one in each])
