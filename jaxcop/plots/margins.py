"""Plots of each series' own volatility."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.plots import overlays, style
from jaxcop.plots.overlays import Several
from jaxcop.risk.bands import BAND, Side

_MOST_CURVES = 8


def _across(paths: pd.DataFrame) -> pd.DataFrame:
    """The median series, and the middle 90% of them."""
    return paths.quantile([0.5, 0.05, 0.95], axis=1).T.set_axis(BAND, axis=1)


def _volatility(fit: FittedModel, name: str | None, smoothed: bool, next_day: bool) -> pd.DataFrame:
    if name is None and smoothed:
        raise InputError("A smoothed volatility is that of one series. Name it.")
    paths = margin_paths.volatility(fit, next_day=next_day)
    if name is None:
        return _across(paths)
    try:
        return margin_paths.volatility_band(fit, name, smoothed=smoothed, next_day=next_day)
    except InputError:
        if smoothed or str(name) not in paths:
            raise
        return pd.DataFrame(dict.fromkeys(BAND, paths[str(name)]))  # it has no draws


def volatility(
    fit: Several[FittedModel],
    name: str | None = None,
    *,
    smoothed: bool = False,
    next_day: bool = False,
) -> Figure:
    """Plot one series' volatility, or the median and the middle 90% of all the series'.

    Parameters
    ----------
    fit : Fit, or dict or list of Fit
        The fit to plot. Several are overlaid, with a dict's keys as their names.
    name : str, optional
        The series. It has a posterior band if its margin was sampled.
    smoothed : bool, default False
        Whether a stochastic volatility is given all the days, not only those before. This needs a
        `name`.
    next_day : bool, default False
        Whether the path ends with the forecast for the day after the last.

    Returns
    -------
    matplotlib.figure.Figure
    """
    words = "Volatility: the median series, and the middle 90% of them"
    if name is not None:
        words = f"{'Smoothed volatility' if smoothed else 'Volatility'} of {style.text(name)}"
    path = partial(_volatility, name=name, smoothed=smoothed, next_day=next_day)
    if isinstance(fit, FittedModel):
        return overlays.one_path(path(fit), words)
    return overlays.of_each(fit, path, words, percent=True)


def news_impact(fit: Several[FittedModel], name: Side = None) -> Figure:
    """Plot the next day's volatility after a shock of each size.

    Up to eight series have a curve each, and more show their median and middle 90%. Several fits
    have one curve each.

    Parameters
    ----------
    fit : Fit, or dict or list of Fit
        The fit to plot. Several are overlaid, with a dict's keys as their names.
    name : str or list of str, optional
        The series or groups. The default is every series.

    Returns
    -------
    matplotlib.figure.Figure
    """
    most = _MOST_CURVES if isinstance(fit, FittedModel) else 1
    curves = {}
    for label, one in overlays.by_name(fit).items():
        table = margin_paths.news_impact(one, name)
        series = table["estimate"].columns
        if len(series) > most:
            curves[label or "the median series"] = _across(table["estimate"])
        else:
            curves |= {label or own: table.xs(own, axis=1, level=1) for own in series}
    figure = overlays.paths(curves, "News impact: the next day's volatility", percent=True)
    figure.axes[0].set_xlabel("today's shock, in standard deviations", fontsize=9)
    return figure
