"""The pair copulas' priors and limits.

Values are (..., parameter) arrays of a, b, rho and any nu.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas.graphical import construction
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.core.errors import InputError, suggest
from jaxcop.data.groups import assign_groups
from jaxcop.inference.parameters import Axis, Parameter, Prior, parameters_of
from jaxcop.inference.truth import require_within, true_values
from jaxcop_kernels.copulas.graphical.pairs import Pairs
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

# The paper's equation 23, but for nu, where its flat prior has no proper posterior.
_PRIORS = {
    "a": "Uniform(0, 1)",
    "b": "Uniform(0, 1)",
    "rho": "Uniform(-1, 1)",
    "nu": "2 + Gamma(2, rate=0.1)",
}
# The ranges of a simulation's values. That of a is a share of what b leaves.
_TYPICAL = [0.3, 0.8, -0.9, 5], [0.7, 0.96, 0.9, 10]
_MOST_FACTORS = 30
_UNDER_ONE = 0.9999
LIMITS = {
    "a": (0.0, _UNDER_ONE),
    "b": (0.0, _UNDER_ONE),
    "rho": (-_UNDER_ONE, _UNDER_ONE),
    "nu": (2.05, 200.0),
}


class Limits(NamedTuple):
    """Each pair's least and greatest values, which are equal where a parameter is fixed."""

    low: Float[AnyArray, "*pairs parameters"]
    high: Float[AnyArray, "*pairs parameters"]

    @property
    def is_free(self) -> Bool[AnyArray, "*pairs parameters"]:
        """Which parameters are estimated."""
        return self.low < self.high

    def take(self, rows: AnyArray) -> "Limits":
        """The limits of some pairs."""
        return Limits(self.low[rows], self.high[rows])

    def with_fixed(self, values: AnyArray) -> AnyArray:
        """The values with the fixed ones exact."""
        return namespace(values, self.low).where(self.is_free, values, self.low)

    def ends(self, b_share: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The ends of a, b, rho and 1 / nu.

        `b` leaves room for the least `a`, which then has what `b` leaves.
        """
        xp = namespace(b_share, self.low)
        low, high = (list(xp.moveaxis(end, -1, 0)) for end in self)
        high[1] = xp.minimum(high[1], _UNDER_ONE - low[0])
        high[0] = xp.minimum(high[0], _UNDER_ONE - low[1] - b_share * (high[1] - low[1]))
        least, most = (_flip_nu(xp.stack(xp.broadcast_arrays(*end), -1)) for end in (low, high))
        return least, most

    def values(self, shares: AnyArray) -> AnyArray:
        """The parameters that lie these shares of the way between their ends."""
        low, high = self.ends(shares[..., 1])
        return self.with_fixed(_flip_nu(low + shares * (high - low)))

    def shares(self, values: AnyArray) -> AnyArray:
        """The inverse of `values`, kept within 0 and 1."""
        xp = namespace(values, self.low)
        shares = xp.zeros_like(values)
        for _ in range(2):  # the first pass finds b's share
            low, high = self.ends(shares[..., 1])
            shares = ((_flip_nu(values) - low) / xp.where(high == low, 1, high - low)).clip(0, 1)
        return shares


def _flip_nu(values: AnyArray) -> AnyArray:
    return namespace(values).concatenate([values[..., :3], 1 / values[..., 3:]], -1)


def as_pairs(values: AnyArray) -> Pairs:
    """Values as the kernels take them."""
    return Pairs(*(values[..., column] for column in range(values.shape[-1])))


def priors(spec: Graphical, labels: Sequence[str]) -> dict[str, Parameter]:
    """Each parameter's prior, limits and fixed values for these pairs."""
    axes = dict.fromkeys(spec.parameters, Axis("pair", labels))
    return parameters_of(spec, axes, _PRIORS, LIMITS.__getitem__)


def limits(spec: Graphical, labels: Sequence[str]) -> tuple[Limits, tuple[Prior, ...]]:
    """The limits of these pairs, and each parameter's prior."""
    parameters = priors(spec, labels)
    for name, one in parameters.items():
        if one.prior.batch_shape:
            raise InputError(
                f"copula.priors.{name} must be one distribution, which every pair shares."
            )
    low, high = np.stack([one.ends for one in parameters.values()], -1)
    if (crowded := low[:, 0] + low[:, 1] >= _UNDER_ONE).any():
        raise InputError(
            f"copula.fixed and copula.priors must leave a + b under {_UNDER_ONE} for "
            f"{labels[crowded.argmax()]}, or its correlation would never revert."
        )
    return Limits(low, high), tuple(one.prior for one in parameters.values())


def check(spec: Graphical, names: Sequence[str]) -> None:
    """Refuse settings that do not fit these series, before anything is compiled."""
    assign_groups(spec.groups, names)
    if not 1 <= len(spec.factors) <= _MOST_FACTORS:
        raise InputError(
            f"copula.factors must name from 1 to {_MOST_FACTORS} of the series, such as market or "
            "sector indices."
        )
    for name in spec.factors:
        if name not in names:
            raise InputError(
                f"copula.factors names {name!r}, which is not a series. {suggest(name, names)}"
            )
        if spec.factors.count(name) > 1:
            raise InputError(f"copula.factors names {name!r} twice.")
    if spec.learns and any(not isinstance(value, float | int) for value in spec.fixed.values()):
        raise InputError(
            "A learnt graph's pairs are not known in advance, so copula.fixed takes one number a "
            "parameter. Give copula.graph to fix single pairs."
        )
    graph = construction.given_graph(spec.factors, spec.graph or [])
    limits(spec, construction.Layout(names, spec.factors, graph).labels)


def example_values(
    spec: Graphical, labels: Sequence[str], given: Mapping[str, ArrayLike]
) -> dict[str, np.ndarray]:
    """A simulation's values. Those not `given` are drawn once, as in the paper's section 6.1."""
    ends = limits(spec, labels)[0]
    drawn = np.random.default_rng(0).uniform(*_TYPICAL, (len(labels), 4))
    held = ends.with_fixed(drawn[:, : len(spec.parameters)])
    typical = dict(zip(spec.parameters, held.T, strict=True))
    b = true_values("copula", typical, given, labels)["b"]
    typical["a"] *= np.where(ends.is_free[:, 0], 1 - b, 1)
    values = true_values("copula", typical, given, labels)
    require_within(values, LIMITS.__getitem__)
    if (explosive := values["a"] + values["b"] >= 1).any():
        raise InputError(
            f"The true copula.a and copula.b of {labels[int(explosive.argmax())]} must sum to "
            "less than 1."
        )
    return values
