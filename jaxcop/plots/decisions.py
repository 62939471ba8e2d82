"""Plots of portfolios, stress tests and backtests."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcop.core.errors import InputError, counted
from jaxcop.plots import overlays, strategies, style
from jaxcop.plots.overlays import Several
from jaxcop.portfolio.optimal import Frontier
from jaxcop.risk.bands import BAND
from jaxcop.risk.weights import Positions, holdings_of, is_money
from jaxcop.runs.backtests import BacktestResult, of_money, risk_forecasts

_MOST_AREAS = 12
_ZONE_COLOURS = "#cfe8d5", "#faedb9", "#f3c6c0"
_MEASURES = {"cvar": "CVaR", "var": "VaR", "sd": "Standard deviation"}


def _bars(
    values: pd.Series, words: str, beside: pd.DataFrame | None = None, money: bool = False
) -> Figure:
    """The largest values, with the interval or the `weight` that each has `beside` it."""
    held = values[values != 0]
    shown = held[held.abs().nlargest(style.MOST_LABELS).index].sort_values(ascending=False)
    at = range(len(shown))
    figure, (axes,) = style.panels()
    axes.bar(at, shown, color=np.where(shown > 0, style.MAIN, style.SECOND))
    more = pd.DataFrame(beside).reindex(shown.index)
    if "lower" in more:
        axes.vlines(at, more["lower"], more["upper"], "black", linewidth=1)
    elif "weight" in more:
        axes.plot(at, more["weight"], "o", color="black", markersize=4, label="weight")
        axes.legend(frameon=False, fontsize=9)
    axes.set_xticks(at, style.texts(shown.index), rotation=60, ha="right", rotation_mode="anchor")
    if len(shown) < len(held):
        words += f": the {len(shown)} largest of {len(held)}"
    style.title(axes, words, percent=True, money=money)
    return figure


def shares_of_risk(parts: pd.DataFrame) -> Figure:
    """The largest rows of `Scenarios.contributions`: shares of the CVaR, beside the weights.

    Holdings in money are shown as shares of their gross value.
    """
    weights = Positions(parts["weight"].to_numpy(), is_money(parts)).weights
    return _bars(parts["share"], "Shares of the CVaR at 5%", parts.assign(weight=weights))


def weights(held: pd.Series | Mapping[str, float] | pd.DataFrame | BacktestResult) -> Figure:
    """Plot a portfolio's weights, or a backtest's weights over time.

    Bars show the 30 largest holdings, and a backtest names its 12 largest.

    Parameters
    ----------
    held : Series, dict, DataFrame or Backtest
        Weights or money by asset, the table of `portfolio.weight_intervals`, or a backtest.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> jc.plots.weights(jc.portfolio.min_variance(scenarios)).savefig("weights.png")
    """
    if isinstance(held, pd.DataFrame):
        figure = _bars(held["estimate"], "Weights, with their posterior intervals", held)
        return style.captioned(figure, "approximate" in held.attrs)
    if isinstance(held, pd.Series | Mapping):
        given = holdings_of(held, [str(name) for name in held.keys()])  # noqa: SIM118
        money = given.unit != "weights"
        return _bars(pd.Series(dict(given)), "Holdings" if money else "Weights", money=money)
    risk_forecasts(held)  # a backtest of uniforms holds nothing
    table = held.weights.loc[:, held.weights.any()]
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
    names = [*largest, counted(rest.shape[1], "other")] if rest.shape[1] else list(largest)
    style.key(axes, areas[: len(names)], names)
    style.dated(axes, table.index)
    money = of_money(held)
    words = f"{'Holdings' if money else 'Weights'} at each rebalancing"
    style.title(axes, words, percent=True, money=money)
    return figure


def frontier(points: Several[Frontier]) -> Figure:
    """Plot an efficient frontier, with its posterior band if it has one.

    Parameters
    ----------
    points : Frontier, or dict or list of Frontier
        What `portfolio.frontier` returns. Several are overlaid, and must share a measure of risk.

    Returns
    -------
    matplotlib.figure.Figure
    """
    tables = {name: one.table for name, one in overlays.by_name(points).items()}
    risk, *others = {table.columns[1] for table in tables.values()}
    if others:
        raise InputError(f"One plot cannot hold frontiers of {risk} and of {others[0]}.")
    figure, (axes,) = style.panels()
    lines = []
    for table, colour in overlays.coloured(tables):
        if "lower" in table:
            axes.fill_betweenx(
                table["mean"], table["lower"], table["upper"], color=colour, alpha=0.25, linewidth=0
            )
        lines += axes.plot(table[risk], table["mean"], "o-", color=colour, markersize=3)
    if not isinstance(points, Frontier):
        style.key(axes, lines, tables)
    axes.set(xlabel=_MEASURES.get(risk, risk), ylabel="mean return")
    if risk != "variance":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    style.title(axes, "The efficient frontier", percent=True)
    return style.captioned(figure, any("approximate" in one.attrs for one in tables.values()))


def risk_by_weight(table: Several[pd.DataFrame]) -> Figure:
    """Plot each measure of risk against one asset's weight, with any posterior band.

    Parameters
    ----------
    table : DataFrame, or dict or list of DataFrame
        What `Scenarios.risk_by_weight` returns. Several are overlaid.

    Returns
    -------
    matplotlib.figure.Figure
    """
    tables: dict[str, pd.DataFrame] = overlays.by_name(table)
    first = next(iter(tables.values()))
    if any(is_money(rows) != is_money(first) for rows in tables.values()):
        raise InputError("One plot cannot hold risk in money and risk in percent.")
    levels = first["level"].unique()
    panels = [(name, level) for level in levels for name in ("var", "cvar")] + [("sd", levels[0])]
    figure, axes = style.panels(len(panels), 3, 2.6)
    for one, (measure, level) in zip(axes, panels, strict=True):
        curves = {}
        for name, rows in tables.items():
            own = rows[rows["level"] == level].set_index("weight")
            ends = (own.get(f"{measure}_{end}", own[measure]) for end in ("lower", "upper"))
            curves[name] = pd.concat([own[measure], *ends], axis=1, keys=BAND)
        overlays.draw(one, curves, not isinstance(table, pd.DataFrame) and one is axes[2])
        at = "" if measure == "sd" else f" at {100 * level:g}%"
        style.title(one, _MEASURES[measure] + at, percent=True, money=is_money(first))
        one.set_xlabel(f"weight of {style.text(first.attrs.get('asset', 'the asset'))}", fontsize=8)
    return style.captioned(figure, any("approximate" in rows for rows in tables.values()))


def stress(table: pd.DataFrame) -> Figure:
    """Plot the assets' mean losses under stress, which are their marginal expected shortfalls.

    Parameters
    ----------
    table : DataFrame
        What `Fit.stress_test` returns.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _bars(table["mes"].iloc[1:], "Mean loss under stress", money=is_money(table))


