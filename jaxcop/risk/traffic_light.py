"""The Basel Committee's (1996) traffic light: the zone in which a count of VaR violations lies."""

import numpy as np
import pandas as pd
from scipy import special

WINDOW = 250
ZONES = ("green", "yellow", "red")
# The yellow and the red zone start where the cumulative binomial probability reaches these.
_STARTS = 0.95, 0.9999
_BASEL_LEVEL = 0.01
# The increase in the capital multiplier, for 0 to 10 violations in 250 days.
_PLUS_FACTORS = np.array([0, 0, 0, 0, 0, 0.40, 0.50, 0.65, 0.75, 0.85, 1.00])


def _least_count(chance: float, forecasts: np.ndarray, level: float) -> np.ndarray:
    """The fewest violations whose cumulative probability reaches a `chance`.

    Among a few forecasts even 0 would, and no violation is no evidence against a VaR.
    """
    sizes, which = np.unique(forecasts, return_inverse=True)
    counts = [np.argmax(special.bdtr(np.arange(size + 1), size, level) >= chance) for size in sizes]
    return np.maximum(counts, 1)[which]


def zones(violations: np.ndarray, forecasts: np.ndarray, level: float) -> pd.DataFrame:
    """A row for each count of `violations` among so many `forecasts` of the VaR at a level."""
    yellow, red = (_least_count(chance, forecasts, level) for chance in _STARTS)
    tabulated = (forecasts == WINDOW) & (level == _BASEL_LEVEL)
    return pd.DataFrame(
        {
            "level": level,
            "forecasts": forecasts,
            "violations": violations,
            "cumulative_probability": special.bdtr(violations, forecasts, level),
            "zone": np.array(ZONES)[np.sum([violations >= yellow, violations >= red], 0)],
            "plus_factor": np.where(tabulated, _PLUS_FACTORS.take(violations, mode="clip"), np.nan),
            "yellow_from": yellow,
            "red_from": red,
        }
    )


def path(forecasts: pd.DataFrame, window: int, horizon: int) -> pd.DataFrame:
    """The `zones` of the last `window` forecasts up to each target, or of all if they are fewer.

    The plus factors are those of one-day forecasts.
    """
    tables = []
    for level, rows in forecasts.groupby("level"):
        hits = (-rows["realized"] > rows["var"]).rolling(window, min_periods=1)
        own = zones(hits.sum().to_numpy(int), hits.count().to_numpy(int), level)
        own.insert(0, "target", rows["target"].array)
        tables.append(own if horizon == 1 else own.assign(plus_factor=np.nan))
    return pd.concat(tables).sort_values(["target", "level"], ignore_index=True)
