"""Correcting a model's risk figures by a portfolio's past: its realised over its forecast risk,
and for some models the skew and the volatility of its own returns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.inference.estimates import NORMAL_975

HALF_LIFE = 60.0
"""In forecasts."""
PRIOR = 3.0
"""The ratio 1 counts for so many forecasts."""
THRESHOLDS = 2.5, 1.25
"""A ratio is taken as 1 unless it is this many standard errors below 1, or above.

Most stretches of heavy-tailed returns look calmer than they are, and a figure that is too low does
the more harm.
"""
MEASURES = ("var", "cvar", "sd")
_DECAY = 0.5 ** (1 / HALF_LIFE)
# Of a standardised daily return. A calm stretch shows less, and would overstate its own evidence.
_LEAST_KURTOSIS = 4.0
_MOST_MISSING = 0.25
# One day says no more of the next than this many sds do. The end of a peg can be 3,000, and the
# margins follow it by themselves.
_MOST_SDS = 10.0


class Correction(NamedTuple):
    """The ratio, the standard error of its log, and how many forecasts were replayed for it."""

    risk_ratio: float
    risk_ratio_error: float
    replayed: int


class Tail(NamedTuple):
    """What a model of the portfolio's own returns says of one level.

    Its skew multiplies the VaR and the CVaR by `skew_var` and `skew_cvar`. Its own forecast has the
    weight `own_share`, the sd `own_sd`, and a VaR and a CVaR of `own_var` and `own_cvar` sds.
    """

    skew_var: float = 1.0
    skew_cvar: float = 1.0
    own_share: float = 0.0
    own_sd: float = 0.0
    own_var: float = 0.0
    own_cvar: float = 0.0


def is_evidence(weights: np.ndarray, missing: np.ndarray) -> bool:
    """Whether enough of a portfolio had a return. Missing ones count as 0, and so look calm."""
    return bool(np.abs(weights) @ missing <= _MOST_MISSING * np.abs(weights).sum())


def standardised(shocks: np.ndarray, sd: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Returns less their forecast means, over their forecast sds; NaN where nothing was held, or
    no price `moved`.
    """
    return np.divide(shocks, sd, out=np.full(sd.shape, np.nan), where=(sd > 0) & moved)


def of(standard: np.ndarray) -> Correction:
    """The weighted root mean square of (forecasts,) standardised returns, the latest last, shrunk
    towards 1.

    With t its log over that log's standard error, the log is multiplied by 1 - (threshold / t)^4,
    or by 0 if that is negative. So a right model is mostly left alone, and a clear fault is
    corrected almost in full.
    """
    squares = np.minimum(standard[~np.isnan(standard)] ** 2, _MOST_SDS**2)
    weights = _DECAY ** np.arange(len(squares))[::-1]
    total = PRIOR + weights.sum()
    mean = (PRIOR + weights @ squares) / total
    observed = weights**2 @ (squares / mean - 1) ** 2
    error = np.sqrt(max(observed, (_LEAST_KURTOSIS - 1) * weights @ weights)) / (2 * total)
    log_ratio = np.log(mean) / 2
    margin = THRESHOLDS[int(log_ratio > 0)] * error
    if abs(log_ratio) <= margin:
        return Correction(1.0, 0.0, len(squares))
    kept = 1 - (margin / log_ratio) ** 4
    return Correction(float(np.exp(kept * log_ratio)), float(np.sqrt(kept) * error), len(squares))


def applied(rows: pd.DataFrame, ratio: float | np.ndarray) -> pd.DataFrame:
    """Corrected risk figures, with the model's own kept as `raw_var` and so on.

    `rows` have the forecast's `mean`, about which the losses are scaled, and the fields of a
    `Tail`. Those columns are dropped. Intervals and errors move with their figures.
    """
    corrected = {"sd": ratio * rows["sd"]}
    # The portfolio's past knows nothing of a market that is closed, or of a peg that has broken.
    own_sd = rows["own_sd"].clip(corrected["sd"] / 2, corrected["sd"] * 2)
    for name in ("var", "cvar"):
        spread = ratio * rows[f"skew_{name}"] * (rows[name] + rows["mean"])
        spread += rows["own_share"] * (own_sd * rows[f"own_{name}"] - spread)
        corrected[name] = spread - rows["mean"]
    for name in MEASURES:
        for end in rows.columns.intersection([f"{name}_lower", f"{name}_upper"]):
            corrected[end] = corrected[name] + ratio * (rows[end] - rows[name])
        if f"{name}_mcse" in rows:
            corrected[f"{name}_mcse"] = ratio * rows[f"{name}_mcse"]
    raw = {f"raw_{name}": rows[name] for name in MEASURES}
    return rows.drop(columns=["mean", *Tail._fields]).assign(**corrected, **raw, risk_ratio=ratio)


def with_its_error(rows: pd.DataFrame, correction: Correction) -> pd.DataFrame:
    """`applied`, with any intervals widened by the ratio's own error."""
    means = {"var": rows["mean"], "cvar": rows["mean"], "sd": 0.0}
    rows = applied(rows, correction.risk_ratio)
    for name, mean in means.items():
        for end, side in ((f"{name}_lower", -1), (f"{name}_upper", 1)):
            if end in rows:
                own = (rows[name] + mean) * np.expm1(
                    side * NORMAL_975 * correction.risk_ratio_error
                )
                rows[end] = rows[name] + side * np.hypot(rows[end] - rows[name], own)
    return rows.assign(replayed=correction.replayed)
