"""Plots of estimates, chains and margins, and of simulation studies."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, suggest
from jaxcop.model import summaries
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.plots import overlays, style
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


def _levels(rows: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """The rows of the stocks' pairs, each with the `level` at which it meets its factor."""
    label = rows["label"]
    ours = label.str.startswith(tuple(f"{name}," for name in factors))
    given = "," + label.str.partition("|")[2] + ","
    level = 1 + sum(given.str.contains(f",{name},", regex=False) for name in factors)
    return rows.assign(level=level)[rows["parameter"].str.startswith("copula.") & ~ours]


def by_level(run: FittedModel | StudyResult, parameter: str = "a") -> Figure:
    """One parameter of a graphical copula's stock pairs, with a panel for each level.

    A fit has it against each pair's `rho`. A study has its estimates' mean, median and middle 90%,
    in the order of the truth.
    """
    factors = run.info["settings"]["copula"].get("factors", [])
    rows = _levels(run.estimates, factors)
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
        one.fill_between(at, low, high, color=style.QUIET, alpha=0.3, linewidth=0)
        lines = {
            "mean": each.mean(),
            "median": each.median(),
            "truth": low.index.get_level_values(0),
        }
        overlays.draw(
            one, {name: pd.Series(np.asarray(v)) for name, v in lines.items()}, one is axes[:5][-1]
        )
    return figure
