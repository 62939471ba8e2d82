"""Stochastic-volatility margins at known values, to simulate from."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError
from jaxcop.inference import truth
from jaxcop.inference.parameters import Axis
from jaxcop.inference.truth import true_values
from jaxcop.margins.sv.fitted import SvFit
from jaxcop.margins.sv.priors import LEAST_NU
from jaxcop.margins.sv.settings import StochasticVolatility

_TYPICAL = {
    "mu": 5e-4,
    "level": -8.8,
    "persistence": 0.97,
    "sigma2": 0.04,
    "leverage": -0.4,
    "nu": 10.0,
    "gamma": -1e-3,
}


def example(
    spec: StochasticVolatility, names: Sequence[str], given: Mapping[str, ArrayLike]
) -> tuple[SvFit, pd.DataFrame]:
    """Margins whose log variances start from their stationary distribution."""
    values = true_values("margins", spec.typical(names, _TYPICAL), given)
    inside = np.abs([values["persistence"], values.get("leverage", 0 * values["mu"])]).max() < 1
    if not (
        inside
        and values["sigma2"].min() > 0
        and np.min(values.get("nu", np.inf)) > LEAST_NU.get(spec.dist, 0)
    ):
        raise InputError(
            "The margins' true persistence and leverage must lie within 1, with sigma2 above 0 "
            "and nu above 2.5 (4 for the skew-t)."
        )
    fit = SvFit.before_data(spec, names, values)
    return fit, truth.truth_table(
        "margins", {name: (Axis("series", names), value) for name, value in values.items()}
    )
