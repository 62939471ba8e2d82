"""A fitted model's scenarios of the future, free or under stress."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core import presets
from jaxcop.core.errors import InputError, whole_number
from jaxcop.core.precision import float64
from jaxcop.data import schedule
from jaxcop.model import past, simulators
from jaxcop.model.fitted import FittedModel, Name, need_margins, selector
from jaxcop.model.halts import unpriced, with_unpriced
from jaxcop.risk import stress as stress_tests
from jaxcop.risk.replay import Day, Past
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.simulator import Simulator, key_pairs, seed_of_row, seeded
from jaxcop.risk.stress import Condition, Stressed


def _group_of(fit: FittedModel) -> dict[str, str] | None:
    members = selector(fit).groups.items() if fit.model.copula.groups else ()
    return {fit.copula.names[i]: label for label, columns in members for i in columns} or None


def holds_factors(fit: FittedModel, weights: Any) -> bool:
    """Whether the weights name an observed factor, which a forecast must then include."""
    names = weights.keys() if isinstance(weights, Mapping | pd.Series) else ()
    return any(str(name) in fit.model.copula.observed_factors for name in names)


def _scenarios(
    fit: FittedModel, simulator: Simulator, size: tuple[int, int, int], earlier: Past | None = None
) -> Scenarios:
    """`size` is the horizon, the draws and the seed. The paths are simulated here."""
    flagged = with_unpriced(fit.flagged, fit.history)
    dates = fit.history.data.index
    days = presets.section(fit.model.preset_name, "portfolio").get("replay", 0) if earlier else 0
    scenarios = Scenarios(
        simulator,
        dates,
        *size,
        _group_of(fit),
        flagged,
        earlier,
        days,
        fit.approximate,
        partial(simulators.with_uncertain_margins, fit, simulator),
    )
    scenarios.paths  # noqa: B018  (so that the call that asks for them gets their errors)
    return scenarios


def as_of(then: FittedModel, horizon: int, draws: int, seed: int, factors: bool) -> Scenarios:
    """The forecast of a fit as it stood on a past day. Its paths are simulated only if needed."""
    simulator = simulators.of(then, factors, past.too_young(then))
    return Scenarios(simulator, then.history.data.index, horizon, draws, seed, _group_of(then))


def _past_days(
    fit: FittedModel, horizon: int, seed: int, factors: bool, days: int, draws: int
) -> Iterator[Day]:
    data = fit.history.data
    rows = past.origins(fit, days, horizon)
    for row, then in zip(rows, past.before_each(fit, rows), strict=True):
        try:
            scenarios = as_of(then, horizon, draws, seed_of_row(seed, row), factors)
        except InputError:  # no asset was old enough yet
            continue
        columns = data.columns.get_indexer(scenarios.assets)
        logs = np.nansum(data.to_numpy()[row : row + horizon, columns], axis=0)
        halted = [name for name in unpriced(then.history) if name not in scenarios.left_out]
        yield Day(scenarios, halted, data.index[row + horizon - 1], logs)


@float64
def forecast(
    fit: FittedModel,
    horizon: int = 1,
    draws: int = 20_000,
    seed: int = 0,
    *,
    include_factors: bool = False,
) -> Scenarios:
    """Simulate scenarios of the next days from the posterior predictive distribution.

    The scenarios are spread evenly over the kept posterior draws, and volatilities and correlations
    move along each one. A series with no value or no move in the last 10 rows counts as delisted,
    and is left out with a warning.

    Parameters
    ----------
    horizon : int, default 1
        The number of days ahead.
    draws : int, default 20000
        The number of scenarios.
    seed : int, default 0
        The seed of the random numbers.
    include_factors : bool, default False
        Whether to include the copula's observed factors, which are otherwise not assets.

    Returns
    -------
    Scenarios
        Equally likely futures, whose `paths` have the shape (draws, horizon, assets).

    Raises
    ------
    InputError
        If the fit has no margins. `simulate` gives future uniforms.

    Examples
    --------
    >>> scenarios = fit.forecast(horizon=1, draws=20_000)
    >>> scenarios.paths.shape
    (20000, 1, 4)
    >>> scenarios.assets
    ['A', 'B', 'C', 'D']
    """
    need_margins(fit, "returns to forecast. Use simulate for future uniforms")
    size = whole_number("horizon", horizon), whole_number("draws", draws)
    earlier = partial(_past_days, fit, size[0], seed, include_factors)
    return _scenarios(fit, simulators.of(fit, include_factors), (*size, seed), earlier)


@float64
def stress(
    fit: FittedModel,
    given: Name = "market",
    *,
    quantile: float | None = None,
    value: float | None = None,
    beyond: bool = True,
    draws: int = 20_000,
    seed: int = 0,
    include_factors: bool = False,
) -> Scenarios:
    """Simulate the next day's scenarios, given that one series or the market is under stress.

    Parameters
    ----------
    given : str or int, default "market"
        The series under stress, or the market factor. A factor copula's market is latent, so it
        takes only a `quantile`. The graphical copula's is its first factor, and `Dcc` has none.
    quantile, value : float, optional
        The threshold of the stress: a quantile of the series' own forecast, such as 0.01, or else a
        simple return, such as -0.05. Give exactly one.
    beyond : bool, default True
        Whether the series is beyond the threshold, which means further from its median, or else
        exactly at it.
    draws : int, default 20000
        The number of scenarios.
    seed : int, default 0
        The seed of the random numbers.
    include_factors : bool, default False
        Whether to include the copula's observed factors, which are otherwise not assets.

    Returns
    -------
    Scenarios
        Scenarios of one day. They serve wherever a forecast's do, but cannot be replayed.

    Raises
    ------
    InputError
        If the fit has no margins, or its copula has no stress tests, as with a max-copula.

    Examples
    --------
    >>> crash = fit.stress("A", value=-0.03)
    >>> bool(crash.returns()["A"].max() < -0.029)
    True
    """
    margins = need_margins(fit, "returns to stress")
    left_out = simulators.of(fit, include_factors).left_out
    simulator = Stressed(
        margins,
        fit.copula,
        fit.model.flip,
        left_out,
        Condition(str(given), quantile, value, beyond),
    )
    return _scenarios(fit, simulator, (1, whole_number("draws", draws), seed))


def stress_test(
    fit: FittedModel,
    given: Name = "market",
    *,
    quantile: float | None = None,
    value: float | None = None,
    weights: Any = None,
    level: float = 0.05,
    draws: int = 20_000,
    seed: int = 0,
) -> pd.DataFrame:
    """The next day's risk under stress, for a portfolio and for each asset.

    Parameters
    ----------
    given : str or int, default "market"
        The series under stress, or the market factor. A factor copula's market is latent, so it
        takes only a `quantile`. The graphical copula's is its first factor, and `Dcc` has none.
    quantile, value : float, optional
        The threshold of the stress: a quantile of the series' own forecast, or else a simple
        return, such as -0.05. With neither, it is the quantile 0.05.
    weights : dict, Series, list or path, optional
        The portfolio, in any form that `Scenarios.risk` takes. The default is equal weights.
    level : float, default 0.05
        The tail probability of the value at risk (VaR) and the expected shortfall (CVaR).
    draws : int, default 20000
        The number of scenarios behind each figure.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        A row for the `"(portfolio)"` and one for each asset, with losses as positive decimals.
        `var` is the VaR with no stress. `conditional_var`, `conditional_cvar` and `mes` (the mean
        loss, or marginal expected shortfall) are given that the series is beyond the threshold.
        `covar` is the VaR given that the series is at the threshold, and `delta_covar` is its rise
        from when the series is at its median.

    Examples
    --------
    >>> table = fit.stress_test("A", quantile=0.01)
    >>> list(table.columns)
    ['var', 'conditional_var', 'conditional_cvar', 'covar', 'delta_covar', 'mes']
    >>> portfolio = table.loc["(portfolio)"]
    >>> bool(portfolio["conditional_var"] > portfolio["var"])
    True
    """
    shared: dict[str, Any] = {
        "draws": draws,
        "seed": seed,
        "include_factors": holds_factors(fit, weights),
    }
    quantile = 0.05 if quantile is None and value is None else quantile
    under = partial(stress, fit, given, quantile=quantile, value=value, **shared)
    return stress_tests.table(forecast(fit, **shared), under, weights, level)


@float64
def simulate(fit: FittedModel, days: int, seed: int = 0) -> pd.DataFrame:
    """Simulate one future path, under one posterior draw.

    Parameters
    ----------
    days : int
        The number of days after the fit's last.
    seed : int, default 0
        The seed, which picks the posterior draw as well as the shocks.

    Returns
    -------
    DataFrame
        Decimal log returns (uniforms, for a fit without margins), days by series.
    """
    simulator = simulators.of(fit)
    days = whole_number("days", days)
    key = key_pairs(seeded(seed, "simulate"))[0]
    path = simulator.run(key, int(np.random.default_rng(seed).integers(simulator.draws)), 1, days)
    return pd.DataFrame(
        path[0], schedule.following(fit.history.data.index, days), simulator.assets, copy=True
    )
