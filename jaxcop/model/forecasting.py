"""A fitted model's scenarios of the future, free or under stress."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, warn, whole_number
from jaxcop.core.precision import float64
from jaxcop.core.schema import REPLAY_DAYS
from jaxcop.data import schedule
from jaxcop.data.checks import day_text
from jaxcop.inference.job import stream
from jaxcop.model import past, rejection, simulators, walk
from jaxcop.model.fitted import FittedModel, group_of, need_margins
from jaxcop.model.halts import with_unpriced
from jaxcop.model.prices import last_prices
from jaxcop.risk import optimum
from jaxcop.risk import stress as stress_tests
from jaxcop.risk.condition import Condition, Given, Quantile
from jaxcop.risk.days import Kind, Request
from jaxcop.risk.figures import Source
from jaxcop.risk.intervals import CommonShocks
from jaxcop.risk.replay import Forecasts, Replay, paths_for
from jaxcop.risk.sample import Sample
from jaxcop.risk.scenarios import Scenarios, source_of
from jaxcop.risk.simulator import key_pairs
from jaxcop.risk.stress import Stressed
from jaxcop.risk.weights import Weights


def holds_factors(fit: FittedModel, weights: Weights) -> bool:
    """Whether the weights name an observed factor, which a forecast must then include."""
    names = weights.keys() if isinstance(weights, Mapping | pd.Series) else ()
    return any(str(name) in fit.model.copula.observed_factors for name in names)


def _own_returns(fit: FittedModel, assets: list[str]) -> np.ndarray:
    return past.own_returns(fit, len(fit.history.data), fit.history.weeks(), assets)


def _past_days(fit: FittedModel, settings: walk.Settings, days: int, kind: Kind) -> Forecasts:
    return walk.forecasts(walk.back(fit, days, settings), [Request(kind)])


def _replay(fit: FittedModel, draws: int, seed: int, factors: bool) -> Replay:
    settings = walk.Settings(1, paths_for(len(fit.copula.names), draws), seed, factors)
    returns = partial(_own_returns, fit) if fit.copula.borrows_skew else None
    fitted = json.dumps(
        [fit.info.get(key) for key in ("settings", "data_fingerprint")], sort_keys=True
    )
    label = f"{day_text(fit.history.data.index[-1])} {zlib.crc32(fitted.encode()):08x}"
    return Replay(label, partial(_past_days, fit, settings), returns)


@float64
def _usual_replay(fit: FittedModel) -> int:
    """The days to replay by default: none, with a warning, if the margins cannot go back."""
    if fit.margins is None:
        return 0
    try:
        next(fit.margins.before_each(stream(0, "replay"), fit.history.shocks, [1], 1))
    except InputError as error:
        warn(f"No replay has corrected these figures. {error}")
        return 0
    return REPLAY_DAYS


def _scenarios(fit: FittedModel, sample: Sample, factors: bool) -> Scenarios:
    sample.paths  # noqa: B018  (so that the call that asks for them gets their errors)
    seen = fit.history.data.index
    source = Source(
        sample,
        CommonShocks(sample, partial(simulators.with_uncertain_margins, fit, sample.simulator)),
        _replay(fit, sample.draws, sample.seed, factors),
        seen,
        schedule.following(seen, sample.horizon),
        last_prices(fit),
    )
    flagged = fit.flagged if fit.margins is None else with_unpriced(fit.flagged, fit.history)
    return Scenarios(source, group_of(fit), flagged, partial(_usual_replay, fit), fit.approximate)


def _warn_if_rejected(fit: FittedModel) -> None:
    for message in rejection.among(fit.warnings):
        warn(message)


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
        Equally likely futures, whose `paths` have the shape (draws, horizon, assets). They are
        uniforms if the fit has no margins.

    Examples
    --------
    >>> scenarios = fit.forecast(horizon=1, draws=20_000)
    >>> scenarios.paths.shape
    (20000, 1, 4)
    >>> scenarios.assets
    ['A', 'B', 'C', 'D']
    """
    size = whole_number("horizon", horizon), whole_number("draws", draws), seed
    _warn_if_rejected(fit)
    return _scenarios(fit, Sample(simulators.of(fit, include_factors), *size), include_factors)


