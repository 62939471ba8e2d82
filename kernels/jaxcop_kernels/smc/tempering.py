"""A sequential Monte Carlo sampler of standard normals tilted by a weight.

The weight is raised to powers from 0 to 1, each as far on as leaves half of the particles effective
(Del Moral, Doucet and Jasra, 2006). After each resampling the particles take Crank-Nicolson steps
about a normal fitted to them, which are Metropolis moves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.numerics import noise

FEWEST_PARTICLES = 256
"""With fewer, the fitted normal and the resampling would bias the sample."""
_MOST_STAGES = 200
_MOVES = 8
_HALVINGS = 24
# The smallest share of a step that is fresh noise. At 1 a proposal is independent of its particle.
_LEAST_STEP = 0.2
# The fitted correlations count for half where there are so many particles a dimension.
_PARTICLES_A_DIMENSION = 20
LogWeight = Callable[[Float[Array, "particles size"]], Float[Array, " particles"]]


class _Cloud(NamedTuple):
    points: Float[Array, "particles size"]
    log_weights: Float[Array, " particles"]


def _rise(log_weights: Array, most: Array) -> Array:
    """How far the power may rise, up to `most`, by bisection of its logarithm."""

    def allows(rise: Array) -> Array:
        weights = jax.nn.softmax(rise * log_weights)
        return (weights**2).sum() * len(weights) < 2

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        good = allows(middle)
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    halvings = jnp.where(allows(most), 0, _HALVINGS)
    return jnp.where(halvings, lax.fori_loop(0, halvings, halve, (1e-12 * most, most))[0], most)


def _moved(
    key: PRNGKeyArray, cloud: _Cloud, log_weight: LogWeight, power: Array, moves: Array
) -> _Cloud:
    particles, size = cloud.points.shape
    dtype = cloud.points.dtype
    mean = cloud.points.mean(0)
    covariance = (cloud.points - mean).T @ (cloud.points - mean) / particles
    trust = particles / (particles + _PARTICLES_A_DIMENSION * size)
    diagonal = jnp.diag((1 - trust) * jnp.diag(covariance) + 1e-6)
    variances, axes = jnp.linalg.eigh(trust * covariance + diagonal)
    sds = jnp.sqrt(variances)

    def over_fitted(cloud: _Cloud) -> tuple[Array, Array]:
        """The standardised points, and the log of their density over the fitted normal's."""
        standard = (cloud.points - mean) @ axes / sds
        return standard, power * cloud.log_weights + (standard**2 - cloud.points**2).sum(1) / 2

    def move(turn: Array, cloud: _Cloud) -> _Cloud:
        standard, before = over_fitted(cloud)
        for_step, for_taking = noise.uniform(key, turn, (2, particles), dtype)
        step = jnp.minimum(_LEAST_STEP + for_step, 1)[:, None]
        fresh = noise.normal(key, turn, (particles, size), dtype)
        points = mean + (jnp.sqrt(1 - step**2) * standard + step * fresh) * sds @ axes.T
        proposed = _Cloud(points, log_weight(points))
        taken = jnp.log(for_taking) < over_fitted(proposed)[1] - before
        return _Cloud(
            jnp.where(taken[:, None], points, cloud.points),
            jnp.where(taken, proposed.log_weights, cloud.log_weights),
        )

    return lax.fori_loop(0, moves, move, cloud)


def sample(
    key: PRNGKeyArray, log_weight: LogWeight, particles: int, size: int, dtype: DTypeLike
) -> tuple[Float[Array, "particles size"], Float[Array, ""]]:
    """Equally weighted points, and the log of the weight's mean under standard normals.

    That is NaN if the power did not reach 1. A weight of NaN counts as 0.
    """

    def finite(points: Array) -> Array:
        return jnp.nan_to_num(log_weight(points), nan=-jnp.inf, neginf=-jnp.inf)

    def stage(carry: tuple[Array, Array, _Cloud, Array]) -> tuple[Array, Array, _Cloud, Array]:
        number, left, cloud, log_mean = carry
        own = jax.random.fold_in(key, number)
        rise = _rise(cloud.log_weights, left)
        log_mean += logsumexp(rise * cloud.log_weights) - math.log(particles)
        shares = (jnp.arange(particles) + noise.uniform(own, _MOVES, (1,), dtype)) / particles
        kept = jnp.searchsorted(jax.nn.softmax(rise * cloud.log_weights).cumsum(), shares)
        moves = jnp.where(jnp.ptp(cloud.log_weights) > 1e-9, _MOVES, 0)
        cloud = _Cloud(*(part.take(kept, 0, mode="clip") for part in cloud))
        left -= rise
        return number + 1, left, _moved(own, cloud, finite, 1 - left, moves), log_mean

    def unfinished(carry: tuple[Array, Array, _Cloud, Array]) -> Array:
        return (carry[1] > 0) & (carry[0] < _MOST_STAGES) & jnp.isfinite(carry[3])

    if not size:
        points = jnp.zeros((particles, 0), dtype)
        return points, log_weight(points)[0]
    points = noise.normal(key, 0, (particles, size), dtype)
    first = jnp.array(0), jnp.ones((), dtype), _Cloud(points, finite(points)), jnp.zeros((), dtype)
    _, left, cloud, log_mean = lax.while_loop(unfinished, stage, first)
    return cloud.points, jnp.where(left > 0, jnp.nan, log_mean)
