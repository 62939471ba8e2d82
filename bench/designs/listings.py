"""An untidy panel of stocks, in NumPy alone: uneven sectors, gaps and late listings."""

import numpy as np
import pandas as pd

_SECTORS = 8


def panel(series: int, days: int) -> tuple[pd.DataFrame, dict[str, str]]:
    """Daily log returns, and each series' sector.

    A market, sectors and residuals each have their own stochastic volatility, and the market's
    rises after a fall. One series in ten is listed late, and one cell in 500 is missing.
    """
    rng = np.random.default_rng(20270104)
    count = min(_SECTORS, series // 2)
    others = rng.choice(count, series - 2 * count, p=rng.dirichlet(np.full(count, 4)))
    sector = np.r_[np.arange(2 * count) % count, others]
    shocks = rng.standard_t(7, (days, 1 + count + series)) * np.sqrt(5 / 7)
    log_variance = np.zeros(shocks.shape[1])
    for today in shocks:
        news = 0.12 * rng.normal(size=len(today))
        news[0] -= 0.08 * today[0]
        today *= np.exp(log_variance / 2)
        log_variance = 0.975 * log_variance + news
    market, sectors, own = np.split(shocks, [1, 1 + count], axis=1)
    returns = 0.0003 + 0.009 * market * rng.uniform(0.5, 1.5, series)
    returns += 0.006 * sectors[:, sector] + own * rng.lognormal(np.log(0.013), 0.3, series)
    returns[:-1][rng.random((days - 1, series)) < 0.002] = np.nan
    for column in range(4, series, 10):
        returns[: rng.integers(days // 10, days // 2), column] = np.nan
    names = [f"S{i}" for i in range(series)]
    table = pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=days, name="date"), names)
    return table, {name: f"G{group}" for name, group in zip(names, sector, strict=True)}
