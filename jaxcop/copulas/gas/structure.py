"""Which parameters a GAS copula has on a given panel, with their labels, priors and limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcop.bounded import Bounded, bounded_parameters
from jaxcop.copulas import families
from jaxcop.copulas.gas.spec import GasFactor
from jaxcop.data.groups import assign_groups
from jaxcop.estimates import Axis
from jaxcop_kernels import gas
from jaxcop_kernels.gas_recursion import STATE_LIMIT

# Section 3.1 of the paper. Its Gamma(2, 2.5) is shape and scale.
_PRIORS = {
    "a": "Uniform(-0.5, 0.5)",
    "b": "Uniform(0, 1)",
    "gamma": "Normal(0, 1)",
    "f_c": "Uniform(-5, 5)",
}
_NU_PRIORS = {"t": "2 + Gamma(2, rate=0.4)", "skew-t": "4 + Gamma(2, rate=0.4)"}


def expand(values: Mapping[str, Any], owner: Any, groups: int) -> gas.Parameters:
    """The kernel's parameters from the model's: absent ones are 0, and f_c goes to each series."""
    f_c = values["f_c"][..., owner]
    zero = 0 * values["f_c"][..., np.zeros(groups, int)]
    return gas.Parameters(f_c, *(values.get(name, zero) for name in gas.Parameters._fields[1:]))


class Structure:
    """A copula's settings applied to named series."""

    def __init__(self, spec: GasFactor, names: Sequence[str]) -> None:
        self.spec = spec
        labels, self.group = assign_groups(spec.groups, names)
        self.groups = len(labels)
        self.owner = self.group if spec.block_equal else np.arange(len(names))
        """Which entry of `f_c` each series uses."""
        self.home = np.arange(self.groups) if spec.block_equal else self.group
        """The group of each entry of `f_c`."""
        self.axes = dict.fromkeys(spec.parameters, Axis("group", labels))
        if not spec.block_equal:
            self.axes["f_c"] = Axis("series", list(names))

    def limits(self, name: str) -> tuple[float, float]:
        """The values that the model can be evaluated at."""
        if name in ("nu", "gamma"):
            return families.limits(self.spec.family, name)
        return (-STATE_LIMIT, STATE_LIMIT) if name == "f_c" else (-1.0, 1.0)

    def parameters(self) -> dict[str, Bounded]:
        """Every parameter's prior, limits and fixed values."""
        defaults = _PRIORS | {"nu": _NU_PRIORS.get(self.spec.family)}
        return bounded_parameters(self.spec, self.axes, defaults, self.limits)
