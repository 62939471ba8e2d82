"""The parameters of a max-copula: their labels and limits, and what they give each pair of series.

A position has one angle for each free entry, which then lies a share sin^2 of the way between its
ends on a scale like a correlation's. So an optimiser reaches a boundary at a finite point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxcop.copulas.maximum.settings import Max
from jaxcop.core.errors import InputError
from jaxcop.data.groups import assign_groups
from jaxcop.inference.parameters import SINGLE, Axis, parameters_of
from jaxcop_kernels.copulas.maximum.pairs import Form
from jaxcop_kernels.numerics.arrays import AnyArray, gather

BETWEEN = "between groups"
Values = dict[str, PyTree]
_ALPHA = {"gumbel": (1.0, 50.0), "clayton": (0.02, 50.0), "t": (0.0, 0.999)}
_LIMITS = {"c": (0.001, 0.999), "gamma": (0.0, 15.0), "nu": (2.05, 200.0)}
# Maps to and from the bounded scale. `alpha`'s is Kendall's tau.
_SAME = (lambda x: x, lambda x: x)
_SCALES = {
    "gumbel": (lambda x: 1 - 1 / x, lambda x: 1 / (1 - x)),
    "clayton": (lambda x: x / (x + 2), lambda x: 2 * x / (1 - x)),
    "beta": (lambda x: x / (1 + x**2) ** 0.5, lambda x: x / (1 - x**2) ** 0.5),
    "gamma": (lambda x: x**2 / (1 + x**2), lambda x: (x / (1 - x) + 1e-300) ** 0.5),
    "nu": (lambda x: -1 / x, lambda x: -1 / x),
}


class Ends(NamedTuple):
    """One parameter's least and greatest values, and where in the position each entry's angle
    is.
    """

    low: Float[AnyArray, " entries"]
    high: Float[AnyArray, " entries"]
    at: Int[AnyArray, " entries"]


class Members(NamedTuple):
    """Each series' group, and its entries of `beta` and of `gamma` and `alpha`; 0 there means none
    of its own.
    """

    group: Int[AnyArray, " series"]
    beta: Int[AnyArray, " series"]
    own: Int[AnyArray, " series"]


@dataclass(frozen=True)
class Shape:
    """The model, as far as compiled code depends on it. Methods take NumPy or JAX's as `xp`."""

    form: Form
    blocks: bool

    def scale(self, name: str) -> tuple[PyTree, PyTree]:
        """The maps of a parameter to and from its bounded scale."""
        key = self.form.families[-1] if name == "alpha" else name
        return _SAME if name == "beta" and not self.blocks else _SCALES.get(key, _SAME)

    def ends(
        self, xp: ModuleType, name: str, ends: Ends, first_share: AnyArray
    ) -> tuple[PyTree, PyTree]:
        """The ends on the bounded scale. No `alpha` within a group is below that between groups."""
        low, high = (self.scale(name)[0](end) for end in ends[:2])
        if name != "alpha":
            return low, high
        first = np.arange(len(low)) == 0
        top = high.min()
        between = low[0] + first_share * (top - low[0])
        return xp.where(first, low, xp.maximum(low, between)), xp.where(first, top, high)

    def values(self, xp: ModuleType, ends: dict[str, Ends], shares: AnyArray) -> Values:
        """Every parameter's entries, from the shares of the free ones."""
        found = {}
        shares = xp.concatenate([shares, xp.zeros(1)])
        for name, own in ends.items():
            low, high = self.ends(xp, name, own, gather(shares, own.at[:1]).sum())
            found[name] = xp.where(
                own.at < 0,
                own.low,
                self.scale(name)[1](low + gather(shares, own.at) * (high - low)),
            )
        return found

    def loadings(
        self, xp: ModuleType, values: Values, members: Members
    ) -> list[tuple[PyTree, PyTree]]:
        """For each component, each series' two loadings; or `alpha` between groups, and within each
        series' group.
        """
        found = []
        if "beta" in values:
            beta = gather(values["beta"], members.beta)
            gamma = (
                gather(xp.concatenate([xp.zeros(1), values["gamma"]]), members.own)
                if self.blocks
                else 0 * beta
            )
            size = xp.sqrt(1 + beta**2 + gamma**2) if self.blocks else 1
            found.append((beta / size, gamma / size))
        if "alpha" in values:
            found.append((values["alpha"][0], gather(values["alpha"], members.own)))
        return found

    def of_pairs(
        self, xp: ModuleType, values: Values, members: Members, left: AnyArray, right: AnyArray
    ) -> tuple[PyTree, PyTree, tuple[PyTree, ...]]:
        """`c`, `nu`, and each component's strength for these pairs."""
        same = members.group[left] == members.group[right]
        strengths = []
        for common, own in self.loadings(xp, values, members):
            factor = xp.ndim(common) > 0
            strengths.append(
                gather(common, left) * gather(common, right)
                + same * gather(own, left) * gather(own, right)
                if factor
                else xp.where(same, gather(own, left), common)
            )
        c, nu = (values[name][0] if name in values else xp.ones(()) for name in ("c", "nu"))
        return c, nu, tuple(strengths)


