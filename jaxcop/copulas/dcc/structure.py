"""The parameters of a dynamic-correlation copula, and the recursion that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.dcc import targets
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.targets import Nudge, Targets
from jaxcop.core.errors import InputError
from jaxcop.inference.parameters import SINGLE, Axis, Parameter, parameters_of
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.distributions import student_scores, tabulated
from jaxcop_kernels.numerics.arrays import AnyArray, materialised

Values = Mapping[str, AnyArray]
"""Each parameter's (entries,) values."""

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
USUAL_ASYMMETRY_SHARE = 0.5
"""`moments.asymmetry_share` of one symmetric series, and the least for several."""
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
    return Axis("pair", [f"{first},{second}" for first, second in combinations(names, 2)])


def parameters(spec: Dcc, names: Sequence[str]) -> dict[str, Parameter]:
    """The prior, limits and fixed values of each parameter that is not targeted."""
    axes = {
        name: axis(name, names) for name in spec.parameters if name != "rho" or not spec.targeting
    }
    defaults = _PRIORS | _DAILY_PRIORS if spec.regularised else _PRIORS
    checked = parameters_of(spec, axes, defaults, LIMITS.__getitem__)
    require_room(checked, USUAL_ASYMMETRY_SHARE)
    if (rho := checked.get("rho")) and not rho.is_free.all():
        if rho.is_free.any():
            raise InputError("copula.fixed.rho must give every pair or none.")
        require_definite(rho.fixed, len(names), "copula.fixed.rho")
    return checked


def triangle(entries: AnyArray, series: int) -> AnyArray:
    """(..., series, series) matrices with the (..., pairs) entries above the diagonal, else 0."""
    at = ..., *np.triu_indices(series, 1)
    upper = np.zeros((*entries.shape[:-1], series, series), entries.dtype)
    if isinstance(entries, Array):
        return jnp.asarray(upper).at[at].set(entries, unique_indices=True)
    upper[at] = entries
    return upper


def by_pair(matrix: AnyArray) -> AnyArray:
    """The (..., pairs) entries above the diagonal."""
    at = ..., *np.triu_indices(matrix.shape[-1], 1)
    return matrix.at[at].get(unique_indices=True) if isinstance(matrix, Array) else matrix[at]


def matrix(rho: AnyArray, series: int) -> AnyArray:
    """The correlation matrices with these (..., pairs) entries above their diagonals."""
    upper = triangle(rho, series)
    return upper + upper.mT + np.eye(series, dtype=rho.dtype)


def room(parameters: dict[str, Parameter], asymmetry_share: AnyArray) -> AnyArray:
    """What is left of 1 when a, b and g are at their fixed or least values."""
    shares = {"a": 1, "b": 1, "g": asymmetry_share}
    return 1 - sum(
        shares[name] * (p.low if p.free else p.fixed)
        for name, p in parameters.items()
        if name in shares
    )


def require_room(parameters: dict[str, Parameter], asymmetry_share: float) -> None:
    """Refuse fixed values and priors that allow no stationary recursion."""
    if np.min(room(parameters, asymmetry_share)) <= 1e-12:
        asymmetry = f" + {asymmetry_share:.2f} g" if "g" in parameters else ""
        raise InputError(
            f"copula.fixed and copula.priors must leave a + b{asymmetry} under 1, or the "
            "correlations would never revert."
        )


def require_definite(rho: np.ndarray, series: int, what: str) -> None:
    """Refuse correlations that no series could have."""
    if np.linalg.eigvalsh(matrix(rho, series))[0] <= 1e-10:
        raise InputError(f"{what} is not a correlation matrix of full rank.")


@dataclass(frozen=True)
class Equations:
    """Which recursion and density a copula has: all that compiled code depends on."""

    dynamics: str
    window: int
    """0 unless the dynamics are Tse and Tsui's."""
    family: str
    corrected: bool
    """Whether a target from the sample allows for the dynamics."""

    @classmethod
    def of(cls, spec: Dcc) -> "Equations":
        """Those of a copula's settings."""
        window = spec.window if spec.dynamics == "tse-tsui" else 0
        corrected = spec.target == "consistent" and spec.dynamics != "constant"
        return cls(spec.dynamics, window, spec.family, corrected)

    def quantiles(self, values: Values, scores: Array) -> tuple[Array, Array]:
        """Unit-variance x, and minus its log density, less log(2 pi) / 2."""
        if self.family == "gaussian":
            return scores, scores**2 / 2
        nu = values["nu"][0]
        x, z = student_scores.quantile(nu, scores)
        constant = jnp.log((1 - 2 / nu) / (2 * jnp.pi)) / 2
        return materialised(x * jnp.sqrt(1 - 2 / nu)), constant - student_scores.log_density(nu, z)

    def scores(self, values: Values, x: Array) -> Array:
        """The inverse of `quantiles`, clipped to the score limit."""
        if self.family == "gaussian":
            return jnp.clip(x, -tabulated.SCORE_LIMIT, tabulated.SCORE_LIMIT)
        nu = values["nu"][0]
        return student_scores.to_score(nu, x * jnp.sqrt(nu / (nu - 2)))

    def targets(
        self, values: Values, x: Array, counted: Array, shrinkage: Array, nudge: Nudge = (0, 0)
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

    def recursion(self, values: Values, means: Targets) -> dcc.Recursion:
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
