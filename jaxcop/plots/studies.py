"""Plots of a study across its grid, and of its ranks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, shown, suggest
from jaxcop.plots import style
from jaxcop.runs import uniformity
from jaxcop.runs.studies import StudyResult, factors, single

_FIGURES = {
    "mean": "Mean",
    "bias": "Bias",
    "rmse": "Root mean square error",
    "coverage": "Coverage of 95% intervals",
    "rejection_rate": "Rejection rate at 5%",
}
_AIMS = {"bias": 0, "coverage": 0.95, "rejection_rate": 0.05}


def _figures(study: StudyResult, figure: str, of: str) -> pd.DataFrame:
    """The rows that have the figure, with the `name` of their parameter or statistic."""
    if figure not in _FIGURES:
        raise InputError(f"figure = {shown(figure)} is unknown. {suggest(figure, _FIGURES)}")
    if of not in ("estimates", "statistics"):
        raise InputError(f"of must be 'estimates' or 'statistics', not {shown(of)}.")
    rows = study.summary(False, True) if of == "estimates" else study.statistics_summary()
    if figure not in rows or rows[figure].isna().all():
        raise InputError(f"None of the study's {of} has a {figure}.")
    return rows[rows[figure].notna()]


def across_grid(
    study: StudyResult, figure: str = "rmse", along: str | None = None, of: str = "estimates"
) -> Figure:
    """Plot one figure of a study's summary across its grid, with 95% Monte Carlo intervals.

    Each parameter or statistic has a panel, in which a parameter's labels are pooled. Each
    estimator has a line for each value of the grid's other keys.

    Parameters
    ----------
    study : Study
        A study with a grid or with estimators.
    figure : {"rmse", "bias", "mean", "coverage", "rejection_rate"}, default "rmse"
        The column of the summary to show. Tests reject at 5%.
    along : str, optional
        The key of the grid on the horizontal axis, or `"estimator"`. The default is the first.
    of : {"estimates", "statistics"}, default "estimates"
        Whether to show `Study.summary` or `Study.statistics_summary`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not (levels := factors(study.info)):
        raise InputError("This study has no grid and no estimators to plot across.")
    if (along := along or next(iter(levels))) not in levels:
        raise InputError(f"The study does not vary {along!r}. {suggest(along, levels)}")
    rows = _figures(study, figure, of)
    others = [key for key in levels if key != along]
    lines = pd.Series(
        [
            ", ".join(
                str(row[key]) if key == "estimator" else f"{key} {row[key]}" for key in others
            )
            for row in rows.to_dict("records")
        ],
        rows.index,
    )
    names = list(lines.unique())
    groups = list(rows.groupby("parameter" if of == "estimates" else "statistic", sort=False))
    drawing, axes = style.panels(len(groups), 4, 2.4)
    ticks = levels[along] if isinstance(levels[along][0], str) else sorted(levels[along])
    drawn = {}
    for one, (name, part) in zip(axes, groups, strict=True):
        style.title(one, style.text(name))
        if figure in _AIMS:
            one.axhline(_AIMS[figure], color=style.QUIET, linewidth=0.8)
        for line, own in part.groupby(lines, sort=False):
            number = names.index(line)
            place = own[along].map(ticks.index).sort_values()
            values, reach = own[figure][place.index], 1.96 * own[f"{figure}_se"][place.index]
            is_rate = figure in ("coverage", "rejection_rate")
            bars = [reach.clip(upper=values), reach.clip(upper=1 - values)] if is_rate else reach
            drawn[line] = one.errorbar(
                place + 0.25 * ((number + 0.5) / len(names) - 0.5),
                values,
                bars,
                fmt="os^v"[number // len(style.COLOURS) % 4] + "-" * (along != "estimator"),
                color=style.COLOURS[number % len(style.COLOURS)],
                markersize=3,
                linewidth=1,
            )
        one.set_xticks(range(len(ticks)), style.texts(ticks))
        one.set_xlim(-0.4, len(ticks) - 0.6)
        one.set_xlabel(style.text(along), fontsize=8)
    drawing.suptitle(_FIGURES[figure], x=0.01, ha="left", fontsize=11, fontweight="bold")
    if others:
        handles = [one.lines[0] for one in drawn.values()]
        labels = [line.replace("$", r"\$") for line in drawn]
        drawing.legend(
            handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize=8
        )
    return drawing


def ranks(study: StudyResult) -> Figure:
    """Plot the ranks' distribution function less the uniform's, in a simultaneous 95% band.

    Each label of a parameter has a line, which is orange if it leaves the band. With
    `parameters="prior"` and a right sampler, one line in twenty does. A hump means estimates that
    are too high, and a trough too low. A hump and then a trough means intervals that are too
    narrow.

    Parameters
    ----------
    study : Study
        The study to plot, or one cell and estimator of it from `Study.select`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = list(single(study).dropna(subset="rank").groupby("parameter", sort=False))
    figure, axes = style.panels(len(groups), 4, 2.2, sharey=True)
    at = np.r_[0, uniformity.POINTS, 1]

    def excess(counts: np.ndarray, size: int) -> np.ndarray:
        return np.r_[0, counts / size, 1] - at

    for one, (name, part) in zip(axes, groups, strict=True):
        style.title(one, name)
        one.set_xlabel("rank", fontsize=8)
        size = part["label"].value_counts().max()
        low, high = (excess(end, size) for end in uniformity.band(size))
        style.shade(one, at, low, high, style.QUIET)
        for _, own in part.groupby("label")["rank"]:
            counts = uniformity.counts(own.to_numpy())
            least, most = uniformity.band(len(own))
            colour = style.SECOND if ((counts < least) | (counts > most)).any() else style.MAIN
            one.plot(at, excess(counts, len(own)), color=colour, linewidth=1)
    axes[0].set_ylabel("share below, less rank", fontsize=8)
    return figure
