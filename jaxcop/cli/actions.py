"""What the commands do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxcop.cli import display
from jaxcop.data import checks, panel, quality
from jaxcop.data.groups import assign_groups, read_groups, read_weights
from jaxcop.data.settings import DataSettings
from jaxcop.errors import InputError, warn
from jaxcop.model import Model
from jaxcop.settings import Settings
from jaxcop.storage import folder
from jaxcop.storage.text import csv_bytes

if TYPE_CHECKING:
    from jaxcop.fit import Fit


def _groups(data: DataSettings, names: Sequence[str] = ()) -> dict[str, str]:
    """The groups file, cut down to these series if any are given."""
    groups = read_groups(str(data.groups), encoding=data.encoding)
    if not len(names):
        return groups
    labels, index = assign_groups(groups, names, str(data.groups))
    return {name: labels[group] for name, group in zip(names, index, strict=True)}


def build_model(settings: Settings, uniforms: bool, names: Sequence[str] = ()) -> Model:
    """The model that the settings describe."""
    copula = settings.copula
    if settings.data.groups:
        copula = copula.replace(
            groups="auto" if settings.data.groups == "auto" else _groups(settings.data, names)
        )
    return Model(None if uniforms else settings.margins, copula, settings.data.flip)


def _tell(reading: panel.Reading) -> None:
    display.note(*reading.notes)
    for message in reading.warnings:
        warn(message)


def read(data: Sequence[Path], settings: Settings) -> tuple[panel.Reading, Model]:
    """The panel, with the reader's notes and warnings shown, and the model for it."""
    reading = panel.read(list(data), settings.data)
    _tell(reading)
    return reading, build_model(
        settings, reading.returns.attrs["kind"] == "uniforms", list(reading.returns.columns)
    )


def open_fit(path: Path) -> "Fit":
    """A run to forecast from, with a reminder of any doubts about it."""
    from jaxcop.storage import run

    result = run.load_fit(path)
    if result.warnings:
        warn(
            f"The fit had {len(result.warnings)} warning(s), listed in {path / run.MANIFEST}. The first: {result.warnings[0]}"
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


def write_output(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a file that the user named."""
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with --overwrite."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    folder.write_file(path, content)


def inspect(data: Sequence[Path], settings: Settings, out: Path | None, overwrite: bool) -> None:
    """Print the reader's notes and each series' summary; warn of whatever `fit` would."""
    reading = panel.read(list(data), settings.data)
    returns, rows = reading.returns, quality.describe(reading.returns)
    print("\n".join(reading.notes))
    if settings.data.groups not in (None, "auto"):
        rows.insert(1, "group", rows["series"].map(_groups(settings.data, list(returns.columns))))
    uniforms = returns.attrs["kind"] == "uniforms"
    display.table("Uniforms" if uniforms else "Decimal log returns", rows)
    try:
        doubts = checks.check_for_fit(returns, None if uniforms else settings.margins.fewest_days)
    except InputError as error:
        doubts = [*checks.near_copies(returns), f"These data cannot be fitted as they are. {error}"]
    for message in reading.warnings + doubts:
        warn(message)
    if out is not None:
        write_output(out, csv_bytes(returns, index=True), overwrite)
        display.note(f"Wrote {out}.")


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

    from jaxcop.fitting import Destination, fit_model

    destination, covariates = Destination(out, resume, overwrite), settings.data.covariates
    with resumable(out):
        result = fit_model(
            model,
            reading.returns,
            settings.inference,
            progress,
            destination,
            reading.source,
            covariates,
        )
    display.estimates(result)
    if model.margins is not None:
        display.margin_checks(result)
    display.saved(out, result.warnings)


def update(path: Path, data: Sequence[Path], settings: Settings) -> None:
    """Read new days as the first were read, filter them, and replace the run."""
    from jaxcop.storage import run

    run.read_manifest(path)
    with folder.locked(path):
        old = run.load_fit(path)
        given = {name: getattr(settings.data, name) for name in settings.data.model_fields_set}
        how = DataSettings(**old.info["source"].get("settings", {}) | given)
        reading = panel.read(list(data), how, old.info["source"])
        _tell(reading)
        latest = {
            key: reading.source[key] for key in reading.source.keys() & {"last_date", "last_prices"}
        }
        if (
            "last_prices" not in latest
        ):  # returns have moved the prices on, so those stored are stale
            latest["last_prices"] = {}
        new = old.update(reading.returns, covariates=settings.data.covariates)
        run.write(
            replace(new, info={**new.info, "source": old.info["source"] | latest}),
            path,
            fresh=False,
        )
    added, last = len(new.returns) - len(old.returns), checks.day_text(new.returns.index[-1])
    score = new._history.copula_scores[-added:].mean()
    kind = "composite log score a pair" if new._copula.composite else "predictive log score"
    print(f"Added {added} day(s), to {last}. Their mean {kind} under the copula is {score:.3f}.")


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
    result, held = open_fit(path), read_weights(weights) if weights else None
    scenarios = result.forecast(horizon, draws, seed, include_factors=result._holds_factors(held))
    rows = scenarios.risk(held, levels, kind="log" if log_returns else "simple")
    display.risk(
        rows, str(weights) if weights else f"equal weights in {len(scenarios.assets)} assets"
    )
    if result._margins is not None and result._margins.draws == 1:
        display.note("The intervals leave out the uncertainty of the margins' parameters.")
    folder.write_file(path / "risk.csv", csv_bytes(rows))


def _design(settings: Settings) -> tuple[Model, Sequence[str] | int]:
    """The model to simulate; and its series' names if groups were made up for them, or else their number."""
    size, model = settings.simulate, build_model(settings, settings.data.kind == "uniforms")
    if model.copula.groups is not None or size.groups == 1:
        return model, size.series
    names = model.copula.series_names(size.series)
    groups = {name: f"G{i * size.groups // size.series + 1:02d}" for i, name in enumerate(names)}
    return replace(model, copula=model.copula.replace(groups=groups)), names


def study(settings: Settings, **options: Any) -> None:
    """Run or resume a simulation study, print its summary, and write its report."""
    (model, names), size, out = _design(settings), settings.simulate, options["out"]
    with resumable(out):
        result = model.study(
            days=size.days,
            series=names,
            parameters=size.parameters,
            inference=settings.inference.model_dump(),
            **options | settings.study.model_dump(),
        )
    rows = result.summary()
    display.table(
        "The estimates over the replications (summary.csv has each label)",
        rows if len(rows) <= 30 else result.summary(by_label=False),
    )
    result.report(out / "report.html")
    display.saved(out, result.warnings)


def simulate(settings: Settings, out: Path, overwrite: bool) -> None:
    """Write a simulated panel, and beside it the groups if it was given none."""
    (model, names), size = _design(settings), settings.simulate
    simulated = model.simulate(size.days, names, size.parameters, settings.inference.seed)
    write_output(out, csv_bytes(simulated.returns, index=True), overwrite)
    if not isinstance(names, int) and isinstance(groups := model.copula.groups, dict):
        import pandas as pd

        beside = out.with_name(f"{out.stem}_groups.csv")
        write_output(
            beside, csv_bytes(pd.DataFrame(groups.items(), columns=["series", "group"])), overwrite
        )
        display.note(f"Wrote the groups to {beside}.")
    display.table("The true parameters", simulated.truth)
    display.note(f"Wrote {size.days} days of {simulated.returns.attrs['kind']} to {out}.")
