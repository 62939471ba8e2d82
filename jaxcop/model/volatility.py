"""What a fitted model says of each series on its own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, suggest, whole_number
from jaxcop.core.precision import float64
from jaxcop.inference.component import evenly
from jaxcop.model.fitted import (
    FittedModel,
    Name,
    days,
    draws_by_label,
    key_of,
    need_margins,
    selector,
)
from jaxcop.risk.bands import Side, band, by_band

_SMOOTHED_DRAWS = 200

MARGIN_TESTS = {
    "ks": "Kolmogorov-Smirnov",
    "ad": "Anderson-Darling",
    "ljung_box": "Ljung-Box",
    "arch_lm": "ARCH-LM",
}
"""The name of each test that `margin_checks` makes, by its columns' prefix."""


def _any_return(fit: FittedModel) -> np.ndarray:
    """A (1, series) day to filter. A day's volatility does not depend on its own return."""
    return np.nanstd(fit.history.data.to_numpy(), 0)[None]


@float64
def volatility(fit: FittedModel, *, next_day: bool = False) -> pd.DataFrame:
    """Each series' standard deviation for each day, given the days before.

    Parameters
    ----------
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        The standard deviations of one day's log return, as decimals, days by series.

    Raises
    ------
    InputError
        If the fit has no margins.

    Examples
    --------
    >>> fit.volatility().shape
    (500, 4)
    """
    margins = need_margins(fit, "volatility")
    sds = fit.history.filtered.volatility
    if next_day:
        key = key_of(fit, "margins filter")
        covariates = np.zeros((1, len(margins.spec.covariate_names), len(margins.names)))
        filtered = margins.advance(key, _any_return(fit), len(sds), covariates)[1]
        sds = np.concatenate([sds, filtered.volatility])
    return pd.DataFrame(sds, days(fit, next_day), fit.history.data.columns, copy=True)


def _margin_draws(fit: FittedModel, name: str) -> dict[str, np.ndarray]:
    """Some draws of each of a series' parameters. One that was not sampled keeps its value."""
    sampled = draws_by_label(fit)
    rows = fit.estimates
    own = rows[rows["parameter"].str.startswith("margins.") & (rows["label"] == name)]
    draws = {}
    for parameter, estimate in zip(own["parameter"], own["estimate"], strict=True):
        values = np.ravel(sampled.get((parameter, name), estimate))
        chosen = np.resize(values[evenly(len(values), _SMOOTHED_DRAWS)], _SMOOTHED_DRAWS)
        draws[parameter.removeprefix("margins.")] = chosen
    return draws


@float64
def volatility_band(
    fit: FittedModel,
    name: Name,
    *,
    coverage: float = 0.95,
    smoothed: bool = False,
    next_day: bool = False,
) -> pd.DataFrame:
    """The path of one series' standard deviation, with a posterior band.

    It needs margins that were sampled. A stochastic volatility has a band only if it is `smoothed`.

    Parameters
    ----------
    name : str or int
        The series.
    coverage : float, default 0.95
        The probability that the band holds.
    smoothed : bool, default False
        Whether to take each day's stochastic volatility given all the days, and not only those
        before it.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        `estimate`, `lower` and `upper` by date.

    Raises
    ------
    InputError
        If the series is unknown, or its margin has no such band.
    """
    margins = need_margins(fit, "volatility")
    data = fit.history.data
    name = str(name)
    if name not in data:
        raise InputError(f"No series is called {name!r}. {suggest(name, data.columns)}")
    column = list(data.columns).index(name)
    daily = fit.history.shocks
    if smoothed:
        key = key_of(fit, "smoothing")
        draws = margins.smoothed_volatility(key, daily, column, _margin_draws(fit, name))
    else:
        draws = margins.volatility_draws(np.concatenate([daily, _any_return(fit)]), column)
    index = days(fit, next_day)
    return band(draws[:, : len(index)], index, coverage)


@float64
def news_impact(
    fit: FittedModel,
    name: Side = None,
    *,
    shocks: Sequence[float] | None = None,
    coverage: float = 0.95,
) -> pd.DataFrame:
    """The next day's volatility after each shock, on a day with the sample's variance.

    Parameters
    ----------
    name : str, int or list of them, optional
        The series or groups. The default is every series.
    shocks : sequence of float, optional
        The shocks, in standard deviations. The default is 101 values from -5 to 5.
    coverage : float, default 0.95
        The probability that the band holds.

    Returns
    -------
    DataFrame
        A row for each shock. The columns are (band, series), where the band is `estimate`, `lower`
        and `upper`. It has a width only where the margins were sampled.
    """
    margins = need_margins(fit, "news-impact curve")
    sizes = np.linspace(-5, 5, 101) if shocks is None else np.ravel(shocks).astype(float)
    if not (len(sizes) and np.isfinite(sizes).all()):
        raise InputError("shocks must be one or more finite numbers of standard deviations.")
    series = selector(fit).one(name)
    curves = np.moveaxis(margins.news_impact(sizes, series), -1, 0)  # (series, draws, shocks)
    index = pd.Index(sizes, name="shock")
    bands = {
        margins.names[i]: band(one, index, coverage) for i, one in zip(series, curves, strict=True)
    }
    return by_band(bands)


def margin_checks(fit: FittedModel, lags: int = 10) -> pd.DataFrame:
    """Test how well each series' margin fits.

    The Kolmogorov-Smirnov and Anderson-Darling tests ask whether the series' uniforms are uniform.
    The Ljung-Box test looks for autocorrelation in its standardised residuals, and Engle's ARCH-LM
    test for clusters of volatility that are left in them.

    Parameters
    ----------
    lags : int, default 10
        The number of lags in the last two tests.

    Returns
    -------
    DataFrame
        A row for each series, with the statistics `ks`, `ad`, `ljung_box` and `arch_lm`, and their
        p-values `ks_p` and so on. A small p-value speaks against the margin.

    Examples
    --------
    >>> list(fit.margin_checks().columns)
    ['ks', 'ks_p', 'ad', 'ad_p', 'ljung_box', 'ljung_box_p', 'arch_lm', 'arch_lm_p']
    """
    from jaxcop.margins.checks import check_margins  # SciPy's statistics are slow to load

    seen = fit.history.filtered
    return check_margins(seen.scores, seen.residuals, fit.copula.names, whole_number("lags", lags))


def usual_checks(fit: FittedModel) -> pd.DataFrame:
    """`margin_checks` with ten lags, or as many as the shortest series allows."""
    return margin_checks(fit, min(10, (int(fit.uniforms.count().min()) - 2) // 2))