class Structure:
    """A max-copula's settings applied to some series.

    A group of one has no `gamma` or `alpha` of its own.
    """

    def __init__(self, spec: Max, names: Sequence[str]) -> None:
        labels, group = assign_groups(spec.groups, names)
        self.spec = spec
        self.names = list(names)
        self.groups = list(labels)
        self.shape = Shape(Form(spec.components, spec.model == "mixture"), len(labels) > 1)
        blocks = self.shape.blocks
        several = (np.bincount(group) > 1) & self.shape.blocks
        self.members = Members(
            group, group if blocks else np.arange(len(names)), (np.cumsum(several) * several)[group]
        )
        self.order = np.lexsort((np.random.default_rng(0).random(len(group)), group))
        """The series round the circle of pairs: by group, so that neighbours share one."""
        self.around = Members(*(part[self.order] for part in self.members))
        larger = [label for label, kept in zip(labels, several, strict=True) if kept]
        if BETWEEN in labels:
            raise InputError(
                f"No group may be called {BETWEEN!r}, which labels copula.alpha. Rename it."
            )
        axes = {
            "alpha": Axis("level", [BETWEEN, *larger] if blocks else [""]),
            "beta": Axis("group", labels) if blocks else Axis("series", names),
            "gamma": Axis("within", larger),
        }
        self.axes = {
            name: axes.get(name, SINGLE) for name in spec.parameters if blocks or name != "gamma"
        }
        for name in {*spec.fixed, *spec.priors} - self.axes.keys():
            raise InputError(f"copula.{name} needs two groups or more.")
        self.parameters = parameters_of(
            spec, self.axes, dict.fromkeys(self.axes, "Uniform(-1000, 1000)"), self.limits
        )
        if (
            "beta" in self.axes
            and self.parameters["beta"].is_free.all()
            and "beta" not in spec.priors
        ):
            self.parameters["beta"] = self.parameters["beta"].positive_at(0)
        self.ends = dict[str, Ends]()
        self.size = 0
        for name, one in self.parameters.items():
            at = np.where(one.is_free, self.size + np.cumsum(one.is_free) - 1, -1)
            low, high = (np.where(one.is_free, end, one.fixed) for end in (one.low, one.high))
            self.ends[name] = Ends(low, high, at)
            self.size += len(one.free)
        if "alpha" in self.ends:
            self.require_order(self.ends["alpha"].low[0], self.ends["alpha"].high)

    def limits(self, name: str) -> tuple[float, float]:
        """The values that a parameter can take."""
        if name == "beta":
            return (-15.0, 15.0) if self.shape.blocks else (-0.9995, 0.9995)
        return _ALPHA[self.spec.components[-1]] if name == "alpha" else _LIMITS[name]

    def require_order(self, between: float, alphas: np.ndarray) -> None:
        """Refuse a hierarchy that is no copula."""
        if between > alphas.min():
            label = self.axes["alpha"].labels[int(alphas.argmin())]
            raise InputError(
                f"copula.alpha of {label} must be at least the {between:g} between groups."
            )

    def values(self, position: np.ndarray) -> Values:
        """Every parameter's entries."""
        return self.shape.values(np, self.ends, np.sin(position) ** 2)

    def stacked(self, positions: np.ndarray) -> Values:
        """The (positions, entries) values of every parameter."""
        each = [self.values(position) for position in positions]
        return {name: np.stack([one[name] for one in each]) for name in self.ends}

    def position(self, values: Values, margin: float) -> np.ndarray:
        """The position of some values, moved at least a share `margin` inside their ends."""
        found = np.zeros(self.size + 1)
        for name, own in self.ends.items():
            shares = np.zeros(1)
            for _ in range(2):  # the first pass finds the first entry's share
                low, high = self.shape.ends(np, name, own, shares[:1].sum())
                shares = (
                    (self.shape.scale(name)[0](values[name]) - low) / (high - low + 1e-12)
                ).clip(margin, 1 - margin)
            found[own.at] = np.arcsin(np.sqrt(shares))
        return found[:-1]
