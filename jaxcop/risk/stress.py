"""Stress tests: the next day's scenarios, given that some series or the market are at or beyond
their thresholds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcop.copulas.shocks import Shocked, Shocks
from jaxcop.core.errors import InputError, collected, listed, suggest, warn
from jaxcop.inference.job import stream
from jaxcop.margins.fitted import MarginFit
from jaxcop.risk.bands import check_share
from jaxcop.risk.condition import MARKET, Condition, require_distinct
from jaxcop.risk.means import Means, of_samples
from jaxcop.risk.measures import losses_of, var_and_cvar
from jaxcop.risk.placement import where_they_are
from jaxcop.risk.sample import Sample
from jaxcop.risk.scenarios import Scenarios, source_of
from jaxcop.risk.simulator import Simulator, key_pairs
from jaxcop.risk.weights import Weights, as_positions
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers import execution

_GRID = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 1201)
_PATHS_FOR_MEANS = 200_000
# Draws with unequal weights share at least so many runs, so that the rounding is slight. A
# default forecast's then have the fewest particles, and share a program with the weights' own runs.
_FEWEST_RUNS = 80
_FEWEST_EFFECTIVE_DRAWS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Stressed(Simulator):
    """A simulator of one day under a condition."""

    condition: Condition
    exact_means = False

    @classmethod
    def of(cls, free: Simulator, condition: Condition) -> Self:
        """The `free` simulator's assets under a condition, each on its own next trading day."""
        if free.margins is None and condition.values:
            raise InputError(
                "This fit is of uniforms and has no margins, so it has no return to stress. Give "
                "a quantile."
            )
        parts = free.margins, free.copula, free.flip, free.left_out, free.calendar.all_open()
        return cls(*parts, condition=condition)

    def _column(self, given: str) -> int | None:
        """That of a series, or None for a latent market."""
        names = self.copula.names
        if given not in (*names, MARKET):
            raise InputError(f"No series is called {given!r}. {suggest(given, [*names, MARKET])}")
        column = names.index(given) if given in names else self.copula.market()
        if column is None and given in self.condition.values:
            raise InputError(
                "The market factor is latent, and has no return. Give a quantile, or name a series."
            )
        return column

    @cached_property
    def _columns(self) -> tuple[int | None, ...]:
        columns = tuple(map(self._column, self.condition.names))
        require_distinct(self.copula.names[column] for column in columns if column is not None)
        return columns

    def next_variance(self) -> None:
        """The margins know only the unconditional variance."""

    def next_covariance(self) -> None:
        """Nor does the copula state the conditional correlations."""

    def given_returns(self) -> np.ndarray:
        """The (assets,) log returns that are given, and 0 for the rest."""
        return np.log1p(self.condition.returns(self.assets))

    def means(self, days: int) -> Means:
        """These depend on the copula, so they come from many scenarios with a seed of their own."""
        draws = self.predictive(_PATHS_FOR_MEANS)
        # Each draw is run often enough that no run is larger than a default forecast.
        draws = np.tile(draws, -(-10 // len(draws)))
        keys = key_pairs(stream(0, "means"), len(draws))
        runs = self.runs(keys, draws, -(-_PATHS_FOR_MEANS // len(draws)), days)
        return of_samples(run.sum(1) for run in runs)

    def _at_values(self, margins: MarginFit, draw: int) -> Iterator[tuple[float, float]]:
        """Each given return's score under a draw of the margins, and that score's log slope."""
        scores = np.repeat(_GRID[None, :, None], len(margins.names), -1)
        key = key_pairs(stream(0, "thresholds"))[0, 1]
        by_score = np.asarray(margins.simulate(key, draw, scores))[0] + self.calendar.pending
        for name, value in self.condition.values.items():
            returns, wanted = by_score[:, self._column(name)], np.log1p(value)
            if not returns[0] < wanted < returns[-1]:
                raise InputError(
                    f"A return of {value:g} for {name} has a chance under 1e-9. The model reaches "
                    f"from {np.expm1(returns[0]):.3g} to {np.expm1(returns[-1]):.3g}."
                )
            cell = np.searchsorted(returns, wanted) + np.array([-1, 0])
            slope = np.ptp(_GRID[cell]) / np.ptp(returns[cell])
            yield np.interp(wanted, returns, _GRID), np.log(slope)

    @cached_property
    def _thresholds(self) -> tuple[Float[np.ndarray, "draws given"], Float[np.ndarray, " draws"]]:
        """The scores, and the log Jacobians that turn their density into the given returns'."""
        scores = np.tile(special.ndtri([*self.condition.quantiles.values()]), (self.draws, 1))
        if (margins := self.margins) is None or not self.condition.values:
            return scores, np.zeros(self.draws)
        each = np.array([[*self._at_values(margins, draw)] for draw in range(margins.draws)])
        each = each[np.arange(self.draws) * margins.draws // self.draws]
        return np.c_[scores, each[..., 0]], each[..., 1].sum(1)

    def _shocks_of(self, draw: int) -> Shocks:
        """In the copula's own scores. All the draws take the same tails."""
        signs = np.array([1 if column is None else self._signs[column] for column in self._columns])
        scores = self._thresholds[0]
        sides = signs * np.where(scores.mean(0) <= 0, -1.0, 1.0) if self.condition.beyond else None
        return Shocks(self._columns, signs * scores[draw], sides)

    def _shocked(self, key: AnyArray, draw: int, paths: int) -> Shocked:
        shocks = self._shocks_of(draw)
        own = draw * self.copula.draws // self.draws
        shocked = self.copula.simulate_shocked(key, own, shocks, paths)
        if not np.isfinite(shocked.log_chance):
            raise InputError(
                f"The copula all but rules out these shocks to {listed(self.condition.names)}. "
                "Make them milder, or give fewer."
            )
        return shocked

    @cached_property
    def _draw_weights(self) -> Float[np.ndarray, " draws"]:
        """By Bayes's rule a posterior draw counts by its chance of the shocks."""
        draws = range(self.draws)
        if len(self._columns) == 1 or self.draws == 1:
            logs = [self._shocks_of(draw).log_chance_of_first() for draw in draws]
        else:
            keys = key_pairs(stream(0, "chances"), self.draws)[:, 0]
            logs = [float(self._shocked(keys[draw], draw, 1).log_chance) for draw in draws]
        weights = special.softmax(logs if self.condition.beyond else logs + self._thresholds[1])
        if 1 / (weights**2).sum() < min(_FEWEST_EFFECTIVE_DRAWS, self.draws / 4):
            warn(
                f"The shocks to {listed(self.condition.names)} are so unlikely that a few of the "
                f"{self.draws} posterior draws decide the result. Make them milder, or keep more "
                "draws (inference.kept)."
            )
        return weights

    def predictive(self, most: int) -> np.ndarray:
        """The draws, resampled systematically by their weights."""
        if not np.ptp(self._draw_weights):
            return self.spread(most)
        runs = min(most, max(self.draws, _FEWEST_RUNS))
        return np.searchsorted(self._draw_weights.cumsum(), (np.arange(runs) + 0.5) / runs)

    def _scores(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        each = zip(keys, draws, strict=True)
        return execution.stacked([self._shocked(*one, paths).scores for one in each])[:, None]


@where_they_are("level")
def _measures(returns: AnyArray, held: np.ndarray, units: np.ndarray, level: float) -> AnyArray:
    """The VaR, the CVaR and the mean loss, of the portfolio and then of each asset's `units`."""
    xp = namespace(returns)
    losses = xp.vstack([losses_of(returns, held), -(returns * units).T])
    return xp.stack([*var_and_cvar(losses, level), losses.mean(1)])


def table(
    free: Scenarios, condition: Condition, weights: Weights, level: float, replay: int | None
) -> pd.DataFrame:
    """The portfolio's and each asset's risk, each times the ratio of its own replay.

    For holdings in money, an asset's row is that of the position in it.
    """
    level = check_share("level", level, 0, 0.5 + 1e-12)
    source = source_of(free)
    with collected():  # `risk` warns of the weights
        positions = as_positions(weights, free.assets, free.left_out, source.prices)
    held = positions.sizes
    units = held if positions.money else np.ones_like(held)

    def measured(sample: Sample) -> np.ndarray:
        return np.asarray(_measures(sample.bounded("simple"), held, units, level))

    def under(condition: Condition) -> np.ndarray:
        simulator = Stressed.of(source.sample.simulator, condition)
        return measured(replace(source.sample, simulator=simulator))

    conditional_var, conditional_cvar, mes = under(condition)
    at = under(replace(condition, beyond=False))[0]
    calm = under(condition.calm())[0]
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
    # No ratio applies to the losses that are given.
    certain = np.outer(-np.r_[held @ given, units * given], rows.columns != "var")
    rows = (rows - certain).mul(np.r_[risk.get("risk_ratio", 1.0), each], axis=0) + certain
    worth = np.where(units > 0, units, np.inf)  # the most that a long position can lose
    rows.iloc[1:] = np.minimum(rows.iloc[1:], worth[:, None])
    rows.iloc[0, 0] = risk["var"]
    return positions.marked(rows + 0.0)
