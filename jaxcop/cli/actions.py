"""What the commands do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import typer

from jaxcop.api.model import Fit, Model, as_fit
from jaxcop.cli import designs, display, findings
from jaxcop.cli.files import groups_of, keep_inputs, tell
from jaxcop.core.errors import InputError, counted, listed, warn
from jaxcop.data import checks, panel
from jaxcop.data.overlap import TOLERANCE, Merged
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model import deliveries, rejection
from jaxcop.model.fitted import FittedModel
from jaxcop.runs import fits, folders
from jaxcop.runs.config import Settings
from jaxcop.storage import folder, ledger, outputs
from jaxcop.storage.manifest import read_manifest
from jaxcop.storage.names import FROM_A_FIT, MANIFEST, REPORT
from jaxcop.storage.ownership import Inventory
from jaxcop.storage.text import csv_bytes


def build_model(settings: Settings, uniforms: bool, names: Sequence[str] = ()) -> Model:
    """The model that the settings describe."""
    copula = settings.copula
    if settings.data.groups:
        copula = copula.replace(
            groups="auto" if settings.data.groups == "auto" else groups_of(settings.data, names)
        )
    margins = None if uniforms else settings.margins
    return Model(margins, copula, settings.data.flip, preset_name=settings.preset)


def read(data: Sequence[Path], settings: Settings) -> tuple[panel.Reading, Model]:
    """The panel, with the reader's notes and warnings shown, and the model for it."""
    reading = panel.read(list(data), settings.data)
    tell(reading)
    return reading, build_model(
        settings, reading.returns.attrs["kind"] == "uniforms", list(reading.returns.columns)
    )


def open_fit(path: Path, *names: str) -> Fit:
    """A run to forecast from, with a reminder of its warnings, if `names` may be written there."""
    result = as_fit(fits.load_fit(path))
    Inventory(path).require_free(names)
    if result.warnings and not rejection.among(result.warnings):  # a forecast gives that one first
        warn(
            f"The fit had {counted(len(result.warnings), 'warning')}, listed in "
            f"{path / MANIFEST}. The first: {result.warnings[0]}"
        )
    return result


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Say how to go on, if the work inside is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        display.note(
            f"Stopped. The checkpoint in {out} is whole: repeat the command with --resume to go on."
        )
        raise typer.Exit(1) from None


def fit_files(out: Path, settings: Settings) -> list[Path]:
    """The files that a fit writes, and those of jaxcop's that it removes."""
    learnt = "auto" in (settings.data.groups, settings.copula.groups)
    outdated = filter(Inventory(out).owns, FROM_A_FIT)
    return [out / name for name in (*folders.fit_files(learnt), *outdated)]


