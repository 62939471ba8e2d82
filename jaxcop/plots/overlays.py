"""Plots of several fits, backtests or paths on one pair of axes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import TypeAlias, TypeVar, cast

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError
from jaxcop.plots import style
from jaxcop.risk.bands import BAND

# With more paths than this, bands would hide each other.
_MOST_BANDS = 3

T = TypeVar("T")
Several: TypeAlias = T | Mapping[str, T] | list[T] | tuple[T, ...]
"""One thing to plot, or several: by name, or in a list."""
Path: TypeAlias = pd.Series | pd.DataFrame
"""A line, or a band with the columns `estimate`, `lower` and `upper`."""


def by_name(runs: Several[T], alone: str = "") -> dict[str, T]:
    """A dict or a list of runs by name. A single run is called `alone`."""
    if isinstance(runs, Mapping):
        named = {str(name): run for name, run in runs.items()}
    elif isinstance(runs, list | tuple) and not hasattr(runs, "_fields"):
        named = {f"run {number}": run for number, run in enumerate(runs, 1)}
    else:
        return {alone: cast(T, runs)}
    if not named:
        raise InputError("There is nothing to plot: give at least one run.")
    return named


def coloured(runs: Mapping[str, T]) -> Iterator[tuple[T, str]]:
    """Each run with its colour."""
    return zip(runs.values(), cycle(style.COLOURS))


def draw(axes: Axes, named: Mapping[str, Path], key: bool = True) -> None:
    """Lines, each with its band if it has one and there are few."""
    if sum(isinstance(one, pd.DataFrame) for one in named.values()) > _MOST_BANDS:
        named = {name: one["estimate"] if one.ndim > 1 else one for name, one in named.items()}
    lines = [style.path(axes, one, colour) for one, colour in coloured(named)]
    if key:
        style.key(axes, lines, named)


def paths(named: Several[Path], title: str = "", *, percent: bool = False) -> Figure:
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
    each: dict[str, Path] = by_name(named, getattr(named, "name", None) or "estimate")
    for name, one in each.items():
        if not isinstance(one, pd.Series) and not set(BAND) <= set(one):
            raise InputError(
                f"The path {name!r} must be a Series, or have estimate, lower and upper."
            )
    figure, (axes,) = style.panels()
    draw(axes, each)
    style.title(axes, title, percent)
    return style.captioned(figure, any("approximate" in one.attrs for one in each.values()))


def one_path(shares: Path, title: str, height: float = 3.2) -> Figure:
    """A path of decimals, shown as percentages."""
    figure, (axes,) = style.panels(height=height)
    style.path(axes, shares)
    style.title(axes, title, percent=True)
    return figure


def of_each(
    runs: Mapping[str, T] | Sequence[T],
    path: Callable[[T], Path],
    title: str,
    percent: bool = False,
) -> Figure:
    """One path of each run."""
    named: dict[str, T] = by_name(cast(Several[T], runs))
    return paths({name: path(run) for name, run in named.items()}, title, percent=percent)
