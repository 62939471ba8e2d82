"""Stress tests: the next day's scenarios, given that one series or the market is at or beyond a
level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, collected, suggest
from jaxcop.inference.job import stream
from jaxcop.risk.bands import check_share
from jaxcop.risk.means import Means, of_samples
from jaxcop.risk.measures import losses_of, var_and_cvar
from jaxcop.risk.placement import where_they_are
from jaxcop.risk.sample import Sample
from jaxcop.risk.scenarios import Scenarios, source_of
from jaxcop.risk.simulator import Simulator, key_pairs
from jaxcop.risk.weights import Weights, as_weights
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers import execution

MARKET = "market"
_GRID = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 1201)
_PATHS_FOR_MEANS = 200_000


@dataclass(frozen=True)
class Condition:
    """`given` is at, or `beyond`, a `quantile` or else a simple return `value`.

    Beyond means away from the median.
    """

    given: str
    quantile: float | None
    value: float | None
    beyond: bool

    def __post_init__(self) -> None:
        if (self.quantile is None) == (self.value is None):
            raise InputError("A stress test needs a quantile or a return, and not both.")
        if self.quantile is not None:
            check_share("quantile", self.quantile, 1e-8, 1 - 1e-8)
        if self.value is not None:
            check_share("The return (a decimal, such as -0.05)", self.value, -1, np.inf)

    def returns(self, assets: Sequence[str]) -> np.ndarray:
        """The (assets,) simple returns that it gives, and 0 for the rest."""
        return np.where(np.isin(assets, self.given), self.value or 0.0, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stressed(Simulator):
    """A simulator of one day under a condition."""

    condition: Condition
    exact_means = False

    @classmethod
    def of(cls, free: Simulator, condition: Condition) -> Self:
        """The `free` simulator's assets under a condition, each on its own next trading day."""
        if free.margins is None and condition.value is not None:
            raise InputError(
                "This fit is of uniforms and has no margins, so it has no return to stress. Give "
                "a quantile."
            )
        parts = free.margins, free.copula, free.flip, free.left_out, free.calendar.all_open()
        return cls(*parts, condition=condition)

    @cached_property
    def _column(self) -> int | None:
        """That of the given series, or None for a latent market."""
        names, given = self.copula.names, self.condition.given
        if given not in (*names, MARKET):
            raise InputError(f"No series is called {given!r}. {suggest(given, [*names, MARKET])}")
        column = names.index(given) if given in names else self.copula.market()
        if column is None and self.condition.value is not None:
            raise InputError(
                "The market factor is latent, and has no return. Give a quantile, or name a series."
            )
        return column

    def next_variance(self) -> None:
        """The margins know only the unconditional variance."""

    def next_covariance(self) -> None:
        """Nor does the copula state the conditional correlations."""

    def given_returns(self) -> np.ndarray:
        """The (assets,) log returns that are given, and 0 for the rest."""
        return np.log1p(self.condition.returns(self.assets))

    def means(self, days: int) -> Means:
        """These depend on the copula, so they come from many scenarios with a seed of their own."""
        draws = self.spread(_PATHS_FOR_MEANS)
        # Each draw is run often enough that no run is larger than a default forecast.
        draws = np.tile(draws, -(-10 // len(draws)))
        keys = key_pairs(stream(0, "means"), len(draws))
        runs = self.runs(keys, draws, -(-_PATHS_FOR_MEANS // len(draws)), days)
        return of_samples(run.sum(1) for run in runs)

    def _threshold(self, key: AnyArray, draw: int) -> float:
        margins = self.margins
        value = self.condition.value
        if margins is None or value is None:
            return float(special.ndtri(self.condition.quantile))
        scores = np.repeat(_GRID[None, :, None], len(margins.names), -1)
        own = draw * margins.draws // self.draws
        returns = np.asarray(margins.simulate(key, own, scores))[0, :, self._column]
        returns = returns + self.calendar.pending[self._column]
        if not returns[0] < np.log1p(value) < returns[-1]:
            raise InputError(
                f"A return of {value:g} for {self.condition.given} has a chance under 1e-9. The "
                f"model reaches from {np.expm1(returns[0]):.3g} to {np.expm1(returns[-1]):.3g}."
            )
        return float(np.interp(np.log1p(value), returns, _GRID))

    def _scores_given(self, key: AnyArray, draw: int, paths: int) -> AnyArray:
        given = np.full(paths, self._threshold(key, draw))
        if self.condition.beyond:
            side = 1 if given[0] <= 0 else -1
            shares = (np.arange(paths) + np.random.default_rng(key).random(paths)) / paths
            given = side * special.ndtri(
                np.random.default_rng(key).permutation(shares) * special.ndtr(side * given)
            ).clip(-SCORE_LIMIT)
        sign = 1 if self._column is None else self._signs[self._column]
        own = draw * self.copula.draws // self.draws
        return self.copula.simulate_given(key, own, self._column, sign * given)

    def _scores(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        each = zip(keys, draws, strict=True)
        return execution.stacked([self._scores_given(*one, paths) for one in each])[:, None]


@where_they_are("level")
def _measures(returns: AnyArray, held: np.ndarray, level: float) -> AnyArray:
    """The VaR, the CVaR and the mean loss, of the portfolio and then of each asset."""
    xp = namespace(returns)
    losses = xp.vstack([losses_of(returns, held), -returns.T])
    return xp.stack([*var_and_cvar(losses, level), losses.mean(1)])


def table(
    free: Scenarios, condition: Condition, weights: Weights, level: float, replay: int | None
) -> pd.DataFrame:
    """The portfolio's and each asset's risk, each times the ratio of its own replay."""
    level = check_share("level", level, 0, 0.5 + 1e-12)
    source = source_of(free)
    with collected():  # `risk` warns of the weights
        held = as_weights(weights, free.assets, free.left_out)

    def measured(sample: Sample) -> np.ndarray:
        return np.asarray(_measures(sample.bounded("simple"), held, level))

    def under(condition: Condition) -> np.ndarray:
        simulator = Stressed.of(source.sample.simulator, condition)
        return measured(replace(source.sample, simulator=simulator))

    conditional_var, conditional_cvar, mes = under(condition)
    exactly = replace(condition, beyond=False)
    at = under(exactly)[0]
    calm = under(replace(exactly, quantile=0.5, value=None))[0]
    columns = {
        "var": measured(source.sample)[0],
        "conditional_var": conditional_var,
        "conditional_cvar": conditional_cvar,
        "covar": at,
        "delta_covar": at - calm,
        "mes": mes,
    }
    rows = pd.DataFrame(columns, pd.Index(["(portfolio)", *free.assets], name="asset"))
    risk = free.risk(weights, level, intervals=False, replay=replay).iloc[0]
    days = free.replay if replay is None else replay
    each = source.past.of_assets(free.assets, days) if days else np.ones(len(free.assets))
    given = condition.returns(free.assets)
    certain = np.outer(-np.r_[held @ given, given], rows.columns != "var")  # no ratio applies to it
    rows = (rows - certain).mul(np.r_[risk.get("risk_ratio", 1.0), each], axis=0) + certain
    rows.iloc[1:] = rows.iloc[1:].clip(upper=1)  # an asset cannot lose more than it is worth
    rows.iloc[0, 0] = risk["var"]
    return rows
