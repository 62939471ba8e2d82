"""Files that give each series a group."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxcop.core.errors import InputError, listed, shown, warn
from jaxcop.data import numbers, vocabulary
from jaxcop.data.entries import entries_of, read_rows
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings


def _by_name(entries: Sequence[tuple[int, str, str]], log: Log) -> dict[str, str]:
    first: dict[str, tuple[int, str]] = {}
    for row, name, value in entries:
        earlier, before = first.setdefault(name, (row, value))
        if before != value:
            raise log.error(f"{name} already has the group {shown(before)}, in row {earlier}.", row)
    if not first:
        raise log.error("it gives no name a group.")
    for message in log.warnings:
        warn(message)
    return {name: value for name, (_, value) in first.items()}


def read_groups(path: str | os.PathLike[str], **settings: str | None) -> dict[str, str]:
    """Read a table of series names and their groups.

    Groups that differ only in letter case are one, and a series with no group is left out.

    Parameters
    ----------
    path : str or path-like
        A file of two columns, with or without a header, in any format that `read_panel` takes. With
        more columns, head the ones to use `name` (or `ticker`, `symbol` or `asset`) and `group` (or
        `sector`).
    **settings
        `encoding`, `separator` and `sheet`, as for `read_panel`.

    Returns
    -------
    dict of str to str
        Each series' group, as a copula's `groups` takes it.

    Raises
    ------
    InputError
        If the two columns cannot be found, or a series is given two groups.

    Examples
    --------
    >>> table = pd.DataFrame({"ticker": ["A", "B", "C"], "sector": ["Banks", "Banks", "Energy"]})
    >>> table.to_csv("sectors.csv", index=False)
    >>> jc.read_groups("sectors.csv")
    {'A': 'Banks', 'B': 'Banks', 'C': 'Energy'}
    """
    log = Log(str(path))
    spelling = dict[str, str]()
    rows, _ = read_rows(Path(path), DataSettings(**settings), log)
    _, entries = entries_of(rows, vocabulary.GROUP, log)
    labels = [(row, name, vocabulary.label(value)) for row, name, value in entries]
    given = [
        (row, name, spelling.setdefault(label.casefold(), label))
        for row, name, label in labels
        if label.upper() == "NA" or not numbers.is_missing(label)
    ]
    return _by_name(given, log)


def assign_groups(
    groups: Mapping[str, str] | Sequence[str] | None,
    names: Sequence[str],
    origin: str = "the groups",
) -> tuple[list[str], np.ndarray]:
    """The groups in use, sorted, and each series' place among them. Without groups there is one."""
    if groups is None:
        return ["all"], np.zeros(len(names), int)
    if isinstance(groups, Mapping):
        groups = {str(name): group for name, group in groups.items()}
        keys = [name if name in groups else vocabulary.find(name, groups) for name in names]
        if absent := [name for name, key in zip(names, keys, strict=True) if key is None]:
            raise InputError(
                f"No group is given for {listed(absent)}. Add them to {origin}, "
                "or leave them out of the data (data.columns)."
            )
        groups = [groups[str(key)] for key in keys]
    if len(groups) != len(names):
        raise InputError(f"copula.groups has {len(groups)} entries for {len(names)} series.")
    labels, index = np.unique(np.array(groups, str), return_inverse=True)
    return labels.tolist(), index
