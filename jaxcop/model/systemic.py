"""A fit's risk and systemic risk through time, as tables by day."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import InputError, listed, whole_number
from jaxcop.core.precision import float64
from jaxcop.core.schema import REPLAY_DAYS
from jaxcop.data.covariates import as_table
from jaxcop.model.fitted import FittedModel
from jaxcop.model.through_time import BAND_DRAWS, Path, ThroughTime, positions_of, rows_of
from jaxcop.risk import rare
from jaxcop.risk import systemic as statistics
from jaxcop.risk.bands import check_share, labelled
from jaxcop.risk.days import Kind, places
from jaxcop.risk.simulator import Simulator, signs
from jaxcop.risk.weights import ByName, Weights, numbers_by_name

Amounts: TypeAlias = ByName[float] | str | os.PathLike[str]
_PATHS_FOR_A_CRASH = 200
# A band's sd is itself estimated from few draws.
_SDS_IN_A_BAND = special.stdtrit(BAND_DRAWS - 1, 0.975)


def _scaled(path: Path, factors: np.ndarray) -> Path:
    value, error, sd, in_logs = path
    if sd is not None and not in_logs:
        sd = sd * np.abs(factors)
    return Path(value * factors, error * np.abs(factors), sd, in_logs)


def _table(
    time: ThroughTime,
    path: Path,
    names: Sequence[str],
    columns: pd.Index,
    limits: tuple[float | np.ndarray, float | np.ndarray] = (-np.inf, np.inf),
) -> pd.DataFrame:
    """Columns are (measure, column). Figures and bands are kept within what is possible."""
    parts = {"": path.value.clip(*limits), "_mcse": path.error}
    if path.sd is not None:
        for end, side in (("_lower", -_SDS_IN_A_BAND), ("_upper", _SDS_IN_A_BAND)):
            if path.in_logs:
                band = path.value * np.exp(side * np.hypot(path.sd, path.error / path.value))
            else:
                band = path.value + side * np.hypot(path.sd, path.error)
            parts[end] = band.clip(*limits)
    frames = {
        name + end: pd.DataFrame(values[:, i], time.index, columns)
        for end, values in parts.items()
        for i, name in enumerate(names)
    }
    table = pd.concat(frames, axis=1, names=["measure"])
    return labelled(table, time.fit.approximate and path.sd is not None)


def _ratios(time: ThroughTime, replay: int | None) -> np.ndarray:
    return time.risk_ratios(REPLAY_DAYS if replay is None else whole_number("replay", replay, 0))


def _most_lost(time: ThroughTime) -> float:
    """A portfolio with no short position cannot lose more than it holds."""
    return time.weights.sum() if time.kind == "simple" and time.weights.min() >= 0 else np.inf


def _series(fit: FittedModel) -> pd.Index:
    return pd.Index(fit.copula.names, name="series")


def _distinct(name: str, values: float | Sequence[float]) -> list:
    if not (each := list(dict.fromkeys(np.ravel(values).tolist()))):
        raise InputError(f"{name} must have at least one value.")
    return each


@float64
def risk_path(
    fit: FittedModel,
    weights: Weights = None,
    levels: float | Sequence[float] = (0.01, 0.05),
    horizon: int = 1,
    kind: Kind = "simple",
    replay: int | None = None,
    *,
    days: int | None = None,
    every: int = 1,
    next_day: bool = False,
    intervals: bool = False,
    error: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Each day's forecast of a portfolio's VaR, CVaR and standard deviation.

    A day's forecast has the fit's estimates, and the filters as they stood the day before.

    Parameters
    ----------
    weights : dict, Series, list or path, optional
        The portfolio, by default equal weights. While a series has no forecast, as after a
        delisting, the others' weights grow to make up for it.
    levels : float or sequence of float, default (0.01, 0.05)
        The tail probabilities, from 0.001 to 0.5.
    horizon : int, default 1
        The days in each forecast, of which the row's own is the first.
    kind : {"simple", "log"}, default "simple"
        Whether the portfolio's return is the weighted sum of simple returns or of log returns.
    replay : int, optional
        Each day's figures are multiplied by the ratio of realised to forecast risk over so many
        earlier days. The default is 250, and 0 gives the model's own figures.
    days : int, optional
        How many of the fit's last days to cover. The default is all but those that start the
        margins' filters.
    every : int, default 1
        The step between the days, counted back from the last.
    next_day : bool, default False
        Whether to end with the forecast for the day after the last.
    intervals : bool, default False
        Whether to add 95% bands for the parameters' uncertainty, as measures that end in `_lower`
        and `_upper`. They are slow, so give `every` too.
    error : float, default 0.05
        Each day is simulated until every figure's standard error is under this share of it. A loss
        under half its return's sd is judged against that half.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        By day, with columns (measure, level). The measures are `var`, `cvar` and `sd`, with losses
        as positive decimals, and their simulation's standard errors `var_mcse` and so on.
        Holdings in money give money, for the same amounts on every day.

    Examples
    --------
    >>> path = fit.risk_path({"A": 0.6, "B": 0.4}, days=20, replay=0)
    >>> bool((path["cvar"] > path["var"]).all(axis=None))
    True
    """
    each = [
        check_share("level", one, 1e-3 - 1e-12, 0.5 + 1e-12) for one in _distinct("levels", levels)
    ]
    rows = rows_of(fit, days, every, next_day)
    held = positions_of(fit, weights)
    time = ThroughTime(fit, rows, held.weights, horizon, kind, seed)
    ratios = held.scale * _ratios(time, replay)[:, :1, None]
    paths = statistics.paths_for_a_tail(min(each)) // 4
    path = time.path(partial(statistics.risk, levels=each), paths, error, intervals)
    most = np.array([[held.scale * _most_lost(time)]] * 2 + [[np.inf]])
    columns = pd.Index(each, name="level")
    table = _table(time, _scaled(path, ratios), ("var", "cvar", "sd"), columns, (-np.inf, most))
    return held.marked(table)


