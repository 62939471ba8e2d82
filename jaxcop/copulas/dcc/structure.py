"""The parameters of a dynamic-correlation copula, and the recursion that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.bounded import Bounded, bounded_parameters
from jaxcop.copulas.dcc.spec import Dcc
from jaxcop.errors import InputError
from jaxcop.estimates import Axis
from jaxcop_kernels import dcc, student_scores, tabulated

# Section 4 of Ausin and Lopes. Each is also cut off where the recursion would not be stationary.
_PRIORS = {
    "a": "Uniform(0, 1)",
    "b": "Uniform(0, 1)",
    "g": "Uniform(0, 1)",
    "nu": "HalfCauchy(1)",
    "rho": "Uniform(-1, 1)",
}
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
        return Axis("single", [""])
    return Axis(
        "pair", [f"{first},{second}" for i, first in enumerate(names) for second in names[i + 1 :]]
    )


def parameters(spec: Dcc, names: Sequence[str]) -> dict[str, Bounded]:
    """The prior, limits and fixed values of each parameter that is not targeted."""
    axes = {
        name: axis(name, names) for name in spec.parameters if name != "rho" or not spec.targeting
    }
    found = bounded_parameters(spec, axes, _PRIORS, LIMITS.__getitem__)
    require_room(found, 0.5)
    if "rho" in found and not found["rho"].is_free.all():
        if found["rho"].is_free.any():
            raise InputError("copula.fixed.rho must give every pair or none.")
        require_definite(found["rho"].fixed, len(names), "copula.fixed.rho")
    return found


def matrix(rho: Any, series: int) -> Any:
    """The correlation matrix with these entries above its diagonal."""
    at = np.triu_indices(series, 1)
    unit = np.eye(series, dtype=rho.dtype)
    upper: Any = np.zeros_like(unit)
    if isinstance(rho, np.ndarray):
        upper[at] = rho
    else:
        upper = jnp.asarray(upper).at[at].set(rho, unique_indices=True)
    return upper + upper.T + unit


def implied_targets(rho: Any, series: int) -> tuple[Array, Array]:
    """The second moments of x and of its negative parts, which are alike for the normal and a unit-variance t."""
    target = matrix(rho, series)
    inner = target * (1 - np.eye(series, dtype=rho.dtype))  # arcsin has no slope at 1
    both_fall = (inner * (jnp.pi / 2 + jnp.arcsin(inner)) + jnp.sqrt(1 - inner**2)) / (2 * jnp.pi)
    return target, jnp.where(np.eye(series, dtype=bool), 0.5, both_fall)


def room(found: dict[str, Bounded], asymmetry_share: Any) -> Any:
    """What is left of 1 when a, b and g are at their fixed or least values."""
    shares = {"a": 1, "b": 1, "g": asymmetry_share}
    return 1 - sum(
        shares[name] * (p.low if p.free else p.fixed) for name, p in found.items() if name in shares
    )


def require_room(found: dict[str, Bounded], asymmetry_share: float) -> None:
    """Refuse fixed values and priors that allow no stationary recursion."""
    if np.min(room(found, asymmetry_share)) <= 1e-12:
        asymmetry = f" + {asymmetry_share:.2f} g" * ("g" in found)
        raise InputError(
            f"copula.fixed and copula.priors must leave a + b{asymmetry} under 1, or the correlations would never revert."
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

    @classmethod
    def of(cls, spec: Dcc) -> "Form":
        """The form of a copula's settings."""
        return cls(spec.dynamics, spec.window * (spec.dynamics == "tse-tsui"), spec.family)

    def quantiles(self, values: dict[str, Any], scores: Array) -> tuple[Array, Array]:
        """Unit-variance x, and minus its log density, less log(2 pi) / 2."""
        if self.family == "gaussian":
            return scores, scores**2 / 2
        nu = values["nu"][0]
        x, z = student_scores.quantile(nu, scores)
        constant = jnp.log((1 - 2 / nu) / (2 * jnp.pi)) / 2
        return x * jnp.sqrt(1 - 2 / nu), constant - student_scores.log_density(nu, z)

    def scores(self, values: dict[str, Any], x: Array) -> Array:
        """The inverse of `quantiles`, clipped to the score limit."""
        if self.family == "gaussian":
            return jnp.clip(x, -tabulated.SCORE_LIMIT, tabulated.SCORE_LIMIT)
        nu = values["nu"][0]
        return student_scores.to_score(nu, x * jnp.sqrt(nu / (nu - 2)))

    def targets(
        self,
        values: dict[str, Any],
        x: Array,
        counted: Array,
        shrinkage: Array,
        nudge: Any = (0, 0),
    ) -> tuple[Array, Array]:
        """The means of the news and of the asymmetry: implied by `rho`, or else those of the `counted` days."""
        if "rho" in values:
            return implied_targets(values["rho"], x.shape[1])
        moments = [
            (part.T * counted) @ part / counted.sum() + more
            for part, more in zip((x, jnp.minimum(x, 0)), nudge, strict=True)
        ]
        target, negative = (_shrunk(moment, shrinkage) for moment in moments)
        root = jnp.sqrt(dcc.diagonal(target))
        return target / (root * root[:, None]) if self.window else target, negative

    def recursion(self, values: dict[str, Any], target: Array, negative: Array) -> dcc.Recursion:
        """The kernel's coefficients."""
        a, b, g = (
            values[name][0] if name in values else jnp.zeros((), target.dtype) for name in "abg"
        )
        asymmetric = self.dynamics == "adcc"
        return dcc.Recursion(
            target,
            (1 - a - b) * target - (g * negative if asymmetric else 0),
            a,
            b,
            g if asymmetric else None,
        )


def _shrunk(moment: Array, shrinkage: Array) -> Array:
    """Moved towards the matrix with the same diagonal and equal correlations."""
    root, size = jnp.sqrt(dcc.diagonal(moment)), len(moment)
    scale = root * root[:, None]
    mean = ((moment / scale).sum() - size) / (size * (size - 1))
    return moment + shrinkage * (jnp.where(np.eye(size, dtype=bool), 1, mean) * scale - moment)
