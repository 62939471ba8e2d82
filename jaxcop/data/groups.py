"""Files that give each series a group or a weight."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.errors import InputError, listed


def read_groups(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read a table of series names and their groups."""
    return dict(pd.read_csv(path, dtype=str, keep_default_na=False).iloc[:, :2].to_numpy())


def read_weights(path: str | os.PathLike[str]) -> dict[str, float]:
    """Read a table of asset names and their weights."""
    return {name: float(weight) for name, weight in read_groups(path).items()}


def assign_groups(
    groups: Mapping[str, str] | Sequence[str] | None, names: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    """The groups in use, sorted, and each series' place among them. Without groups there is one."""
    if groups is None:
        return ["all"], np.zeros(len(names), int)
    if isinstance(groups, Mapping):
        if absent := [name for name in names if name not in groups]:
            raise InputError(f"No group is given for {listed(absent)}. Add them to the groups.")
        groups = [groups[name] for name in names]
    if len(groups) != len(names):
        raise InputError(f"copula.groups has {len(groups)} entries for {len(names)} series.")
    labels, index = np.unique(np.array(groups, str), return_inverse=True)
    return labels.tolist(), index