def _several_vars(runs: dict[str, BacktestResult]) -> Figure:
    tables = {name: risk_forecasts(run).set_index("target") for name, run in runs.items()}
    levels = sorted(set.intersection(*(set(table["level"]) for table in tables.values())))
    if not levels:
        raise InputError("These backtests share no level.")
    money, *others = set(map(of_money, runs.values()))
    if others:
        raise InputError("One plot cannot hold risk in money and risk in percent.")
    figure, axes = style.panels(len(levels), 1, 2.6, sharex=True)
    for one, level in zip(axes, levels, strict=True):
        rows = {name: table[table["level"] == level] for name, table in tables.items()}
        one.plot(next(iter(rows.values()))["realized"], ".", color=style.QUIET, markersize=2)
        overlays.draw(one, {name: -own["var"] for name, own in rows.items()})
        words = f"Minus the VaR at {100 * level:g}%, and the first one's"
        style.title(one, f"{words} {'profit' if money else 'returns'}", percent=True, money=money)
    return figure


def var(backtest: Several[BacktestResult]) -> Figure:
    """Plot the realised returns against the forecast VaR and CVaR, at each level.

    The forecasts are drawn as negative returns, and violations are marked. Several backtests show
    each one's VaR, with the first one's returns.

    Parameters
    ----------
    backtest : Backtest, or dict or list of Backtest
        The backtest to plot. Several are overlaid, with a dict's keys as their names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(backtest, BacktestResult):
        return _several_vars(overlays.by_name(backtest))
    levels = list(risk_forecasts(backtest).groupby("level"))
    money = of_money(backtest)
    outcome = "profit" if money else "return"
    figure, axes = style.panels(len(levels), 1, 2.6, sharex=True)
    for one, (level, rows) in zip(axes, levels, strict=True):
        rows = rows.set_index("target")
        hits = -rows["realized"] > rows["var"]
        size = 3 if len(rows) < 1000 else 1.5
        one.plot(rows["realized"], ".", color=style.QUIET, markersize=size, label=outcome)
        style.path(one, -rows["var"], label="VaR")
        one.plot(-rows["cvar"], color=style.MAIN, linewidth=0.6, alpha=0.5, label="CVaR")
        one.plot(rows["realized"][hits], "o", color=style.SECOND, markersize=3, label="violation")
        count = f"{counted(hits.sum(), 'violation')}, where {level * len(rows):.1f} are expected"
        style.title(one, f"At {100 * level:g}%: {count}", percent=True, money=money)
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, fontsize=8, ncols=4, loc="outside upper right")
    return figure


def wealth(backtest: Several[BacktestResult]) -> Figure:
    """Plot a backtest's wealth from 1 after costs, and its drawdown.

    Holdings in money with no capital show their cumulative profit instead.

    With a `step_out` setting, the wealth without that rule is drawn too. Several backtests show
    their wealth alone.

    Parameters
    ----------
    backtest : Backtest, or dict or list of Backtest
        The backtest to plot. Several are overlaid, with a dict's keys as their names.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(backtest, BacktestResult):
        runs: dict[str, BacktestResult] = overlays.by_name(backtest)
        paths = {name: one.wealth() for name, one in runs.items()}
        shown = strategies.shown_as(paths.values())
        figure, (axes,) = style.panels()
        overlays.draw(axes, {name: path[shown.total] for name, path in paths.items()})
        style.title(axes, shown.title, money=shown.money)
        return figure
    days = backtest.wealth()
    shown = strategies.shown_as([days])
    figure, (top, bottom) = style.panels(2, 1, 2.2, sharex=True, height_ratios=(2, 1))
    style.path(top, days[shown.total], label="stepping out")
    if backtest.info["settings"]["backtest"]["step_out"]:
        style.path(top, backtest.wealth(0)[shown.total], style.QUIET, "always invested")
        top.legend(frameon=False, fontsize=9)
    bottom.fill_between(days.index, -days[shown.fall], color=style.SECOND, alpha=0.5, linewidth=0)
    style.dated(bottom, days.index)
    style.title(top, shown.title, money=shown.money)
    style.title(bottom, "Drawdown", percent=True, money=shown.money)
    return figure


