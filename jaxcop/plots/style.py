"""What the plots share. They use no pyplot, so they open no window and change no global setting."""

from collections.abc import Iterable, Sequence

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter
from numpy.typing import ArrayLike

from jaxcop.data.markup import amount
from jaxcop.plots import fonts

MAIN = "#1f5fa8"
SECOND = "#c8501e"
QUIET = "#8a8f98"
COLOURS = MAIN, SECOND, "#2e7d4f", "#8e5ba8", "#b8962e", "#2a9db5", "#c2407a", "#59626d", "black"
MOST_LABELS = 30
_LONGEST_LABEL = 28


def text(name: object) -> str:
    """A user's name as a label: not too long, and never read as mathematics."""
    words = str(name)
    return (words if len(words) <= _LONGEST_LABEL else words[: _LONGEST_LABEL - 1] + "…").replace(
        "$", r"\$"
    )


def texts(names: Iterable[object]) -> list[str]:
    """`text` of each."""
    return [text(name) for name in names]


def panels(
    count: int = 1,
    columns: int = 1,
    height: float = 3.2,
    *,
    sharex: bool = False,
    sharey: bool = False,
    height_ratios: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the report, and its axes."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = fonts.AnyScript(figsize=(10, rows * height), layout="constrained")
    grid = figure.subplots(
        rows, columns, sharex=sharex, sharey=sharey, squeeze=False, height_ratios=height_ratios
    )
    axes = list(grid.ravel())
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def captioned(figure: Figure, approximate: bool) -> Figure:
    """The figure, which says if its intervals are a variational fit's."""
    if approximate:
        figure.supxlabel(
            "Intervals are approximate: the fit is variational.", fontsize=8, color=SECOND
        )
    return figure


def in_money() -> FuncFormatter:
    """Labels of amounts of money."""
    return FuncFormatter(lambda value, _: amount(round(value, 12)))


def title(axes: Axes, words: str, percent: bool = False, money: bool = False) -> None:
    """A small title at the left. Heights may be `money`, or else decimals to show in `percent`."""
    axes.set_title(words, loc="left", fontsize=10)
    if money or percent:
        axes.yaxis.set_major_formatter(in_money() if money else PercentFormatter(1))


def key(axes: Axes, drawn: Iterable[Artist], names: Iterable[object]) -> None:
    """A legend beside the axes."""
    axes.legend(
        drawn, texts(names), frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)
    )


def dated(axes: Axes, index: pd.Index) -> None:
    """Short date labels, where the rows have dates."""
    axes.margins(x=0.01)
    if isinstance(index, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def shade(axes: Axes, at: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> None:
    """A band."""
    axes.fill_between(at, lower, upper, color=colour, alpha=0.25, linewidth=0)


def path(
    axes: Axes, values: pd.Series | pd.DataFrame, colour: str = MAIN, label: str | None = None
) -> Artist:
    """A line, or an `estimate` between its `lower` and `upper`."""
    if isinstance(values, pd.DataFrame):
        shade(axes, values.index, values["lower"], values["upper"], colour)
        values = values["estimate"]
    (line,) = axes.plot(values, color=colour, linewidth=1, label=label)
    dated(axes, values.index)
    return line
