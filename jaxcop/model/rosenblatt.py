"""Rosenblatt's transform of the days that a fit has seen."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.core.errors import counted, listed, warn
from jaxcop.core.precision import float64
from jaxcop.data.checks import SCORE_LIMIT, day_text
from jaxcop.model.fitted import FittedModel, flipped_scores, key_of


@float64
def residuals(fit: FittedModel) -> np.ndarray:
    """The transform's (days, series) normal scores."""
    scores = fit.copula.rosenblatt(key_of(fit, "copula filter"), flipped_scores(fit))
    return np.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)


def rosenblatt(fit: FittedModel) -> pd.DataFrame:
    """Rosenblatt's transform: uniforms that are independent if the copula is right.

    Each is the probability of a lower value, given the earlier days and that day's earlier series.
    Series take their turns in column order, group by group in most copulas that have groups, and a
    graphical copula's factors go first. A missing value is skipped, and a flipped series stays
    flipped.

    Returns
    -------
    DataFrame
        Values between 0 and 1, days by series, with NaN where the data are missing. It has any
        days that `update` added, which are out of sample.

    Raises
    ------
    InputError
        If the copula has none, as with a max-copula of two components.

    Examples
    --------
    >>> independent = fit.rosenblatt()
    >>> independent.shape
    (500, 4)
    >>> bool(abs(independent["A"].corr(independent["B"])) < 0.1)
    True
    """
    table = fit.history.frame(special.ndtr(residuals(fit)))
    if (lost := table.isna() & fit.uniforms.notna()).any(axis=None):
        days = lost.index[lost.any(axis=1)]
        warn(
            f"{listed(lost.columns[lost.any()])} have no transform on {counted(len(days), 'day')}, "
            f"the first being {day_text(days[0])}: the copula cannot condition them on a day's "
            "other series when one that they depend on is missing."
        )
    return table
