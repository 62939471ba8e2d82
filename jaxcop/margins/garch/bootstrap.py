"""Draws of GARCH-family parameters by the multiplier bootstrap (see `margins.uncertainty`).

A draw is one Newton step on the reweighted likelihood. A step that leaves the model's limits is
projected back in the likelihood's own metric, which gives the law of an estimate on a bound
(Andrews, 1999). Steps are in 1 / nu, where the likelihood is nearer to a quadratic.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.core import sizes
from jaxcop.margins import uncertainty
from jaxcop.margins.garch import limits, mle, sensitivity
from jaxcop.margins.garch.series import Series
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import LEAST_OMEGA, UNDER_ONE, Structure
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers import execution

# Curvature is added as if from normal priors with these sds. It matters only where the data say
# nothing, as of beta when alpha is 0.
_WIDEST = 0.3
_WIDEST_GAMMA = 1.5
_SWEEPS = 60
# A step is halved while the log-likelihood falls by more than this plus twice what its curvature
# foretells, as it does where a filter is no longer stable.
_SPARE_FALL = 8.0
_MOST_HALVINGS = 12

_series = quick_jit(Series.of, static_argnames="centred")


def _box(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's own limits, with 1 / nu for nu."""
    ends = dict.fromkeys(structure.names, (-np.inf, np.inf))
    for kind, lags in (("phi1", structure.ar), ("theta1", structure.ma), ("beta", structure.q)):
        if lags == 1:
            ends[kind] = -UNDER_ONE, UNDER_ONE
    ends |= structure.ranges
    if not structure.exponential:
        ends["omega"] = LEAST_OMEGA, np.inf
    if "nu" in ends:
        ends["nu"] = 1 / ends["nu"][1], 1 / ends["nu"][0]
    low, high = np.transpose(list(ends.values()))
    return low, high


def _memory(at: garch.Parameters) -> np.ndarray:
    """The mean share of an error in an EGARCH's log variance that the next day keeps."""
    return np.asarray(at.beta.sum(0) - at.alpha.sum(0) / np.sqrt(2 * np.pi))


def _stable(structure: Structure, standard: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The estimates, with a constant variance in place of an EGARCH whose errors grow.

    That is found in a series with no clustering, and no neighbour of it has a usable filter.
    """
    if not structure.exponential:
        return standard
    rows = np.array([name.startswith(("omega", "alpha", "leverage")) for name in structure.names])
    return np.where(
        rows[:, None] & ~fixed & (_memory(structure.split(standard)[0]) > 1), 0, standard
    )


def _constraints(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The rows and floors of the limits `rows @ vector >= floors`."""
    unit = np.eye(len(structure.names))
    low, high = _box(structure)
    pairs: list[tuple[AnyArray, float]] = [
        *zip(unit, low, strict=True),
        *zip(-unit, -high, strict=True),
    ]
    at = structure.split(unit)[0]
    if structure.exponential:
        pairs.append((-_memory(at), -UNDER_ONE))
    else:
        pairs.append((-structure.persistence(unit), -UNDER_ONE))
        pairs += [(alpha + fall, 0) for alpha, fall in zip(at.alpha, at.leverage, strict=False)]
    rows, floors = zip(*(pair for pair in pairs if np.isfinite(pair[1])), strict=True)
    return np.array(rows), np.array(floors)


def _projected(
    steps: Float[np.ndarray, "draws series parameters"],
    covariance: Float[np.ndarray, "series parameters parameters"],
    rows: Float[np.ndarray, "limits parameters"],
    slack: Float[np.ndarray, "series limits"],
) -> np.ndarray:
    """The nearest steps with `rows @ step >= -slack`, by Hildreth's method."""
    outside = np.nonzero((steps @ rows.T < -slack).any(-1))
    moved, slack = steps[outside], slack[outside[1]]
    directions = (rows @ covariance)[outside[1]]  # (cases, limits, parameters)
    reach = (directions * rows).sum(-1)
    reach[reach <= 0] = np.inf  # a limit on fixed values alone
    pushes = np.zeros_like(slack)
    for _ in range(_SWEEPS):
        for limit, row in enumerate(rows):
            more = np.maximum(-(moved @ row + slack[:, limit]) / reach[:, limit], -pushes[:, limit])
            pushes[:, limit] += more
            moved += more[:, None] * directions[:, limit]
    steps = steps.copy()
    steps[outside] = moved
    return steps


def _curvature(structure: Structure, hessian: np.ndarray) -> np.ndarray:
    """Minus the Hessian made positive definite, which it need not be on a bound."""
    widest = np.array([_WIDEST_GAMMA if name == "gamma" else _WIDEST for name in structure.names])
    size = np.sqrt(np.abs(np.einsum("sii->si", hessian)) + widest**-2)
    scaling = size[:, :, None] * size[:, None]
    values, axes = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / (2 * scaling))
    return (axes * np.abs(values)[:, None]) @ axes.swapaxes(1, 2) * scaling + np.diag(widest**-2)


