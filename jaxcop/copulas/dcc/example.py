"""A dynamic-correlation copula at known values, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.core.errors import InputError
from jaxcop.inference.truth import truth_table, typical_values

_TYPICAL = {
    "a": (0.02, 0.02),
    "b": (0.96, 0.96),
    "g": (0.01, 0.01),
    "nu": (4, 4),
    "rho": (0.5, 0.5),
}


def example(
    spec: Dcc, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[DccFit, pd.DataFrame]:
    """A fit with one draw, whose correlations start at their long-run values."""
    values = typical_values(
        structure.parameters(spec.replace(targeting=False), names),
        _TYPICAL,
        given,
        structure.LIMITS.__getitem__,
    )
    structure.require_definite(values["rho"], len(names), "copula.rho")
    if sum(values[name][0] for name in "abg" if name in values) >= 1:
        raise InputError("The true copula.a, copula.b and copula.g must sum to less than 1.")
    empty = np.zeros((0, len(names)))
    draws = {name: value[None] for name, value in values.items()}
    fit = DccFit(
        spec, tuple(names), empty, empty, np.array(0), np.array(0.0), np.eye(len(names)), **draws
    )
    labelled = {name: (structure.axis(name, names), value) for name, value in values.items()}
    return fit, truth_table("copula", labelled)
