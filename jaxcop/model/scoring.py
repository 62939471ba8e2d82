"""Each day's log score under a fitted model."""

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.core.precision import float64
from jaxcop.data import checks
from jaxcop.model.deliveries import NewReturns, update
from jaxcop.model.fitted import FittedModel, flipped_scores, key_of
from jaxcop.model.updating import Covariates

_IN_SAMPLE_DRAWS = 16


@float64
def log_score(
    fit: FittedModel, new_returns: NewReturns | None = None, *, covariates: Covariates = None
) -> pd.DataFrame:
    """Each day's log score: the log of its predictive density, given the days before.

    Parameters
    ----------
    new_returns : DataFrame, Series or array, optional
        Days after the fit's last, which are scored out of sample. By default the fit's own days are
        scored: the training sample by filtering it again, and later days as `update` scored them.
    covariates : DataFrame or path, optional
        The covariates of the new days, by date, if the margins or the copula name any.

    Returns
    -------
    DataFrame
        The scores of the `copula` and the `margins`, and their `total`, by date. More is better. A
        copula with no full density gives `composite_per_pair`, the mean score of pairs of series,
        and `margins` instead.

    Examples
    --------
    >>> scores = fit.log_score(returns.iloc[500:])
    >>> scores.shape, list(scores.columns)
    ((20, 3), ['copula', 'margins', 'total'])
    """
    if new_returns is not None:
        history = update(fit, new_returns, covariates=covariates).history
        end = fit.history.data.index[-1]
        if not (days := int((history.data.index > end).sum())):
            raise InputError(
                f"There is no new day: the fit already runs to {checks.day_text(end)}."
            )
        copula = history.copula_scores[-days:]
    else:
        history = fit.history
        training = history.trained
        scores = flipped_scores(fit)[:training]
        key = key_of(fit, "copula filter")
        copula = np.r_[
            fit.copula.rewind(_IN_SAMPLE_DRAWS).advance(key, scores, 0, None)[1],
            history.copula_scores,
        ]
    margins = np.nansum(history.filtered.log_density[-len(copula) :], 1)
    columns = {"copula": copula, "margins": margins, "total": copula + margins}
    if fit.copula.composite:
        columns = {"composite_per_pair": copula, "margins": margins}
    return pd.DataFrame(columns, history.data.index[-len(copula) :])
