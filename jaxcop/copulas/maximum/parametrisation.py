"""From a position to a max-copula's parameters, and from those to what each pair of series has.

A position has one angle for each free entry, which then lies a share sin^2 of the way between its
ends on a scale like a correlation's. So an optimiser reaches a boundary at a finite point. The
arrays may be NumPy's or JAX's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxcop_kernels.copulas.maximum.pairs import Components
from jaxcop_kernels.numerics.arrays import AnyArray, gather, namespace

Values = dict[str, AnyArray]
"""Each parameter's entries, by name."""


class Scale(NamedTuple):
    """A parameter's maps to and from its bounded scale."""

    bounded: Callable[[AnyArray], AnyArray]
    natural: Callable[[AnyArray], AnyArray]


_SAME = Scale(lambda x: x, lambda x: x)
# An Archimedean `alpha` has the scale of Kendall's tau.
_SCALES = {
    "gumbel": Scale(lambda x: 1 - 1 / x, lambda x: 1 / (1 - x)),
    "clayton": Scale(lambda x: x / (x + 2), lambda x: 2 * x / (1 - x)),
    "beta": Scale(lambda x: x / (1 + x**2) ** 0.5, lambda x: x / (1 - x**2) ** 0.5),
    "gamma": Scale(lambda x: x**2 / (1 + x**2), lambda x: (x / (1 - x) + 1e-300) ** 0.5),
    "nu": Scale(lambda x: -1 / x, lambda x: -1 / x),
}


class Ends(NamedTuple):
    """One parameter's least and greatest values, and where in the position each entry's angle is.

    That place is -1 for a fixed entry.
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


class PairParameters(NamedTuple):
    """All that some pairs' densities depend on. A model without `c` or `nu` has 1 there."""

    c: Float[AnyArray, ""]
    nu: Float[AnyArray, ""]
    strengths: tuple[Float[AnyArray, "*pairs"], ...]
    """Each component's correlation or Archimedean parameter."""


@dataclass(frozen=True)
class MaxModel:
    """The model, as far as compiled code depends on it. It has `blocks` if it has groups."""

    components: Components
    blocks: bool

    def scale(self, name: str) -> Scale:
        """That of one parameter."""
        key = self.components.families[-1] if name == "alpha" else name
        return _SAME if name == "beta" and not self.blocks else _SCALES.get(key, _SAME)

    def loadings(self, values: Values, members: Members) -> list[tuple[AnyArray, AnyArray]]:
        """For each component, each series' two loadings; or `alpha` between groups, and within each
        series' group.
        """
        xp = namespace(*values.values())
        loadings = []
        if "beta" in values and self.blocks:
            beta = gather(values["beta"], members.beta)
            gamma = gather(xp.concatenate([xp.zeros(1), values["gamma"]]), members.own)
            size = xp.sqrt(1 + beta**2 + gamma**2)
            loadings.append((beta / size, gamma / size))
        elif "beta" in values:
            beta = gather(values["beta"], members.beta)
            loadings.append((beta, 0 * beta))
        if "alpha" in values:
            loadings.append((values["alpha"][0], gather(values["alpha"], members.own)))
        return loadings

    def of_pairs(
        self, values: Values, members: Members, left: AnyArray, right: AnyArray
    ) -> PairParameters:
        """Those of the pairs of the series `left` and `right`."""
        xp = namespace(*values.values())
        same = members.group[left] == members.group[right]
        strengths = []
        for common, own in self.loadings(values, members):
            if xp.ndim(common):  # loadings on factors
                within = xp.where(same, gather(own, left) * gather(own, right), 0)
                strengths.append(gather(common, left) * gather(common, right) + within)
            else:
                strengths.append(xp.where(same, gather(own, left), common))
        c, nu = (values[name][0] if name in values else xp.ones(()) for name in ("c", "nu"))
        return PairParameters(c, nu, tuple(strengths))


class Parametrisation(eqx.Module):
    """A model on given series with its parameters' limits, as compiled steps take it."""

    model: MaxModel = eqx.field(static=True)
    units: int = eqx.field(static=True)
    """How many groups there are, or without groups how many series."""
    ends: dict[str, Ends]
    free: Int[AnyArray, " size"]
    """Each angle's entry, among all the parameters' in the alphabetical order of their names."""
    members: Members
    circle: Int[AnyArray, " series"]
    """The series round the circle of pairs: by group, so that neighbours share one."""

    def _bounded_ends(self, name: str, shares: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The ends on the bounded scale, given the (..., entries) shares.

        No `alpha` within a group is below that between groups, which is the first.
        """
        low, high = map(self.model.scale(name).bounded, self.ends[name][:2])
        if name != "alpha":
            return low, high
        xp = namespace(shares, low)
        first = np.arange(len(low)) == 0
        top = high.min()
        between = low[0] + shares[..., :1] * (top - low[0])
        return xp.where(first, low, xp.maximum(low, between)), xp.where(first, top, high)

    def at_shares(self, shares: Float[AnyArray, "*draws size"]) -> Values:
        """Every parameter's (..., entries) values, from the shares of the free ones."""
        xp = namespace(shares)
        shares = xp.concatenate([shares, xp.zeros((*shares.shape[:-1], 1))], -1)
        values = {}
        for name, ends in self.ends.items():
            own = gather(shares, ends.at)
            low, high = self._bounded_ends(name, own)
            natural = self.model.scale(name).natural(low + own * (high - low))
            values[name] = xp.where(ends.at < 0, ends.low, natural)
        return values

    def values(self, position: Float[AnyArray, "*draws size"]) -> Values:
        """The same from their angles."""
        return self.at_shares(namespace(position).sin(position) ** 2)

    def position(self, bounded: Values, margin: float) -> Float[AnyArray, " size"]:
        """That of values on their bounded scales, moved at least a share `margin` inside their
        ends.
        """
        xp = namespace(self.free, *bounded.values())
        parts = []
        for name in sorted(self.ends):
            shares = np.zeros(1)
            for _ in range(2 if name == "alpha" else 1):  # the first pass finds the first share
                low, high = self._bounded_ends(name, shares)
                shares = ((bounded[name] - low) / (high - low + 1e-12)).clip(margin, 1 - margin)
            parts.append(shares)
        return xp.arcsin(xp.sqrt(xp.concatenate(parts)[self.free]))

    def at_offset(self, values: Values, offset: AnyArray) -> PairParameters:
        """Those of each series' pair with the one `offset` further round the circle."""
        series = len(self.circle)
        partners = self.circle[(np.arange(series) + offset) % series]
        return self.model.of_pairs(values, self.members, self.circle, partners)
