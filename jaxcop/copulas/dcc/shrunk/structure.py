"""The parameters of the shrunk dynamics."""

import numpy as np

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.core.errors import InputError

LIMITS = {"a": (0.0, 0.3), "b": (0.0, 0.995), "g": (-0.3, 0.3), "nu": (3.0, 200.0)}
TYPICAL = {"a": 0.04, "b": 0.95, "g": 0.06, "nu": 10.0}


def fixed_values(spec: Dcc) -> dict[str, float]:
    """The checked values of `copula.fixed`."""
    fixed = {}
    for name, given in spec.fixed.items():
        low, high = LIMITS[name]
        if isinstance(given, dict) or np.size(given) != 1:
            raise InputError(f"copula.fixed.{name} must be one number.")
        fixed[name] = float(np.ravel(given)[0])
        if not low <= fixed[name] <= high:
            raise InputError(f"copula.fixed.{name} must lie from {low:g} to {high:g}.")
    if fixed.get("a") == fixed.get("g") == 0:  # the level never moves, so b means nothing
        fixed.setdefault("b", 0.0)
    return fixed
