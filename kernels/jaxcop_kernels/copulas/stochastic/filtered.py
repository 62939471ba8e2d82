"""What a filter knows of the next day's states: a cloud of particles, or three moments.

Either gives weighted nodes to integrate over, takes in a day, and can be drawn from. States are
(components, nodes, systems) arrays.
"""

import itertools
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from numpy.polynomial.hermite_e import hermegauss

from jaxcop_kernels.copulas.stochastic.loadings import Observed, StateSpace
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian
from jaxcop_kernels.smc import particles, resampling

# Gauss-Hermite nodes along each axis, by the number of components. More components get Sobol
# points.
_HERMITE = {1: 10, 2: 8, 3: 6}
_SOBOL = 128
# Beyond this skewness the nodes' expansion would turn back on itself within three deviations.
_MOST_SKEW = 1.0


class Cloud(NamedTuple):
    """Equally likely (components, particles, systems) states."""

    cloud: Float[Array, "*copies components particles systems"]

    def nodes(self) -> tuple[Array, np.ndarray]:
        """The states and their weights."""
        count = self.cloud.shape[1]
        return self.cloud, np.full(count, 1 / count, self.cloud.dtype)

    def after(self, key: PRNGKeyArray, model: StateSpace, day: Observed) -> tuple["Cloud", Array]:
        """Tomorrow's cloud, and one draw of today's state."""
        following, kept, _ = particles.filter_day(key, model, self.cloud, day)
        return Cloud(following), Cloud(kept).sample(jax.random.fold_in(key, 1), 1)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "components count systems"]:
        """(components, count, systems) draws."""
        _, size, systems = self.cloud.shape
        index = jax.random.randint(jax.random.fold_in(key, 1), (1, count, systems), 0, size)
        return jnp.take_along_axis(self.cloud, index, 1)

    def pooled(self) -> "Cloud":
        """One cloud of the same size, for copies along a first axis: a few particles of each."""
        copies, _, count, _ = self.cloud.shape
        return Cloud(self.cloud[np.arange(count) % copies, :, np.arange(count)].swapaxes(0, 1))


class Moments(NamedTuple):
    """Each system's mean, the lower root of its covariance, and the skewness of each whitened
    state.

    Particles add noise for every series and day, and the log of a noisy density is too low. Where a
    day says little about a state, its law stays near the normal, and quadrature has no such noise.
    """

    state_mean: Float[Array, "*copies components systems"]
    state_root: Float[Array, "*copies components components systems"]
    state_skew: Float[Array, "*copies components systems"]

    def nodes(self) -> tuple[Array, np.ndarray]:
        """The states and their weights."""
        normal, weights = (part.astype(self.state_mean.dtype) for part in _rule(len(self[0])))
        return self._at(normal[:, :, None]), weights

    def after(self, key: PRNGKeyArray, model: StateSpace, day: Observed) -> tuple["Moments", Array]:
        """Tomorrow's moments, and one draw of today's state."""
        states, prior = self.nodes()
        weights = resampling.normalise(model.log_weight(states, day))[0] * prior[:, None]
        weights = weights / weights.sum(0)
        mean = (weights * states).sum(1, keepdims=True)
        away = model.dynamics.phi[:, None] * (states - mean)
        noise = model.dynamics.sigma2
        covariance = [
            [(weights * row * other).sum(0) + (i == j) * noise[i] for j, other in enumerate(away)]
            for i, row in enumerate(away)
        ]
        lower, whitened = Gaussian.of(covariance, list(away))
        root = [jnp.stack(row + [0 * row[0]] * (len(lower) - len(row))) for row in lower]
        skew = (weights * jnp.stack(whitened) ** 3).sum(1).clip(-_MOST_SKEW, _MOST_SKEW)
        following = Moments(model.dynamics.mean_after(mean)[:, 0], jnp.stack(root), skew)
        uniforms = jax.random.uniform(key, (1, states.shape[2]), states.dtype)
        return following, resampling.pick(states, weights, uniforms)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "components count systems"]:
        """(components, count, systems) draws."""
        components, systems = self.state_mean.shape
        shape = components, count, systems
        return self._at(jax.random.normal(key, shape, self.state_mean.dtype))

    def pooled(self) -> "Moments":
        """The mean of copies along a first axis."""
        return Moments(*(part.mean(0) for part in self))

    def _at(self, normal: AnyArray) -> Array:
        """The states at standard normal points, by the expansion of Cornish and Fisher."""
        bend = self.state_skew[:, None] / 6
        whitened = (normal + bend * (normal**2 - 1)) / jnp.sqrt(1 + 2 * bend**2)
        return self.state_mean[:, None] + (self.state_root[:, :, None] * whitened).sum(1)


Filtered = Cloud | Moments


@cache
def _rule(components: int) -> tuple[np.ndarray, np.ndarray]:
    """(components, nodes) points and weights for the standard normal, exact to the third degree at
    least.
    """
    if components in _HERMITE:
        axis, weights = hermegauss(_HERMITE[components])
        index = np.array(list(itertools.product(range(len(axis)), repeat=components))).T
        return axis[index], (weights / weights.sum())[index].prod(0)
    half = scipy.stats.qmc.MultivariateNormalQMC(np.zeros(components), seed=0).random(_SOBOL).T
    points = np.concatenate([half, -half], 1)
    white = np.linalg.solve(np.linalg.cholesky(np.cov(points, bias=True)), points)
    return white, np.full(2 * _SOBOL, 0.5 / _SOBOL)
