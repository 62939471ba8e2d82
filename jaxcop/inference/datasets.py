"""Posterior draws in the layout that ArviZ reads."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
import xarray as xr

from jaxcop.inference.estimates import Estimates

Groups = dict[str, xr.Dataset]


def datasets(reports: Mapping[str, Estimates]) -> Groups:
    """The `posterior` and `sample_stats` groups, from each stage's estimates.

    The margins and the copula are sampled separately. Where their lengths differ, the margins go
    in groups of their own, `margins_posterior` and `margins_sample_stats`.
    """
    groups: Groups = {}
    for stage, report in reversed(list(reports.items())):
        if not report.draws:
            continue
        chains, length, _ = next(iter(report.draws.values()))[1].shape
        coords = {"chain": np.arange(chains), "draw": np.arange(length)}
        labels = {axis.name: list(axis.labels) for axis, _ in report.draws.values()}
        variables = {
            name: (("chain", "draw", axis.name), v) for name, (axis, v) in report.draws.items()
        }
        draws = xr.Dataset(variables, coords | labels)
        prefix = f"{stage}_" if groups else ""
        if groups and groups["posterior"].sizes["draw"] == length:
            groups["posterior"] = xr.merge([draws, groups["posterior"]], join="exact")
        else:
            groups[f"{prefix}posterior"] = draws
        stats = {
            name: (("chain", "draw", "series")[: v.ndim], v) for name, v in report.stats.items()
        }
        groups[f"{prefix}sample_stats"] = xr.Dataset(stats, coords)
    return groups


def to_bytes(groups: Groups) -> bytes:
    """The netCDF file's contents."""
    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def read(file: BinaryIO) -> Groups:
    """The groups of a netCDF file."""
    with xr.open_datatree(file, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}
