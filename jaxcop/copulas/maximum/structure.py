"""The parameters of a max-copula on given series: their labels and limits."""

from collections.abc import Sequence

import numpy as np

from jaxcop.copulas.maximum.parametrisation import Ends, MaxModel, Members, Parametrisation
from jaxcop.copulas.maximum.settings import Max
from jaxcop.core.errors import InputError
from jaxcop.data.groups import assign_groups
from jaxcop.inference.parameters import SINGLE, Axis, parameters_of
from jaxcop_kernels.copulas.maximum.pairs import Components

BETWEEN = "between groups"
_ALPHA = {"gumbel": (1.0, 50.0), "clayton": (0.02, 50.0), "t": (0.0, 0.999)}
_LIMITS = {"c": (0.001, 0.999), "gamma": (0.0, 15.0), "nu": (2.05, 200.0)}


class Structure:
    """A max-copula's settings applied to some series.

    A group of one has no `gamma` or `alpha` of its own.
    """

    def __init__(self, spec: Max, names: Sequence[str]) -> None:
        labels, group = assign_groups(spec.groups, names)
        self.spec = spec
        blocks = len(labels) > 1
        self.model = MaxModel(Components(spec.components, spec.model == "mixture"), blocks)
        sizes = np.bincount(group)
        several = (sizes > 1) & blocks
        self.alone = [label for label, size in zip(labels, sizes, strict=True) if size == 1]
        """The groups of one series."""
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
        beta = self.parameters.get("beta")
        if beta and beta.is_free.all() and "beta" not in spec.priors:
            self.parameters["beta"] = beta.positive_at(0)
        ends = self._ends()
        if "alpha" in ends:
            self.require_order(ends["alpha"].low[0], ends["alpha"].high)
        places = np.concatenate([ends[name].at for name in sorted(ends)])
        unit = group if blocks else np.arange(len(names))
        self.space = Parametrisation(
            self.model,
            units=int(unit.max()) + 1,
            ends=ends,
            free=np.argsort(places)[np.count_nonzero(places < 0) :],
            members=Members(group, unit, (np.cumsum(several) * several)[group]),
            circle=np.lexsort((np.random.default_rng(0).random(len(group)), group)),
        )

    def _ends(self) -> dict[str, Ends]:
        ends = {}
        size = 0
        for name, one in self.parameters.items():
            at = np.where(one.is_free, size + np.cumsum(one.is_free) - 1, -1)
            ends[name] = Ends(*one.ends, at)
            size += len(one.free)
        return ends

    def limits(self, name: str) -> tuple[float, float]:
        """The values that a parameter can take."""
        if name == "beta":
            return (-15.0, 15.0) if self.model.blocks else (-0.9995, 0.9995)
        return _ALPHA[self.spec.components[-1]] if name == "alpha" else _LIMITS[name]

    def require_order(self, between: float, alphas: np.ndarray) -> None:
        """Refuse a hierarchy that is no copula."""
        if between > alphas.min():
            label = self.axes["alpha"].labels[int(alphas.argmin())]
            raise InputError(
                f"copula.alpha of {label} must be at least the {between:g} between groups."
            )
