"""The quantile tables that ship with the package.

`tables.npz` is the output of `jaxcop_kernels.tabulated.build`, stored so that no run waits for it.
`python -m jaxcop.tables` writes it again.
"""

import functools
from pathlib import Path

import numpy as np

from jaxcop.precision import float64
from jaxcop_kernels import tabulated

_FILE = Path(__file__).with_name("tables.npz")
RANGES = {"t": tabulated.STUDENT_T, "skew-t": tabulated.SKEW_T}


@functools.cache
def table(family: str) -> tabulated.Table:
    """The table of the `t` or `skew-t` family."""
    with np.load(_FILE) as stored:
        return tabulated.table(stored[family], RANGES[family])


@float64
def _rebuild() -> None:
    built = {name: np.asarray(tabulated.build(covers)) for name, covers in RANGES.items()}
    np.savez(_FILE, allow_pickle=False, **built)


if __name__ == "__main__":
    _rebuild()
