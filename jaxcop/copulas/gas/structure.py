"""Which parameters a GAS copula has on a given panel, with their labels, priors and limits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcop.copulas import families
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.core.errors import InputError
from jaxcop.data.groups import assign_groups
from jaxcop.inference.parameters import Axis, Parameter, parameters_of
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas.recursion import STATE_LIMIT, Recursion
from jaxcop_kernels.numerics.arrays import AnyArray, gather

# Section 3.1 of the paper. Its Gamma(2, 2.5) is shape and scale.
_PRIORS = {
    "a": "Uniform(-0.5, 0.5)",
    "b": "Uniform(0, 1)",
    "gamma": "Normal(0, 1)",
    "f_c": "Uniform(-5, 5)",
}
_PRIORS |= {"h_c": "Normal(0, 1.5)", "a_sector": _PRIORS["a"], "b_sector": _PRIORS["b"]}
_PRIORS |= {"w": "Normal(0, 0.3)"}
SECTOR_NAMES = ("h_c", "a_sector", "b_sector")
_SERIES_AN_EXTRA_FACTOR = 4
_NU_PRIORS = {"t": "2 + Gamma(2, rate=0.4)", "skew-t": "4 + Gamma(2, rate=0.4)"}


class Sectors(NamedTuple):
    """Which entry of `h_c`, and of `a_sector` and `b_sector`, each series uses; -1 for none."""

    owner: Int[AnyArray, " series"]
    group: Int[AnyArray, " series"]


def expand(
    values: Mapping[str, AnyArray], owner: AnyArray, groups: int, sectors: Sectors | None = None
) -> gas.Parameters:
    """The kernel's parameters from the model's: absent ones are 0, and f_c goes to each series."""
    f_c = gather(values["f_c"], owner)
    zero = 0 * values["f_c"][..., :1].repeat(groups, -1)
    parameters = gas.Parameters(
        f_c, *(values.get(name, zero) for name in ("a", "b", "nu", "gamma"))
    )
    if sectors is None:
        return parameters
    if "w" in values:
        parameters = parameters._replace(w=values["w"].reshape(*f_c.shape[:-1], -1, f_c.shape[-1]))
    entries = zip(SECTOR_NAMES, (sectors.owner, sectors.group, sectors.group), strict=True)
    return parameters._replace(
        sectors=Recursion(
            *(gather(values.get(name, f_c * 0), at) * (at >= 0) for name, at in entries)
        )
    )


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
        if spec.sector_dynamic and not spec.sector_factors:
            raise InputError("copula.sector_dynamic needs copula.sector_factors=true.")
        self.sectors = (
            self._sectors(np.array(names), np.array(labels)) if spec.sector_factors else None
        )
        if spec.extra_factors:
            self.axes["w"] = self._extra(names)

    def _extra(self, names: Sequence[str]) -> Axis:
        """The labels of `w`. The market is factor 1 and the groups' are factor 2."""
        spec = self.spec
        most = len(names) // _SERIES_AN_EXTRA_FACTOR
        if not spec.sector_factors or spec.sector_dynamic:
            raise InputError(
                "copula.extra_factors needs copula.sector_factors=true and "
                "copula.sector_dynamic=false."
            )
        if spec.extra_factors > most:
            raise InputError(
                f"copula.extra_factors needs {_SERIES_AN_EXTRA_FACTOR} series a factor, so "
                f"{len(names)} series allow {most}."
            )
        if "w" in spec.fixed:
            raise InputError(
                "copula.fixed.w cannot be set, since the fit chooses the extra factors' rotation."
            )
        factors = range(3, 3 + spec.extra_factors)
        return Axis("loading", [f"{name}: factor {k}" for k in factors for name in names])

    def _sectors(self, names: np.ndarray, labels: np.ndarray) -> Sectors:
        """A group of one has no factor.

        In a group of two only the loadings' product is known, so they are equal.
        """
        sizes = np.bincount(self.group)
        if len(sizes) < 2 or sizes.max() < 2:
            raise InputError(
                "copula.sector_factors needs two groups or more, and one of them with two "
                "series. Give data.groups a file, or auto."
            )
        shared = (sizes == 2) | self.spec.block_equal
        first = np.where(
            shared[self.group],
            np.unique(self.group, return_index=True)[1][self.group],
            np.arange(len(names)),
        )
        entries = np.unique(first[sizes[self.group] > 1])
        self.axes["h_c"] = Axis(
            "member",
            [str(labels[self.group[i]] if shared[self.group[i]] else names[i]) for i in entries],
        )
        self.axes |= dict.fromkeys(
            self.axes.keys() & SECTOR_NAMES[1:], Axis("sector", labels[sizes > 1].tolist())
        )
        has = sizes[self.group] > 1
        return Sectors(
            np.where(has, np.searchsorted(entries, first), -1),
            np.where(has, np.cumsum(sizes > 1)[self.group] - 1, -1),
        )

    def limits(self, name: str) -> tuple[float, float]:
        """The values that the model can be evaluated at."""
        if name in ("nu", "gamma"):
            return families.limits(self.spec.family, name)
        return (-STATE_LIMIT, STATE_LIMIT) if name in ("f_c", "h_c", "w") else (-1.0, 1.0)

    def parameters(self) -> dict[str, Parameter]:
        """Every parameter's prior, limits and fixed values."""
        defaults = _PRIORS | {"nu": _NU_PRIORS.get(self.spec.family)}
        parameters = parameters_of(self.spec, self.axes, defaults, self.limits)
        if "w" in parameters and (parameters["w"].low * parameters["w"].high >= 0).any():
            raise InputError(
                "copula.priors.w must allow both signs, since each factor's w sum to about 0."
            )
        return parameters