def traffic_light(backtest: BacktestResult, window: int = 250) -> Figure:
    """Plot the violations among the last forecasts through time, over Basel's three zones.

    Parameters
    ----------
    backtest : Backtest
        The backtest to plot. Each level has a panel.
    window : int, default 250
        The number of forecasts. The first days have fewer, and so narrower zones.

    Returns
    -------
    matplotlib.figure.Figure
    """
    levels = list(backtest.traffic_light_path(window).set_index("target").groupby("level"))
    figure, panels = style.panels(len(levels), 1, 2.2, sharex=True)
    for axes, (level, rows) in zip(panels, levels, strict=True):
        top = 1.2 * rows[["violations", "red_from"]].max(axis=None)
        edges = -0.5, rows["yellow_from"] - 0.5, rows["red_from"] - 0.5, top
        for (low, high), colour in zip(pairwise(edges), _ZONE_COLOURS, strict=True):
            axes.fill_between(rows.index, low, high, step="post", color=colour, linewidth=0)
        axes.step(rows.index, rows["violations"], "black", where="post", linewidth=1.2)
        axes.set_ylim(-0.5, top)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        style.dated(axes, rows.index)
        last = rows.iloc[-1]
        words = f"Violations at {100 * level:g}% in the last {window} forecasts"
        style.title(axes, f"{words}: {last['violations']} at the end, which is {last['zone']}")
    return figure
