"""Maximum likelihood for the level's dynamics and `nu`.

The slow matrices do not depend on them. So one pass tabulates each day's log density over the level
and `nu`, and the search reads those tables alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import optimize

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk import spans
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop.copulas.dcc.shrunk.structure import LIMITS, TYPICAL, fixed_values
from jaxcop.inference import sandwich
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.numerics import chebyshev
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution import lanes

_LEVEL_NODES = 12
_NU_NODES = 10
_LOG_NU = np.log(LIMITS["nu"])
# The first days' matrices are mostly prior, so the search leaves them out: at most this many.
_BURN_IN = 60
# The size of a unit step in the search, which moves log(nu).
_STEPS = np.array([0.01, 0.01, 0.01, 0.1])
_DIFFERENCE = 1e-4


class Optimum(NamedTuple):
    """The estimates and their standard errors by name, and the log-likelihood of all the days."""

    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    settled: bool


@quick_jit
def _span_tables(
    slow: Array, bursts: Array, scores: Array, level: Array, nu: Array | None
) -> Array:
    # On a CPU, batched triangular solves from two threads wait for each other's workers for ever.
    return lanes(partial(shrunk.log_density, slow, level=level, nu=nu), bursts, scores)


def _tables(fit: ShrunkFit, nu: np.ndarray | None) -> np.ndarray:
    """Each day's Chebyshev coefficients: (days, terms in the level, terms in log nu)."""
    days, series = fit.scores.shape
    length = spans.length(series)
    bursts = fit.spec.decoupling * np.asarray(fit.states.bursts)
    levels = shrunk.LEVEL_LIMIT * chebyshev.nodes(_LEVEL_NODES)

    def own(first: int) -> tuple[np.ndarray, np.ndarray]:
        return spans.rows(bursts, first, length, 0), spans.rows(fit.scores, first, length)

    firsts = range(0, days, length)
    found = spans.each(_span_tables, fit.news, fit.spec.half_life, firsts, own, levels, nu)
    values = np.concatenate(found)[:days]
    in_level, in_nu = (
        np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev.nodes(count), count - 1))
        for count in values.shape[1:]
    )
    return in_level @ values @ in_nu.T


@quick_jit
def _evaluate(point: Array, tables: Array, shocks: Array, counted: Array) -> PyTree:
    """Minus the log-likelihood at (a, b, g, log nu), each day's term, and the former's gradient."""

    def cost(point: Array) -> tuple[Array, Array]:
        level = shrunk.levels(tuple(point[:3]), jnp.zeros(()), shocks)[1]
        in_level = chebyshev.basis(shrunk.bent(level) / shrunk.LEVEL_LIMIT, tables.shape[1])
        in_nu = chebyshev.basis(2 * (point[3] - _LOG_NU.mean()) / np.ptp(_LOG_NU), tables.shape[2])
        days = (in_level * (tables * in_nu).sum(2)).sum(1)
        return -(counted * days).sum(), days

    return jax.value_and_grad(cost, has_aux=True)(point)


def _searched(values: dict[str, float]) -> np.ndarray:
    return np.array([values["a"], values["b"], values["g"], np.log(values["nu"])])


def _free(spec: Dcc) -> np.ndarray:
    """Which of a, b, g and nu are estimated."""
    fixed = fixed_values(spec)
    return np.array([name in spec.parameters and name not in fixed for name in LIMITS])


def _nu_nodes(spec: Dcc) -> np.ndarray | None:
    """The degrees of freedom at which the days are tabulated. The Gaussian family has none."""
    if _free(spec)[3]:
        return np.exp(_LOG_NU.mean() + np.ptp(_LOG_NU) / 2 * chebyshev.nodes(_NU_NODES))
    fixed = fixed_values(spec)
    return np.array([fixed["nu"]]) if "nu" in fixed else None


def compile_for(fit: ShrunkFit, days: int) -> None:
    """Compile what `maximise` runs on so many days, given a fit that has filtered any one."""
    tables = np.repeat(_tables(fit, _nu_nodes(fit.spec)), days, 0)
    _evaluate(_searched(TYPICAL), *jax.device_put((tables, np.zeros(days), np.zeros(days))))


def maximise(fit: ShrunkFit, shocks: np.ndarray) -> Optimum:
    """The optimum for the days that `fit` has filtered, whose shocks to the level are given."""
    fixed = fixed_values(fit.spec)
    free = _free(fit.spec)
    seen = np.cumsum(~np.isnan(fit.scores).all(1))
    counted = 1.0 * (seen > min(_BURN_IN, seen[-1] // 2))
    data = jax.device_put((_tables(fit, _nu_nodes(fit.spec)), shocks, counted))
    start = _searched(TYPICAL | fixed)

    def at(scaled: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        point = start.copy()
        point[free] = scaled * _STEPS[free]
        (cost, days), gradient = jax.device_get(_evaluate(point, *data))
        return float(cost), (gradient * _STEPS)[free], days

    scaled = (start / _STEPS)[free]
    settled = True
    errors = np.zeros(len(LIMITS))
    if free.any():
        ends = [_searched({name: end[side] for name, end in LIMITS.items()}) for side in (0, 1)]
        bounds = optimize.Bounds(*((end / _STEPS)[free] for end in ends))
        first = at(scaled)[0]

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient, _ = at(scaled)
            return cost - first, gradient

        found = optimize.minimize(objective, scaled, jac=True, method="L-BFGS-B", bounds=bounds)
        scaled = found.x
        settled = bool(found.success)
    _, gradient, days = at(scaled)
    if free.any():
        moved = [at(scaled + _DIFFERENCE * unit) for unit in np.eye(len(scaled))]
        hessian = np.array([one[1] - gradient for one in moved]) / _DIFFERENCE
        by_day = np.array([counted * (one[2] - days) for one in moved]).T / _DIFFERENCE
        errors[free] = np.sqrt(np.diag(sandwich.covariance(hessian, by_day))) * _STEPS[free]
    point = start.copy()
    point[free] = scaled * _STEPS[free]
    point[3] = np.exp(point[3])
    errors[3] *= point[3]
    values = dict(zip(LIMITS, point.tolist(), strict=True)) | fixed
    return Optimum(values, dict(zip(LIMITS, errors, strict=True)), float(days.sum()), settled)
