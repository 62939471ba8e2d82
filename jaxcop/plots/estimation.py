"""Plots of estimates, chains and margins, and of simulation studies."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError
from jaxcop.model import summaries
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.plots import style
from jaxcop.runs.studies import StudyResult

_MOST_TRACES = 6
_BINS = 10
_TESTS = {
    "ks": "Kolmogorov-Smirnov",
    "ad": "Anderson-Darling",
    "ljung_box": "Ljung-Box",
    "arch_lm": "ARCH-LM",
}


def parameters(fit: FittedModel, section: str = "copula") -> Figure:
    """The `copula`'s or the `margins`' estimates with 95% intervals.

    Many are shown in order of size, without names.
    """
    rows = fit.estimates
    groups = list(
        rows[rows["parameter"].str.startswith(f"{section}.")].groupby("parameter", sort=False)
    )
    if not groups:
        raise InputError(f"This fit has no {section!r} parameters.")
    figure, axes = style.panels(len(groups), 3, 2.8)
    for one, (name, part) in zip(axes, groups, strict=True):
        named = len(part) <= style.MOST_LABELS // 2
        at = np.arange(len(part))
        part = part.iloc[::-1] if named else part.sort_values("estimate")
        one.hlines(at, part["lower"], part["upper"], style.MAIN, alpha=0.6 if named else 0.25)
        one.plot(part["estimate"], at, "o", color=style.MAIN, markersize=4 if named else 1.5)
        one.set_yticks(at if named else [], style.texts(part["label"]) if named else [])
        one.locator_params("x", nbins=4)
        style.title(one, name + ("" if named else f" ({len(part):,}, sorted)"))
    return style.captioned(figure, fit.approximate and section == "copula")


def traces(fit: FittedModel) -> Figure:
    """The chains of the copula's parameters with the highest R-hat, at most two of a kind."""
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
    """Each test's p-values over the series, sorted.

    Those of right margins lie near or above the diagonal.
    """
    checks = margin_paths.margin_checks(
        fit, lags=min(10, (int(fit.uniforms.count().min()) - 2) // 2)
    )
    figure, axes = style.panels(len(_TESTS), len(_TESTS), 2.6, sharey=True)
    for one, (key, name) in zip(axes, _TESTS.items(), strict=True):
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


def volatility(fit: FittedModel, name: str | None = None) -> Figure:
    """One series' volatility, with its posterior band if the margins were sampled; or all the
    series' median and 90% range.
    """
    paths = margin_paths.volatility(fit)
    figure, (axes,) = style.panels()
    if name is None:
        style.path(
            axes,
            paths.quantile([0.5, 0.05, 0.95], axis=1).T.set_axis(
                ["estimate", "lower", "upper"], axis=1
            ),
        )
    elif name in paths and fit.margins is not None and fit.margins.draws == 1:
        style.path(axes, pd.DataFrame(dict.fromkeys(("estimate", "lower", "upper"), paths[name])))
    else:
        style.path(axes, margin_paths.volatility_band(fit, name))
    style.percent(axes.yaxis)
    style.title(
        axes,
        "Volatility: the median series, and the middle 90% of them"
        if name is None
        else f"Volatility of {style.text(name)}",
    )
    return figure


def recovery(study: StudyResult) -> Figure:
    """The median and the middle 90% of a study's estimates, against the truth."""
    groups = list(study.estimates.groupby("parameter", sort=False))
    figure, axes = style.panels(len(groups), 4, 2.4)
    for one, (name, part) in zip(axes, groups, strict=True):
        low, middle, high = (
            part.groupby(["truth", "label"])["estimate"].quantile(q).droplevel("label")
            for q in (0.05, 0.5, 0.95)
        )
        one.vlines(middle.index, low, high, style.MAIN, alpha=0.4)
        one.plot(middle.index, middle, "o", color=style.MAIN, markersize=3)
        one.plot(middle.index, middle.index, "_-", color=style.SECOND, linewidth=0.8, markersize=14)
        one.set_xlabel("truth", fontsize=8)
        style.title(one, name)
    return figure


def calibration(study: StudyResult) -> Figure:
    """Histograms of the truth's rank in each fit's distribution.

    They are flat when the uncertainty is right.
    """
    groups = list(study.estimates.groupby("parameter", sort=False))
    figure, axes = style.panels(len(groups), 4, 2.0)
    for one, (name, part) in zip(axes, groups, strict=True):
        one.hist(part["rank"], np.linspace(0, 1, _BINS + 1), color=style.MAIN, alpha=0.8)
        one.axhline(len(part) / _BINS, color=style.SECOND, linewidth=0.8)
        style.title(one, name)
    return figure
