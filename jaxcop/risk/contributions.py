"""Euler contributions: each holding's part of a portfolio's VaR and CVaR, and each group's."""

import os
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, shown
from jaxcop.data.groups import assign_groups, read_groups
from jaxcop.risk import figures, measures
from jaxcop.risk.days import Kind
from jaxcop.risk.figures import Replayed, Source
from jaxcop.risk.weights import ByName, Positions, by_name

Measure = Literal["cvar", "var", "both"]
Groups: TypeAlias = ByName[str] | str | os.PathLike[str]
"""Each asset's group, perhaps in a file."""


def _shares(parts: np.ndarray) -> np.ndarray:
    return parts / parts.sum() if parts.sum() else np.zeros_like(parts)


def by_asset(
    source: Source,
    held: Positions,
    level: float,
    kind: Kind,
    replayed: Replayed | None,
    measure: Measure,
) -> pd.DataFrame:
    """The table of `Scenarios.contributions`, whose parts sum to the corrected figures."""
    if measure not in ("cvar", "var", "both"):
        raise InputError(f"measure must be 'cvar', 'var' or 'both', not {shown(measure)}.")
    sample, weights = source.sample, held.weights
    whole = figures.at_level(source, weights, level, kind, replayed)
    own = np.array(measures.contributions(sample.bounded(kind), weights, level))
    shares = _shares(own)
    columns = {"weight": held.sizes}
    if measure != "var":
        cvar = shares * whole["cvar"] if own.sum() else own
        columns |= {"cvar": held.scale * cvar, "share": shares}
    if measure != "cvar":
        var = np.array(measures.var_contributions(sample.whole(kind), weights, level))
        # The correction is shared as the CVaR is: shares of a VaR near 0 are without bound.
        var += shares * (whole["var"] - var.sum())
        share = "var_share" if measure == "both" else "share"
        columns |= {"var": held.scale * var, share: _shares(var)}
    rows = pd.DataFrame(columns, pd.Index(sample.simulator.assets, name="asset")) + 0.0  # no -0
    return held.marked(rows)


def by_group(parts: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """The sums of a table `by_asset`. Only the assets that are held need a group."""
    origin, assets = "the groups", list(parts.index)
    if isinstance(groups, str | os.PathLike):
        origin, groups = str(groups), read_groups(groups)
    named = by_name(groups, assets, "The groups")
    if not isinstance(named, Mapping):
        labels, index = assign_groups(list(named), assets)
        named = dict(zip(assets, np.array(labels)[index], strict=True))
    held = parts[parts["weight"] != 0]
    labels, index = assign_groups(named, list(held.index), origin)
    sums = held.groupby(index).sum().set_axis(pd.Index(labels, name="group"))
    sums.attrs = parts.attrs
    return sums
