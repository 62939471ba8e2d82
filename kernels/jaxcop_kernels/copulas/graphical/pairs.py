"""Gaussian and t pair copulas whose correlation follows Tse and Tsui's recursion.

Arguments are normal scores, with pairs along the last axis. NaN marks an argument that is not
known: that day adds nothing to the density, its h-function is NaN, and no window that holds it is
news.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.distributions import student_scores
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import linear
from jaxcop_kernels.numerics.arrays import log, namespace
from jaxcop_kernels.numerics.frozen import Frozen

BYTES_A_CELL = 160
"""Roughly what `run` takes for one day of one pair."""


class Pairs(Frozen):
    """`rho` is the long-run correlation. `nu` is None for Gaussian pairs."""

    a: Float[Array, "... pairs"]
    b: Float[Array, "... pairs"]
    rho: Float[Array, "... pairs"]
    nu: Array | None = None


class State(NamedTuple):
    """The next day's correlation, and the (window - 1, ...) latest quantiles of both arguments."""

    rho: Array
    left: Array
    right: Array


def start(pairs: Pairs, window: int) -> State:
    """The state before the first day. The arrays may be NumPy's or JAX's."""
    *lead, count = pairs.rho.shape
    unknown = namespace(pairs.rho).full((*lead, window - 1, count), jnp.nan, pairs.rho.dtype)
    return State(pairs.rho, unknown, unknown)


def _quantile(nu: Array | None, score: Array) -> tuple[Array, Array]:
    return (score, score) if nu is None else student_scores.quantile(nu, score)


def _drive(pairs: Pairs, left: Array, right: Array, window: int) -> Array:
    """All of the next correlation but b times today's, for each day that ends a window."""
    known = ~jnp.isnan(left)
    x, y, full = (
        dcc.lags(part, window)
        for part in (jnp.where(known, left, 0), jnp.where(known, right, 0), known)
    )
    xy, xx, yy = (
        sum(p * q for p, q in zip(first, second, strict=True))
        for first, second in ((x, y), (x, x), (y, y))
    )
    news = jnp.where(math.prod(full), xy * jnp.sqrt(1 / (xx * yy + 1e-18)), pairs.rho)
    return (1 - pairs.a - pairs.b) * pairs.rho + pairs.a * news


def _spread(nu: Array | None, rho: Array, y: Array) -> Array:
    """The squared scale of the first quantile given the second."""
    return (1 - rho**2) * (1 if nu is None else (nu + y**2) * (1 / (nu + 1)))


def _density(nu: Array | None, rho: Array, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
    rest = 1 - rho**2
    square = (x[0] - rho * y[0]) ** 2 * (1 / rest)
    if nu is None:
        return (x[0] ** 2 - square - log(rest)) / 2
    joint = log(rest) + (nu + 2) * log(1 + (square + y[0] ** 2) * (1 / nu))
    constant = math.log(2 * math.pi) + 2 * student_scores.log_constant(nu)
    return ((nu + 1) * (x[1] + y[1]) - joint) / 2 - constant


def log_density(
    nu: Array | None,
    rho: Float[Array, "..."],
    left: Float[Array, "..."],
    right: Float[Array, "..."],
) -> Float[Array, "..."]:
    """The log copula density at a given correlation."""
    return _density(nu, rho, _quantile(nu, left), _quantile(nu, right))


def _to_score(nu: Array | None, x: Array) -> Array:
    return jnp.clip(x, -SCORE_LIMIT, SCORE_LIMIT) if nu is None else student_scores.to_score(nu, x)


class Run(NamedTuple):
    """Each day's log density, score of F(left | right) and correlation, and the state at the
    end.
    """

    log_density: Array
    given: Array
    rho: Array
    state: State


def run(
    pairs: Pairs,
    state: State,
    left: Float[Array, "days pairs"],
    right: Float[Array, "days #pairs"],
    days: Array | None = None,
) -> Run:
    """Filter (days, pairs) arguments. With `days`, the state is that after so many of them."""
    nu = pairs.nu
    window = len(state.left) + 1
    seen = ~jnp.isnan(left + right)
    x, y = (_quantile(nu, jnp.where(jnp.isnan(side), 0, side)) for side in (left, right))
    x, y = lax.optimization_barrier((x, y))  # or every user would evaluate the series again
    past = [
        jnp.concatenate([before, jnp.where(seen, now[0], jnp.nan)])
        for before, now in ((state.left, x), (state.right, y))
    ]
    last, rho = linear.recur(pairs.b, _drive(pairs, past[0], past[1], window), state.rho)
    standard = (x[0] - rho * y[0]) * jnp.sqrt(1 / _spread(nu, rho, y[0]))
    end = len(left) if days is None else days
    return Run(
        jnp.where(seen, _density(nu, rho, x, y), 0),
        jnp.where(seen, _to_score(None if nu is None else nu + 1, standard), jnp.nan),
        rho,
        State(
            jnp.concatenate([rho, last[None]])[end],
            *(lax.dynamic_slice_in_dim(side, end, window - 1) for side in past),
        ),
    )


def invert(
    pairs: Pairs,
    state: State,
    given: Float[Array, "... pairs"],
    right: Float[Array, "... #pairs"],
    forward: Array | None = None,
) -> tuple[Array, State]:
    """One day's inverse h-function: the left argument whose F(left | right) has the score `given`,
    and the next state. Where `forward` is true, it is the h-function of the left argument `given`.
    """
    nu = pairs.nu
    rho = state.rho
    y = _quantile(nu, right)[0]
    ahead = 0 if forward is None else forward.astype(rho.dtype)
    standard = _quantile(None if nu is None else nu + (1 - ahead), given)[0]
    root = jnp.sqrt(_spread(nu, rho, y))
    quantile = x = rho * y + standard * root
    if forward is not None:
        x = jnp.where(forward, standard, x)
        quantile = jnp.where(forward, (x - rho * y) / root, x)
    left, right = (
        jnp.concatenate([before, jnp.broadcast_to(now, x.shape)[None]])
        for before, now in ((state.left, x), (state.right, y))
    )
    following = State(_drive(pairs, left, right, len(left))[0] + pairs.b * rho, left[1:], right[1:])
    return _to_score(None if nu is None else nu + ahead, quantile), following
