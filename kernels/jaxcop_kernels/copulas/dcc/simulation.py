"""Simulating x from the recursions of `jaxcop_kernels.copulas.dcc.model`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.numerics import backend

_SHORT = 64


def _latest_news(recursion: dcc.Recursion, recent: Array, window: int) -> tuple[Array, Array]:
    """The (vectors, paths, series) news of the last of the `recent` days, and the vectors'
    weights.
    """
    vectors, weights, _ = dcc.news(recursion, recent, window)
    return vectors[-1], weights[-1]


def _roots(matrices: Array) -> Array:
    """The Cholesky factors of (paths, series, series) matrices.

    On a CPU, a batch waits for XLA's other workers, and for ever if they are in batches too.
    """
    if backend.accelerated():
        return jnp.linalg.cholesky(matrices)
    return lax.map(jnp.linalg.cholesky, matrices)


def path_bytes(series: int, vectors: int, days: int) -> int:
    """Roughly what one path carries from day to day: a matrix, or each earlier day's `vectors` of
    news.
    """
    return 32 * series * (vectors + (series if days > _SHORT else days * vectors))


def simulate(
    key: PRNGKeyArray,
    recursion: dcc.Recursion,
    window: int,
    q: Float[Array, "series series"],
    recent: Float[Array, "window series"],
    nu: Array | None,
    paths: int,
    days: int,
) -> Float[Array, "days paths series"]:
    """Unit-variance x (days, paths, series), from tomorrow's Q and the last max(window, 1) days' x.

    A few days ahead, each path's Q is today's Q, the intercept, and a few outer products. A normal
    with that covariance is then a sum of one draw for each, and no path needs a factorisation of
    its own.
    """
    for_mixing, for_days = jax.random.split(key)
    series = len(q)
    b = recursion.persistence
    dtype = q.dtype
    radius = (
        jnp.ones((days, paths, 1), dtype)
        if nu is None
        else jnp.sqrt(mixing.sample(for_mixing, nu, (days, paths, 1)) * (1 - 2 / nu))
    )
    recent = jnp.broadcast_to(recent[:, None], (len(recent), paths, series))
    inputs = jnp.arange(days), jax.random.split(for_days, (days, 3)), radius

    def direct(carry: tuple[Array, Array], today: PyTree) -> tuple[tuple[Array, Array], Array]:
        q, recent = carry
        _, keys, radius = today
        normal = (_roots(q) @ jax.random.normal(keys[0], (paths, series, 1), dtype))[..., 0]
        recent = jnp.concatenate(
            [recent[1:], (radius * normal / jnp.sqrt(jnp.einsum("pii->pi", q)))[None]]
        )
        vectors, weights = _latest_news(recursion, recent, window)
        return (
            recursion.intercept + jnp.einsum("k,kpi,kpj->pij", weights, vectors, vectors) + b * q,
            recent,
        ), recent[-1]

    if days > _SHORT:
        return lax.scan(direct, (jnp.broadcast_to(q, (paths, series, series)), recent), inputs)[1]

    def summed(carry: tuple[Array, Array], today: PyTree) -> tuple[tuple[Array, Array], Array]:
        past, recent = carry
        day, keys, radius = today
        common = (
            b**day * q
            + jnp.where(jnp.arange(days) < day, b ** jnp.arange(days), 0).sum()
            * recursion.intercept
        )
        normal = jax.random.normal(keys[0], (paths, series), dtype) @ jnp.linalg.cholesky(common).T
        variance = jnp.diag(common)
        if days > 1:
            normal += (past * jax.random.normal(keys[1], (*past.shape[:-1], 1), dtype)).sum((0, 1))
            variance += (past**2).sum((0, 1))
        recent = jnp.concatenate([recent[1:], (radius * normal / jnp.sqrt(variance))[None]])
        vectors, weights = _latest_news(recursion, recent, window)
        return (
            (past * jnp.sqrt(b)).at[day].set(jnp.sqrt(weights)[:, None, None] * vectors),
            recent,
        ), recent[-1]

    empty = jnp.zeros((days, *_latest_news(recursion, recent, window)[0].shape), dtype)
    return lax.scan(summed, (empty, recent), inputs)[1]
