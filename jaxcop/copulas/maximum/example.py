"""A max-copula at known values, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.maximum.fitted import MaxFit
from jaxcop.copulas.maximum.settings import Max
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.inference.truth import truth_table, typical_values

_TYPICAL = {"c": (0.5, 0.5), "gamma": (0.8, 1.0), "nu": (6, 6)}
_TYPICAL_ALPHA = {"gumbel": (1.5, 2.0), "clayton": (1.0, 2.0), "t": (0.4, 0.6)}


def example(
    spec: Max, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[MaxFit, pd.DataFrame]:
    """A fit with one draw."""
    structure = Structure(spec, names)
    ends = _TYPICAL | {
        "beta": (1.0, 1.2) if structure.model.blocks else (0.2, 0.8),
        "alpha": _TYPICAL_ALPHA.get(spec.components[-1], (0, 0)),
    }
    values = typical_values(structure.parameters, ends, given, structure.limits)
    if "alpha" in values:
        structure.require_order(values["alpha"][0], values["alpha"])
    draws = {name: value[None] for name, value in values.items()}
    bounded = {name: structure.model.scale(name).bounded(value) for name, value in values.items()}
    fit = MaxFit(spec, tuple(names), structure.space.position(bounded, 0), np.array(0)).replace(
        **draws
    )
    truth = {name: (structure.axes[name], value) for name, value in values.items()}
    return fit, truth_table("copula", truth)
