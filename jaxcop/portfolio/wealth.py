"""What a rebalanced portfolio earns. A missing return counts as 0, and so does cash."""

import numpy as np
import pandas as pd

from jaxcop.risk.weights import drifted

_TRADING_DAYS = 252.0
# With more rows than this, the calendar itself tells how many make a year.
_FEW_ROWS = 20


def invested(cvar: pd.Series, memory: int) -> pd.Series:
    """Chan, Chu and So's rule: stay out when the forecast CVaR is above the mean of the `memory`
    before it.
    """
    return ~(cvar > cvar.rolling(memory).mean().shift()) if memory else pd.Series(True, cvar.index)


def _compounded(days: pd.DataFrame) -> pd.DataFrame:
    wealth = (1 + days["return"]).cumprod()
    return days.assign(wealth=wealth, drawdown=1 - wealth / wealth.cummax().clip(lower=1))


def path(
    returns: pd.DataFrame, weights: pd.DataFrame, cost: float, frozen: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Each day's `return` after costs, `wealth`, `drawdown` and `turnover`.

    `returns` are log returns from the first origin on, and `weights` are bought at the close of
    their dates, but for each `origin` and `asset` that is `frozen`. The first purchase is free, and
    is not turnover.
    """
    gains = np.expm1(returns[weights.columns].fillna(0).to_numpy())
    stuck = np.zeros(gains.shape, bool)
    if frozen is not None:
        own = frozen[frozen["asset"].isin(weights.columns)]
        stuck[
            returns.index.get_indexer(own["origin"]), weights.columns.get_indexer(own["asset"])
        ] = True
    rows = []
    targets = dict(zip(returns.index.get_indexer(weights.index), weights.to_numpy(), strict=True))
    held: np.ndarray = targets[min(targets)]
    for day in range(min(targets), len(gains) - 1):
        new: np.ndarray = np.where(stuck[day], held, targets.get(day, held))
        traded = np.abs(new - held).sum()
        rows.append((max((1 - cost * traded) * (1 + new @ gains[day + 1]), 0) - 1, traded))
        held = drifted(new, gains[day + 1])
    days = _compounded(
        pd.DataFrame(rows, returns.index[min(targets) + 1 :], ["return", "turnover"])
    )
    if len(days) == 1:  # a lone row shows no spacing
        days.attrs["rows_a_year"] = rows_a_year(returns.index)
    return days[["return", "wealth", "drawdown", "turnover"]]


def rows_a_year(dates: pd.Index) -> float:
    """By the calendar; or for a few rows, by their usual spacing.

    Rows with no dates are trading days.
    """
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return _TRADING_DAYS
    gaps = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    gap = float(np.median(gaps))
    if len(dates) > _FEW_ROWS:
        return 365.25 / float(gaps.mean())
    if gap > 25:
        return 12 / round(gap / 30.4)
    if gap > 5.5:
        return 52 / round(gap / 7)
    if len(gaps) > 2 and gaps.min() > 1.5:  # such as twice a week
        return 365.25 / float(gaps.mean())
    days = 365.25 if {5, 6} <= set(dates.day_of_week) else _TRADING_DAYS
    return days * int(dates.normalize().value_counts().max())


def over(days: pd.DataFrame, some: pd.Index) -> pd.DataFrame:
    """A `path` on some of its days, with wealth that starts from 1 again."""
    return _compounded(days.loc[some])


def stepping_out(days: pd.DataFrame, held: pd.Series) -> pd.Series:
    """How the `path` that is always invested did after the rebalancings that are not `held`."""
    period = held.index.searchsorted(days.index) - 1
    gains = (1 + days["return"]).groupby(period).prod() - 1
    inside = held.to_numpy()[gains.index]
    figures = {
        "rebalancings": len(gains),
        "invested": inside.sum(),
        "mean_return_in": gains[inside].mean(),
        "mean_return_out": gains[~inside].mean(),
    }
    return pd.Series(figures)


def performance(days: pd.DataFrame, a_year: float | None = None) -> pd.Series:
    """Yearly figures, by default at `rows_a_year`. The risk-free rate is 0."""
    gain = days["return"]
    a_year = a_year or days.attrs.get("rows_a_year") or rows_a_year(days.index)
    volatility = gain.std(ddof=min(1, len(gain) - 1)) * np.sqrt(a_year)
    figures = {
        "total_return": days["wealth"].iloc[-1] - 1,
        "annual_return": days["wealth"].iloc[-1] ** (a_year / len(days)) - 1,
        "annual_volatility": volatility,
        "sharpe_ratio": gain.mean() * a_year / volatility if volatility else 0.0,
        "max_drawdown": days["drawdown"].max(),
        "annual_turnover": days["turnover"].mean() * a_year,
    }
    return pd.Series(figures)
