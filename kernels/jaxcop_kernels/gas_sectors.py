"""A second level for the GAS copula: what the market factor leaves loads on a factor of its group's.

The market's residual e = y cosh(f / 2) - z sinh(f / 2) is in turn lambda s + sqrt(1 - lambda^2) noise, with
lambda = tanh(h / 2). Constant loadings let s be integrated out. Moving ones follow `gas_recursion`, and s is
then its normal posterior under the long-run loadings at a standard `shock`, which a sampler moves more easily.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop_kernels import gas_recursion
from jaxcop_kernels.arrays import log
from jaxcop_kernels.gas_recursion import Recursion


def hyperbolic(state: Array) -> tuple[Array, Array]:
    """cosh and sinh of half the state."""
    grown = jnp.exp(state / 2)
    return (grown + 1 / grown) / 2, (grown - 1 / grown) / 2


def residual(state: Array, y: Array, factor: Array) -> Array:
    """e, which is standard normal given the market factor."""
    c, s = hyperbolic(state)
    return y * c - factor * s


def posterior(state: Array, e: Array, seen: Array, member: Array) -> tuple[Array, Array]:
    """The mean and the precision of each group's factor, at one state for each series."""
    c, s = hyperbolic(state)
    precision = 1 + seen @ (member * s[:, None] ** 2)
    return (seen * e) @ (member * (c * s)[:, None]) / precision, precision


@jax.custom_vjp
def _moving(
    recursion: Recursion, start: Array, e: Array, factor: Array, seen: Array
) -> tuple[Array, Array]:
    return _forward(recursion, start, e, factor, seen)[0]


def _forward(recursion: Recursion, start: Array, *days: Array) -> Any:
    last, path = recursion.run(start, *days)
    return (gas_recursion.log_density(path, *days), last), (recursion, path, days)


def _backward(saved: Any, slopes: tuple[Array, Array]) -> Any:
    recursion, path, (e, factor, seen) = saved
    found = recursion.adjoint(slopes[1], path, e, factor, seen, weight=slopes[0])
    return found.recursion, found.start, found.y, found.factor, None


_moving.defvjp(_forward, _backward)


def factors(
    long_run: Array, e: Array, shocks: Array, seen: Array, member: Array
) -> tuple[Array, Array]:
    """The (days, groups) factors that the shocks stand for, and their precision."""
    mean, precision = posterior(long_run, e, seen, member)
    return mean + shocks * jnp.sqrt(1 / precision), precision


def gain(
    recursion: Recursion, start: Array, e: Array, shocks: Array | None, seen: Array, member: Array
) -> tuple[Array, Array]:
    """What each group adds to the one-factor log density over these days, and the state after them.

    With `shocks` it includes their own density. Without, the loadings stay at their long-run values.
    """
    squares = (seen * e**2).sum(0)
    if shocks is None:
        (c, s), (mean, precision) = (
            hyperbolic(recursion.f_c),
            posterior(recursion.f_c, e, seen, member),
        )
        own = seen.sum(0) * log(c) - s**2 * squares / 2
        return own @ member + (mean**2 * precision - log(precision)).sum(0) / 2, start
    sector, precision = factors(recursion.f_c, e, shocks, seen, member)
    own, last = _moving(recursion, start, e, sector @ member.T, seen)
    return (own + squares / 2) @ member - (sector**2 + log(precision)).sum(0) / 2, last
