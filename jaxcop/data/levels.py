"""Series that are not returns although they may pass for them: levels, and interpolated prices."""

import numpy as np
import pandas as pd

# Autocorrelations are taken about 0, not about the mean, so that a level's is near 1 even in a
# short sample. Smoothed quotes and a bill fund's returns can reach these too.
_PERSISTENT = 0.8
_NEAR_ONE = 0.99
_FEWEST = 20
# So it also takes a path that no price has, were the values log returns: a range of 10,000 to 1,
# or with an autocorrelation near 1, a range of 100 to 1 or a long and steady fall by a third.
_ABSURD_RANGE = np.log(10_000)
_WIDE_RANGE = np.log(100)
_STEADY_FALL = np.log(1.5)
_FEWEST_TO_FALL = 100
# Sizes of log returns a year. Bills have earned less than the first even under high inflation,
# crawling pegs fall by less than the second, and negative rates cost less than the third.
_BILLS = 1.0
_CRAWL = 0.25
_NEGATIVE_RATES = 0.05
_UNDATED_ROWS_A_YEAR = 52.0
# Between interpolated prices nearly every return is within a tenth of a neighbour's.
_ALIKE = 0.1
_INTERPOLATED_SHARE = 0.95


def rows_a_year(days: pd.Index) -> float:
    """How many of these ordered rows make a year. Rows with no dates are taken as weeks."""
    if not isinstance(days, pd.DatetimeIndex) or len(days) < 2:
        return _UNDATED_ROWS_A_YEAR
    return (len(days) - 1) * (pd.Timedelta(days=365.25) / (days[-1] - days[0]))


def _autocorrelation(values: np.ndarray) -> float:
    """Von Neumann's estimate at lag 1, about 0. It is 0 where there is too little to judge."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST or not values.any():
        return 0.0
    values = values / np.abs(values).max()
    return float(1 - np.mean(np.diff(values) ** 2) / (2 * np.mean(values**2)))


def autocorrelations(frame: pd.DataFrame) -> pd.Series:
    """Each series' autocorrelation about 0, over its own days."""
    return pd.Series(map(_autocorrelation, frame.to_numpy().T), frame.columns, float)


def persistent(frame: pd.DataFrame) -> np.ndarray:
    """Which series stay near their last value, as levels and steady returns do."""
    return autocorrelations(frame).to_numpy() > _PERSISTENT


def _is_level(series: pd.Series) -> bool:
    series = series[np.isfinite(series)]
    path = np.r_[0, series.to_numpy().cumsum()]
    pace = series.abs().mean() * rows_a_year(series.index)
    if _autocorrelation(series.to_numpy()) <= _NEAR_ONE:
        return bool(pace > _BILLS and np.ptp(path) > _ABSURD_RANGE)
    fall = (np.maximum.accumulate(path) - path).max()
    falls = pace > _CRAWL and fall > _STEADY_FALL and len(series) >= _FEWEST_TO_FALL
    return bool(falls or (pace > _BILLS and np.ptp(path) > _WIDE_RANGE))


def find(returns: pd.DataFrame) -> list[str]:
    """The series of supposed decimal returns that are prices, rates or yields."""
    return [name for name in returns.columns[persistent(returns)] if _is_level(returns[name])]


def _is_interpolated(series: pd.Series) -> bool:
    moves = series[series.abs() > 0]
    if len(moves) < _FEWEST:
        return False
    values = moves.to_numpy()
    alike = np.abs(np.diff(values)) < _ALIKE * np.abs(values[1:])
    if (np.r_[alike, False] | np.r_[False, alike]).mean() < _INTERPOLATED_SHARE:
        return False
    yearly = values * rows_a_year(moves.index)
    return bool(np.quantile(yearly, 0.1) < -_NEGATIVE_RATES and np.quantile(yearly, 0.9) > 0)


def interpolated(returns: pd.DataFrame) -> list[str]:
    """The series whose prices rise and fall in straight lines nearly throughout."""
    repeating = returns.columns[autocorrelations(returns).to_numpy() > 0.5]
    return [name for name in repeating if _is_interpolated(returns[name])]
