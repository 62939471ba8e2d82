"""Plots of portfolios, stress tests and backtests."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxcop.plots import style
from jaxcop.portfolio.optimal import Frontier
from jaxcop.runs.backtests import BacktestResult

_MOST_AREAS = 12


def _bars(values: pd.Series, words: str, ends: pd.DataFrame | None = None) -> Figure:
    held = values[values != 0]
    shown = held[held.abs().nlargest(style.MOST_LABELS).index].sort_values(ascending=False)
    figure, (axes,) = style.panels()
    axes.bar(range(len(shown)), shown, color=np.where(shown > 0, style.MAIN, style.SECOND))
    if ends is not None:
        axes.vlines(
            range(len(shown)),
            ends["lower"][shown.index],
            ends["upper"][shown.index],
            "black",
            linewidth=1,
        )
    axes.set_xticks(range(len(shown)), style.texts(shown.index), rotation=60, ha="right")
    style.percent(axes.yaxis)
    style.title(
        axes, words + f": the {len(shown)} largest of {len(held)}" * (len(shown) < len(held))
    )
    return figure


def weights(held: Any) -> Figure:
    """A portfolio's weights, the table of `weight_intervals`, or a backtest's weights over time."""
    if isinstance(held, pd.DataFrame):
        figure = _bars(held["estimate"], "Weights, with their posterior intervals", held)
        return style.captioned(figure, "approximate" in held.attrs)
    if isinstance(held, pd.Series | dict):
        return _bars(pd.Series(held), "Weights")
    table = held.weights
    figure, (axes,) = style.panels(height=3.6)
    largest = table.abs().mean().nlargest(_MOST_AREAS).index
    rest = table.drop(columns=largest)
    colours = [*colormaps["tab20"](np.arange(len(largest))), "#dddddd"]
    for side in (table.clip(upper=0), table.clip(lower=0)):
        areas = axes.stackplot(
            table.index,
            *side[largest].to_numpy().T,
            side[rest.columns].sum(axis=1),
            colors=colours,
            step="post",
        )
    names = [*style.texts(largest), *[f"{rest.shape[1]} others"] * bool(rest.shape[1])]
    axes.legend(
        areas[: len(names)],
        names,
        frameon=False,
        fontsize=8,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    style.dated(axes, table.index)
    style.percent(axes.yaxis)
    style.title(axes, "Weights at each rebalancing")
    return figure


def frontier(points: Frontier) -> Figure:
    """An efficient frontier, with its posterior band if it has one."""
    table = points.table
    figure, (axes,) = style.panels()
    risk = table.columns[1]
    if "lower" in table:
        axes.fill_betweenx(
            table["mean"], table["lower"], table["upper"], color=style.MAIN, alpha=0.25, linewidth=0
        )
    axes.plot(table[risk], table["mean"], "o-", color=style.MAIN, markersize=3)
    axes.set(xlabel={"cvar": "CVaR", "var": "VaR"}.get(risk, risk), ylabel="mean return")
    for axis in (axes.xaxis, axes.yaxis)[risk == "variance" :]:
        style.percent(axis)
    style.title(axes, "The efficient frontier")
    return style.captioned(figure, "approximate" in table.attrs)


def stress(table: pd.DataFrame) -> Figure:
    """The assets' marginal expected shortfalls, from `Fit.stress_test`."""
    return _bars(table["mes"].iloc[1:], "Mean loss under stress")


def var(backtest: BacktestResult) -> Figure:
    """The realised returns, with minus the VaR and CVaR and the violations, at each level."""
    levels = list(backtest.forecasts.groupby("level"))
    figure, axes = style.panels(len(levels), 1, 2.6, sharex=True)
    for one, (level, rows) in zip(axes, levels, strict=True):
        rows = rows.set_index("target")
        hits = -rows["realized"] > rows["var"]
        one.plot(
            rows["realized"],
            ".",
            color=style.QUIET,
            markersize=3 if len(rows) < 1000 else 1.5,
            label="return",
        )
        one.plot(-rows["var"], color=style.MAIN, linewidth=1, label="VaR")
        one.plot(-rows["cvar"], color=style.MAIN, linewidth=0.6, alpha=0.5, label="CVaR")
        one.plot(rows["realized"][hits], "o", color=style.SECOND, markersize=3, label="violation")
        style.dated(one, rows.index)
        style.percent(one.yaxis)
        style.title(
            one,
            f"At {100 * level:g}%: {hits.sum()} violations, where {level * len(rows):.1f} are "
            "expected",
        )
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        frameon=False,
        fontsize=8,
        ncols=4,
        loc="outside upper right",
    )
    return figure


def wealth(backtest: BacktestResult) -> Figure:
    """Wealth from 1 and its drawdown; with a `step_out` setting, also the wealth without that
    rule.
    """
    days = backtest.wealth()
    figure, (top, bottom) = style.panels(2, 1, 2.2, sharex=True, height_ratios=(2, 1))
    top.plot(days["wealth"], color=style.MAIN, linewidth=1, label="stepping out")
    if backtest.info["settings"]["backtest"]["step_out"]:
        top.plot(
            backtest.wealth(0)["wealth"], color=style.QUIET, linewidth=1, label="always invested"
        )
        top.legend(frameon=False, fontsize=9)
    bottom.fill_between(days.index, -days["drawdown"], color=style.SECOND, alpha=0.5, linewidth=0)
    style.dated(bottom, days.index)
    style.percent(bottom.yaxis)
    style.title(top, "Wealth, after trading costs")
    style.title(bottom, "Drawdown")
    return figure
