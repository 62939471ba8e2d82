"""What the commands do."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import typer

from jaxcop.cli import display
from jaxcop.data import checks, panel
from jaxcop.data.settings import DataSettings
from jaxcop.errors import InputError, warn
from jaxcop.model import Model
from jaxcop.settings import Settings
from jaxcop.storage import folder
from jaxcop.storage.text import csv_bytes


def build_model(settings: Settings, uniforms: bool) -> Model:
    """The model that the settings describe."""
    copula = settings.copula
    if settings.data.groups:
        copula = copula.replace(groups=settings.data.groups)
    return Model(None if uniforms else settings.margins, copula, settings.data.flip)


def _tell(reading: panel.Reading) -> None:
    display.note(*reading.notes)
    for message in reading.warnings:
        warn(message)


def write_output(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a file that the user named."""
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with --overwrite."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    folder.write_file(path, content)


def fit(
    data: Sequence[Path],
    settings: Settings,
    out: Path,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> None:
    """Read, fit, save and summarise."""
    reading = panel.read(list(data), settings.data)
    _tell(reading)
    model = build_model(settings, reading.returns.attrs["kind"] == "uniforms")

    from jaxcop.fitting import Destination, fit_model

    destination = Destination(out, resume, overwrite)
    try:
        result = fit_model(
            model, reading.returns, settings.inference, progress, destination, reading.source
        )
    except KeyboardInterrupt:
        display.note(
            f"Stopped. The checkpoint in {out} is whole: repeat the command with --resume to go on."
        )
        raise typer.Exit(1) from None
    display.estimates(result)
    if model.margins is not None:
        display.margin_checks(result)
    count = len(result.warnings)
    display.note(
        f"Saved {out}" + (f", with {count} warning(s), which run.json repeats." if count else ".")
    )


def update(path: Path, data: Sequence[Path], settings: Settings) -> None:
    """Read new days as the first were read, filter them, and replace the run."""
    from jaxcop.storage import run

    run.read_manifest(path)
    with folder.locked(path):
        old = run.load(path)
        given = {name: getattr(settings.data, name) for name in settings.data.model_fields_set}
        how = DataSettings(**old.info["source"].get("settings", {}) | given)
        reading = panel.read(list(data), how, old.info["source"])
        _tell(reading)
        new = old.update(reading.returns)
        run.write(
            replace(new, info={**new.info, "source": old.info["source"] | reading.source}),
            path,
            fresh=False,
        )
    added, last = len(new.returns) - len(old.returns), checks.day_text(new.returns.index[-1])
    score = new._history.copula_scores[-added:].mean()
    print(
        f"Added {added} day(s), to {last}. Their mean predictive log score under the copula is {score:.3f}."
    )


def forecast(
    path: Path,
    horizon: int,
    draws: int,
    levels: Sequence[float],
    weights: Path | None,
    seed: int,
    log_returns: bool,
) -> None:
    """Simulate, measure the risk, and write `risk.csv`."""
    from jaxcop.storage import run

    result = run.load(path)
    if result.warnings:
        warn(
            f"The fit had {len(result.warnings)} warning(s), listed in {path / run.MANIFEST}. The first: {result.warnings[0]}"
        )
    scenarios = result.forecast(horizon, draws, seed)
    rows = scenarios.risk(weights, levels, kind="log" if log_returns else "simple")
    display.risk(
        rows, str(weights) if weights else f"equal weights in {len(scenarios.assets)} assets"
    )
    if result._margins is not None and result._margins.draws == 1:
        display.note(
            "The intervals leave out the margins' uncertainty; margins.method=mcmc puts it in."
        )
    folder.write_file(path / "risk.csv", csv_bytes(rows))


def simulate(settings: Settings, out: Path, overwrite: bool) -> None:
    """Write a simulated panel, and beside it the groups if it was given none."""
    size, model = settings.simulate, build_model(settings, settings.data.kind == "uniforms")
    names: Sequence[str] | int = size.series
    if model.copula.groups is None and size.groups > 1:
        names = checks.default_names(size.series)
        groups = {
            name: f"G{i * size.groups // size.series + 1:02d}" for i, name in enumerate(names)
        }
        model = replace(model, copula=model.copula.replace(groups=groups))
    simulated = model.simulate(size.days, names, size.parameters, settings.inference.seed)
    write_output(out, csv_bytes(simulated.returns, index=True), overwrite)
    if not isinstance(names, int):
        import pandas as pd

        beside = out.with_name(f"{out.stem}_groups.csv")
        write_output(
            beside, csv_bytes(pd.DataFrame(groups.items(), columns=["series", "group"])), overwrite
        )
        display.note(f"Wrote the groups to {beside}.")
    display.table("The true parameters", simulated.truth)
    display.note(f"Wrote {size.days} days of {simulated.returns.attrs['kind']} to {out}.")
