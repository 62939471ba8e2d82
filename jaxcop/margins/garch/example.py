"""GARCH-family margins at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError
from jaxcop.inference.parameters import Axis
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import GAMMA_LIMIT, NU_RANGE, Structure
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray

_SHARED = {"mu": 5e-4, "phi1": -0.02, "nu": 7.0, "gamma": -0.1}
_TYPICAL = {
    "garch": {"omega": 4e-6, "alpha": 0.08, "beta": 0.9},
    "gjr": {"omega": 4e-6, "alpha": 0.03, "leverage": 0.1, "beta": 0.9},
    "egarch": {"omega": -0.25, "alpha": 0.15, "leverage": -0.07, "beta": 0.97},
}


def example(
    spec: Garch, names: Sequence[str], given: Mapping[str, ArrayLike]
) -> tuple[GarchFit, pd.DataFrame]:
    """Margins that start at their long-run mean and variance. Empirical innovations are normal."""
    structure = Structure.of(spec)
    values = true_values("margins", spec.typical(names, _SHARED | _TYPICAL[spec.model]), given)
    vector = np.stack(list(values.values()))
    at, shape = structure.split(vector)
    reaction = 0 if structure.exponential else at.alpha.sum(0) + at.leverage.sum(0) / 2
    slack = 1 - at.beta.sum(0) - reaction
    positive = (
        structure.exponential or min(at.omega.min(), at.alpha.min(), at.beta.min(initial=0)) >= 0
    )
    if not (positive and (slack > 0).all() and (np.abs(at.phi.sum(0)) < 1).all()):
        raise InputError(
            "The margins' true parameters must give a positive, stationary variance and mean."
        )
    limits = NU_RANGE.get(structure.dist, (0, 0)), (-GAMMA_LIMIT, GAMMA_LIMIT)
    for name, row, (low, high) in zip(("nu", "gamma"), shape, limits, strict=False):
        if row.min() < low or row.max() > high:
            raise InputError(f"margins.{name} must lie from {low:g} to {high:g}.")
    level = at.omega / slack
    news = 0 * level if structure.exponential else level
    lags = zip(
        (at.mu / (1 - at.phi.sum(0)), news, news / 2, level),
        (at.phi, at.alpha, at.leverage, at.beta),
        strict=True,
    )
    state: list[AnyArray] = [np.broadcast_to(value, (1, *like.shape)) for value, like in lags]
    state[0] = np.pad(state[0], ((0, 0), (0, structure.ma), (0, 0)))
    fit = GarchFit(spec, tuple(names), vector[None], garch.State(*state))
    return fit, truth_table(
        "margins", {name: (Axis("series", names), row) for name, row in values.items()}
    )
