"""The ratio of realised to forecast risk, from past returns in units of their forecast sd."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.inference.estimates import NORMAL_975

HALF_LIFE = 60.0
"""In forecasts."""
PRIOR = 10.0
"""The ratio 1 counts for so many forecasts."""
MEASURES = ("var", "cvar", "sd")
_DECAY = 0.5 ** (1 / HALF_LIFE)


class Correction(NamedTuple):
    """The ratio, the standard error of its log, and how many forecasts were replayed for it."""

    risk_ratio: float
    risk_ratio_error: float
    replayed: int


def standardised(realized: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The returns over their forecast sd; NaN where nothing was held, or no price moved."""
    return np.divide(realized, sd, out=np.full(len(sd), np.nan), where=(sd > 0) & (realized != 0))


def of(standard: np.ndarray) -> Correction:
    """The weighted root mean square of (forecasts,) standardised returns, the latest last."""
    squares = standard[~np.isnan(standard)] ** 2
    weights = _DECAY ** np.arange(len(squares))[::-1]
    total = PRIOR + weights.sum()
    mean = (PRIOR + weights @ squares) / total
    error = np.linalg.norm(weights * (squares - mean)) / (2 * total * mean)
    return Correction(float(np.sqrt(mean)), float(error), len(squares))


def applied(rows: pd.DataFrame, ratio: float | np.ndarray) -> pd.DataFrame:
    """Risk figures times the ratio, with the model's own kept as `raw_var` and so on."""
    scaled = [name for name in rows if name.partition("_")[0] in MEASURES]
    raw = {f"raw_{name}": rows[name] for name in MEASURES}
    return rows.assign(**{name: rows[name] * ratio for name in scaled}, **raw, risk_ratio=ratio)


def with_its_error(rows: pd.DataFrame, correction: Correction) -> pd.DataFrame:
    """`applied`, with any intervals widened by the ratio's own error."""
    rows = applied(rows, correction.risk_ratio)
    for name in MEASURES:
        for end, side in ((f"{name}_lower", -1), (f"{name}_upper", 1)):
            if end in rows:
                own = rows[name] * np.expm1(side * NORMAL_975 * correction.risk_ratio_error)
                rows[end] = rows[name] + side * np.hypot(rows[end] - rows[name], own)
    return rows.assign(replayed=correction.replayed)
