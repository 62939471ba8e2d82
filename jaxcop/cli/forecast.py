"""What `jaxcop forecast` does."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcop.cli import actions, display, findings
from jaxcop.core.errors import InputError, collected, counted
from jaxcop.data.groups import read_groups
from jaxcop.data.holdings import Holdings
from jaxcop.data.markup import amount
from jaxcop.model import books
from jaxcop.model.books import Case
from jaxcop.risk import contributions
from jaxcop.risk.correction import MEASURES
from jaxcop.risk.days import Kind
from jaxcop.risk.scenarios import source_of
from jaxcop.risk.weights import Weights, as_positions
from jaxcop.storage import histories, lock, outputs
from jaxcop.storage.names import CONTRIBUTIONS, MANIFEST, RISK, RUN_FILES
from jaxcop.storage.ownership import Inventory
from jaxcop.storage.text import csv_bytes

_KEYS = ["origin", "book", "horizon", "level", "kind", "run"]
"""What tells one forecast in a history from another."""
_LABELS = ["origin", "target", "book", "unit", "horizon", "level"]
_ERRORS = [f"{name}_{end}" for name in MEASURES for end in ("lower", "upper", "mcse")]
_REPLAY = ["raw_var", "raw_cvar", "raw_sd", "risk_ratio", "replayed"]
_PARTS = ["by", "name", "holding", "var", "var_share", "cvar", "cvar_share"]
_COLUMNS = {
    RISK: [*_LABELS, *MEASURES, *_ERRORS, *_REPLAY, "approximate", "kind", "run"],
    CONTRIBUTIONS: [*_LABELS, *_PARTS, "kind", "run"],
}
"""Those of the files that --out names. They never vary, so that any day's rows can be added."""


class Asked(NamedTuple):
    """The options that say which figures are wanted."""

    weights: Sequence[str]
    horizons: Sequence[int]
    levels: Sequence[float]
    draws: int
    seed: int
    kind: Kind
    replay: int | None
    contributions: bool
    groups: Path | None


def _book(option: str) -> tuple[str, Weights]:
    """The name and the file of a --weights FILE, or NAME=FILE."""
    name, _, file = option.partition("=")
    if name and file and not os.path.exists(option):
        return name, Path(file)
    return Path(option).stem, Path(option)


def _files(out: Path, names: Sequence[str], append: bool) -> dict[str, Path]:
    """Where --out puts each table, if it may."""
    beside = out.parent / f"{out.stem}_contributions{out.suffix}"
    files = {name: out if name == RISK else beside for name in names}
    for name, path in files.items():
        if path.name in RUN_FILES and (path.parent / MANIFEST).exists():
            raise InputError(
                f"{path} has the name of a run's own file, which later commands replace or remove. "
                "Choose another --out."
            )
        entry = Inventory(path.parent).entry(path.name)
        if append and path.is_file() and not path.is_symlink():
            histories.require_columns(path, _COLUMNS[name])
        elif entry and entry.kind == "history":
            raise InputError(
                f"{path} is a history. Add to it with --append, or choose another name."
            )
        elif not path.is_file() or path.stat().st_size:
            outputs.require_free(path, "forecast")
    return files


def _append(tables: Mapping[Path, bytes]) -> None:
    """Add each table's rows to its history, or those of none."""
    folder = next(iter(tables)).parent
    folder.mkdir(parents=True, exist_ok=True)
    with lock.held(folder):
        merged = {path: histories.merged(path, table, _KEYS) for path, table in tables.items()}
        inventory = Inventory(folder)
        for path, history in merged.items():
            if history.replaced and not inventory.owns(path.name):
                raise InputError(
                    f"{path} has other figures for this forecast, and is not as jaxcop last wrote "
                    "it, so they were left. Delete those rows, or choose another name."
                )
        for path, history in merged.items():
            if history.added or history.replaced:
                inventory.write(path.name, history.content, "history")
            replaced = f", and replaced {history.replaced:,} of the same day" * bool(
                history.replaced
            )
            display.note(f"Added {counted(history.added, 'row')} to {path}{replaced}.")


def _parts(
    case: Case, level: float, asked: Asked, groups: Mapping[str, str] | None
) -> pd.DataFrame:
    """The rows of the positions, and then of any groups, with the largest VaR first."""
    scenarios = case.scenarios
    with case.naming(), collected():  # the table of risk has warned
        parts = scenarios.contributions(
            case.weights, level, kind=asked.kind, replay=asked.replay, measure="both"
        )
        tables = {"asset": parts[parts["weight"] != 0]}
        if groups := groups or scenarios.groups:
            tables["group"] = contributions.by_group(parts, groups)
    each = {
        by: case.labelled(one).sort_values("var", ascending=False) for by, one in tables.items()
    }
    rows = pd.concat(each, names=["by", "name"]).reset_index()
    rows = rows.rename(columns={"weight": "holding", "share": "cvar_share"}).assign(
        origin=scenarios.origin, target=scenarios.target, horizon=scenarios.horizon, level=level
    )
    return rows[[*_LABELS, *_PARTS]]


def _note_values(cases: Sequence[Case]) -> None:
    """Say what each book of quantities is worth."""
    for name, (_, held, scenarios, _) in {case.book: case for case in cases}.items():
        if isinstance(held, Holdings) and held.unit == "quantities":
            sizes = as_positions(
                held, scenarios.assets, scenarios.left_out, source_of(scenarios).prices
            ).sizes
            display.note(
                f"At the run's last prices, {name} is worth {amount(sizes.sum())} net and "
                f"{amount(abs(sizes).sum())} gross."
            )


def run(path: Path, asked: Asked, out: Path | None, append: bool) -> None:
    """Print each book's risk and any contributions, and write them in the run or to `out`."""
    if append and out is None:
        raise InputError("--append needs --out, the file that keeps the history.")
    names = [RISK, CONTRIBUTIONS] if asked.contributions or asked.groups else [RISK]
    files = _files(out, names, append) if out else {}
    given = books.distinct([_book(option) for option in asked.weights])
    groups = read_groups(asked.groups) if asked.groups else None
    fit = actions.open_fit(path, *(() if out else names))
    cases = books.cases(fit, given or None, asked.horizons, asked.draws, asked.seed)
    levels = list(dict.fromkeys(asked.levels))
    tables = {RISK: books.table(cases, levels, asked.kind, True, asked.replay)}
    if CONTRIBUTIONS in names:
        each = [_parts(case, level, asked, groups) for case in cases for level in levels]
        tables[CONTRIBUTIONS] = pd.concat(each)

    _note_values(cases)
    equal = f"equal weights in {len(cases[0].scenarios.assets)} assets"
    for book, rows in tables[RISK].groupby("book", sort=False):
        findings.risk(rows, str(book) if given else equal)
        if (parts := tables.get(CONTRIBUTIONS)) is not None and (parts["book"] == book).any():
            where = files.get(CONTRIBUTIONS, CONTRIBUTIONS)
            findings.contributions(parts[parts["book"] == book], str(where))

    if out is None:
        for name, table in tables.items():
            Inventory(path).write(name, csv_bytes(table))
        return
    labels = {"kind": asked.kind, "run": path.resolve().name}
    written = {
        files[name]: csv_bytes(table.assign(**labels).reindex(columns=_COLUMNS[name]))
        for name, table in tables.items()
    }
    if append:
        _append(written)
    else:
        outputs.write(*((file, "forecast", content) for file, content in written.items()))
        display.note(*(f"Wrote {file}." for file in written))
