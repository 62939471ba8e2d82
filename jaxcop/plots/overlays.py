"""Plots of several fits, backtests or paths on one pair of axes."""

from collections.abc import Callable, Iterator, Mapping
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError
from jaxcop.plots import style
from jaxcop.risk.bands import BAND

# With more paths than this, bands would hide each other.
_MOST_BANDS = 3


def several(runs: Any) -> dict[str, Any]:
    """A dict or a list of runs by name; or nothing, for a single one."""
    if not isinstance(runs, Mapping) and type(runs) not in (list, tuple):
        return {}
    if not runs:
        raise InputError("There is nothing to plot: give at least one run.")
    if isinstance(runs, Mapping):
        return {str(name): run for name, run in runs.items()}
    return {f"run {number}": run for number, run in enumerate(runs, 1)}


def coloured(runs: Mapping[str, Any]) -> Iterator[tuple[Any, str]]:
    """Each run with its colour."""
    return zip(runs.values(), cycle(style.COLOURS))


def legend(axes: Any, lines: list[Any], runs: Mapping[str, Any]) -> None:
    """The runs' names, beside the axes."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    axes.legend(lines, style.texts(runs), frameon=False, fontsize=8, **place)


def draw(axes: Any, named: Mapping[str, pd.DataFrame | pd.Series], key: bool = True) -> None:
    """Lines, each with its band if it has one and there are few."""
    lines = []
    bands = sum(isinstance(one, pd.DataFrame) for one in named.values()) <= _MOST_BANDS
    for one, colour in coloured(named):
        if isinstance(one, pd.DataFrame) and bands:
            axes.fill_between(
                one.index, one["lower"], one["upper"], color=colour, alpha=0.2, linewidth=0
            )
        line = one["estimate"] if isinstance(one, pd.DataFrame) else one
        lines += axes.plot(line, color=colour, linewidth=1)
    style.dated(axes, line.index)
    if key:
        legend(axes, lines, named)


def paths(named: Any, title: str = "", *, percent: bool = False) -> Figure:
    """Plot any paths together.

    Bands are drawn if there are at most three.

    Parameters
    ----------
    named : dict, list, Series or DataFrame
        Paths by name, or a table with a path in each column. A path is a Series, or a band with the
        columns `estimate`, `lower` and `upper`.
    title : str, default ""
        The plot's title.
    percent : bool, default False
        Whether decimals are shown as percentages.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(named, pd.DataFrame) and "estimate" not in named:
        named = dict(named.items())
    each = several(named) or {getattr(named, "name", None) or "estimate": named}
    for name, one in each.items():
        if not isinstance(one, pd.Series) and not set(BAND) <= set(one):
            raise InputError(
                f"The path {name!r} must be a Series, or have estimate, lower and upper."
            )
    figure, (axes,) = style.panels()
    draw(axes, each)
    if percent:
        style.percent(axes.yaxis)
    style.title(axes, title)
    return style.captioned(figure, any("approximate" in one.attrs for one in each.values()))


def one_path(shares: pd.Series, title: str) -> Figure:
    """A path of decimals, shown as percentages, with its last value marked."""
    figure, (axes,) = style.panels(height=2.4)
    draw(axes, {title: shares}, key=False)
    axes.plot(shares.iloc[-1:], "o", color=style.SECOND, markersize=4)
    style.percent(axes.yaxis)
    style.title(axes, title)
    return figure


def of_each(
    runs: Mapping[str, Any], path: Callable[[Any], Any], title: str, percent: bool = False
) -> Figure:
    """One path of each run."""
    return paths({name: path(run) for name, run in runs.items()}, title, percent=percent)
