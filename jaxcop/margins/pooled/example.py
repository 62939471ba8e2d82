"""Pooled margins at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError
from jaxcop.inference.parameters import SINGLE, Axis
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins.pooled import structure
from jaxcop.margins.pooled.fitted import PooledFit
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop.margins.pooled.structure import LIMITS, TYPICAL
from jaxcop_kernels.numerics.arrays import AnyArray

_DAILY_SD = 0.01, 0.02


def example(
    spec: Pooled, names: Sequence[str], given: Mapping[str, ArrayLike]
) -> tuple[PooledFit, pd.DataFrame]:
    """Margins whose daily sds start from 1% to 2%, with a long past behind their levels."""
    typical = {name: np.array([TYPICAL[name]]) for name in SHARED}
    typical |= {"mu": np.zeros(len(names)), "nu": np.full(len(names), TYPICAL["nu"])}
    for name, one in structure.constraints(spec, names).items():
        typical[name] = np.where(one.is_free, typical[name], one.fixed)
    values = true_values("margins", typical, given)
    for name, (low, high) in LIMITS.items():
        if values[name].min() < low or values[name].max() > high:
            raise InputError(f"margins.{name} must lie from {low:g} to {high:g}.")
    levels = 2 * np.log(np.linspace(*_DAILY_SD, len(names)))
    weight: AnyArray = np.full(len(names), 1 / (1 - 0.5 ** (1 / spec.half_life)))
    state = structure.first_state(levels)._replace(weight=weight)
    shared = np.concatenate([values[name] for name in SHARED])
    fit = PooledFit(spec, tuple(names), shared, values["mu"], values["nu"], levels, state)
    axes = {name: SINGLE if name in SHARED else Axis("series", names) for name in values}
    return fit, truth_table("margins", {name: (axes[name], values[name]) for name in values})
