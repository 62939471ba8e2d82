"""Tests and losses for VaR and CVaR forecasts.

Losses are positive, and a violation is a loss above the VaR.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_LAGS = 4
_RESAMPLES = 5000


class Result(NamedTuple):
    """A statistic, its p-value if it is a test's, and why either is missing."""

    statistic: float = np.nan
    p_value: float = np.nan
    note: str = ""


def _chi_squared(statistic: float, freedom: int) -> Result:
    return Result(max(float(statistic), 0.0), float(special.chdtrc(freedom, max(statistic, 0))))


def _likelihood(hits: np.ndarray, chance: float | None = None) -> float:
    count = hits.sum()
    chance = count / max(len(hits), 1) if chance is None else chance
    return special.xlogy(count, chance) + special.xlog1py(len(hits) - count, -chance)


def kupiec(hits: np.ndarray, level: float) -> Result:
    """Kupiec's (1995) test that violations have the chance `level`."""
    return _chi_squared(2 * (_likelihood(hits) - _likelihood(hits, level)), 1)


def independence(hits: np.ndarray) -> Result:
    """Christoffersen's (1998) test that a violation does not make the next more or less likely."""
    before = hits[:-1]
    after = hits[1:]
    if before.all() or not before.any():
        why = "no violation is followed by another forecast, or every one is a violation"
        return Result(note=f"uninformative: {why}")
    apart = _likelihood(after[before]) + _likelihood(after[~before])
    return _chi_squared(2 * (apart - _likelihood(after)), 1)


def conditional_coverage(hits: np.ndarray, level: float) -> Result:
    """Christoffersen's test of both at once."""
    serial = independence(hits)
    return (
        serial if serial.note else _chi_squared(kupiec(hits, level).statistic + serial.statistic, 2)
    )


def dynamic_quantile(hits: np.ndarray, var: np.ndarray, level: float) -> Result:
    """Engle and Manganelli's (2004) test that neither the last four violations nor the VaR predict
    a violation.
    """
    if len(hits) < 4 * _LAGS:
        return Result(note="uninformative: too few forecasts")
    windows = np.lib.stride_tricks.sliding_window_view(hits - level, _LAGS + 1)
    design = np.column_stack(
        [np.ones(len(windows)), windows[:, :-1], var[_LAGS:] / (np.abs(var).mean() or 1)]
    )
    slopes, _, rank, _ = np.linalg.lstsq(design, windows[:, -1], rcond=1e-10)
    return _chi_squared(((design @ slopes) ** 2).sum() / (level * (1 - level)), int(rank))


def shortfall(residuals: np.ndarray) -> Result:
    """McNeil and Frey's (2000) one-sided bootstrap test that violations' (loss - CVaR) / sd have
    mean 0.
    """
    if len(residuals) < 3 or not np.ptp(residuals):
        return Result(note="uninformative: fewer than 3 distinct violations")

    def studentised(values: np.ndarray) -> np.ndarray:
        return values.mean(-1) * np.sqrt(len(residuals)) / (values.std(-1, ddof=1) + 1e-300)

    draws = np.random.default_rng(0).choice(
        residuals - residuals.mean(), (_RESAMPLES, len(residuals))
    )
    observed = float(studentised(residuals))
    return Result(observed, (1 + (studentised(draws) >= observed).sum()) / (1 + _RESAMPLES))


def quantile_loss(rows: pd.DataFrame) -> pd.Series:
    """Each forecast's tick loss, which the true VaR minimises."""
    excess = -rows["realized"] - rows["var"]
    return ((excess > 0) - rows["level"]) * excess


def joint_loss(rows: pd.DataFrame) -> pd.Series:
    """The FZ0 loss of Patton, Ziegel and Chen (2019), which the true VaR and CVaR minimise.

    It needs a positive CVaR.
    """
    cvar = rows["cvar"].where(rows["cvar"] > 0)
    excess = (-rows["realized"] - rows["var"]).clip(lower=0)
    return (excess / rows["level"] + rows["var"]) / cvar + np.log(cvar) - 1


def _one_level(rows: pd.DataFrame, level: float) -> dict[str, Result]:
    loss = -rows["realized"].to_numpy()
    var = rows["var"].to_numpy()
    cvar = rows["cvar"].to_numpy()
    hits = loss > var
    beyond = (loss - cvar)[loss >= cvar]
    joint = joint_loss(rows)
    return {
        "forecasts": Result(len(rows)),
        "violations": Result(hits.sum()),
        "violation_rate": Result(hits.mean()),
        "kupiec": kupiec(hits, level),
        "independence": independence(hits),
        "conditional_coverage": conditional_coverage(hits, level),
        "dynamic_quantile": dynamic_quantile(hits, var, level),
        "expected_shortfall": shortfall(((loss - cvar) / rows["sd"].to_numpy().clip(1e-300))[hits]),
        "quantile_loss": Result(quantile_loss(rows).mean()),
        "joint_loss": Result(note="undefined: a CVaR is not positive")
        if joint.hasnans
        else Result(joint.mean()),
        "cvar_exceedances": Result(len(beyond)),
        "cvar_cost": Result(beyond.mean())
        if len(beyond)
        else Result(note="undefined: no loss reached the CVaR"),
    }


def table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Every test and loss, by level."""
    rows = [
        (level, name, *result)
        for level, part in forecasts.groupby("level")
        for name, result in _one_level(part, level).items()
    ]
    return pd.DataFrame(rows, columns=["level", "test", *Result._fields])


def diebold_mariano(gaps: np.ndarray) -> Result:
    """The two-sided test that two forecasts' differences in loss have mean 0, with Newey and West's
    variance.
    """
    count = len(gaps)
    centred = gaps - gaps.mean()
    lags = min(int(4 * (count / 100) ** (2 / 9)), count - 1)
    variance = centred @ centred + 2 * sum(
        (1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1)
    )
    if not variance > 0:
        return Result(note="uninformative: the losses do not differ")
    statistic = float(gaps.mean() * np.sqrt(count * (count - 1) / variance))
    return Result(statistic, float(2 * special.stdtr(count - 1, -abs(statistic))))
