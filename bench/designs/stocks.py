"""A panel like that of daily stock returns, in NumPy alone, for benchmarks that need no market
data.
"""

import numpy as np
import pandas as pd


def returns(series: int, days: int, sectors: int = 10) -> pd.DataFrame:
    """GARCH-t returns with a market factor whose strength drifts, and sector factors.

    Series i is in sector i mod `sectors`.
    """
    rng = np.random.default_rng(0)
    market = (0.6 + 0.15 * np.sin(np.arange(days) / 60))[:, None] * rng.uniform(0.7, 1.1, series)
    shocks = (
        market * rng.normal(size=(days, 1))
        + 0.35 * rng.normal(size=(days, sectors))[:, np.arange(series) % sectors]
    )
    shocks += np.sqrt(1 - market**2 - 0.35**2) * rng.normal(size=(days, series))
    shocks *= np.sqrt(6 / rng.chisquare(8, (days, 1)))
    variance = np.ones(series)
    for today in shocks:
        today *= np.sqrt(variance)
        variance = 0.02 + 0.07 * today**2 + 0.91 * variance
    return pd.DataFrame(0.015 * shocks, columns=[f"S{i}" for i in range(series)])
