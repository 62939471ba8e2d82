"""The quantile tables that ship with the package.

`tables.npz` is the output of `jaxcop_kernels.distributions.tabulated.build`, stored so that no run
waits for it. `python -m jaxcop.inference.tables` writes it again.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcop.core.precision import float64
from jaxcop_kernels.distributions import tabulated

_FILE = Path(__file__).with_name("tables.npz")
RANGES = {"t": tabulated.STUDENT_T, "skew-t": tabulated.SKEW_T}


@functools.cache
def _stored(family: str) -> tabulated.Table:
    with np.load(_FILE) as stored:
        return tabulated.table(stored[family], RANGES[family])


def table(family: str) -> tabulated.Table:
    """The table of the `t` or `skew-t` family, as a new view of the same numbers.

    JAX 0.10 remembers the precision at which a program closed over a NumPy array, by its identity,
    and fails when that array is next used at the other precision.
    """
    return jax.tree.map(np.ndarray.view, _stored(family))


@functools.cache
def _shared(family: str, x64: bool) -> tabulated.Table:
    return table(family)


def constant(family: str) -> tabulated.Table:
    """The table for a program to close over: one for each precision, so that it is held once."""
    return _shared(family, jax.enable_x64.value)


@float64
def _rebuild() -> None:
    built: dict[str, Any] = {
        name: np.asarray(tabulated.build(covers)) for name, covers in RANGES.items()
    }
    np.savez(_FILE, **built)


if __name__ == "__main__":
    _rebuild()
