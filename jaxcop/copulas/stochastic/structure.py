"""Which parameters a stochastic copula has on a given panel, with their labels, priors and
limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas import families
from jaxcop.copulas.stochastic.settings import SHAPES, Stochastic, StochasticFactor
from jaxcop.core.errors import InputError, suggest
from jaxcop.data.groups import assign_groups
from jaxcop.inference.parameters import Axis, Parameter, parameters_of
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.loadings import Blocks, Design, Dynamics, Separate
from jaxcop_kernels.distributions import tabulated
from jaxcop_samplers.mcmc.autoregression import Conjugate

# Section 4.2 of the paper, whose normal priors give variances and whose Gamma(2.5, 2) is shape and
# scale.
CONJUGATE = Conjugate(mu=(0.4, 2.0), phi=(0.985, 0.001), sigma2=(20.0, 0.25))
_PRIORS = {
    "mu": f"Normal({CONJUGATE.mu[0]}, {CONJUGATE.mu[1] ** 0.5})",
    "phi": f"Normal({CONJUGATE.phi[0]}, {CONJUGATE.phi[1] ** 0.5})",
    "sigma2": f"InverseGamma{CONJUGATE.sigma2}",
    "beta": "Normal(0, 1)",
    "gamma": "Normal(0, 1)",
    "order": "Normal(-4, 4)",
    "concentration": "LogNormal(1, 1)",
}
_CONSTANT_PRIOR = f"Normal(0.2, {2**0.5})"
_NU_PRIORS = {"t": "2 + Gamma(2.5, rate=0.5)", "skew-t": "4 + Gamma(2.5, rate=0.5)"}
# A loading of 30 is a correlation of 0.9994 with the factor.
_LIMITS = {"mu": (-30.0, 30.0), "phi": (-1.0, 1.0), "sigma2": (1e-10, 25.0), "beta": (-30.0, 30.0)}
_MOST_BLOCKS = 4
Values = dict[str, Array]
"""Each parameter's entries, by name."""


@dataclass(frozen=True)
class FactorModel:
    """The shape of a model, as far as compiled code depends on it."""

    design: Design
    components: int
    dynamic: bool
    family: str
    group: tuple[int, ...]
    """Each series' mixing variable."""
    home: tuple[int, ...]
    """Each quantile curve's group: there is a curve for each group, or for each series."""
    owner: tuple[int, ...]
    """Each series' curve."""

    def dynamics(self, values: Values) -> Dynamics:
        """The states' parameters. Constant loadings are a state with persistence 1 and no noise."""
        mu = values["mu"]
        phi, sigma2 = values.get("phi", jnp.ones_like(mu)), values.get("sigma2", jnp.zeros_like(mu))
        return Dynamics(*(part.reshape(self.components, -1) for part in (mu, phi, sigma2)))

    def beta(self, values: Values) -> Array:
        """The (covariates, series) coefficients."""
        return values.get("beta", values["mu"][:0]).reshape(-1, len(self.group))

    def curves(self, table: tabulated.Table | None, values: Values) -> tabulated.Curve:
        """The distinct quantile curves."""
        home = np.array(self.home)
        shape = {name: values[name] for name in SHAPES[self.family]}
        by_curve = {name: own if name == "gamma" else own[home] for name, own in shape.items()}
        return families.curve(table, by_curve)

    def expand(self, table: tabulated.Table | None, values: Values) -> stochastic.Parameters:
        """The kernels' parameters."""
        tails = None
        if self.family != "gaussian":
            curves = self.curves(table, values).take(jnp.array(self.owner))
            tails = stochastic.Tails(families.law(values), curves)
        return stochastic.Parameters(self.dynamics(values), self.beta(values), tails)


def _numbered(label: str, factor: int) -> str:
    return f"{label}:{factor + 1}" if factor else label


def _anchors(spec: StochasticFactor, names: Sequence[str]) -> tuple[int, ...]:
    anchors = spec.anchors or list(names[: spec.latent_factors])
    for name in anchors:
        if name not in names:
            raise InputError(
                f"copula.anchors names {name!r}, which is not a series. {suggest(name, names)}"
            )
    if not len(set(anchors)) == len(anchors) == spec.latent_factors < len(names):
        raise InputError(
            f"copula.latent_factors = {spec.latent_factors} needs as many distinct anchors, and "
            "more series."
        )
    return tuple(list(names).index(name) for name in anchors)


class Structure:
    """A copula's settings applied to named series.

    `used` marks, for each parameter, the entries that are part of the model: an anchor's states for
    later factors are there only to keep the arrays rectangular.
    """

    def __init__(self, spec: Stochastic, names: Sequence[str]) -> None:
        self.spec = spec
        labels, group = assign_groups(spec.groups, names)
        design: Design
        dynamic = True
        by_series = False
        if isinstance(spec, StochasticFactor):
            design = Separate(_anchors(spec, names), len(names))
            dynamic = spec.dynamic
            states = [_numbered(name, k) for k in range(spec.latent_factors) for name in names]
            components = spec.latent_factors
            used = design.masks()[1].ravel()
            by_series = spec.family == "skew-t" and spec.skewness == "series"
        else:
            if len(labels) > _MOST_BLOCKS:
                raise InputError(
                    f"The equicorrelation copula takes up to {_MOST_BLOCKS} groups as its blocks, "
                    f"not {len(labels)}."
                )
            design = Blocks(tuple(group.tolist()))
            states = [_numbered(labels[b], k) for b, k in design.entries()]
            components = len(states)
            used = np.ones(len(states), bool)
            labels = ["all"]
            group = 0 * group
        curves = (group, np.arange(len(names))) if by_series else (np.arange(len(labels)), group)
        indices = (tuple(part.tolist()) for part in (group, *curves))
        self.model = FactorModel(design, components, dynamic, spec.family, *indices)

        by_state = Axis("series" if states == list(names) else "state", states)
        axes = dict.fromkeys(("mu", "phi", "sigma2"), by_state)
        pairs = [f"{name}:{covariate}" for covariate in spec.covariate_names for name in names]
        axes["beta"] = Axis("covariate", pairs)
        if by_series:
            axes["gamma"] = Axis("series", list(names))
        self.axes = {name: axes.get(name, Axis("group", labels)) for name in spec.parameters}
        self.used = {
            name: used if name in ("mu", "phi", "sigma2") else np.ones(len(axis.labels), bool)
            for name, axis in self.axes.items()
        }

    def limits(self, name: str) -> tuple[float, float]:
        """The values that the model can be evaluated at."""
        return _LIMITS.get(name) or families.limits(self.spec.family, name)

    def parameters(self) -> dict[str, Parameter]:
        """Every parameter's prior, limits and fixed values."""
        design = self.model.design
        defaults = _PRIORS | {"nu": _NU_PRIORS.get(self.spec.family)}
        if not self.model.dynamic:
            defaults["mu"] = _CONSTANT_PRIOR
        parameters = parameters_of(self.spec, self.axes, defaults, self.limits)
        if "beta" in parameters and isinstance(design, Separate):
            # Each covariate's factor needs a sign too.
            for entry in range(design.anchors[0], len(parameters["beta"].low), design.series):
                parameters["beta"] = parameters["beta"].positive_at(entry)
        return parameters
