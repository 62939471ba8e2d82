"""The report of a simulation study."""

from jaxcop import plots
from jaxcop.report.page import Page, model_text
from jaxcop.runs.studies import StudyResult


def build(study: StudyResult) -> Page:
    """Coverage first, and then each parameter."""
    settings = study.info["settings"]
    rows = study.estimates
    size = settings["simulate"]
    held = rows["truth"].between(rows["lower"], rows["upper"])
    page = Page(
        "Simulation study",
        f"{model_text(settings)} {rows['replication'].nunique()} replications of {size['series']} "
        f"series over {size['days']} days.",
    )
    page.section("Coverage")
    page.cards(
        (f"95% intervals of the {part}", f"{share:.1%}", "hold the truth")
        for part, share in held.groupby(rows["parameter"].str.split(".").str[0]).mean().items()
    )
    page.verdict(
        f"{len(study.failures)} replications failed, and there are {len(study.warnings)} "
        "warning(s).",
        study.warnings,
    )
    page.table(study.summary(by_label=False), "By parameter")
    page.table(study.summary(), "By parameter and label", folded=True)
    page.section("Recovery", "The estimates' median and middle 90%, against the truth in orange.")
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
