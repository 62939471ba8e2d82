"""Plots of estimates, chains and margins, and of simulation studies."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, suggest
from jaxcop.model import summaries
from jaxcop.model.fitted import FittedModel
from jaxcop.model.volatility import MARGIN_TESTS, usual_checks
from jaxcop.plots import overlays, style
from jaxcop.runs.studies import StudyResult, single

_MOST_TRACES = 6
_BINS = 10


def traces(fit: FittedModel) -> Figure:
    """Plot the chains of the copula's parameters that agree least.

    These are the six with the highest R-hat, and at most two of a kind. Chains that have converged
    overlap, and show no trend.

    Parameters
    ----------
    fit : Fit
        A fit that was sampled.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draws = summaries.posterior(fit)
    rows = fit.estimates
    rows = rows[rows["parameter"].isin(draws) & ~rows["fixed"]]
    rows = rows[
        [
            label in draws[name][draws[name].dims[-1]]
            for name, label in zip(rows["parameter"], rows["label"], strict=True)
        ]
    ]
    worst = (
        rows.sort_values("r_hat", ascending=False).groupby("parameter").head(2).head(_MOST_TRACES)
    )
    figure, axes = style.panels(max(len(worst), 1), 3, 2.2)
    for one, row in zip(axes, worst.itertuples(), strict=False):
        chains = draws[row.parameter]
        one.plot(chains.sel({chains.dims[-1]: row.label}).T, linewidth=0.5, alpha=0.8)
        one.set_title(
            f"{row.parameter} {style.text(row.label)}\nR-hat {row.r_hat:.2f}",
            loc="left",
            fontsize=9,
        )
    return figure


def margin_checks(fit: FittedModel) -> Figure:
    """Plot the p-values of each test of the margins, sorted over the series.

    The p-values of right margins lie near or above the diagonal.

    Parameters
    ----------
    fit : Fit
        The fit to plot.

    Returns
    -------
    matplotlib.figure.Figure
    """
    checks = usual_checks(fit)
    figure, axes = style.panels(len(MARGIN_TESTS), len(MARGIN_TESTS), 2.6, sharey=True)
    for one, (key, name) in zip(axes, MARGIN_TESTS.items(), strict=True):
        values = np.sort(checks[f"{key}_p"])
        one.plot([0, 1], [0, 1], color=style.QUIET, linewidth=0.8)
        one.scatter(
            (np.arange(len(values)) + 0.5) / len(values),
            values,
            10,
            np.where(values < 0.01, style.SECOND, style.MAIN),
        )
        one.set_xlabel(f"{(values < 0.01).sum()} of {len(values)} rejected at 1%", fontsize=9)
        style.title(one, name)
    axes[0].set_ylabel("p-value", fontsize=9)
    return figure


def recovery(study: StudyResult) -> Figure:
    """Plot a study's estimates against the truth.

    A parameter with several true values shows the median and the middle 90% of the estimates at
    each. A parameter with one true value shows a histogram.

    Parameters
    ----------
    study : Study
        The study to plot, or one cell and estimator of it from `Study.select`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = list(single(study).groupby("parameter", sort=False))
    figure, axes = style.panels(len(groups), 4, 2.4)
    for one, (name, part) in zip(axes, groups, strict=True):
        style.title(one, name)
        if part["truth"].nunique() == 1:
            one.hist(part["estimate"], 2 * _BINS, color=style.MAIN, alpha=0.6)
            one.axvline(part["truth"].iloc[0], color=style.SECOND)
            one.locator_params("x", nbins=4)
            one.set_yticks([])
            one.set_xlabel("estimate", fontsize=8)
            continue
        low, middle, high = (
            part.groupby(["truth", "label"])["estimate"].quantile(q).droplevel("label")
            for q in (0.05, 0.5, 0.95)
        )
        one.vlines(middle.index, low, high, style.MAIN, alpha=0.4)
        one.plot(middle.index, middle, "o", color=style.MAIN, markersize=3)
        one.plot(middle.index, middle.index, "_-", color=style.SECOND, linewidth=0.8, markersize=14)
        one.set_xlabel("truth", fontsize=8)
    return figure


def calibration(study: StudyResult) -> Figure:
    """Plot histograms of the truth's rank in each fit's distribution.

    They are flat when the uncertainty is right. Heavy ends mean that the intervals are too narrow,
    and a slope means bias.

    Parameters
    ----------
    study : Study
        The study to plot, or one cell and estimator of it from `Study.select`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    groups = list(single(study).groupby("parameter", sort=False))
    figure, axes = style.panels(len(groups), 4, 2.0)
    for one, (name, part) in zip(axes, groups, strict=True):
        one.hist(part["rank"], _BINS, range=(0, 1), color=style.MAIN, alpha=0.8)
        one.axhline(len(part) / _BINS, color=style.SECOND, linewidth=0.8)
        style.title(one, name)
    return figure


def _levels(rows: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """The rows of the stocks' pairs, each with the `level` at which it meets its factor."""
    label = rows["label"]
    ours = label.str.startswith(tuple(f"{name}," for name in factors))
    given = "," + label.str.partition("|")[2] + ","
    level = 1 + sum(given.str.contains(f",{name},", regex=False) for name in factors)
    return rows.assign(level=level)[rows["parameter"].str.startswith("copula.") & ~ours]


def by_level(run: FittedModel | StudyResult, parameter: str = "a") -> Figure:
    """Plot one parameter of a graphical copula's stock pairs, with a panel for each level.

    A stock meets the factors one at a time, and each meeting is a level. A fit shows the parameter
    against each pair's `rho`. A study shows its estimates' mean, median and middle 90%, in the
    order of the truth.

    Parameters
    ----------
    run : Fit or Study
        A run of a graphical copula that has stocks besides its factors.
    parameter : {"a", "b", "rho", "nu"}, default "a"
        The parameter to show.

    Returns
    -------
    matplotlib.figure.Figure
    """
    factors = run.info["settings"]["copula"].get("factors", [])
    rows = _levels(run.estimates if isinstance(run, FittedModel) else single(run), factors)
    if not factors or rows.empty:
        raise InputError("Levels need a graphical copula with stocks besides its factors.")
    names = rows["parameter"].str.removeprefix("copula.")
    if parameter not in set(names):
        raise InputError(f"The pairs have no {parameter!r}. {suggest(parameter, set(names))}")
    levels = list(rows[names == parameter].groupby("level"))
    figure, axes = style.panels(len(levels), 5, 2.2, sharey=True)
    rho = rows[names == "rho"].set_index("label")["estimate"]
    for one, (level, part) in zip(axes, levels, strict=True):
        style.title(one, f"{parameter}, level {level}")
        if isinstance(run, FittedModel):
            one.plot(rho[part["label"]], part["estimate"], ".", color=style.MAIN, markersize=3)
            one.set_xlabel("rho", fontsize=8)
            continue
        each = part.groupby(["truth", "label"])["estimate"]
        at = np.arange(each.ngroups)
        low, high = each.quantile(0.05), each.quantile(0.95)
        style.shade(one, at, low, high, style.QUIET)
        lines = {
            "mean": each.mean(),
            "median": each.median(),
            "truth": low.index.get_level_values(0),
        }
        overlays.draw(
            one, {name: pd.Series(np.asarray(v)) for name, v in lines.items()}, one is axes[:5][-1]
        )
    return figure
