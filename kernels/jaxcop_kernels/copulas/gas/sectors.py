"""A second level for the GAS copula: what the market factor leaves loads on a factor of its
group's.

The market's residual e = y cosh(f / 2) - z sinh(f / 2) is in turn lambda s + sqrt(1 - lambda^2)
noise, with lambda = tanh(h / 2). Constant loadings let s be integrated out. Moving ones follow
`gas_recursion`, and s is then its normal posterior under constant loadings at a standard `shock`,
which a sampler moves more easily. Those loadings are the long-run ones, unless a `pivot` is given.
A recursion with a long memory says little about its long-run state, which could not move freely if
every day's s moved with it.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxcop_kernels.copulas.gas import recursion as gas_recursion
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.numerics.arrays import log


def hyperbolic(state: Float[Array, "... series"]) -> tuple[Array, Array]:
    """cosh and sinh of half the state."""
    grown = jnp.exp(state / 2)
    return (grown + 1 / grown) / 2, (grown - 1 / grown) / 2


def residual(
    state: Float[Array, "... series"], y: Float[Array, "... series"], factor: Float[Array, "..."]
) -> Float[Array, "... series"]:
    """e, which is standard normal given the market factor."""
    c, s = hyperbolic(state)
    return y * c - factor * s


def posterior(
    state: Float[Array, "... series"],
    e: Float[Array, "*days series"],
    seen: Float[Array, "*days series"],
    member: Float[Array, "series groups"],
) -> tuple[Float[Array, "*days groups"], Float[Array, "*days groups"]]:
    """The mean and the precision of each group's factor, at one state for each series."""
    c, s = hyperbolic(state)
    precision = 1 + seen @ (member * s[:, None] ** 2)
    return (seen * e) @ (member * (c * s)[:, None]) / precision, precision


@jax.custom_vjp
def _moving(
    recursion: Recursion, start: Array, e: Array, factor: Array, seen: Array
) -> tuple[Array, Array]:
    return _forward(recursion, start, e, factor, seen)[0]


def _forward(recursion: Recursion, start: Array, *days: Array) -> PyTree:
    last, path = recursion.run(start, *days)
    return (gas_recursion.log_density(path, *days), last), (recursion, path, days)


def _backward(saved: PyTree, slopes: tuple[Array, Array]) -> PyTree:
    recursion, path, (e, factor, seen) = saved
    found = recursion.adjoint(slopes[1], path, e, factor, seen, weight=slopes[0])
    return found.recursion, found.start, found.y, found.factor, None


_moving.defvjp(_forward, _backward)


def factors(
    long_run: Float[Array, " series"],
    e: Float[Array, "*days series"],
    shocks: Float[Array, "*days groups"],
    seen: Float[Array, "*days series"],
    member: Float[Array, "series groups"],
) -> tuple[Float[Array, "*days groups"], Float[Array, "*days groups"]]:
    """The (days, groups) factors that the shocks stand for, and their precision."""
    mean, precision = posterior(long_run, e, seen, member)
    return mean + shocks * jnp.sqrt(1 / precision), precision


def gain(
    recursion: Recursion,
    start: Float[Array, " series"],
    e: Float[Array, "*days series"],
    shocks: Float[Array, "*days groups"] | None,
    seen: Float[Array, "*days series"],
    member: Float[Array, "series groups"],
    pivot: Float[Array, " series"] | None = None,
) -> tuple[Float[Array, " groups"], Float[Array, " series"]]:
    """What each group adds to the one-factor log density over these days, and the state after them.

    With `shocks` it includes their own density. Without, the loadings stay at their long-run
    values.
    """
    squares = (seen * e**2).sum(0)
    if shocks is None:
        c, s = hyperbolic(recursion.f_c)
        mean, precision = posterior(recursion.f_c, e, seen, member)
        own = seen.sum(0) * log(c) - s**2 * squares / 2
        return own @ member + (mean**2 * precision - log(precision)).sum(0) / 2, start
    sector, precision = factors(recursion.f_c if pivot is None else pivot, e, shocks, seen, member)
    own, last = _moving(recursion, start, e, sector @ member.T, seen)
    return (own + squares / 2) @ member - (sector**2 + log(precision)).sum(0) / 2, last
