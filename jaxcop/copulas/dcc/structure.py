"""The parameters of a dynamic-correlation copula, and the recursion that they give."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.copulas.dcc import targets
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.targets import Targets
from jaxcop.core.errors import InputError
from jaxcop.inference.parameters import SINGLE, Axis, Parameter, parameters_of
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.distributions import student_scores, tabulated
from jaxcop_kernels.numerics.arrays import AnyArray

# Section 4 of Ausin and Lopes. Each is also cut off where the recursion would not be stationary.
_PRIORS = {
    "a": "Uniform(0, 1)",
    "b": "Uniform(0, 1)",
    "g": "Uniform(0, 1)",
    "nu": "HalfCauchy(1)",
    "rho": "Uniform(-1, 1)",
}
# Daily correlations react little and persist. Heavy tails let data that say otherwise overrule.
_DAILY_PRIORS = {"a": "HalfCauchy(0.02)", "b": "Cauchy(0.98, 0.025)"}
# x is scaled to unit variance, which needs nu above 2.
LIMITS = {
    "a": (0.0, 1.0),
    "b": (0.0, 1.0),
    "g": (0.0, 1.0),
    "nu": (2.05, tabulated.STUDENT_T.nu_max),
    "rho": (-1.0, 1.0),
}


def axis(name: str, names: Sequence[str]) -> Axis:
    """`rho` is by pair, in the order of `numpy.triu_indices`; the rest are single numbers."""
    if name != "rho":
        return SINGLE
    return Axis(
        "pair", [f"{first},{second}" for i, first in enumerate(names) for second in names[i + 1 :]]
    )


def parameters(spec: Dcc, names: Sequence[str]) -> dict[str, Parameter]:
    """The prior, limits and fixed values of each parameter that is not targeted."""
    axes = {
        name: axis(name, names) for name in spec.parameters if name != "rho" or not spec.targeting
    }
    defaults = _PRIORS | _DAILY_PRIORS if spec.regularised else _PRIORS
    found = parameters_of(spec, axes, defaults, LIMITS.__getitem__)
    require_room(found, 0.5)
    if "rho" in found and not found["rho"].is_free.all():
        if found["rho"].is_free.any():
            raise InputError("copula.fixed.rho must give every pair or none.")
        require_definite(found["rho"].fixed, len(names), "copula.fixed.rho")
    return found


def matrix(rho: AnyArray, series: int) -> PyTree:
    """The correlation matrix with these entries above its diagonal."""
    at = np.triu_indices(series, 1)
    unit = np.eye(series, dtype=rho.dtype)
    upper: AnyArray = np.zeros_like(unit)
    if isinstance(rho, np.ndarray):
        upper[at] = rho
    else:
        upper = jnp.asarray(upper).at[at].set(rho, unique_indices=True)
    return upper + upper.T + unit


def room(found: dict[str, Parameter], asymmetry_share: AnyArray) -> PyTree:
    """What is left of 1 when a, b and g are at their fixed or least values."""
    shares = {"a": 1, "b": 1, "g": asymmetry_share}
    return 1 - sum(
        shares[name] * (p.low if p.free else p.fixed) for name, p in found.items() if name in shares
    )


def require_room(found: dict[str, Parameter], asymmetry_share: float) -> None:
    """Refuse fixed values and priors that allow no stationary recursion."""
    if np.min(room(found, asymmetry_share)) <= 1e-12:
        asymmetry = f" + {asymmetry_share:.2f} g" * ("g" in found)
        raise InputError(
            f"copula.fixed and copula.priors must leave a + b{asymmetry} under 1, or the "
            "correlations would never revert."
        )


def require_definite(rho: np.ndarray, series: int, what: str) -> None:
    """Refuse correlations that no series could have."""
    if np.linalg.eigvalsh(matrix(rho, series))[0] <= 1e-10:
        raise InputError(f"{what} is not a correlation matrix of full rank.")


@dataclass(frozen=True)
class Form:
    """The shape of a model, as far as compiled code depends on it."""

    dynamics: str
    window: int
    """0 unless the dynamics are Tse and Tsui's."""
    family: str
    corrected: bool
    """Whether a target from the sample allows for the dynamics."""

    @classmethod
    def of(cls, spec: Dcc) -> "Form":
        """The form of a copula's settings."""
        window = spec.window * (spec.dynamics == "tse-tsui")
        corrected = spec.target == "consistent" and spec.dynamics != "constant"
        return cls(spec.dynamics, window, spec.family, corrected)

    def quantiles(self, values: dict[str, PyTree], scores: Array) -> tuple[Array, Array]:
        """Unit-variance x, and minus its log density, less log(2 pi) / 2."""
        if self.family == "gaussian":
            return scores, scores**2 / 2
        nu = values["nu"][0]
        x, z = student_scores.quantile(nu, scores)
        constant = jnp.log((1 - 2 / nu) / (2 * jnp.pi)) / 2
        return x * jnp.sqrt(1 - 2 / nu), constant - student_scores.log_density(nu, z)

    def scores(self, values: dict[str, PyTree], x: Array) -> Array:
        """The inverse of `quantiles`, clipped to the score limit."""
        if self.family == "gaussian":
            return jnp.clip(x, -tabulated.SCORE_LIMIT, tabulated.SCORE_LIMIT)
        nu = values["nu"][0]
        return student_scores.to_score(nu, x * jnp.sqrt(nu / (nu - 2)))

    def targets(
        self,
        values: dict[str, PyTree],
        x: Array,
        counted: Array,
        shrinkage: Array,
        nudge: PyTree = (0, 0),
    ) -> Targets:
        """Those that `rho` implies, or else those of the `counted` days."""
        if "rho" in values:
            return targets.implied(matrix(values["rho"], x.shape[1]))
        if not self.corrected:
            return targets.sampled(x, counted, shrinkage, self.window, nudge)
        # The asymmetry is centred on its own mean, whose noise therefore moves nothing.
        sample = targets.sampled(x, counted, shrinkage, self.window, (nudge[0], 0))
        recursion = self.recursion(values, sample)
        return targets.corrected(sample, recursion, x, counted, shrinkage, self.window, nudge)

    def recursion(self, values: dict[str, PyTree], means: Targets) -> dcc.Recursion:
        """The kernel's coefficients. Q starts near its mean, which a corrected target is not."""
        target, negative = means[:2]
        a, b, g = (
            values[name][0] if name in values else jnp.zeros((), target.dtype) for name in "abg"
        )
        asymmetric = self.dynamics == "adcc"
        return dcc.Recursion(
            target - means.correction,
            (1 - a - b) * target - (g * negative if asymmetric else 0),
            a,
            b,
            g if asymmetric else None,
        )
