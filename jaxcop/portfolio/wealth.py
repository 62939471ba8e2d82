"""What a rebalanced portfolio earns. A missing return counts as 0, and so does cash.

A table of days has columns in returns, in money, or both. Weights give the first kind and holdings
in money the second, and a capital gives each the other.
"""

import numpy as np
import pandas as pd

from jaxcop.risk.weights import drifted

_TRADING_DAYS = 252.0
# With more rows than this, the calendar itself tells how many make a year.
_FEW_ROWS = 20
_IN_RETURNS = "return", "wealth", "drawdown", "turnover"
_IN_MONEY = "profit", "cumulative_profit", "profit_drawdown", "traded"


def invested(cvar: pd.Series, memory: int) -> pd.Series:
    """Chan, Chu and So's rule: stay out when the forecast CVaR is above the mean of the `memory`
    before it.
    """
    return ~(cvar > cvar.rolling(memory).mean().shift()) if memory else pd.Series(True, cvar.index)


def _accumulated(days: pd.DataFrame) -> pd.DataFrame:
    """The days with their running totals, and the falls from the peaks of those."""
    if "return" in days:
        wealth = (1 + days["return"]).cumprod()
        days = days.assign(wealth=wealth, drawdown=1 - wealth / wealth.cummax().clip(lower=1))
    if "profit" in days:
        total = days["profit"].cumsum()
        fall = total.cummax().clip(lower=0) - total
        days = days.assign(cumulative_profit=total, profit_drawdown=fall)
    return days.filter([*_IN_RETURNS, *_IN_MONEY])


def _stuck(returns: pd.DataFrame, assets: pd.Index, frozen: pd.DataFrame | None) -> np.ndarray:
    """Which (days, assets) could not be traded."""
    stuck = np.zeros((len(returns), len(assets)), bool)
    if frozen is not None:
        own = frozen[frozen["asset"].isin(assets)]
        stuck[returns.index.get_indexer(own["origin"]), assets.get_indexer(own["asset"])] = True
    return stuck


def path(
    returns: pd.DataFrame,
    weights: pd.DataFrame,
    cost: float,
    frozen: pd.DataFrame | None = None,
    money: bool = False,
) -> pd.DataFrame:
    """Each day's results after costs: in returns, or in `money` if the weights are amounts of it.

    `returns` are log returns from the first origin on, and `weights` are bought at the close of
    their dates, but for each `origin` and `asset` that is `frozen`. The first purchase is free, and
    is not turnover.
    """
    gains = np.expm1(returns[weights.columns].fillna(0).to_numpy())
    stuck = _stuck(returns, weights.columns, frozen)
    rows = []
    targets = dict(zip(returns.index.get_indexer(weights.index), weights.to_numpy(), strict=True))
    held: np.ndarray = targets[min(targets)]
    for day in range(min(targets), len(gains) - 1):
        new: np.ndarray = np.where(stuck[day], held, targets.get(day, held))
        traded, gain = np.abs(new - held).sum(), new @ gains[day + 1]
        net = gain - cost * traded if money else max((1 - cost * traded) * (1 + gain), 0) - 1
        rows.append((net, traded))
        held = drifted(new, gains[day + 1], money)
    columns = ["profit", "traded"] if money else ["return", "turnover"]
    days = _accumulated(pd.DataFrame(rows, returns.index[min(targets) + 1 :], columns))
    if len(days) == 1:  # a lone row shows no spacing
        days.attrs["rows_a_year"] = rows_a_year(returns.index)
    return days


def on_capital(days: pd.DataFrame, capital: float) -> pd.DataFrame:
    """A `path` in both returns and money. Once the capital is lost, later returns are 0."""
    if "return" in days:
        before = capital * days["wealth"].shift(fill_value=1.0)
        more = {"profit": before * days["return"], "traded": before * days["turnover"]}
    else:
        before = capital + days["cumulative_profit"].shift(fill_value=0.0)
        before = before.where(before.cummin() > 0, np.inf)
        gain = (days["profit"] / before).clip(lower=-1)
        more = {"return": gain, "turnover": days["traded"] / before}
    return _accumulated(days.assign(**more))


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
    """A `path` on some of its days, with wealth that starts from 1 again, and profit from 0."""
    return _accumulated(days.loc[some])


def stepping_out(days: pd.DataFrame, held: pd.Series) -> pd.Series:
    """How the `path` that is always invested did after the rebalancings that are not `held`."""
    period = held.index.searchsorted(days.index) - 1
    if "return" in days:
        name, gains = "return", (1 + days["return"]).groupby(period).prod() - 1
    else:
        name, gains = "profit", days["profit"].groupby(period).sum()
    inside = held.to_numpy()[gains.index]
    figures = {
        "rebalancings": len(gains),
        "invested": inside.sum(),
        f"mean_{name}_in": gains[inside].mean(),
        f"mean_{name}_out": gains[~inside].mean(),
    }
    return pd.Series(figures)


def _yearly_sd(daily: pd.Series, a_year: float) -> float:
    return daily.std(ddof=min(1, len(daily) - 1)) * np.sqrt(a_year)


def performance(days: pd.DataFrame, a_year: float | None = None) -> pd.Series:
    """Yearly figures, by default at `rows_a_year`. The risk-free rate is 0."""
    a_year = a_year or days.attrs.get("rows_a_year") or rows_a_year(days.index)
    figures: dict[str, float] = {}
    if "return" in days:
        volatility = _yearly_sd(days["return"], a_year)
        figures |= {
            "total_return": days["wealth"].iloc[-1] - 1,
            "annual_return": days["wealth"].iloc[-1] ** (a_year / len(days)) - 1,
            "annual_volatility": volatility,
            "sharpe_ratio": days["return"].mean() * a_year / volatility if volatility else 0.0,
            "max_drawdown": days["drawdown"].max(),
            "annual_turnover": days["turnover"].mean() * a_year,
        }
    if "profit" in days:
        figures |= {
            "total_profit": days["cumulative_profit"].iloc[-1],
            "annual_profit": days["profit"].mean() * a_year,
            "annual_profit_sd": _yearly_sd(days["profit"], a_year),
            "max_profit_drawdown": days["profit_drawdown"].max(),
            "annual_traded": days["traded"].mean() * a_year,
        }
    return pd.Series(figures)


def is_amount(figure: str) -> bool:
    """Whether one of the figures of `performance` is in money."""
    return "profit" in figure or "traded" in figure
