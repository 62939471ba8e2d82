"""The GAS copula at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.copulas.gas import extra
from jaxcop.copulas.gas.fitted import GasFit
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.copulas.gas.structure import Structure
from jaxcop.inference.truth import truth_table, typical_values

# Values are spread evenly from the first to the second over groups or series.
_TYPICAL = {
    "a": (0.05, 0.05),
    "b": (0.98, 0.98),
    "nu": (6, 12),
    "gamma": (-0.4, -0.1),
    "f_c": (0.8, 2.4),
    "h_c": (1.5, 0.9),
    "a_sector": (0.05, 0.05),
    "b_sector": (0.97, 0.97),
    "w": (0, 0),
}


def example(
    spec: GasFactor, names: Sequence[str], given: Mapping[str, ArrayLike]
) -> tuple[GasFit, pd.DataFrame]:
    """A fit with one draw and no history. Fixed parameters keep their values."""
    structure = Structure(spec, names)
    if spec.extra_factors:
        given = {"copula.w": extra.typical(spec.extra_factors, len(names)).ravel(), **given}
    values = typical_values(structure.parameters(), _TYPICAL, given, structure.limits)
    fit = GasFit.before_data(
        structure, names, {name: value[None] for name, value in values.items()}
    )
    return fit, truth_table(
        "copula", {name: (structure.axes[name], v) for name, v in values.items()}
    )