@float64
def stress(
    fit: FittedModel,
    given: Given = None,
    *,
    quantile: Quantile = None,
    value: float | None = None,
    beyond: bool = True,
    draws: int = 20_000,
    seed: int = 0,
    include_factors: bool = False,
) -> Scenarios:
    """Simulate the next day's scenarios, given that some series or the market are under stress.

    Parameters
    ----------
    given : name, list of names or dict, optional
        The series under stress, or a dict of each one's simple return, such as
        `{"A": -0.05, "B": 0.02}`. All the shocks apply at once. The default is "market": the
        graphical copula's first factor, and otherwise a latent factor, which takes only a quantile.
    quantile : float or dict, optional
        A quantile of each series' own forecast, such as 0.01, for the names that have no return.
        A dict gives each of its names a quantile, and they need not be in `given`.
    value : float, optional
        One simple return for those names instead, such as -0.05.
    beyond : bool, default True
        Whether each series is beyond its threshold, which means further from its median, or else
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
        Scenarios of one day. They serve wherever a forecast's do, and their risk is corrected by
        the portfolio's replay in the same way. They are uniforms if the fit has no margins.

    Raises
    ------
    InputError
        If the copula has no stress tests, as with a max-copula; if a fit with no margins is given
        a return; or if a name has no threshold, or two.

    Examples
    --------
    >>> crash = fit.stress("A", value=-0.03)
    >>> bool(crash.returns()["A"].max() < -0.029)
    True
    >>> both = fit.stress({"A": -0.03, "B": -0.02}, beyond=False)
    >>> both.returns()[["A", "B"]].mean().round(3).tolist()
    [-0.03, -0.02]
    """
    _warn_if_rejected(fit)
    free = simulators.of(fit, include_factors)
    simulator = Stressed.of(free, Condition.of(given, quantile, value, beyond))
    return _scenarios(
        fit, Sample(simulator, 1, whole_number("draws", draws), seed), include_factors
    )


def stress_test(
    fit: FittedModel,
    given: Given = None,
    *,
    quantile: Quantile = None,
    value: float | None = None,
    weights: Weights = None,
    level: float = 0.05,
    draws: int = 20_000,
    seed: int = 0,
    replay: int | None = None,
) -> pd.DataFrame:
    """The next day's risk under stress, for a portfolio and for each asset.

    Parameters
    ----------
    given : name, list of names or dict, optional
        The series under stress, or a dict of each one's simple return, such as
        `{"A": -0.05, "B": 0.02}`. All the shocks apply at once. The default is "market": the
        graphical copula's first factor, and otherwise a latent factor, which takes only a quantile.
    quantile, value : optional
        The threshold of the names that have no return, as for `stress`. With neither, it is the
        quantile 0.05.
    weights : dict, Series, list or path, optional
        The portfolio, in any form that `Scenarios.risk` takes. The default is equal weights.
    level : float, default 0.05
        The tail probability of the value at risk (VaR) and the expected shortfall (CVaR).
    draws : int, default 20000
        The number of scenarios behind each figure.
    seed : int, default 0
        The seed of the random numbers.
    replay : int, optional
        The past days by which each row is corrected, as for `Scenarios.risk`. With 0 the figures
        are the model's own.

    Returns
    -------
    DataFrame
        A row for the `"(portfolio)"` and one for each asset, with losses as positive decimals.
        `var` is the VaR with no stress. `conditional_var`, `conditional_cvar` and `mes` (the mean
        loss, or marginal expected shortfall) are given that every series is beyond its threshold.
        `covar` is the VaR given that they are at their thresholds, and `delta_covar` is its rise
        from when they are at their medians. For holdings in money the losses are money, and each
        asset's are those of the position in it.

    Examples
    --------
    >>> table = fit.stress_test("A", quantile=0.01)
    >>> list(table.columns)
    ['var', 'conditional_var', 'conditional_cvar', 'covar', 'delta_covar', 'mes']
    >>> portfolio = table.loc["(portfolio)"]
    >>> bool(portfolio["conditional_var"] > portfolio["var"])
    True
    """
    need_margins(fit, "risk under stress. Use stress for the uniforms themselves")
    condition = Condition.of(given, quantile, value, usual=0.05)
    weights = optimum.read(weights)
    factors = holds_factors(fit, weights)
    free = forecast(fit, draws=draws, seed=seed, include_factors=factors)
    return stress_table(fit, free, condition, weights, level, replay)


@float64
def stress_table(
    fit: FittedModel,
    free: Scenarios,
    condition: Condition,
    weights: Weights,
    level: float = 0.05,
    replay: int | None = None,
) -> pd.DataFrame:
    """`stress_test`, given the one-day forecast with no stress."""
    if not free.days.all(axis=None):
        sample = source_of(free).sample
        simulator = replace(sample.simulator, own_calendar=sample.simulator.calendar.all_open())
        free = _scenarios(fit, replace(sample, simulator=simulator), holds_factors(fit, weights))
    return stress_tests.table(free, condition, weights, level, replay)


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
        Decimal log returns (uniforms, for a fit without margins), days by series. A series is NaN
        on the days of the week on which it does not trade.
    """
    simulator = simulators.of(fit)
    days = whole_number("days", days)
    key = key_pairs(stream(seed, "simulate"))[0]
    path = simulator.run(key, int(np.random.default_rng(seed).integers(simulator.draws)), 1, days)
    values = np.where(simulator.trading(days), path[0], np.nan)
    return pd.DataFrame(values, schedule.following(fit.history.data.index, days), simulator.assets)
