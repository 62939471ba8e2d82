"""The plot of a fit's parameters."""

from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError
from jaxcop.model.fitted import FittedModel, draws_by_label
from jaxcop.model.specification import meaning
from jaxcop.plots import style

_MOST_ROWS = 21
_ROW_HEIGHT = 0.15  # inches
_BINS = 40
_LINE = 42  # letters across a panel, its rows' names included


def _rows(axes: Axes, part: pd.DataFrame) -> None:
    """A named row for each entry. Of many, those in the middle share one row."""
    if len(part) > _MOST_ROWS:
        ends = _MOST_ROWS // 2
        ranked = part.sort_values("estimate", ascending=False)
        middle = ranked.iloc[ends:-ends]
        others = pd.DataFrame({"label": [f"{len(middle):,} others"]})
        part = pd.concat([ranked.iloc[:ends], others, ranked.iloc[-ends:]])
        axes.plot(middle["estimate"], np.full(len(middle), ends), "|", color=style.QUIET)
    at = np.arange(len(part))
    axes.hlines(at, part["lower"], part["upper"], style.MAIN, alpha=0.6)
    axes.plot(part["estimate"], at, "o", color=style.MAIN, markersize=3.5)
    axes.set_yticks(at, style.texts(part["label"]))
    axes.set_ylim(len(part) - 0.4, -0.6)


def _one_number(axes: Axes, row: pd.Series, draws: np.ndarray | None) -> None:
    """Its draws, or the normal that its standard error stands for, or else its value in words."""
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    if row.fixed or not row.sd > 0:
        remark = "fixed" if row.fixed else "with no standard error"
        axes.text(0.5, 0.5, f"{row.estimate:.4g}, {remark}", ha="center", transform=axes.transAxes)
        axes.axis("off")
        return
    axes.set(box_aspect=0.45, anchor="N")  # however tall its neighbours are
    if draws is None:
        normals = np.linspace(-3, 3, 101)
        curve = row.estimate + row.sd * normals, np.exp(-(normals**2) / 2)
        axes.fill_between(*curve, color=style.MAIN, alpha=0.35, linewidth=0)
    else:
        axes.hist(draws.ravel(), _BINS, histtype="stepfilled", color=style.MAIN, alpha=0.35)
    axes.axvline(row.estimate, color=style.MAIN, linewidth=1)
    axes.plot([row.lower, row.upper], [0, 0], color=style.MAIN, linewidth=3, clip_on=False)
    axes.set_ylim(bottom=0)


def parameters(fit: FittedModel, section: str = "copula") -> Figure:
    """Plot the estimates with their 95% intervals, with a panel for each parameter.

    Each series, group or pair has a named row. Of more than 21, the ten highest and the ten lowest
    are named, and the rest share a row. A parameter that is one number shows its distribution.

    Parameters
    ----------
    fit : Fit
        The fit to plot.
    section : {"copula", "margins"}, default "copula"
        Whose parameters to show.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows = fit.estimates[fit.estimates["parameter"].str.startswith(f"{section}.")]
    groups = list(rows.groupby("parameter", sort=False))
    if not groups:
        raise InputError(f"This fit has no {section!r} parameters.")
    groups.sort(key=lambda group: min(len(group[1]), _MOST_ROWS))  # like heights share a row
    counts = [min(len(part), _MOST_ROWS) for _, part in groups]
    heights = [
        max(1.8, 0.9 + _ROW_HEIGHT * max(counts[i : i + 3])) for i in range(0, len(counts), 3)
    ]
    figure, axes = style.panels(len(groups), 3, float(np.mean(heights)), height_ratios=heights)
    draws = draws_by_label(fit)
    for one, (name, part) in zip(axes, groups, strict=True):
        if len(part) > 1:
            _rows(one, part)
        else:
            row = part.iloc[0]
            _one_number(one, row, draws.get((name, row.label)))
        one.locator_params("x", nbins=4)
        room = max(_LINE - max(map(len, style.texts(part["label"]))), _LINE // 2)
        words = fill(meaning(fit.model, name), room)
        one.set_title(f"{style.text(name)}\n{words}".strip(), loc="left", fontsize=9)
    return style.captioned(figure, fit.approximate and section == "copula")
