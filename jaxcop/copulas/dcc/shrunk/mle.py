"""Maximum likelihood for the level's dynamics and `nu`.

The slow matrices do not depend on them. So one pass tabulates each day's log density over the level
and `nu`, and the search reads those tables alone.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.copulas.dcc.shrunk import spans
from jaxcop.copulas.dcc.shrunk.structure import LIMITS
from jaxcop.inference import sandwich
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.numerics import chebyshev
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import lanes
from jaxcop_samplers.optimise import bfgs

_LEVEL_NODES = 12
_NU_NODES = 10
_LOG_NU = np.log(LIMITS["nu"])
_LOW, _HIGH = np.array([LIMITS["a"], LIMITS["b"], LIMITS["g"], _LOG_NU]).T
# The first days' matrices are mostly prior, so the search leaves them out: at most this many.
_BURN_IN = 60
_TOLERANCE = 1e-7
# The steps in a, b, g and log nu that measure the curvature.
_DIFFERENCES = np.array([1e-6, 1e-6, 1e-6, 1e-5])


class Optimum(NamedTuple):
    """The estimates of a, b, g and nu, and what their errors need."""

    values: Float[AnyArray, "4"]
    levels: Float[AnyArray, " days+1"]
    """The unbent level before each day, and after the last."""
    log_likelihood: Float[AnyArray, ""]
    """That of all the days."""
    converged: Bool[AnyArray, ""]
    hessian: Float[AnyArray, "free free"]
    by_day: Float[AnyArray, "days free"]
    """Each day's part of the gradient. Like the Hessian, it is in log nu."""


def point_of(values: Mapping[str, float]) -> Float[np.ndarray, "4"]:
    """a, b, g and log nu."""
    return np.array([values["a"], values["b"], values["g"], np.log(values["nu"])])


def nu_nodes() -> Float[np.ndarray, " shapes"]:
    """The degrees of freedom at which the days are tabulated, if those are estimated."""
    return np.exp(_LOG_NU.mean() + np.ptp(_LOG_NU) / 2 * chebyshev.nodes(_NU_NODES))


def span_tables(
    slow: Array, bursts: Array, scores: Array, decoupling: Array, nu: Array | None
) -> Float[Array, "days levels shapes"]:
    """The log density of each day of a span, at the nodes."""
    level = jnp.asarray(shrunk.LEVEL_LIMIT * chebyshev.nodes(_LEVEL_NODES))
    return lanes(partial(shrunk.log_density, slow, level=level, nu=nu), decoupling * bursts, scores)


def maximise(
    lots: Float[Array, "lots spans length levels shapes"],
    scores: Float[Array, "days series"],
    shocks: Float[Array, " days"],
    start: Float[Array, "4"],
    *,
    free: tuple[int, ...],
) -> Optimum:
    """The optimum in the `free` entries of `start`, from `span_tables` and the level's shocks."""
    tables = chebyshev.fit(chebyshev.fit(spans.joined(lots, len(shocks)), 1), 2)
    seen = jax.lax.cumsum((~jnp.isnan(scores).all(1)).astype(int))
    counted = seen > jnp.minimum(_BURN_IN, seen[-1] // 2)
    moves = np.eye(len(start))[list(free)]
    is_free = moves.any(0)

    def cost(point: Array) -> tuple[Array, tuple[Array, Array]]:
        last, level = shrunk.levels(tuple(point[:3]), jnp.zeros(()), shocks)
        in_level = chebyshev.basis(shrunk.bent(level) / shrunk.LEVEL_LIMIT, tables.shape[1])
        in_nu = chebyshev.basis(2 * (point[3] - _LOG_NU.mean()) / np.ptp(_LOG_NU), tables.shape[2])
        terms = (in_level * (tables @ in_nu)).sum(1)
        return -jnp.where(counted, terms, 0).sum(), (terms, jnp.append(level, last))

    evaluate = jax.jit(jax.value_and_grad(cost, has_aux=True))

    def placed(angles: Array) -> Array:
        """A squared sine can reach either limit."""
        return jnp.where(is_free, _LOW + (_HIGH - _LOW) * jnp.sin(angles @ moves) ** 2, start)

    def objective(angles: Array) -> tuple[Array, Array]:
        point, pull = jax.vjp(placed, angles)
        (value, _), gradient = evaluate(point)
        return value, pull(gradient)[0]

    first = jnp.arcsin(jnp.sqrt(moves @ ((start - _LOW) / (_HIGH - _LOW))))
    solution = bfgs.minimise(objective, first, _TOLERANCE)
    point = placed(solution.position)
    beside = point + np.vstack([np.zeros(len(start)), moves * _DIFFERENCES])
    (_, (terms, levels)), gradients = lanes(evaluate, beside)
    steps = (moves @ _DIFFERENCES)[:, None]
    return Optimum(
        jnp.append(point[:3], jnp.exp(point[3])),
        levels[0],
        terms[0].sum(),
        solution.converged,
        (gradients[1:] - gradients[0]) @ moves.T / steps,
        (jnp.where(counted, terms[1:] - terms[0], 0) / steps).T,
    )


def errors(optimum: Optimum, free: tuple[int, ...]) -> Float[np.ndarray, "4"]:
    """The sandwich's standard errors of a, b, g and nu."""
    each = np.zeros(len(LIMITS))
    each[list(free)] = np.sqrt(np.diag(sandwich.covariance(optimum.hessian, optimum.by_day)))
    each[3] *= optimum.values[3]
    return each
