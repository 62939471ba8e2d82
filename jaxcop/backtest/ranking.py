"""Ranking runs by one measure, with a test of each against the best."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests, performance_tests
from jaxcop.risk.forecast_tests import Result
from jaxcop.runs.backtests import BacktestResult

Test = Callable[[np.ndarray, np.ndarray], Result]
_FEWEST_DAYS = 10
_RESAMPLES = 2000


class Row(NamedTuple):
    """A run's place by one measure."""

    measure: str
    run: str
    rank: int
    mean: float
    days: int
    dm_statistic: float
    dm_p_value: float
    mcs_p_value: float


def _mean_difference(first: np.ndarray, second: np.ndarray) -> Result:
    return forecast_tests.diebold_mariano(first - second)


# Each measure's figure in `wealth.performance`, its daily column, 1 if more is better, its test.
_RESULTS: dict[str, tuple[str, str, int, Test]] = {
    "volatility": ("annual_volatility", "return", -1, performance_tests.variance_difference),
    "turnover": ("annual_turnover", "turnover", -1, _mean_difference),
    "return after costs": ("annual_return", "growth", 1, _mean_difference),
    "Sharpe ratio after costs": ("sharpe_ratio", "return", 1, performance_tests.sharpe_difference),
}
_PROFITS: dict[str, tuple[str, str, int, Test]] = {
    "sd of profit": ("annual_profit_sd", "profit", -1, performance_tests.variance_difference),
    "amount traded": ("annual_traded", "traded", -1, _mean_difference),
    "profit after costs": ("annual_profit", "profit", 1, _mean_difference),
}


def _shared(measure: str, values: Mapping[str, pd.Series]) -> pd.DataFrame:
    days = pd.concat(values, axis=1, join="inner").dropna()
    if days.empty:
        raise InputError(f"These runs share no day to compare their {measure} on.")
    return days


def confidence_set(losses: pd.DataFrame) -> dict[str, float]:
    """Each run's p-value in Hansen, Lunde and Nason's (2011) model confidence set.

    Runs whose losses differ by a constant cannot be studentised: the worse is out, and equal ones
    share a p-value.
    """
    from arch.bootstrap import MCS  # slow to load

    if len(losses) < _FEWEST_DAYS:
        return {}
    order = losses.mean().sort_values(kind="stable").index
    tiny = 1e-10 * np.abs(losses.to_numpy()).max()
    twin = {
        name: next(other for other in order if np.ptp(losses[name] - losses[other]) <= tiny)
        for name in order
    }
    distinct = list(dict.fromkeys(twin.values()))
    p_values = np.ones(1)
    if len(distinct) > 1:
        test = MCS(losses[distinct].to_numpy(), size=0.1, reps=_RESAMPLES, seed=0)
        test.compute()
        p_values = test.pvalues["Pvalue"].sort_index().to_numpy()
    return {
        name: p_values[distinct.index(like)]
        if (losses[name] - losses[like]).mean() <= tiny
        else 0.0
        for name, like in twin.items()
    }


def _ranked(
    measure: str, figures: pd.Series, days: pd.DataFrame, sign: int, test: Test
) -> Iterator[Row]:
    order = (-sign * figures).sort_values(kind="stable").index
    kept = confidence_set(-sign * days) if test is _mean_difference else {}
    for rank, name in enumerate(order, 1):
        tested = test(days[name].to_numpy(), days[order[0]].to_numpy())
        yield Row(
            measure, name, rank, figures[name], len(days), *tested[:2], kept.get(name, np.nan)
        )


def by_mean(measure: str, values: Mapping[str, pd.Series], sign: int) -> Iterator[Row]:
    """By the mean of each run's daily values. `sign` is 1 if more is better, and otherwise -1."""
    days = _shared(measure, values)
    return _ranked(measure, days.mean(), days, sign, _mean_difference)


def _over(path: pd.DataFrame, days: pd.Index) -> pd.DataFrame:
    """A path of wealth on some of its days, with its log `growth`, in which ruin is finite."""
    rows = wealth.over(path, days)
    if "return" not in rows:
        return rows
    return rows.assign(growth=np.log((1 + rows["return"]).clip(lower=1e-12)))


def _by_figures(
    paths: Mapping[str, pd.DataFrame], gain: str, measures: Mapping[str, tuple[str, str, int, Test]]
) -> Iterator[Row]:
    gains = _shared("results", {name: path[gain] for name, path in paths.items()})
    if np.allclose(gains, gains.iloc[:, :1], rtol=1e-12, atol=1e-12):
        return
    paths = {name: _over(path, gains.index) for name, path in paths.items()}
    yearly = pd.DataFrame({name: wealth.performance(path) for name, path in paths.items()})
    for measure, (figure, column, sign, test) in measures.items():
        days = pd.DataFrame({name: path[column] for name, path in paths.items()})
        yield from _ranked(measure, yearly.loc[figure], days, sign, test)


def by_results(runs: Mapping[str, BacktestResult]) -> Iterator[Row]:
    """By yearly figures over the days that all share, unless all earned the same.

    Holdings in money with no capital have no returns, and are ranked apart by their profit.
    """
    paths = {name: run.wealth() for name, run in runs.items()}
    if returns := {name: path for name, path in paths.items() if "return" in path}:
        yield from _by_figures(returns, "return", _RESULTS)
    if len(returns) < len(paths):
        profits = {name: path for name, path in paths.items() if "profit" in path}
        yield from _by_figures(profits, "profit", _PROFITS)
