"""Plots of the dependence that a fit found."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy import special
from scipy.cluster import hierarchy

from jaxcop.core.precision import float64
from jaxcop.inference.job import stream
from jaxcop.model import dependence, summaries
from jaxcop.model.fitted import FittedModel, selector
from jaxcop.plots import overlays, style
from jaxcop.plots.overlays import Several
from jaxcop.risk.bands import Side
from jaxcop.risk.simulator import Simulator, key_pairs

_MOST_PANELS = 12
_SCENARIOS = 20_000
_MOST_ORDERED = 500  # the best order of a tree's leaves takes cubic time
_MOST_NAMES = 75
_MOST_FIGURES = 8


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
    names = (", ".join(map(str, np.array(side, object).ravel())) for side in sides)
    return " and ".join(style.texts(names)) or "All pairs"


def correlation(
    fit: Several[FittedModel], first: Side = None, second: Side = None, *, next_day: bool = False
) -> Figure:
    """Plot the path of a correlation, with its 95% band.

    For one fit and no sides, there is a panel for all pairs and one for each large group.

    Parameters
    ----------
    fit : Fit, or dict or list of Fit
        The fit to plot. Several are overlaid, with a dict's keys as their names.
    first, second : str or list of str, optional
        Series or groups, as for `Fit.correlation`. With neither, every pair counts.
    next_day : bool, default False
        Whether the path ends with the forecast for the day after the last.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> jc.plots.correlation(fit, "A", "B").savefig("correlation.png")
    """
    path = partial(dependence.correlation, next_day=next_day)
    if not isinstance(fit, FittedModel):
        return overlays.of_each(fit, lambda one: path(one, first, second), _between(first, second))
    sides = [(first, second)] + [
        (label, None) for label in _groups(fit) if first is None and second is None
    ]
    figure, axes = style.panels(len(sides), 3, 3.2 if len(sides) == 1 else 2, sharey=True)
    for one, pair in zip(axes, sides, strict=True):
        style.path(one, path(fit, *pair))
        style.title(one, _between(*pair))
    return style.captioned(figure, fit.approximate)


def _leaves(matrix: np.ndarray) -> np.ndarray:
    """The rows of a correlation matrix in the order of their tree, so that like ones adjoin."""
    if len(matrix) < 3:
        return np.arange(len(matrix))
    distances = (1 - np.nan_to_num(matrix[np.triu_indices(len(matrix), 1)])).clip(0)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(matrix) <= _MOST_ORDERED)
    return hierarchy.leaves_list(tree)


def _clustered(matrix: np.ndarray, groups: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The groups in the order of their tree, and the series within each in that of their own."""
    labels = list(groups)
    means = [[matrix[np.ix_(a, b)].mean() for b in groups.values()] for a in groups.values()]
    ordered = (labels[i] for i in _leaves(np.array(means)))
    return {
        label: groups[label][_leaves(matrix[np.ix_(groups[label], groups[label])])]
        for label in ordered
    }