def fit(
    data: Sequence[Path],
    settings: Settings,
    out: Path,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> None:
    """Read, fit, save and summarise."""
    reading, model = read(data, settings)

    keep_inputs(data, settings, fit_files(out, settings))
    destination = Destination(out, resume, overwrite)
    returns, source, covariates = reading.returns, reading.source, settings.data.covariates
    with resumable(out):
        fitted = fit_model(
            model, returns, settings.inference, progress, destination, source, covariates
        )
    result = as_fit(fitted)
    findings.estimates(result)
    if model.margins is not None:
        findings.margin_checks(result)
    display.saved(out, result.warnings)


def _changes(old: FittedModel, new: FittedModel, changes: Merged) -> str:
    """What an update has done, in a few sentences."""
    last = checks.day_text(new.history.data.index[-1])
    said = [f"Nothing changed: no value is new, and the run goes to {last}."] if new is old else []
    if changes.added:
        said.append(f"Added {counted(changes.added, 'day')}, to {last}.")
    if changes.late:
        said.append(f"Filled in {counted(changes.late, 'late value')}.")
    if changes.revised:
        said.append(f"Revised {listed(changes.revised)}.")
    if changes.close:
        said.append(
            f"Left {counted(changes.close, 'value')} that the new data change by under "
            f"{TOLERANCE}, which --revise would take."
        )
    if days := len(changes.data) - changes.first:
        if changes.first < len(old.history.data):
            said.append(
                f"Filtered again from {checks.day_text(changes.data.index[changes.first])}."
            )
        kind = "composite log score a pair" if new.copula.composite else "predictive log score"
        score = new.history.copula_scores[-days:].mean()
        said.append(f"The mean {kind} under the copula is {score:.3f}.")
    return " ".join(said)


def update(path: Path, data: Sequence[Path], settings: Settings, revise: bool) -> None:
    """Read files as the run's first were read, filter what is new in them, and replace the run."""
    read_manifest(path)
    with folder.locked(path):
        old = fits.load_fit(path)
        reading = deliveries.read(old, data, settings.data, revise)
        tell(reading)
        new, changes = deliveries.take(old, reading, settings.data.covariates, revise)
        if new is old:
            folders.restore(path)
        else:
            folders.write(new, path, fresh=False)
    print(_changes(old, new, changes))


def _design(settings: Settings) -> tuple[Model, Sequence[str] | int]:
    """The model to simulate; and its series' names if groups were made up for them, or else their
    number.
    """
    size = settings.simulate
    model = build_model(settings, settings.data.kind == "uniforms")
    if model.copula.groups is not None or size.groups == 1:
        return model, size.series
    names = model.copula.series_names(size.series)
    groups = {name: f"G{i * size.groups // size.series + 1:02d}" for i, name in enumerate(names)}
    return replace(model, copula=model.copula.replace(groups=groups)), names


def study(
    settings: Settings,
    out: Path,
    resume: bool,
    overwrite: bool,
    progress: bool,
    scheduler: str | None,
) -> None:
    """Run or resume a simulation study, print its summary, and write its report."""
    model, names = _design(settings)
    size = settings.simulate
    with resumable(out):
        result = model.study(
            days=size.days,
            series=names,
            parameters="prior" if settings.from_prior else size.parameters,
            inference=settings.inference.model_dump(exclude_unset=True),
            out=out,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
            scheduler=scheduler,
            **designs.keywords(model, settings.study),
        )
    rows = result.summary()
    display.table(
        "The estimates over the replications (summary.csv has each label)",
        rows if len(rows) <= 30 else result.summary(by_label=False),
    )
    if result.statistics is not None:
        figures = result.statistics_summary().dropna(axis=1, how="all")
        display.table("The statistics (statistics.csv has each value)", figures)
    if settings.from_prior:
        display.table("Tests of uniform ranks", result.calibration())
    if result.graphs is not None:
        display.table("The learnt graphs (graphs.csv has each edge)", result.graph_summary())
    try:
        outputs.require_free(out / REPORT, "report")
    except InputError:
        warn(
            f"{out / REPORT} is not as jaxcop wrote it, so it was left. For the study's report, "
            f"move or rename it, and run: jaxcop report {out}"
        )
    else:
        result.report(out / REPORT)
    display.saved(out, result.warnings)


def simulate(settings: Settings, out: Path, overwrite: bool) -> None:
    """Write a simulated panel, and beside it the groups if it was given none."""
    if settings.from_prior:
        raise InputError('simulate.parameters = "prior" is for jaxcop study. Give true values.')
    model, names = _design(settings)
    size = settings.simulate
    groups = None if isinstance(names, int) else model.copula.groups
    beside = out.parent / f"{out.stem}_groups.csv"
    keep_inputs([], settings, [out, beside] if groups else [out])
    simulated = model.simulate(size.days, names, size.parameters, settings.inference.seed)
    files: list[tuple[Path, ledger.Kind, bytes]]
    files = [(out, "panel", csv_bytes(simulated.returns, index=True))]
    if isinstance(groups, dict):
        table = pd.DataFrame(groups.items(), columns=["series", "group"])
        files.append((beside, "groups", csv_bytes(table)))
    outputs.write(*files, overwrite=overwrite)
    if groups:
        display.note(f"Wrote the groups to {beside}.")
    display.table("The true parameters", simulated.truth)
    display.note(f"Wrote {size.days} days of {simulated.returns.attrs['kind']} to {out}.")
