"""Goodness-of-fit checks for each series' margin."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
from scipy import special

from jaxcop.core.errors import InputError

_TESTS = ("ks", "ad", "ljung_box", "arch_lm")


def anderson_darling(scores: np.ndarray) -> tuple[float, float]:
    """The statistic for standard normal scores, and Marsaglia and Marsaglia's (2004) p-value."""
    ordered = np.sort(scores)
    n = len(scores)
    logs = special.log_ndtr(ordered) + special.log_ndtr(-ordered[::-1])
    z = float(-n - (2 * np.arange(n) + 1) @ logs / n)
    if z < 2:
        series = np.polyval([0.00168691, -0.011672, 0.0347962, -0.0649821, 0.247105, 2.00012], z)
        return z, float(1 - np.exp(-1.2337141 / z) / np.sqrt(z) * series)
    series = np.polyval([-0.0003146, 0.008056, -0.082433, 0.43424, -2.30695, 1.0776], z)
    return z, float(-np.expm1(-np.exp(series)))


def ljung_box(residuals: np.ndarray, lags: int) -> tuple[float, float]:
    """The test for autocorrelation at the first `lags` lags."""
    centred = residuals - residuals.mean()
    n = len(residuals)
    lag = np.arange(1, lags + 1)
    correlation = np.array([centred[k:] @ centred[:-k] for k in lag]) / (centred @ centred)
    statistic = n * (n + 2) * float((correlation**2 / (n - lag)).sum())
    return statistic, float(scipy.stats.chi2.sf(statistic, lags))


def arch_lm(residuals: np.ndarray, lags: int) -> tuple[float, float]:
    """Engle's test: n R^2 of the squared residuals on their first `lags` lags."""
    windows = np.lib.stride_tricks.sliding_window_view(residuals**2, lags + 1)
    windows = windows - windows.mean(0)
    past = windows[:, :-1]
    now = windows[:, -1]
    statistic = len(now) * float(now @ past @ np.linalg.lstsq(past, now)[0] / (now @ now))
    return statistic, float(scipy.stats.chi2.sf(statistic, lags))


def check_margins(
    scores: np.ndarray, residuals: np.ndarray, names: Sequence[str], lags: int
) -> pd.DataFrame:
    """Each test's statistic and p-value, by series. Missing days are skipped."""
    rows = []
    for name, score, residual in zip(names, scores.T, residuals.T, strict=True):
        residual = residual[~np.isnan(score)]
        score = score[~np.isnan(score)]
        if len(score) <= 2 * lags + 1:
            raise InputError(f"{name} has {len(score)} observations, too few for {lags} lags.")
        uniform = scipy.stats.kstest(special.ndtr(score), "uniform")
        serial = *ljung_box(residual, lags), *arch_lm(residual, lags)
        rows.append([uniform.statistic, uniform.pvalue, *anderson_darling(score), *serial])
    columns = [f"{test}{suffix}" for test in _TESTS for suffix in ("", "_p")]
    return pd.DataFrame(rows, index=pd.Index(names, name="series"), columns=columns)
