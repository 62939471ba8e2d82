"""Posterior draws in the layout that ArviZ reads. xarray is slow to load, so it waits for a use."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.core.errors import InputError
from jaxcop.inference.estimates import Estimates
from jaxcop.storage.arrays import DAMAGE

if TYPE_CHECKING:
    import xarray as xr


def datasets(reports: Mapping[str, Estimates]) -> dict[str, xr.Dataset]:
    """The `posterior` and `sample_stats` groups, from each stage's estimates.

    The margins and the copula are sampled separately. Where their lengths differ, the margins go
    in groups of their own, `margins_posterior` and `margins_sample_stats`.
    """
    import xarray as xr

    groups: dict[str, xr.Dataset] = {}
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


class Stored(Mapping[str, "xr.Dataset"]):
    """The groups of a netCDF file, which is read when one is first needed."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        import xarray as xr

        try:
            with xr.open_datatree(io.BytesIO(self.content), engine="h5netcdf") as tree:
                return {name: node.to_dataset().load() for name, node in tree.children.items()}
        except DAMAGE as error:
            raise InputError(f"The run's posterior.nc cannot be read ({error}).") from None

    def __getitem__(self, name: str) -> xr.Dataset:
        return self._groups[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)


def to_bytes(groups: Mapping[str, xr.Dataset]) -> bytes:
    """The netCDF file's contents."""
    if isinstance(groups, Stored):
        return groups.content
    import xarray as xr

    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))
