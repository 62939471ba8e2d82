"""Plots of the dependence that a fit found."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from jaxcop.core.precision import float64
from jaxcop.model import dependence, summaries
from jaxcop.model.fitted import FittedModel, selector
from jaxcop.plots import overlays, style
from jaxcop.risk.bands import Side
from jaxcop.risk.simulator import Simulator, key_pairs, seeded

_MOST_PANELS = 12
_SCENARIOS = 20_000


def _groups(fit: FittedModel) -> list[str]:
    """The largest groups that have pairs, if there are groups."""
    groups = selector(fit).groups
    largest = sorted(
        (label for label in groups if len(groups[label]) > 1 < len(groups)),
        key=lambda label: -len(groups[label]),
    )
    return sorted(largest[: _MOST_PANELS - 1])


def _between(first: Side, second: Side) -> str:
    sides = (side for side in (first, second) if side is not None)
    names = (side if np.ndim(side) == 0 else ", ".join(map(str, np.ravel(side))) for side in sides)  # type: ignore[arg-type]
    return " and ".join(style.texts(names)) or "All pairs"


def correlation(
    fit: Any, first: Side = None, second: Side = None, *, next_day: bool = False
) -> Figure:
    """The path of a correlation with its 95% band, for a fit or for a dict or list of them.

    For one fit it is by default that of all pairs and of each large group's.
    """
    path = partial(dependence.correlation, next_day=next_day)
    if fits := overlays.several(fit):
        return overlays.of_each(fits, lambda one: path(one, first, second), _between(first, second))
    sides = [(first, second)] + [
        (label, None) for label in _groups(fit) if first is None and second is None
    ]
    figure, axes = style.panels(len(sides), 3, 3.2 if len(sides) == 1 else 2, sharey=True)
    for one, pair in zip(axes, sides, strict=True):
        style.path(one, path(fit, *pair))
        style.title(one, _between(*pair))
    return style.captioned(figure, fit.approximate)


def correlation_map(fit: FittedModel) -> Figure:
    """The next day's correlations of the normal scores, with the series sorted by group."""

    @float64
    def scores() -> np.ndarray:
        simulator = Simulator(None, fit.copula, fit.model.flip)
        draws = simulator.spread(_SCENARIOS)
        keys = key_pairs(seeded(0, "map"), len(draws))
        runs = simulator.runs(keys, draws, -(-_SCENARIOS // len(draws)), 1)
        return np.concatenate([run[:, 0] for run in runs])

    groups = selector(fit).groups
    figure, (axes,) = style.panels(height=7)
    order = np.concatenate(list(groups.values()))
    ends = np.cumsum([len(members) for members in groups.values()])
    matrix = np.corrcoef(special.ndtri(scores()[:, order]).T) + np.diag(np.full(len(order), np.nan))
    top = np.nanmax(np.abs(matrix))
    negative = np.nanmin(matrix) < -0.05
    image = axes.imshow(
        matrix,
        "RdBu" if negative else "Blues",
        vmin=-top * negative,
        vmax=top,
        interpolation="nearest",
    )
    figure.colorbar(image, shrink=0.7)
    for end in ends[:-1] - 0.5:
        axes.axhline(end, color="white", linewidth=0.8)
        axes.axvline(end, color="white", linewidth=0.8)
    at = np.arange(len(order))
    names = style.texts(np.array(fit.copula.names)[order])
    if len(order) > style.MOST_LABELS:
        at, names = (
            ((ends + np.r_[0, ends[:-1]] - 1) / 2, style.texts(groups))
            if len(groups) > 1
            else (at[:0], [])
        )
    axes.set_xticks(at, names, rotation=45, ha="right")
    axes.set_yticks(at, names)
    style.title(axes, "The next day's correlation of the normal scores")
    return figure


def tail_dependence(
    fit: Any,
    first: Side = None,
    second: Side = None,
    *,
    quantile: float = 0.005,
) -> Figure:
    """P(one is in its tail | the other is).

    By default each group's mean over time, or without groups the path. A dict or list of fits
    has their lower tails' paths.
    """
    if fits := overlays.several(fit):
        tails = partial(dependence.tail_dependence, first=first, second=second, quantile=quantile)
        words = f"Lower tail dependence at the {quantile:.1%} quantile"
        return overlays.of_each(fits, lambda one: tails(one)["lower_tail"], words)
    figure, (axes,) = style.panels(height=3.6)
    by_group = first is None and second is None and bool(_groups(fit))
    table = (
        dependence.tail_dependence_by_group(fit, quantile=quantile)
        if by_group
        else dependence.tail_dependence(fit, first, second, quantile=quantile)
    )
    for tail, colour, shift in (
        ("lower_tail", style.SECOND, -0.12),
        ("upper_tail", style.MAIN, 0.12),
    ):
        if by_group:
            at = np.arange(len(table)) + shift
            axes.vlines(at, table[tail, "lower"], table[tail, "upper"], colour)
            axes.plot(at, table[tail, "estimate"], "o", color=colour, label=tail.replace("_", " "))
            axes.set_xticks(at - shift, style.texts(table.index), rotation=30, ha="right")
        else:
            style.path(axes, table[tail], colour, tail.replace("_", " "))
    axes.legend(frameon=False, fontsize=9)
    style.title(
        axes, f"Tail dependence at the {quantile:.1%} quantile" + " within each group" * by_group
    )
    return style.captioned(figure, fit.approximate)


def quantile_dependence(fit: Any, first: Side = None, second: Side = None) -> Figure:
    """The quantile dependence of a fit, or of a dict or list of them, beside the sample's with its
    bootstrap band. That sample is the first fit's.
    """
    fits = overlays.several(fit) or {"model": fit}
    tables = {
        name: dependence.quantile_dependence(one, first, second) for name, one in fits.items()
    }
    table = next(iter(tables.values()))
    figure, (axes,) = style.panels()
    for tail in ("lower", "upper"):
        part = table.loc[tail]
        at = part.index if tail == "lower" else 1 - part.index
        axes.fill_between(
            at, part["lower"], part["upper"], color=style.QUIET, alpha=0.3, linewidth=0
        )
        lines = axes.plot(at, part["sample"], "o", color="black", markersize=3)
        for own, colour in overlays.coloured(tables):
            lines += axes.plot(at, own.loc[tail, "model"], color=colour)
    axes.legend(lines, ["sample", *style.texts(fits)], frameon=False, fontsize=9)
    axes.set_xlabel("quantile of the returns", fontsize=9)
    style.title(axes, "Quantile dependence")
    return figure


def network(fit: FittedModel) -> Figure:
    """The factors' best graph in topological order, and every edge's probability."""
    found = summaries.network(fit)
    figure, (graph, grid) = style.panels(2, 2, 4.8)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(found.order)) / len(found.order)
    place = dict(zip(found.order, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    for edge in found.edges[found.edges["best"]].itertuples():
        arrow = {
            "arrowstyle": "-|>",
            "color": style.MAIN,
            "alpha": 0.2 + 0.7 * edge.probability,
            "shrinkA": 16,
            "shrinkB": 16,
        }
        graph.annotate("", place[edge.child], place[edge.parent], arrowprops=arrow)
    for name, at in place.items():
        graph.text(
            *at,
            style.text(name),
            ha="center",
            va="center",
            fontsize=9,
            bbox={"boxstyle": "round", "facecolor": "white", "edgecolor": style.QUIET},
        )
    graph.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect=1)
    graph.axis("off")
    chances = found.edges.pivot(index="parent", columns="child", values="probability").reindex(
        index=found.order, columns=found.order
    )
    figure.colorbar(grid.imshow(chances.astype(float), "Blues", vmin=0, vmax=1), shrink=0.7)
    grid.set_xticks(range(len(place)), style.texts(place), rotation=90)
    grid.set_yticks(range(len(place)), style.texts(place))
    style.title(graph, "The best graph, clockwise from the top")
    style.title(grid, "Probability of an edge from row to column")
    return figure
