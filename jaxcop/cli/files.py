"""The files that commands read and write, and `jaxcop inspect`. This does not import JAX."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxcop.cli import display
from jaxcop.core.errors import InputError, warn
from jaxcop.data import checks, panel, quality
from jaxcop.data.groups import assign_groups, read_groups
from jaxcop.data.settings import DataSettings
from jaxcop.runs.config import Settings
from jaxcop.storage import outputs
from jaxcop.storage.text import csv_bytes


def groups_of(data: DataSettings, names: Sequence[str] = ()) -> dict[str, str]:
    """The groups file, cut down to these series if any are given."""
    groups = read_groups(str(data.groups), encoding=data.encoding)
    if not len(names):
        return groups
    labels, index = assign_groups(groups, names, str(data.groups))
    return {name: labels[group] for name, group in zip(names, index, strict=True)}


def tell(reading: panel.Reading) -> None:
    """Show the reader's notes and warnings."""
    display.note(*reading.notes)
    for message in reading.warnings:
        warn(message)


def keep_inputs(data: Sequence[Path], settings: Settings, written: Iterable[Path]) -> None:
    """Refuse to replace or remove a file that the command reads, even one that jaxcop wrote."""
    named = (settings.data.groups, settings.data.covariates)
    inputs = [*data, *(Path(name) for name in named if name)]
    inputs += [file for path in data if path.is_dir() for file in path.iterdir()]
    for path in filter(Path.is_file, written):
        if any(source.is_file() and source.samefile(path) for source in inputs):
            raise InputError(
                f"{path} is an input of this command, and would be replaced. Choose another --out."
            )


def inspect(data: Sequence[Path], settings: Settings, out: Path | None, overwrite: bool) -> None:
    """Print the reader's notes and each series' summary; warn of whatever `fit` would."""
    keep_inputs(data, settings, [out] if out else [])
    reading = panel.read(list(data), settings.data)
    returns = reading.returns
    rows = quality.describe(reading.returns)
    print("\n".join(reading.notes))
    if settings.data.groups not in (None, "auto"):
        rows.insert(1, "group", rows["series"].map(groups_of(settings.data, list(returns.columns))))
    uniforms = returns.attrs["kind"] == "uniforms"
    display.table("Uniforms" if uniforms else "Decimal log returns", rows)
    try:
        messages = checks.check_for_fit(returns, None if uniforms else settings.margins.fewest_days)
    except InputError as error:
        messages = [
            *checks.near_copies(returns),
            f"These data cannot be fitted as they are. {error}",
        ]
    for message in reading.warnings + messages:
        warn(message)
    if out is not None:
        outputs.write((out, "panel", csv_bytes(returns, index=True)), overwrite=overwrite)
        display.note(f"Wrote {out}.")
