"""The interface of a fitted copula.

Uniforms travel as normal scores Phi^-1(u): (days, series) arrays with NaN where missing.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.settings import Copula
from jaxcop.copulas.shocks import Shocked, Shocks
from jaxcop.core.errors import InputError
from jaxcop.core.presets import HOW_TO_GET_GAS
from jaxcop.inference.component import Arrays, Fitted
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution

_MOST_BYTES = 2**28
State = np.ndarray | tuple["State", ...]
"""Arrays, in any nest of tuples."""
NextScores = Callable[[Array, Array, State, int], Array]
"""A pure function from a key, a draw's number, one day's state and a count of paths, to that day's
(paths, series) scores. It is a `jax.tree_util.Partial`, which holds its parameters.
"""


def days_within(bytes_a_day: int) -> int:
    """How many days' states of this size the host may hold at once."""
    return max(_MOST_BYTES // bytes_a_day, 1)


def days_seen(scores: np.ndarray) -> int:
    """The sample size. A backtest puts empty rows before a short window, and they do not count."""
    return int(np.count_nonzero(~np.isnan(scores).all(1)))


def information_criteria(log_likelihood: float, parameters: float, days: float) -> dict[str, float]:
    """What `criteria` gives for a full likelihood at a point estimate."""
    return {
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": parameters * np.log(days) - 2 * log_likelihood,
    }


def as_matrices(pairs: np.ndarray, size: int) -> np.ndarray:
    """(days, size, size) symmetric matrices from the (days, pairs) entries above their diagonal."""
    upper = np.zeros((len(pairs), size, size))
    upper[:, *np.triu_indices(size, 1)] = pairs
    return upper + upper.swapaxes(1, 2)


def pair_weights(series: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Equal (series, series) weights on the distinct pairs that have one series from each side."""
    pairs = np.outer(np.isin(series, left), np.isin(series, right)) * (1 - np.eye(len(series)))
    return pairs / pairs.sum()


def mean_products(loadings: Iterable[np.ndarray]) -> np.ndarray:
    """The mean over draws of each day's (series, factors) loadings times their transpose."""
    draws = iter(loadings)
    total = np.zeros((), np.float32)
    count = 0
    while some := list(islice(draws, 25)):
        wide = np.concatenate(some, -1, dtype=np.float32)
        total = total + wide @ wide.swapaxes(1, 2)
        count += len(some)
    return total / count


class Network(NamedTuple):
    """The result of `Fit.network`."""

    edges: pd.DataFrame
    """A row for each `parent` and `child`.

    `best`: the best graph has the edge. `in_class`: some graph with the same independences has.
    `probability` and `class_probability` weigh those two over every graph scored, and `frequency`
    is the share of the chains' draws that had the edge.
    """
    graphs: pd.DataFrame
    """The best graphs: `score`, `probability`, `weight` in forecasts, and `edges` as `Graphical`
    takes them.
    """
    order: list[str]
    """The best graph's topological order, in which each stock meets the factors."""
    trace: pd.DataFrame
    """Each chain's score by iteration. It is empty for a given graph."""


class Elliptical(NamedTuple):
    """A copula of correlated normals that share one mixing variable, as a quadrature rule."""

    correlation: np.ndarray  # (*days, series, series)
    scores: np.ndarray  # (mixings, normals): the score that a normal gives under each mixing value
    weights: np.ndarray  # (mixings,)


class DailyCopula(NamedTuple):
    """A copula as it stood before each of some days."""

    draws: int
    states: State
    """With days first."""
    scores: NextScores
    law: Callable[[np.ndarray], Elliptical] | None = None
    """Every day's `next_day_law`, where the fit has that."""
    factorises: bool = False
    """Whether `scores` factorises a matrix, so that a CPU must take the draws in turn."""


C = TypeVar("C", bound=Copula)


class CopulaFit(Fitted[C]):
    """The base class of a fitted copula, at the end of the days that it has seen.

    It is a frozen Equinox module. A subclass adds its estimates and its state as fields of NumPy
    arrays, which follow `spec` and `names` as arguments, and a run saves every field that is not
    None. It must define `draws`, `advance`, `rewind`, `simulate`, `correlation`, `kendall_tau`,
    `tail_dependence` and `criteria`.

    Parameters
    ----------
    spec : Copula
        The copula's settings.
    names : sequence of str
        The series' names, in column order.

    Notes
    -----
    Uniforms travel as normal scores, which are their standard normal quantiles, in (days, series)
    arrays with NaN where missing.

    Paths are (draws, days) arrays. They are between two sets of series, given as column numbers,
    and are taken at the mean correlation of the distinct pairs with one series from each.
    """

    composite: ClassVar[bool] = False
    """Whether `advance` gives the mean of pairs' log densities, in place of the full one."""
    likelihood: ClassVar[str] = "full"
    """What `criteria` are of, in a few words. Only criteria of one kind can be compared."""
    simulated: ClassVar[bool] = False
    """Whether `daily_log_likelihood` is estimated by a random filter."""

    @property
    def days_at_once(self) -> int:
        """The most days for one call of `advance_by_day`.

        With 0 it has no such method, and backtests and replays go a day at a time.
        """
        return 0

    @property
    def borrows_skew(self) -> bool:
        """Whether a replay corrects its risk by the skew of a portfolio's own returns too."""
        return False

    @property
    def targets_sample(self) -> bool:
        """Whether its long-run correlations are the sample's, with an error that its draws lack."""
        return False

    def parameter_draws(self, draws: int | slice | np.ndarray = slice(None)) -> Arrays:
        """One draw, or some, of each of the model's parameters that is a field."""
        fields = {name: getattr(self, name, None) for name in self.spec.parameters}
        return {name: value[draws] for name, value in fields.items() if value is not None}

    @abstractmethod
    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Filter new days from row `day` on, and give each one's predictive log density.

        After `rewind`, `covariates` is None: the fit has seen those days' already.
        """

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """Where it has `days_at_once`: `advance`, and the copula before each of the days."""
        raise NotImplementedError

    @abstractmethod
    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""

    def before_each(
        self, key: Array, scores: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """The fit as it stood before each of some rising rows of `scores`, which it has seen.

        It keeps at most `draws` draws. A fit that remembers days through `rewind` overrides this.
        """
        fit = self.rewind(draws)
        for first, end in zip([0, *days], days, strict=False):
            fit = fit.advance(key, scores[first:end], first, None)[0]
            yield fit

    def a_day_on(self, key: Array, day: int) -> Self:
        """The fit after row `day`, on which nothing is seen. Its paths then end with forecasts."""
        empty = np.full((1, len(self.names)), np.nan)
        return self.advance(key, empty, day, np.zeros((1, 0, len(self.names))))[0]

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """Optional: each draw's (draws, days) log density of each training day, given the days
        before it and with that day's latent variables integrated out.
        """
        raise InputError(f"The {self.spec.model} copula has no log-likelihood by draw and day.")

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """Optional: the (days, series) normal scores of Rosenblatt's transform of all the days
        that it has seen, whose `scores` these are.

        Each is given the earlier days, and the series before it in some fixed order.
        """
        raise InputError(
            f"The {self.spec.model} copula has no Rosenblatt transform: its fit does not define "
            "the method rosenblatt."
        )

    def next_day_law(self, normals: np.ndarray) -> Elliptical | None:
        """Optional, for an elliptical copula with one draw: the next day's, at these normals."""
        return None

    @abstractmethod
    def simulate(self, key: Array, draw: int, paths: int, days: int) -> AnyArray:
        """Future normal scores (days, paths, series) under one posterior draw."""

    def simulate_draws(
        self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int
    ) -> AnyArray:
        """`simulate` for each key and draw, stacked.

        Override it with one program for many draws, which is quicker. On an accelerator its
        arrays may be JAX's.
        """
        each = zip(keys, draws, strict=True)
        return execution.stacked([self.simulate(key, draw, paths, days) for key, draw in each])

    def sample_covariates(self) -> np.ndarray:
        """The (days, covariates, series) values that it has seen.

        A copula that takes covariates overrides this and `simulate_sample`, for the test of fit.
        """
        raise InputError(
            f"The {self.spec.model} copula cannot be simulated with its sample's covariates: its "
            "fit does not define the method sample_covariates."
        )

    def simulate_sample(self, keys: np.ndarray, draws: np.ndarray, days: int) -> AnyArray:
        """`simulate_draws` of one path as long as the sample, with any covariates' own values."""
        return self.simulate_draws(keys, draws, 1, days)

    def path_bytes(self, days: int) -> int:
        """Roughly what one simulated path takes on the device, with its margins."""
        return 100 * days * len(self.names)

    @abstractmethod
    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of the copula's correlation parameter."""

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """The (days, series, series) posterior mean correlations. The diagonal is not used."""
        pairs = np.transpose(np.triu_indices(len(series), 1))
        paths = [self.correlation(*series[pair, None]).mean(0) for pair in pairs]
        return as_matrices(np.stack(paths, 1), len(series))

    @abstractmethod
    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""

    @abstractmethod
    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, stacked, of P(one is in its tail | the other is)."""

    @abstractmethod
    def criteria(self) -> dict[str, float]:
        """The log-likelihood, the number of parameters and the information criteria."""

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one factor, in a factor model."""
        raise InputError(f"The {self.spec.model} copula has no factor loadings. {HOW_TO_GET_GAS}")

    def market(self) -> int | None:
        """The column of the market factor, or None if that is latent."""
        raise InputError(f"The {self.spec.model} copula has no market factor. Name a series.")

    def common_factor(self) -> int | None:
        """What `simulate_given` is given, to sample rare joint distress. By default the market."""
        return self.market()

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> AnyArray:
        """The next day's (paths, series) scores, where one series' (or the latent market factor's)
        are `scores`.
        """
        raise InputError(
            f"The {self.spec.model} copula has no stress tests. The factor, dcc and graphical "
            "copulas have."
        )

    def simulate_shocked(self, key: Array, draw: int, shocks: Shocks, paths: int) -> Shocked:
        """The next day's scores in a stress test. For one shock `simulate_given` is enough."""
        given = shocks.first(np.random.default_rng(np.asarray(key)), paths)
        scores = self.simulate_given(key, draw, shocks.columns[0], given)
        if len(shocks.columns) > 1:
            raise InputError(f"The {self.spec.model} copula takes one shock at a time.")
        return Shocked(scores, shocks.log_chance_of_first())

    def network(self) -> Network:
        """The graph of the observed factors, in a model that has one."""
        raise InputError(
            f"The {self.spec.model} copula has no network. Use copula.model=graphical."
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Optional: tables of the model's own, by title, for the command line and the report."""
        return {}
