"""The report of a simulation study."""

import pandas as pd

from jaxcop import plots
from jaxcop.core import causes
from jaxcop.core.causes import Said
from jaxcop.core.errors import counted
from jaxcop.report import words
from jaxcop.report.page import Page
from jaxcop.runs.studies import StudyResult, factors, from_prior, in_words, parts_of

_ERRORS = "A column that ends in _se is a Monte Carlo standard error, and bars are 95% intervals."
_ACCURACY = (
    "The correlation, the tails, VaR and CVaR are tomorrow's, and log_score is that of fresh days. "
    "Their truth is the true model's own forecast after the same panel."
)
_MOST_RANK_PLOTS = 12


def _said(message: str) -> Said:
    """A study's warning starts with its replication."""
    place, _, words = message.partition(": ")
    return Said(place, words)


def _coverage(page: Page, study: StudyResult) -> None:
    rows = study.estimates.dropna(subset="truth")
    held = rows["truth"].between(rows["lower"], rows["upper"])
    page.section("Coverage", "Each replication is a panel simulated at known values, and refitted.")
    if "estimator" in rows:
        owners = rows["estimator"]
    else:
        owners = rows["parameter"].map(lambda name: f"the {name.partition('.')[0]}")
    page.cards(
        (f"95% intervals of {owner}", f"{share:.1%}", "hold the truth")
        for owner, share in held.groupby(owners).mean().items()
    )
    page.verdict(
        f"{counted(len(study.failures), 'failed replication')}, and "
        f"{counted(len(study.warnings), 'warning')}.",
        causes.worst_first(causes.gathered(map(_said, study.warnings))),
    )
    figures = study.summary(by_label=False)
    if "estimator" not in rows:
        meanings = words.meanings(study.info["settings"], figures["parameter"])
        figures.insert(figures.columns.get_loc("parameter") + 1, "meaning", meanings)
    minor = ["mean_se", "spread", "sd"] if factors(study.info) else []
    figures = figures.drop(columns=["median", "mean_rank", "replications", *minor])
    page.table(figures, "By parameter")
    page.table(study.summary(), "By parameter and label", folded=True)


def _across(page: Page, study: StudyResult, of: str, rows: pd.DataFrame) -> None:
    """A plot of each figure that the summary has, and the differences between estimators."""
    for figure in ("bias", "rmse", "coverage", "rejection_rate"):
        if figure in rows and rows[figure].notna().any():
            page.figure(plots.across_grid(study, figure, of=of), f"The {figure} across the design")
    if rows["bias"].isna().any():
        page.figure(plots.across_grid(study, "mean", of=of), "The means across the design")
    if len(names := factors(study.info).get("estimator", [])) > 1:
        gaps = study.differences(of=of, by_label=False).dropna(axis=1, how="all")
        if not gaps.empty:
            page.table(gaps, f"Paired differences from {names[0]}")


def _calibration(page: Page, study: StudyResult) -> None:
    tests = study.calibration()
    rejected = (tests["adjusted_p_value"] <= 0.05).sum()
    page.section(
        "Simulation-based calibration",
        "The truth is drawn from the prior, so a right sampler gives it a uniform rank. Each line "
        "then stays in its band with probability 0.95.",
    )
    page.verdict(
        f"Uniform ranks are rejected for {rejected} of {len(tests)}, at 5% by Holm's method.",
        [],
        bad=rejected > 0,
    )
    for labels, part in parts_of(study)[:_MOST_RANK_PLOTS]:
        page.text(in_words(labels))
        with page.if_it_applies():
            page.figure(plots.ranks(part), "The ranks against their band")
    page.table(tests, "Tests of uniform ranks")


def build(study: StudyResult) -> Page:
    """Coverage first, and then each parameter and statistic."""
    page = Page("Simulation study", words.of_study(study))
    _coverage(page, study)
    designed = bool(factors(study.info))
    known = study.estimates["truth"].notna().any()
    if designed:
        page.section("Across the design", _ERRORS)
        _across(page, study, "estimates", study.summary(by_label=False))
    elif known:
        page.section("Recovery", "The estimates over the replications, with the truth in orange.")
        page.figure(plots.recovery(study), "Estimates against the truth")
    if from_prior(study.info):
        _calibration(page, study)
    elif known and not designed:
        page.section(
            "Calibration",
            "Where the truth lies in each fit's distribution. Heavy ends mean narrow intervals, "
            "and a slope means bias.",
        )
        page.figure(plots.calibration(study), "Histograms of ranks")
    if study.statistics is not None:
        page.section("Statistics", _ERRORS)
        if study.info["settings"]["study"].get("accuracy"):
            page.text(_ACCURACY)
        rows = study.statistics_summary()
        page.table(rows.dropna(axis=1, how="all"), "By statistic")
        if designed:
            _across(page, study, "statistics", rows)
    if study.graphs is not None:
        page.section(
            "Graphs", "How well each threshold on an edge's frequency finds the true edges."
        )
        page.table(study.graph_summary())
    page.record(study.info)
    return page
