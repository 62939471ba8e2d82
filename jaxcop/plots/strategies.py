"""Plots of a backtest's portfolios side by side."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, whole_number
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


class Shown(NamedTuple):
    """The columns of a table of wealth that are drawn, and whether they are in `money`."""

    gain: str
    total: str
    fall: str
    title: str
    money: bool


_AS_WEALTH = Shown("return", "wealth", "drawdown", "Wealth, after trading costs", False)
_AS_PROFIT = Shown(
    "profit", "cumulative_profit", "profit_drawdown", "Cumulative profit, after trading costs", True
)


def shown_as(paths: Collection[pd.DataFrame]) -> Shown:
    """Wealth if all these tables have it, and otherwise profit."""
    for shown in (_AS_WEALTH, _AS_PROFIT):
        if all(shown.gain in path for path in paths):
            return shown
    raise InputError("One plot cannot hold wealth and profit in money. Set backtest.capital.")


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
    shown: Shown,
    line: Callable[[pd.DataFrame], pd.Series],
    words: str,
    percent: bool = False,
) -> Figure:
    """A `line` from the wealth table of each strategy that has weights of its own, and the columns
    that are `shown`.
    """
    each = separately(backtest)
    buyers = {name: one for name, one in each.items() if not described(one)[0].follows} or each
    paths = {name: one.wealth() for name, one in buyers.items()}
    lines = {name: line(path) for name, path in paths.items() if shown.gain in path}
    groups = _panels([one for one in described(backtest) if one.name in lines])
    figure, panels = style.panels(len(groups), 1, 2.8, sharex=True)
    for axes, (name, group) in zip(panels, groups.items(), strict=True):
        _draw(axes, group, lines)
        title = f"{words}: {style.text(name)}" if len(groups) > 1 else words
        style.title(axes, title, percent, shown.money)
    return figure


def compared_wealth(backtest: BacktestResult) -> Figure:
    """Plot each portfolio's wealth from 1, after costs.

    A portfolio that has baselines gets a panel of its own, with them. With no capital, only the
    portfolios in the main one's unit are drawn, and holdings in money show their cumulative profit.

    Parameters
    ----------
    backtest : Backtest
        A backtest, usually with several portfolios or with baselines.

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = shown_as([backtest.wealth()])
    return _figure(backtest, shown, lambda path: path[shown.total], shown.title)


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
    shown = shown_as([backtest.wealth()])
    return _figure(
        backtest, shown, lambda path: path[shown.gain].rolling(rows).std() * scale, words, True
    )
