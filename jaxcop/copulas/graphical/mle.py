"""Maximum likelihood for one pair copula, given the (days,) scores of its two arguments.

A parameter lies a share sin^2 of an angle of the way between its ends, which reaches a boundary
(such as a = 0) at a finite point. Every pair of every graph is fitted by the same two programs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxcop.copulas.graphical.structure import Limits, as_pairs
from jaxcop.inference.estimates import NORMAL_975
from jaxcop_kernels.copulas.graphical import pairs
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.factorisations import in_turn
from jaxcop_samplers import execution
from jaxcop_samplers.optimise import bfgs

# (a, b). The likelihood can peak at both slow and fast decay.
_STARTS = np.array([(0.015, 0.96), (0.04, 0.6)])
FIRST_START = np.array(1)
BOTH_STARTS = np.array(len(_STARTS))
DRAWS = 64
WIDEST = 0.6
"""No angle's normal approximation has a greater sd."""
BYTES_A_DAY = 4 * pairs.BYTES_A_CELL
"""Roughly what `maximise` takes on the device."""
_TOLERANCE = 1e-4
_STEPS = 150
_DIFFERENCE = 1e-6
_LEAST_CURVATURE = 1e-3
Scores = Float[Array, " days"]


class Optimum(NamedTuple):
    """A pair's estimates, and whether the search for them settled."""

    angles: Float[AnyArray, " parameters"]
    values: Float[AnyArray, " parameters"]
    log_likelihood: Float[AnyArray, ""]
    converged: Bool[AnyArray, ""]
    gain: Float[AnyArray, ""]
    """The mean of 1 / (1 - r^2), by which the h-function magnifies an error in its argument."""
    rival: Float[AnyArray, " parameters"]
    """The other start's optimum where the data cannot reject it, and otherwise `values`."""


class Uncertainty(NamedTuple):
    """A pair's normal approximation."""

    covariance: Float[AnyArray, "parameters parameters"]
    """Of the angles. Earlier stages estimated the arguments' distributions, and that error is
    counted as if they were ranks (Genest, Ghoudi and Rivest, 1995).
    """
    draws: Float[AnyArray, "draws parameters"]
    """Values to forecast with, from the approximation at known arguments."""


def _run(angles: Array, left: Scores, right: Scores, limits: Limits, window: int) -> pairs.Run:
    values = as_pairs(limits.values(jnp.sin(angles) ** 2)[None])
    return pairs.run(values, pairs.start(values, window), left[:, None], right[:, None])


def maximise(
    left: Scores, limits: Limits, right: Scores, starts: Int[Array, ""], window: int
) -> tuple[Optimum, Scores]:
    """The best optimum from so many `starts`, and there the scores of F(left | right)."""
    x, y = jnp.where(jnp.isnan(left + right), 0, jnp.stack([left, right]))
    rho = x @ y / jnp.sqrt((x @ x) * (y @ y) + 1e-12)
    size = len(limits.low)
    guesses = jnp.stack(jnp.broadcast_arrays(*_STARTS.T, rho, 10.0)[:size], -1)
    first = jnp.arcsin(jnp.sqrt(limits.shares(guesses).clip(1e-4, 1 - 1e-4)))

    @jax.value_and_grad
    def objective(angles: Array) -> Array:
        return -_run(angles, left, right, limits, window).log_density.sum()

    def climb(start: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        end = bfgs.minimise(objective, first[start], _TOLERANCE, _STEPS)
        return tuple(part.at[start].set(new) for part, new in zip(ends, end[:3], strict=True))

    untried = first, jnp.full(len(first), jnp.inf), jnp.zeros(len(first), bool)
    angles, depths, converged = lax.fori_loop(0, starts, climb, untried)
    depths = jnp.where(jnp.isnan(depths), jnp.inf, depths)
    best = depths.argmin()
    rival = jnp.where(depths.max() < depths.min() + NORMAL_975**2 / 2, depths.argmax(), best)
    values = limits.values(jnp.sin(angles) ** 2)
    run = _run(angles[best], left, right, limits, window)
    optimum = Optimum(
        angles=jnp.arcsin(jnp.abs(jnp.sin(angles[best]))),
        values=values[best],
        log_likelihood=run.log_density.sum(),
        converged=converged[best],
        gain=(1 / (1 - run.rho**2)).mean(),
        rival=values[rival],
    )
    return optimum, run.given[:, 0]


def rank_influence(slopes: Float[Array, "k days"], scores: Scores) -> Float[Array, "days k"]:
    """`sandwich.rank_influence` for one series, inside a step."""
    order = jnp.argsort(-scores)  # with the missing last
    seen = ~jnp.isnan(scores[order, None])
    falling = jnp.where(seen, scores[order, None], 0)
    own = jnp.where(seen, slopes.T[order] * np.sqrt(2 * np.pi) * jnp.exp(falling**2 / 2), 0)
    lifted = jnp.where(seen, jnp.cumsum(own, 0) - own * ndtr(-falling), 0) / seen.sum().clip(1)
    centred = jnp.where(seen, lifted - lifted.sum(0) / seen.sum().clip(1), 0)
    return jnp.zeros_like(centred).at[order].set(centred, unique_indices=True)


def _latin_normals(key: Array, stream: Array, size: int) -> Float[Array, "draws size"]:
    """Each column has evenly spaced normal quantiles, in an order of its own."""
    order = noise.uniform(key, stream, (DRAWS, size), np.float32)
    quantiles = jnp.asarray(special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS))
    return quantiles[(order[:, None] > order).sum(1)]


def uncertainty(
    left: Scores,
    limits: Limits,
    optimum: Optimum,
    number: Int[Array, ""],
    right: Scores,
    key: Array,
    window: int,
) -> Uncertainty:
    """That of the pair which has this `number`, and so its own random numbers.

    Ridges in (a, b) bend, so a draw whose likelihood is lower than the approximation says is pulled
    in until the two agree.
    """
    centre = optimum.angles
    size = len(centre)

    def height(angles: Array, sides: Array) -> Array:
        return _run(angles, sides[0], sides[1], limits, window).log_density.sum()

    sides = jnp.stack([left, right])
    points = centre + _DIFFERENCE * np.eye(size + 1, size, -1)
    slopes = execution.lanes(lambda angles: jax.grad(height, (0, 1))(angles, sides), points)
    hessian, in_sides = ((part[1:] - part[0]) / _DIFFERENCE for part in slopes)
    bends, axes = in_turn(jnp.linalg.eigh, jnp.where(jnp.isfinite(hessian), hessian, 0))
    variances = 1 / jnp.maximum(jnp.abs(bends), _LEAST_CURVATURE)
    inverse = axes * variances @ axes.T
    by_day = jax.vmap(rank_influence, (1, 0))(in_sides, sides).sum(0) @ inverse

    shocks = _latin_normals(key, number, size)
    # Unlike the axes' signs, the symmetric root does not turn on rounding.
    away = shocks @ (axes * jnp.sqrt(jnp.minimum(variances, WIDEST**2)) @ axes.T)
    heights = execution.lanes(lambda angles: height(angles, sides), centre + away)
    expected = (shocks**2).sum(1) / 2
    pull = jnp.sqrt(expected / jnp.maximum(optimum.log_likelihood - heights, expected))
    draws = limits.values(jnp.sin(centre + pull[:, None] * away) ** 2)
    return Uncertainty(inverse + by_day.T @ by_day, draws)