def _shortened(
    steps: Float[Array, "draws parameters"],
    point: Float[Array, " parameters"],
    curvature: Float[Array, "parameters parameters"],
    series: Series,
    structure: Structure,
) -> Float[Array, "draws parameters"]:
    """One series' steps, each halved until the likelihood falls about as `curvature` foretells."""

    def log_likelihood(step: Array) -> Array:
        return mle.log_likelihood(structure, structure.with_inverse_nu(point + step), series)

    best = log_likelihood(0 * point)

    def shortened(step: Array) -> Array:
        def too_long(halvings: Array) -> Array:
            tried = step * 0.5**halvings
            allowed = _SPARE_FALL + tried @ curvature @ tried
            return (halvings < _MOST_HALVINGS) & ~(best - log_likelihood(tried) <= allowed)

        halvings = lax.while_loop(too_long, lambda count: count + 1, jnp.zeros(()))
        return jnp.where(halvings < _MOST_HALVINGS, step * 0.5**halvings, 0)

    return execution.lanes(shortened, steps)


def draws(
    spec: Garch,
    names: Sequence[str],
    vector: Float[np.ndarray, "parameters series"],
    returns: Float[np.ndarray, "days series"],
    weights: Float[np.ndarray, "draws days"],
) -> Float[np.ndarray, "draws parameters series"]:
    """The parameters under each row of weights, about the estimate `vector` from `returns`."""
    structure = Structure.of(spec)
    given = limits.of(spec, names)
    fixed = given.fixed if given else np.zeros(vector.shape, bool)
    if fixed.all():
        return np.tile(vector, (len(weights), 1, 1))
    padded = sizes.padded(returns, np.nan)
    series = jax.device_get(_series(padded, padded, centred=given is None))
    centre, scale = series.centre, series.scale
    given = limits.at_scale(given, scale)
    standard = _stable(structure, structure.in_units(vector, -centre / scale, 1 / scale), fixed).T
    local = sensitivity.examine(execution.mapped, spec, standard, series, given)

    # Derivatives in 1 / nu follow by the chain rule.
    is_nu = np.array(structure.names) == "nu"
    slope = np.where(is_nu, -(standard**2), 1)  # (series, parameters)
    bend = np.where(is_nu, 2 * standard**3 * local.gradients.sum(-1), 0)
    hessian = local.hessian * slope[:, :, None] * slope[:, None]
    curvature = _curvature(structure, hessian + bend[..., None] * np.eye(len(vector)))
    by_day = np.moveaxis(local.gradients, -1, 0)[: len(returns)] * slope
    by_day[np.isnan(returns)] = np.nan
    moves = limits.directions(structure, given) if given else np.eye(len(vector))[None]
    covariance = moves @ np.linalg.inv(curvature) @ moves.swapaxes(1, 2)
    steps = np.einsum("sij,dsj->dsi", covariance, uncertainty.reweighted(weights, by_day))
    point = structure.with_inverse_nu(standard)
    rows, floors = _constraints(structure)
    steps = _projected(steps, covariance, rows, np.maximum(point @ rows.T - floors, 0))
    low, high = _box(structure)
    steps = np.clip(steps, np.minimum(low - point, 0), np.maximum(high - point, 0))
    steps = execution.mapped(
        _shortened,
        (steps.swapaxes(0, 1), point, curvature, series),
        bytes_each=len(weights) * mle.bytes_each(structure, len(padded)),
        cpu_rows=mle.cpu_rows(structure),
        structure=structure,
    )
    drawn = structure.with_inverse_nu(point[:, None] + steps).T  # (parameters, draws, series)
    return limits.in_units(structure, given, drawn, centre, scale).swapaxes(0, 1)
