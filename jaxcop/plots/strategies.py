"""Plots of a backtest's portfolios side by side."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core.errors import whole_number
from jaxcop.plots import style
from jaxcop.portfolio import wealth
from jaxcop.runs.backtests import BacktestResult, described, separately
from jaxcop.runs.strategies import Strategy

_USUAL_DAYS = 60
_OF_BASELINES = {
    "sample": "#b8962e",
    "shrinkage": style.SECOND,
    "dcc-nl": "#2e7d4f",
    "historical": "#8e5ba8",
}
_DASHES = ("--", ":", "-.")


def _panels(strategies: list[Strategy]) -> dict[str, list[Strategy]]:
    """The main portfolio, and each other that has baselines, with those that are set against it."""
    leaders = {strategies[0].name, *(one.against for one in strategies if one.baseline)}
    return {
        leader.name: [
            leader,
            *(one for one in strategies if one.against == leader.name and one.name not in leaders),
        ]
        for leader in strategies
        if leader.name in leaders
    }


def _draw(axes: Axes, group: list[Strategy], lines: Mapping[str, pd.Series]) -> None:
    drawn = []
    for number, one in enumerate(group):
        line = lines[one.name]
        if number == 0:
            drawn += axes.plot(line, color=style.MAIN, linewidth=1.6, zorder=3)
        elif one.baseline:
            drawn += axes.plot(line, color=_OF_BASELINES[one.baseline], linewidth=0.9)
        else:
            dashes = _DASHES[(number - 1) % len(_DASHES)]
            drawn += axes.plot(line, color=style.QUIET, linewidth=1, linestyle=dashes)
    style.key(axes, drawn, (one.baseline or one.name for one in group))
    style.dated(axes, lines[group[0].name].index)


def _figure(
    backtest: BacktestResult,
    line: Callable[[pd.DataFrame], pd.Series],
    words: str,
    percent: bool = False,
) -> Figure:
    """A `line` from the wealth table of each strategy that has weights of its own."""
    each = separately(backtest)
    buyers = {name: one for name, one in each.items() if not described(one)[0].follows} or each
    lines = {name: line(one.wealth()) for name, one in buyers.items()}
    groups = _panels([one for one in described(backtest) if one.name in lines])
    figure, panels = style.panels(len(groups), 1, 2.8, sharex=True)
    for axes, (name, group) in zip(panels, groups.items(), strict=True):
        _draw(axes, group, lines)
        style.title(axes, f"{words}: {style.text(name)}" if len(groups) > 1 else words, percent)
    return figure


def compared_wealth(backtest: BacktestResult) -> Figure:
    """Plot each portfolio's wealth from 1, after costs.

    A portfolio that has baselines gets a panel of its own, with them.

    Parameters
    ----------
    backtest : Backtest
        A backtest, usually with several portfolios or with baselines.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _figure(backtest, lambda path: path["wealth"], "Wealth, after trading costs")


def rolling_volatility(backtest: BacktestResult, days: int | None = None) -> Figure:
    """Plot each portfolio's yearly volatility over a moving window.

    Parameters
    ----------
    backtest : Backtest
        A backtest, usually with several portfolios or with baselines.
    days : int, optional
        The window's rows. The default is 60, or a third of a shorter backtest.

    Returns
    -------
    matplotlib.figure.Figure
    """
    usual = int(np.clip(len(backtest.returns) // 3, 2, _USUAL_DAYS))
    rows = usual if days is None else whole_number("days", days, 2)
    scale = np.sqrt(wealth.rows_a_year(backtest.returns.index))
    words = f"Yearly volatility over the last {rows} rows"
    return _figure(backtest, lambda path: path["return"].rolling(rows).std() * scale, words, True)
