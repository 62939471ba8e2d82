"""The report of a simulation study."""

from jaxcop import plots
from jaxcop.core.errors import counted
from jaxcop.report import words
from jaxcop.report.page import Page
from jaxcop.runs.studies import StudyResult


def build(study: StudyResult) -> Page:
    """Coverage first, and then each parameter."""
    rows = study.estimates
    held = rows["truth"].between(rows["lower"], rows["upper"])
    page = Page("Simulation study", words.of_study(study))
    page.section("Coverage", "Each replication is a panel simulated at known values, and refitted.")
    page.cards(
        (f"95% intervals of the {part}", f"{share:.1%}", "hold the truth")
        for part, share in held.groupby(rows["parameter"].str.split(".").str[0]).mean().items()
    )
    page.verdict(
        f"{counted(len(study.failures), 'failed replication')}, and "
        f"{counted(len(study.warnings), 'warning')}.",
        study.warnings,
    )
    figures = study.summary(by_label=False)
    figures.insert(1, "meaning", words.meanings(study.info["settings"], figures["parameter"]))
    page.table(figures.drop(columns=["median", "mean_rank", "replications"]), "By parameter")
    page.table(study.summary(), "By parameter and label", folded=True)
    page.section("Recovery", "The estimates over the replications, with the truth in orange.")
    page.figure(plots.recovery(study), "Estimates against the truth")
    page.section(
        "Calibration",
        "Where the truth lies in each fit's distribution. Heavy ends mean narrow intervals, and "
        "a slope means bias.",
    )
    page.figure(plots.calibration(study), "Histograms of ranks")
    if study.graphs is not None:
        page.section(
            "Graphs", "How well each threshold on an edge's frequency finds the true edges."
        )
        page.table(study.graph_summary())
    page.record(study.info)
    return page
