"""The parameter moves of particle Gibbs, for latent AR(1) paths of shape (days, components,
systems).

Given a long path its step variance is known almost exactly, so the conjugate (centred) update
crawls. The non-centred move holds the standardised path still instead. Alternating the two is Yu
and Meng's (2011) interweaving.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop_kernels.copulas.stochastic.loadings import FIRST_VARIANCE, Dynamics
from jaxcop_kernels.distributions import mixing
from jaxcop_samplers.mcmc import metropolis

LogPrior = Callable[[str, Array], Array]
"""A parameter's log prior density at some values: -inf outside its range, and at any but a fixed
value.
"""


class Conjugate(NamedTuple):
    """Normal priors (mean, variance) for mu and phi, and an inverse gamma (shape, scale) for
    sigma2.
    """

    mu: tuple[float, float]
    phi: tuple[float, float]
    sigma2: tuple[float, float]

    def log_density(self, name: str, value: Array) -> Array:
        """One prior's log density, up to a constant."""
        first, second = getattr(self, name)
        if name == "sigma2":
            return -(first + 1) * jnp.log(value) - second / value
        return -((value - first) ** 2) / (2 * second)


def centred(
    key: Array, now: Dynamics, path: Array, conjugate: Conjugate, log_prior: LogPrior
) -> Dynamics:
    """Draw each parameter from its conditional under the conjugate prior, then correct for the real
    one.

    Where the real prior is the conjugate one, every draw in range is accepted.
    """
    origin = path.mean(0)
    steps = len(path) - 1
    before = path[:-1] - origin
    after = path[1:] - origin
    b, a, bb, ab, aa = (
        part.sum(0) for part in (before, after, before**2, before * after, after**2)
    )

    def normal(key: Array, name: str, linear: Array, precision: Array) -> Array:
        mean, variance = getattr(conjugate, name)
        precision = precision + 1 / variance
        return (
            linear
            + mean / variance
            + jnp.sqrt(precision) * jax.random.normal(key, origin.shape, origin.dtype)
        ) / precision

    def propose(key: Array, name: str, now: Dynamics) -> Array:
        m = now.mu - origin
        phi = now.phi
        sigma2 = now.sigma2
        if name == "mu":
            linear = (1 - phi) * (a - phi * b + steps * (1 - phi) * origin) + path[
                0
            ] / FIRST_VARIANCE
            return normal(
                key, name, linear / sigma2, (steps * (1 - phi) ** 2 + 1 / FIRST_VARIANCE) / sigma2
            )
        lagged = bb - 2 * m * b + steps * m**2
        cross = ab - m * (a + b) + steps * m**2
        if name == "phi":
            return normal(key, name, cross / sigma2, lagged / sigma2)
        squares = (
            aa
            - 2 * m * a
            + steps * m**2
            - 2 * phi * cross
            + phi**2 * lagged
            + (path[0] - now.mu) ** 2 / FIRST_VARIANCE
        )
        shape = jnp.asarray(conjugate.sigma2[0] + len(path) / 2, origin.dtype)
        return (
            (conjugate.sigma2[1] + squares / 2)
            / shape
            * mixing.sample(key, 2 * shape, origin.shape)
        )

    for name, (for_draw, for_choice) in zip(
        now.by_name(), jax.random.split(key, (3, 2)), strict=True
    ):
        old = getattr(now, name)
        new = propose(for_draw, name, now)
        gain = (
            log_prior(name, new)
            - log_prior(name, old)
            - conjugate.log_density(name, new)
            + conjugate.log_density(name, old)
        )
        now = now.replace(**{name: jnp.where(metropolis.accept(for_choice, gain), new, old)})
    return now


def non_centred(
    key: Array,
    now: Dynamics,
    path: Array,
    log_likelihood: Callable[[Array], Array],
    log_prior: LogPrior,
    walk: metropolis.Walk,
    free: Array,
    rate: Array,
    moves: int,
) -> tuple[Dynamics, Array, metropolis.Walk]:
    """Random walks on log sigma2 that stretch each system's path about its mean to match."""

    def stretched(change: Array) -> tuple[Array, Array]:
        change = change.T * free
        return now.sigma2 * jnp.exp(change), now.mu + (path - now.mu) * jnp.exp(change / 2)

    def log_density(change: Array) -> Array:
        sigma2, path = stretched(change)
        return log_likelihood(path) + (log_prior("sigma2", sigma2) + jnp.log(sigma2)).sum(0)

    change, walk = metropolis.walk(
        key, jnp.zeros_like(now.sigma2.T), walk, log_density, rate, moves
    )
    sigma2, path = stretched(change)
    return now.replace(sigma2=sigma2), path, walk
