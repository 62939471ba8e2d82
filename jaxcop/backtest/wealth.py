"""What a rebalanced portfolio earns. A missing return counts as 0, and so does cash."""

import numpy as np
import pandas as pd


def drifted(weights: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The weights after the assets' simple returns `gains`. A portfolio that has lost everything holds nothing."""
    growth = 1 + weights @ gains
    return weights * (1 + gains) / growth if growth > 0 else 0 * weights


def invested(cvar: pd.Series, memory: int) -> pd.Series:
    """Chan, Chu and So's rule: stay out when the forecast CVaR is above the mean of the `memory` before it."""
    return ~(cvar > cvar.rolling(memory).mean().shift()) if memory else pd.Series(True, cvar.index)


def path(returns: pd.DataFrame, weights: pd.DataFrame, cost: float) -> pd.DataFrame:
    """Each day's `return` after costs, `wealth`, `drawdown` and `turnover`.

    `returns` are log returns from the first origin on, and `weights` are bought at the close of their dates.
    The first purchase is free, and is not turnover.
    """
    gains, rows = np.expm1(returns[weights.columns].fillna(0).to_numpy()), []
    targets, held = (
        dict(zip(returns.index.get_indexer(weights.index), weights.to_numpy(), strict=True)),
        None,
    )
    for day in range(min(targets), len(gains) - 1):
        new = targets.get(day, held)
        traded = 0.0 if held is None else np.abs(new - held).sum()
        rows.append((max((1 - cost * traded) * (1 + new @ gains[day + 1]), 0) - 1, traded))
        held = drifted(np.asarray(new), gains[day + 1])
    found = pd.DataFrame(rows, returns.index[min(targets) + 1 :], ["return", "turnover"])
    wealth = (1 + found["return"]).cumprod()
    return found.assign(wealth=wealth, drawdown=1 - wealth / wealth.cummax().clip(lower=1))[
        ["return", "wealth", "drawdown", "turnover"]
    ]


def performance(days: pd.DataFrame) -> pd.Series:
    """Yearly figures, by the calendar where there are dates and otherwise at 252 rows a year. The risk-free rate is 0."""
    gain, a_year = days["return"], 252.0
    if isinstance(days.index, pd.DatetimeIndex) and len(days) > 20:
        a_year = (len(days) - 1) / ((days.index[-1] - days.index[0]) / pd.Timedelta(days=365.25))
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
