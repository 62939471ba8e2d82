"""A stochastic copula at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.stochastic import filters
from jaxcop.copulas.stochastic.fitted import StochasticFit
from jaxcop.copulas.stochastic.settings import Stochastic
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.inference.truth import truth_table, typical_values

# Values are spread evenly from the first to the second over states or groups.
_TYPICAL = {
    "mu": (0.1, 1.1),
    "phi": (0.96, 0.96),
    "sigma2": (0.012, 0.012),
    "nu": (6, 12),
    "gamma": (-0.4, -0.1),
    "order": (-4, -2),
    "concentration": (2, 2),
}


def example(
    spec: Stochastic, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[StochasticFit, pd.DataFrame]:
    """A fit with one draw and no history, whose states start at their means."""
    structure = Structure(spec, names)
    values = typical_values(structure.parameters(), _TYPICAL, given, structure.limits)
    draws = {name: value[None] for name, value in values.items()}
    means = draws["mu"].reshape(1, structure.model.components, -1)
    start = filters.start(structure.model, draws, means, np.random.default_rng(0).standard_normal)
    fit = StochasticFit.of(structure, names, draws).replace(filtered=start)
    truth = truth_table(
        "copula", {name: (structure.axes[name], value) for name, value in values.items()}
    )
    return fit, truth[np.concatenate(list(structure.used.values()))].reset_index(drop=True)