def correlation_map(fit: FittedModel) -> Figure:
    """Plot the next day's correlation matrix, with like series next to each other.

    These are the correlations of the normal scores, which are the returns mapped to standard
    normals. The order comes from average-linkage clustering. A copula's groups stay together, and
    name the rows when there are over 30 series.

    Parameters
    ----------
    fit : Fit
        The fit to plot.

    Returns
    -------
    matplotlib.figure.Figure
    """

    @float64
    def scores() -> np.ndarray:
        simulator = Simulator(None, fit.copula, fit.model.flip)
        draws = simulator.spread(_SCENARIOS)
        keys = key_pairs(stream(0, "map"), len(draws))
        runs = simulator.runs(keys, draws, -(-_SCENARIOS // len(draws)), 1)
        return np.concatenate([run[:, 0] for run in runs])

    whole = np.corrcoef(special.ndtri(scores()).T)
    groups = _clustered(whole, selector(fit).groups)
    figure, (axes,) = style.panels(height=float(np.clip(2.5 + len(whole) / 5, 3.5, 9)))
    figure.set_layout_engine("compressed")
    order = np.concatenate(list(groups.values()))
    ends = np.cumsum([len(members) for members in groups.values()])
    matrix = whole[np.ix_(order, order)] + np.diag(np.full(len(order), np.nan))
    top = np.nanmax(np.abs(matrix))
    negative = np.nanmin(matrix) < -0.05
    image = axes.imshow(
        matrix,
        "RdBu" if negative else "Blues",
        vmin=-top if negative else 0,
        vmax=top,
        interpolation="nearest",
    )
    figure.colorbar(image, shrink=0.7)
    for end in ends[:-1] - 0.5:
        axes.axhline(end, color="white", linewidth=0.8)
        axes.axvline(end, color="white", linewidth=0.8)
    at = np.arange(len(order))
    names = style.texts(np.array(fit.copula.names)[order])
    if len(order) > style.MOST_LABELS and len(groups) > 1:
        at = (ends + np.r_[0, ends[:-1]] - 1) / 2
        names = style.texts(groups)
    # Of many names, the rows have one half and the columns the other.
    step = -(-len(names) // _MOST_NAMES)
    size = 8 if len(names) <= style.MOST_LABELS else 6
    across = slice(step // 2, None, step)
    axes.set_xticks(at[across], names[across], rotation=90, fontsize=size)
    axes.set_yticks(at[::step], names[::step], fontsize=size)
    if len(order) <= _MOST_FIGURES:
        for row, column in np.argwhere(np.isfinite(matrix)):
            value = matrix[row, column]
            ink = "white" if abs(value) > 0.6 * top else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, fontsize=8)
    style.title(axes, "The next day's correlations, ordered by cluster")
    return figure


def tail_dependence(
    fit: Several[FittedModel],
    first: Side = None,
    second: Side = None,
    *,
    quantile: float = 0.005,
) -> Figure:
    """Plot the chance that one series is in its tail, given that another is.

    With no sides, a fit that has several groups shows each group's mean over time. Otherwise the
    plot is of paths: both tails' for one fit, and the lower tail's for several.

    Parameters
    ----------
    fit : Fit, or dict or list of Fit
        The fit to plot. Several are overlaid, with a dict's keys as their names.
    first, second : str or list of str, optional
        Series or groups, as for `Fit.correlation`. With neither, every pair counts.
    quantile : float, default 0.005
        Where the tail starts. 0 gives the limit, where the family has one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(fit, FittedModel):
        paths = partial(dependence.tail_dependence, first=first, second=second, quantile=quantile)
        words = f"Lower tail dependence at the {quantile:.1%} quantile"
        return overlays.of_each(fit, lambda one: paths(one)["lower_tail"], words)
    figure, (axes,) = style.panels(height=3.6)
    by_group = first is None and second is None and len(_groups(fit)) > 1
    table = (
        dependence.tail_dependence_by_group(fit, quantile=quantile)
        if by_group
        else dependence.tail_dependence(fit, first, second, quantile=quantile)
    )
    tails = [("lower_tail", style.SECOND, -0.12), ("upper_tail", style.MAIN, 0.12)]
    symmetric = not by_group and np.allclose(table["lower_tail"], table["upper_tail"])
    for tail, colour, shift in tails[1:] if symmetric else tails:
        if by_group:
            at = np.arange(len(table)) + shift
            axes.vlines(at, table[tail, "lower"], table[tail, "upper"], colour)
            axes.plot(at, table[tail, "estimate"], "o", color=colour, label=tail.replace("_", " "))
            axes.set_xticks(at - shift, style.texts(table.index), rotation=30, ha="right")
        else:
            style.path(
                axes, table[tail], colour, "either tail" if symmetric else tail.replace("_", " ")
            )
    axes.legend(frameon=False, fontsize=9)
    words = f"Tail dependence at the {quantile:.1%} quantile"
    style.title(axes, f"{words} within each group" if by_group else words)
    return style.captioned(figure, fit.approximate)


def quantile_dependence(
    fit: Several[FittedModel], first: Side = None, second: Side = None
) -> Figure:
    """Plot the model's dependence at each quantile beside the sample's.

    The sample is the first fit's, and has a bootstrap band. A model whose line leaves the band
    misses the shape of the tails.

    Parameters
    ----------
    fit : Fit, or dict or list of Fit
        The fit to plot. Several are overlaid, with a dict's keys as their names.
    first, second : str or list of str, optional
        Series or groups, as for `Fit.correlation`. With neither, every pair counts.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits = overlays.by_name(fit, "model")
    tables = {
        name: dependence.quantile_dependence(one, first, second) for name, one in fits.items()
    }
    table = next(iter(tables.values()))
    figure, (axes,) = style.panels()
    for tail in ("lower", "upper"):
        part = table.loc[tail]
        at = part.index if tail == "lower" else 1 - part.index
        style.shade(axes, at, part["lower"], part["upper"], style.QUIET)
        lines = axes.plot(at, part["sample"], "o", color="black", markersize=3)
        for own, colour in overlays.coloured(tables):
            lines += axes.plot(at, own.loc[tail, "model"], color=colour)
    axes.legend(lines, ["sample", *style.texts(fits)], frameon=False, fontsize=9)
    axes.set_xlabel("quantile of the returns", fontsize=9)
    style.title(axes, "Quantile dependence")
    return figure


def network(fit: FittedModel) -> Figure:
    """Plot the factors' best graph, and the probability of every edge.

    The factors stand clockwise, with each parent before its children.

    Parameters
    ----------
    fit : Fit
        A fit of the graphical copula.

    Returns
    -------
    matplotlib.figure.Figure
    """
    learnt = summaries.network(fit)
    figure, (graph, grid) = style.panels(2, 2, 4.8)
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(learnt.order)) / len(learnt.order)
    place = dict(zip(learnt.order, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    for edge in learnt.edges[learnt.edges["best"]].itertuples():
        arrow = {
            "arrowstyle": "-|>",
            "color": style.MAIN,
            "alpha": 0.2 + 0.7 * edge.probability,
            "shrinkA": 16,
            "shrinkB": 16,
        }
        graph.annotate("", place[edge.child], place[edge.parent], arrowprops=arrow)
    for name, (x, y) in place.items():
        graph.text(
            x,
            y,
            style.text(name),
            ha="center",
            va="center",
            fontsize=9,
            bbox={"boxstyle": "round", "facecolor": "white", "edgecolor": style.QUIET},
        )
    graph.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect=1)
    graph.axis("off")
    chances = learnt.edges.pivot(index="parent", columns="child", values="probability").reindex(
        index=learnt.order, columns=learnt.order
    )
    figure.colorbar(grid.imshow(chances.astype(float), "Blues", vmin=0, vmax=1), shrink=0.7)
    grid.set_xticks(range(len(place)), style.texts(place), rotation=90)
    grid.set_yticks(range(len(place)), style.texts(place))
    style.title(graph, "The best graph, clockwise from the top")
    style.title(grid, "Probability of an edge from row to column")
    return figure
