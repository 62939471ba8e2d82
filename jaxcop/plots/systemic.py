"""Plots of the tables of `Fit.risk_path`, `systemic`, `joint_distress` and `srisk`."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, suggest
from jaxcop.inference.estimates import NORMAL_975
from jaxcop.plots import overlays, style
from jaxcop.risk.systemic import OF_THE_SYSTEM
from jaxcop.risk.weights import is_money

_TITLES = {
    "var": "Value at risk (VaR)",
    "cvar": "Conditional VaR",
    "sd": "Standard deviation",
    "covar": "CoVaR: the system's VaR when the series is at its own",
    "delta_covar": "Delta CoVaR: the rise in the system's VaR when the series is in distress",
    "mes": "Marginal expected shortfall: the series' mean loss in the system's tail",
    "probability": "The probability of joint distress",
    "lrmes": "Long-run marginal expected shortfall: the mean loss in a crash",
    "srisk": "SRISK: the capital that would be lacking after a crash",
}
_LABELS = {"level": "at {:.3g}%", "k": "{} or more"}
# Of more series than the first number, only the second number are named.
_MOST_LINES = 6
_NAMED = 3
# A map's colours span this range of its figures' quantiles.
_COLOURED = 0.02, 0.98

Names = str | float | Sequence[str | float] | None


def _chosen(given: Names, known: Sequence[Hashable], what: str) -> list[Hashable]:
    by_text = {str(one): one for one in known}
    names = list(by_text) if given is None else [str(one) for one in np.ravel(np.array(given, "O"))]
    if not names:
        raise InputError(f"Name at least one {what}.")
    for name in names:
        if name not in by_text:
            raise InputError(f"The table has no {what} {name!r}. {suggest(name, by_text)}")
    return [by_text[name] for name in names]


def _measures(table: pd.DataFrame) -> list[str]:
    """Those of a table through time."""
    nested = isinstance(table, pd.DataFrame) and table.columns.nlevels == 2
    if not (nested and (known := [name for name in _TITLES if name in table])):
        raise InputError(
            "The table must be from a fit's risk_path, systemic, joint_distress or srisk."
        )
    return known


def _in_money(table: pd.DataFrame, measure: str) -> bool:
    return measure == "srisk" or (is_money(table) and measure in OF_THE_SYSTEM)


def _band(table: pd.DataFrame, measure: str, column: Hashable) -> pd.DataFrame:
    """The table's own band, or else that of the simulation's error."""
    own = table.xs(column, axis=1, level=1)
    value, reach = own[measure], NORMAL_975 * own.get(f"{measure}_mcse", 0)
    lower = own.get(f"{measure}_lower", value - reach)
    upper = own.get(f"{measure}_upper", value + reach)
    return pd.DataFrame({"estimate": value, "lower": lower, "upper": upper})


def _label(kind: Hashable, column: Hashable) -> str:
    number = 100 * column if isinstance(column, float) else column
    return _LABELS.get(str(kind), "{}").format(number)


def _panel(axes: Axes, table: pd.DataFrame, measure: str, columns: list[Hashable] | None) -> None:
    figures = table[measure].dropna(axis=1, how="all")
    if figures.columns.name == "series" and figures.shape[1] > _MOST_LINES:
        lower, upper = figures.quantile([0.1, 0.9], axis=1).to_numpy()
        style.shade(axes, figures.index, lower, upper, style.QUIET)
        columns = columns or list(figures.mean().nlargest(_NAMED).index)
    kind = figures.columns.name
    bands = {_label(kind, one): _band(table, measure, one) for one in columns or figures.columns}
    overlays.draw(axes, bands)
    if len(table) == 1:
        for line in axes.lines:
            line.set_marker("o")
    style.title(axes, _TITLES[measure], percent=True, money=_in_money(table, measure))


def through_time(table: pd.DataFrame, columns: Names = None, measures: Names = None) -> Figure:
    """Plot risk or systemic risk by day, with a panel for each measure.

    Up to three lines have bands: the table's own, if it has `intervals`, or else 95% bands for the
    simulation's error. With over six series, the middle 80% of them are shaded in grey.

    Parameters
    ----------
    table : DataFrame
        What `Fit.risk_path`, `systemic`, `joint_distress` or `srisk` returns, or some of its rows.
    columns : str, number or list, optional
        The series, levels or counts to draw. The default is all, but of over six series only the
        three with the largest mean.
    measures : str or list of str, optional
        Such as `"mes"`. The default is all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = _chosen(measures, _measures(table), "measure")
    known = list(table.columns.unique(1))
    chosen = None if columns is None else _chosen(columns, known, str(table.columns.names[1]))
    figure, axes = style.panels(len(shown), height=2.6, sharex=True)
    for one, measure in zip(axes, shown, strict=True):
        _panel(one, table, str(measure), chosen)
    return style.captioned(figure, "approximate" in table.attrs)


def systemic_map(table: pd.DataFrame, measure: str | None = None) -> Figure:
    """Plot one measure of every series by day, in colour, with the largest mean at the top.

    A day on which a series has no forecast is grey.

    Parameters
    ----------
    table : DataFrame
        What `Fit.systemic` or `Fit.srisk` returns, or some of its rows.
    measure : str, optional
        The default is the table's last: `"mes"` or `"srisk"`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    name = str(_chosen(measure, _measures(table), "measure")[-1])
    figures = table[name].dropna(axis=1, how="all")
    if figures.columns.name != "series" or figures.empty:
        raise InputError(f"A map needs figures by series, which {name} does not have.")
    figures = figures[figures.mean().sort_values().index]
    count = figures.shape[1]
    figure, (axes,) = style.panels(height=float(np.clip(1.5 + count / 6, 2.4, 9)))
    low, high = np.nanquantile(figures, _COLOURED)
    top = max(-low, high)
    signed = low < -top / 20
    scale = colors.Normalize(-top if signed else 0, top)
    rows = np.arange(count)
    palette = "RdBu_r" if signed else "YlOrRd"
    cells = axes.pcolormesh(figures.index, rows, figures.T, norm=scale, cmap=palette)
    labels = style.in_money() if _in_money(table, name) else ticker.PercentFormatter(1)
    figure.colorbar(cells, extend="both" if signed else "max", format=labels, pad=0.01)
    named = slice(None, None, -(-count // style.MOST_LABELS))
    axes.set_yticks(rows[::-1][named], style.texts(figures.columns[::-1][named]))
    axes.set_facecolor("#d5d8dc")
    style.dated(axes, figures.index)
    style.title(axes, _TITLES[name])
    return figure