@float64
def systemic(
    fit: FittedModel,
    system: Weights | int = None,
    level: float = 0.05,
    horizon: int = 1,
    kind: Kind = "simple",
    replay: int | None = None,
    *,
    days: int | None = None,
    every: int = 1,
    next_day: bool = False,
    intervals: bool = False,
    error: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Each day's CoVaR, delta CoVaR and marginal expected shortfall (MES), for every series.

    A day's forecast has the fit's estimates, and the filters as they stood the day before.

    Parameters
    ----------
    system : str, int, dict, Series, list or path, optional
        A series, or weights. The default is equal weights. While a series has no forecast, as after
        a delisting, the others' weights grow to make up for it.
    level : float, default 0.05
        The tail probability of the series and of the system, from 0.01 to 0.25.
    horizon : int, default 1
        The days in each forecast, of which the row's own is the first.
    kind : {"simple", "log"}, default "simple"
        Whether returns are simple returns or log returns.
    replay : int, optional
        Each day's figures are multiplied by the ratio of realised to forecast risk over so many
        earlier days: the system's for CoVaR, and the series' own for MES. The default is 250, and
        0 gives the model's own figures.
    days : int, optional
        How many of the fit's last days to cover. The default is all but those that start the
        margins' filters.
    every : int, default 1
        The step between the days, counted back from the last.
    next_day : bool, default False
        Whether to end with the forecast for the day after the last.
    intervals : bool, default False
        Whether to add 95% bands for the parameters' uncertainty, as measures that end in `_lower`
        and `_upper`. They are slow, so give `every` too.
    error : float, default 0.05
        Each day is simulated until every figure's standard error is under this share of it. A loss
        under half its return's sd is judged against that half.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        By day, with columns (measure, series), and losses as positive decimals. `covar` is the
        system's VaR given that the series is at its own VaR, and `delta_covar` is its rise from
        when the series is at its median. `mes` is the series' mean loss given that the system is
        beyond its VaR. `covar_mcse` and so on are the simulation's standard errors. A series is NaN
        on days when it has no forecast, or does not trade. For a system in money, `covar` and
        `delta_covar` are money.

    Examples
    --------
    >>> table = fit.systemic(days=20, replay=0)
    >>> table["delta_covar"].shape
    (20, 4)
    """
    level = check_share("level", level, 0.01 - 1e-12, 0.25 + 1e-12)
    error = check_share("error", error)
    rows = rows_of(fit, days, every, next_day)
    held = positions_of(fit, system)
    time = ThroughTime(fit, rows, held.weights, horizon, kind, seed)
    ratios = _ratios(time, replay)
    flips = signs(fit.copula.names, fit.model.flip)
    statistic = partial(statistics.covar_and_mes, level=level, signs=flips, error=error)
    path = time.path(statistic, statistics.paths_for_covar(level, error), error, intervals)
    whole = held.scale * ratios[:, :1]
    by_measure = np.stack(np.broadcast_arrays(whole, whole, ratios[:, 1:]), 1)
    most = np.array([[held.scale * _most_lost(time)]] * 2 + [[1 if kind == "simple" else np.inf]])
    names = "covar", "delta_covar", "mes"
    return held.marked(
        _table(time, _scaled(path, by_measure), names, _series(fit), (-np.inf, most))
    )


@float64
def joint_distress(
    fit: FittedModel,
    k: int | Sequence[int],
    quantile: float = 0.05,
    horizon: int = 1,
    *,
    days: int | None = None,
    every: int = 1,
    next_day: bool = False,
    intervals: bool = False,
    error: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Each day's probability that `k` or more series are in their tails together.

    A series is in its tail below the `quantile` of its own forecast for that day, so the figure
    moves with dependence and not with volatility. A flipped series has the upper tail, and observed
    factors do not count.

    Parameters
    ----------
    k : int or sequence of int
        The fewest series in distress.
    quantile : float, default 0.05
        Each series' own probability of distress, from 0.001 to 0.5.
    horizon : int, default 1
        The days in each return, of which the row's own is the first.
    days : int, optional
        How many of the fit's last days to cover. The default is all but those that start the
        margins' filters.
    every : int, default 1
        The step between the days, counted back from the last.
    next_day : bool, default False
        Whether to end with the forecast for the day after the last.
    intervals : bool, default False
        Whether to add 95% bands for the parameters' uncertainty, as measures that end in `_lower`
        and `_upper`. They are slow, so give `every` too.
    error : float, default 0.05
        Each day is simulated until every figure's standard error is under this share of it.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        By day, with columns (measure, k): the `probability`, and its simulation's standard error
        `probability_mcse`. It is NaN on days when fewer than `k` series trade.

    Examples
    --------
    >>> chance = fit.joint_distress(2, days=20)["probability"]
    >>> bool((chance[2] < 0.1).all())
    True
    """
    counts = [whole_number("k", one) for one in _distinct("k", k)]
    quantile = check_share("quantile", quantile, 1e-3 - 1e-12, 0.5 + 1e-12)
    rows = rows_of(fit, days, every, next_day)
    time = ThroughTime(fit, rows, positions_of(fit, None).weights, horizon, "log", seed)
    tails = signs(fit.copula.names, fit.model.flip) * (time.weights > 0)
    if max(counts) > (series := np.count_nonzero(tails)):
        raise InputError(f"k is {max(counts)}, but there are only {series} series.")
    statistic = partial(statistics.joint_distress, counts=counts, quantile=quantile, signs=tails)

    def given_distress(simulator: Simulator, column: int) -> rare.JointDistress:
        trading = places(tuple(simulator.assets), fit.copula.names)[simulator.trading(1)[0]]
        counted = trading[tails[trading] != 0]
        return rare.JointDistress(counted, counts[column], quantile)

    sampler = given_distress if horizon == 1 and rare.serves(fit.copula) else None
    paths = statistics.paths_for_a_tail(quantile)
    path = time.path(statistic, paths, error, intervals, sampler, in_logs=True)
    return _table(time, path, ["probability"], pd.Index(counts, name="k"), (0, 1))


def _amounts(time: ThroughTime, given: Amounts, what: str) -> np.ndarray:
    """The (days, series) amounts last known at each origin, with NaN for a series that has none."""
    names = time.fit.copula.names
    seen = time.fit.history.data.index
    if isinstance(given, str | os.PathLike):
        given = pd.DataFrame(as_table(given))
    if isinstance(given, pd.DataFrame) and given.columns.map(str).isin(names).any():
        dated = isinstance(seen, pd.DatetimeIndex)
        if isinstance(given.index, pd.DatetimeIndex) != dated or not given.index.is_unique:
            raise InputError(f"The rows of {what} must be distinct days, labelled as the returns'.")
        try:
            table = given.rename(columns=str).astype(float).sort_index().ffill()
            table = table.reindex(seen[np.array(time.rows) - 1], method="ffill")
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be numbers, dated as the returns are: {error}") from None
    elif isinstance(values := numbers_by_name(given, names, what), dict):
        table = pd.DataFrame(values, range(len(time.rows)))
    else:
        raise InputError(f"{what} must be amounts by series, or a table of days by series.")
    if len(unknown := table.columns.difference(names)):
        raise InputError(f"{what} names {listed(unknown)}, which the fit does not have.")
    if len(wrong := table.columns[((table < 0) | np.isinf(table)).any()]):
        raise InputError(f"{what} is negative or infinite for {listed(wrong)}.")
    if table.isna().all(axis=None):
        raise InputError(f"{what} has no amount on or before any of the forecasts' origins.")
    return table.reindex(columns=names).to_numpy(float)


@float64
def srisk(
    fit: FittedModel,
    equity: Amounts,
    debt: Amounts,
    system: Weights | int = None,
    fall: float = 0.1,
    horizon: int = 22,
    capital: float = 0.08,
    *,
    days: int | None = None,
    every: int = 1,
    next_day: bool = False,
    intervals: bool = False,
    error: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Each day's long-run marginal expected shortfall and capital shortfall, for every firm.

    The shortfall is `capital * debt - (1 - capital) * equity * (1 - lrmes)`, as Brownlees and Engle
    define it. Every day simulates whole months, so give `every` for a long panel.

    Parameters
    ----------
    equity, debt : dict, Series, list, DataFrame or path
        Each firm's market value, and the book value of its debt, in one unit. From a table of days
        by firms, or a file of one, each forecast takes the last amounts dated on or before its
        origin.
    system : str, int, dict, Series, list or path, optional
        The market: a series, or weights. The default is equal weights. Holdings in money count as
        shares of their gross value.
    fall : float, default 0.1
        A crash is a fall of the system by more than this over the horizon.
    horizon : int, default 22
        The days in a crash, of which the row's own is the first.
    capital : float, default 0.08
        The share of its assets that a firm must hold as equity.
    days : int, optional
        How many of the fit's last days to cover. The default is all but those that start the
        margins' filters.
    every : int, default 1
        The step between the days, counted back from the last.
    next_day : bool, default False
        Whether to end with the forecast for the day after the last.
    intervals : bool, default False
        Whether to add 95% bands for the parameters' uncertainty, as measures that end in `_lower`
        and `_upper`. They are slow, so give `every` too.
    error : float, default 0.05
        Each day is simulated until every figure's standard error is under this share of it. A loss
        under half its return's sd is judged against that half.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        By day, with columns (measure, series). `lrmes` is the firm's mean loss in a crash, as a
        decimal. `srisk` is the capital that it would then lack, which is negative for a surplus and
        NaN where it has no amounts. `lrmes_mcse` and `srisk_mcse` are the simulation's standard
        errors, and `error` applies to the first.

    Examples
    --------
    >>> table = fit.srisk({"A": 50, "B": 80}, {"A": 900, "B": 100}, fall=0.05, days=2)
    >>> (table["srisk"].iloc[-1].dropna() > 0).tolist()
    [True, False]
    """
    statistic = partial(statistics.loss_in_a_crash, fall=check_share("fall", fall))
    capital = check_share("capital", capital)
    rows = rows_of(fit, days, every, next_day)
    time = ThroughTime(fit, rows, positions_of(fit, system).weights, horizon, "simple", seed)
    exposed = (1 - capital) * _amounts(time, equity, "equity")
    with_no_loss = capital * _amounts(time, debt, "debt") - exposed
    path = time.path(statistic, _PATHS_FOR_A_CRASH, error, intervals)
    path = _scaled(path, np.stack([np.ones_like(exposed), exposed + 0 * with_no_loss], 1))
    path.value[:, 1] += with_no_loss
    return _table(time, path, ("lrmes", "srisk"), _series(fit))
